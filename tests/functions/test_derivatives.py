"""Derivatives of a solve in each function's own data, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import CASES, LOSSES, A, Case, S, b, c, each, tau

STEP = 1e-5
PLAIN = osop.methods.fbs(gamma=0.1)

EXTRA = {
    "quadratic": Case(fn.quadratic, (A.T @ A / 4, c, 0.5), None, None),  # It must stay convex.
    "separable": Case(
        lambda tau, radius: fn.separable((fn.l1(tau), fn.l2_ball(radius))),
        (tau[:3], 0.5),
        None,
        None,
    ),
    "conjugate_of_a_loss": Case(lambda A: fn.conjugate(fn.least_squares(A, b)), (A,), None, None),
}


@functools.cache
def program(name, sparse=False):
    """The data, and a compiled `(data, u, v) ↦ (outputs, J·u, vᵀJ)`. The last datum is `y`.

    The other term draws the solution towards `y`: by a quadratic, or for a loss by an elastic net.
    """
    case = (CASES | EXTRA)[name]
    data, size = list(case.data), np.prod(case.shape)
    if sparse:
        data[0] = osop.sparse(data[0])
    weights = np.linspace(1, 2, size).reshape(case.shape)
    if name in ("nuclear", "psd_cone", "log_det", "spectral_ball", "nuclear_ball"):
        weights = 1.0  # So that `y` fixes the spectrum at which the prox is differentiated.

    def outputs(data):
        function, y = case.build(*data[:-1]), data[-1]
        if name in LOSSES:
            f, g, x0 = function, fn.shifted(fn.elastic_net(0.1, 1.0), y), y
        elif name == "separable":
            halves = lambda x: (x[:3], x[3:])  # noqa: E731
            f, g, x0 = fn.shifted(fn.squared_l2(halves(weights)), halves(y)), function, halves(y)
        else:
            f, g, x0 = fn.shifted(fn.squared_l2(weights), y), function, y
        solution = osop.solve(f, g, x0, method=PLAIN, tol=1e-12)
        return jnp.append(ravel_pytree(solution.x)[0], solution.value), solution.success

    @quick_jit
    def both_modes(data, u, v):
        value, forward, success = jax.linearize(outputs, data, has_aux=True)
        return success, value, forward(u), jax.linear_transpose(forward, data)(v)[0]

    y = 2 * np.random.default_rng(3).standard_normal(case.shape)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), [*data, y]), both_modes


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def compare(name, *, sparse=False, y=None, first=None, differentiable=True):
    """Move each datum in turn. At a kink, the two modes must still be finite and agree."""
    data, both_modes = program(name, sparse)
    data = [*data[:-1], data[-1] if y is None else np.asarray(y, float)]
    data[0] = data[0] if first is None else np.asarray(first, float)
    rng = np.random.default_rng(4)
    v = rng.standard_normal(data[-1].size + 1)
    slopes = []
    for k in range(len(data)):
        u = jax.tree.map(np.zeros_like, data)
        u[k] = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), data[k])
        success, _, forward, backward = both_modes(data, u, v)
        assert success
        assert np.all(np.isfinite(forward)) and np.all(np.isfinite(flat(backward)))
        assert_allclose(flat(backward) @ flat(u), v @ forward, rtol=1e-8, atol=1e-9)
        if differentiable:
            ends = [
                jax.tree.map(lambda a, d, h=h: np.asarray(a + h * d), data, u)
                for h in (STEP, -STEP)
            ]
            ahead, behind = (both_modes(end, u, v)[1] for end in ends)
            assert_allclose(forward, (ahead - behind) / (2 * STEP), rtol=1e-5, atol=2e-6)
        slopes.append(np.abs(forward).max())
    return slopes


@pytest.mark.full
@each(CASES | EXTRA)
def test_both_modes_match_finite_differences(name):
    assert min(compare(name)) > 1e-4


@pytest.mark.full
@each(["least_squares", "quadratic", "huber", "logistic", "multinomial", "affine"])
def test_both_modes_match_in_the_values_of_a_sparse_matrix(name):
    assert min(compare(name, sparse=True)) > 1e-4


ROTATION = np.linalg.qr(np.random.default_rng(5).standard_normal((3, 3)))[0]


def with_spectrum(*values):
    return ROTATION @ np.diag(values) @ ROTATION.T


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("l2", np.zeros(6)),
        ("linf", np.zeros(6)),
        ("linf", [3, 3, -3, 0, 0, 0]),
        ("l1", np.zeros(6)),
        ("l1_ball", np.zeros(6)),
        ("l1_ball", [2, -2, 0, 0, 0, 2.5]),
        ("l2_ball", np.zeros(6)),
        ("simplex", np.ones(6)),
        ("group_l2", [3, 0, 4, 0, 0, 0]),
        ("total_variation", np.ones(6)),
        ("total_variation", [4, 4, 4, -4, -4, -4]),
        ("second_order_cone", [1, 0, 0, 0, 0, 0]),
        ("second_order_cone", [-1, 0, 0, 0, 0, 0]),
        ("nuclear", np.zeros((2, 3))),
        ("nuclear", 3 * ROTATION[:2]),
        ("nuclear", ROTATION[:2]),
        ("nuclear", np.outer([3, 4], ROTATION[0])),
        ("psd_cone", np.eye(3)),
        ("psd_cone", -np.eye(3)),
        ("psd_cone", with_spectrum(2, 2, -1)),
        ("psd_cone", with_spectrum(2, -1, -1)),
        ("log_det", S),
        ("log_det", S + with_spectrum(2, 2, -1)),
        ("spectral_ball", np.zeros((2, 3))),
        ("spectral_ball", 3 * ROTATION[:2]),
        ("spectral_ball", np.outer([3, 4], ROTATION[0])),
        ("nuclear_ball", np.zeros((2, 3))),
        ("nuclear_ball", 3 * ROTATION[:2]),
        ("nuclear_ball", np.outer([3, 4], ROTATION[0])),
        ("l2_along", [[0, 3, 0], [0, 4, 0]]),
        ("sorted_l1", [3, 3, -3, 0, 0, 0]),
        ("monotone_cone", [3, 3, 3, 0, 0, 0]),
    ],
)
def test_zero_groups_ties_and_repeated_spectra_have_the_true_derivative(name, y):
    compare(name, y=y)


@pytest.mark.parametrize(
    ("name", "y", "first"),
    [
        ("nonnegative", np.zeros(6), None),
        ("second_order_cone", np.zeros(6), None),
        ("second_order_cone", [5, 3, 4, 0, 0, 0], None),
        ("psd_cone", np.zeros((3, 3)), None),
        ("psd_cone", with_spectrum(2, 0, 0), None),
        ("nuclear", 2 * ROTATION[:2], None),
        ("nuclear", np.zeros((2, 3)), 0),
        ("l2_ball", np.eye(6)[0], None),
        ("l2_ball", np.zeros(6), 0),
        ("spectral_ball", np.zeros((2, 3)), 0),
        ("nuclear_ball", ROTATION[:2], 0),
        ("log_det", S + with_spectrum(2, 0, 0), 0),
        ("monotone_cone", np.ones(6), None),
        ("sorted_l1", np.zeros(6), np.zeros(6)),
        ("l1_ball", c, 0),
        ("simplex", c, 0),
        ("l1", np.zeros(6), np.zeros(6)),
        ("l2", np.zeros(6), 0),
        ("linf", np.ones(6), 0),
        ("group_l2", np.zeros(6), np.zeros(3)),
        ("total_variation", np.ones(6), np.zeros(5)),
        ("box", c, np.full(6, -np.inf)),
        ("box", c, np.full(6, 0.5)),
        ("affine", c, np.outer(b[:3], tau)),
        ("least_squares", c, np.zeros_like(A)),
    ],
)
@pytest.mark.full
@pytest.mark.optimised
def test_kinks_have_finite_derivatives(name, y, first):
    compare(name, y=y, first=first, differentiable=False)


@pytest.mark.full
@each(["l2_ball", "group_l2", "nuclear", "psd_cone", "nuclear_ball", "log_det", "entropy"])
def test_second_derivatives_of_a_solve_match_finite_differences(name):
    case = CASES[name]
    y, direction, weights = np.random.default_rng(6).standard_normal((3, *case.shape))

    def loss(t):
        f = fn.shifted(fn.squared_l2(1 + weights**2 / 4), 2 * y + t * direction)
        g = case.build(*((1 + t) * datum for datum in case.data))
        solution = osop.solve(f, g, y, method=PLAIN, tol=1e-12)
        return jnp.vdot(weights, solution.x) + solution.value

    both = quick_jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))
    assert_allclose(both(0.0)[1], (both(STEP)[0] - both(-STEP)[0]) / (2 * STEP), rtol=1e-5)


@pytest.mark.full
@each(["l2_ball", "simplex", "nuclear", "affine"])
def test_an_invalid_member_of_a_batch_leaves_a_shared_gradient_alone(name):
    case = CASES[name]
    y = 2 * np.random.default_rng(7).standard_normal(case.shape)

    def loss(shared, own):
        g = case.build(*case.data[:-1], shared[0] * case.data[-1] + own)
        f = fn.shifted(fn.squared_l2(), y + shared[1] * y**2)
        return jnp.vdot(y, osop.solve(f, g, y, method=PLAIN).x)

    gradients = quick_jit(jax.vmap(jax.grad(loss), (None, 0)))
    good, bad = gradients(np.ones(2), np.array([0.0, np.nan]))
    assert np.all(np.abs(good) > 1e-3) and bad.tolist() == [0, 0]
