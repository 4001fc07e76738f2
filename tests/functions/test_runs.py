"""The parallel proxes of the GPU's route: their answers, derivatives and serial steps."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import each

N = 61
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
BUILDERS = {
    "total_variation": lambda weights: fn.total_variation(weights[1:]),
    "monotone_cone": lambda _: fn.monotone_cone(),
    "sorted_l1": lambda weights: fn.sorted_l1(jax.numpy.sort(weights)[::-1]),
}


def signals(n):
    """Noise, a walk, ties, and the shapes on which pooling neighbours takes `n` rounds."""
    rng, k = np.random.default_rng(0), np.arange(float(n))
    noise = rng.standard_normal(n)
    plain = [noise, np.cumsum(noise), k % 7, np.round(noise), 1e4 + noise, np.ones(n)]
    ramps = [k, -k, np.where(k < n - 1, k, -(n**2) / 4), (-1) ** k * k, np.sqrt(k), k**2 / n]
    return np.stack([*plain, *ramps, 10 ** (40 * k / n - 20)])


@functools.cache
def program(name, route):
    @quick_jit
    @jax.vmap
    def prox(v, weights):
        with osop.route_for(route):
            return BUILDERS[name](weights).prox(v, 1.0)

    return prox


def check_independently(name, v, weights, point, slack):
    if name == "monotone_cone":
        assert_allclose(point, isotonic_regression(v).x, rtol=0, atol=slack)
    elif name == "sorted_l1":
        order = np.argsort(-np.abs(v))
        fit = isotonic_regression(np.abs(v)[order] - np.sort(weights)[::-1], increasing=False).x
        assert_allclose(point[order], np.copysign(fit.clip(0), v[order]), rtol=0, atol=slack)
    else:  # The sums of `point − v` stay within the weights, and reach them at each jump.
        sums, jumps = np.cumsum(point - v), np.diff(point)
        jumps = np.where(np.abs(jumps) > slack, np.sign(jumps), 0)
        assert np.all(np.abs(sums) <= np.append(weights[1:], 0) + N * slack)
        assert np.all(np.abs(sums[:-1] - jumps * weights[1:])[jumps != 0] <= N * slack)


@PRECISIONS
@each(BUILDERS)
def test_both_routes_give_the_independent_answer_at_every_scale(name, dtype):
    rng = np.random.default_rng(1)
    for scale in (1e-15, 1, 1e15):
        for strength in (0.01, 1, 30, 1e9):
            v = (scale * signals(N)).astype(dtype)
            weights = (scale * strength * rng.choice([0, 0.3, 1, 2], v.shape)).astype(dtype)
            found, serial = (np.asarray(program(name, r)(v, weights)) for r in ("gpu", "cpu"))
            assert found.dtype == dtype
            for row, weight, point, other in zip(v, weights, found, serial, strict=True):
                slack = 16 * float(np.finfo(dtype).eps) * float(np.abs(row).max())
                assert_allclose(point, other, rtol=0, atol=N * slack)
                check_independently(name, *map(np.float64, (row, weight, point)), slack)


@PRECISIONS
def test_huge_entries_cost_their_neighbours_no_digits(dtype):
    """Past a certain jump only its sign matters, so a height of 1,000 in float64 is the oracle."""
    rng = np.random.default_rng(2)
    shape = signals(N).shape
    for _ in range(20):
        small, weights = rng.standard_normal(shape).astype(dtype), rng.random(shape).astype(dtype)
        signs = rng.choice([-1, 0, 1], shape, p=[0.03, 0.94, 0.03])
        huge = np.where(signs, signs * 10 ** rng.uniform(6, 30), small).astype(dtype)
        large = np.where(signs, signs * 1e3, np.float64(small))
        found = np.asarray(program("total_variation", "gpu")(huge, weights))
        expected = np.asarray(program("total_variation", "cpu")(large, np.float64(weights)))
        slack = 30 * np.finfo(dtype).eps + 1e-12
        assert_allclose(found[signs == 0], expected[signs == 0], atol=slack)


@each(BUILDERS)
def test_derivatives_are_those_of_the_scalar_loops_also_at_ties(name):
    def jacobians(route):
        @quick_jit
        def both_modes(v, weights):
            def prox(v, weights):
                return BUILDERS[name](weights).prox(v, 1.0)

            with osop.route_for(route):
                return jax.jacfwd(prox)(v, weights), jax.jacrev(prox, 1)(v, weights)

        return both_modes

    parallel, serial = jacobians("gpu"), jacobians("cpu")
    rng = np.random.default_rng(3)
    ties = [[3, 3, 3, 0, 0, 0], [1, 1, 1, 1, 1, 1], [2, 2, -2, -2, 5, 5], [0, 0, 0, 0, 0, 0]]
    cases = [(np.float64(v), np.full(6, weight)) for v in ties for weight in (0.0, 1.0, 4.5)]
    cases += [(2 * rng.standard_normal(6), rng.random(6)) for _ in range(30)]
    for case in cases:
        found, expected = parallel(*case), serial(*case)
        assert_allclose(found[0], expected[0], atol=1e-14)
        if case[1].all():  # A weight of 0 between equal entries has no derivative.
            assert_allclose(found[1], expected[1], atol=1e-14)


def test_each_slice_takes_its_own_step_and_short_ones_keep_their_shape():
    f = fn.separable([fn.total_variation(axis=0), fn.sorted_l1([2, 1]), fn.monotone_cone()])
    v = [np.array([[0.0, 0.0], [4.0, 4.0]]), np.array([3.0, -3.0]), np.ones((2, 1))]
    with osop.route_for("gpu"):
        found = quick_jit(f.diagonal_prox)(v, [np.array([[1.0, 5.0]]), 1.0, 1.0])
    for point, expected in zip(found, ([[1, 2], [3, 2]], [1.5, -1.5], v[2]), strict=True):
        assert_allclose(point, expected)


@pytest.mark.full
@each(BUILDERS)
def test_the_serial_steps_grow_like_a_logarithm(name):
    def counts(n):
        weights = np.linspace(n / 8, 0, n) if name == "sorted_l1" else np.full(n, 3.0)
        with osop.route_for("gpu"):
            prox = jax.vmap(lambda v: BUILDERS[name](weights).prox(v, 1.0))
            return tally(prox, signals(n))[1]

    short, long = counts(2**6), counts(2**12)
    assert long.waits <= 45 and long.operations < 4 * short.operations
