"""The primal-dual methods: their textbook iterations, and what learning guarantees and gains."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import methods
from osop_jax import operators as op
from osop_jax.terms.metric import Metric, SumWithBounds
from osop_jax.terms.problem import check_arguments
from tests.compiling import quick_jit
from tests.terms.cases import misfit, picture, variation

RNG = np.random.default_rng(0)
A = RNG.normal(size=(6, 4)) / 3
K = RNG.normal(size=(5, 4))
B = 3 * RNG.normal(size=6)
X0 = RNG.normal(size=4)
COUNT = 15


def gradient(x):
    return A.T @ (A @ x - B)


def after_some_steps(method, f, K):
    terms = [(fn.l1(0.3), K)]
    return quick_jit(
        lambda: osop.solve(f, fn.box(-1, 2), X0, terms=terms, method=method, tol=0, max_iter=COUNT)
    )()


@pytest.mark.parametrize(("name", "relaxation"), [("chambolle_pock", 1.0), ("condat_vu", 1.3)])
def test_the_iterates_of_chambolle_pock_and_condat_vu(name, relaxation):
    smooth = name == "condat_vu"
    x, y = X0, np.zeros(5)
    for _ in range(COUNT):
        x_new = np.clip(x - 0.1 * (smooth * gradient(x) + K.T @ y), -1, 2)
        y_new = np.clip(y + 0.2 * K @ (2 * x_new - x), -0.3, 0.3)
        x, y = x + relaxation * (x_new - x), y + relaxation * (y_new - y)
    method = getattr(methods, name)(0.1, 0.2, relaxation)
    solution = after_some_steps(method, fn.least_squares(A, B) if smooth else None, K)
    assert_allclose(solution.x, x_new, atol=1e-12)
    assert_allclose(solution.y[0], y_new, atol=1e-12)


def test_the_iterates_of_davis_yin():
    z = X0 - 0.4 * gradient(X0)
    for _ in range(COUNT):
        x = np.clip(z, -1, 2)
        v = 2 * x - z - 0.4 * gradient(x)
        z = z + 1.2 * (v - np.clip(v, -0.12, 0.12) - x)
    solution = after_some_steps(methods.davis_yin(0.4, 1.2), fn.least_squares(A, B), None)
    assert_allclose(solution.x, x, atol=1e-12)


@pytest.mark.parametrize("name", ["chambolle_pock", "pd3o", "davis_yin"])
def test_default_steps_converge_with_several_terms(name):
    terms = [(fn.l1(0.5), None), (fn.box(-2, 1), None)]
    solution = osop.solve(misfit(B), fn.l1(0.25), 0 * B, terms=terms, method=name)
    assert_allclose(solution.x, np.clip(B - np.clip(B, -0.75, 0.75), -2, 1), atol=1e-4)


@pytest.mark.parametrize("settings", [{"tau": 0}, {"sigma": -1}, {"relaxation": 2}])
def test_settings_out_of_range_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        methods.chambolle_pock(**settings)


@pytest.mark.parametrize("g", [None, fn.l2(), fn.l2(axis=0)], ids=["entrywise", "whole", "columns"])
@pytest.mark.parametrize("dense", [False, True])
def test_any_dual_steps_give_a_definite_metric(g, dense):
    shape = (5, 4)
    mixing = RNG.normal(size=(7, 5)) if dense else op.wavelet(shape, axes=1)
    terms = [variation(1.0, shape), (fn.l1(), op.convolution(A[:3, :3], shape)), (fn.l1(), mixing)]
    objective = check_arguments(None, g, np.zeros(shape), terms, None, prefers_proxes=False)[
        0
    ].objective

    def largest_gain(key):
        x = jnp.zeros(shape)
        metric = Metric.of(SumWithBounds.at(objective, x, x.dtype), x)
        sigma = metric.each(
            lambda coupling, term: coupling.pooled(
                term, jnp.exp(4 * jax.random.normal(key, term.K.output.shape))
            )
        )
        root = jnp.sqrt(metric.steps(sigma, x).x)

        def scaled(x):
            images = zip(sigma, objective.images(root * x), strict=True)
            return jnp.concatenate([(jnp.sqrt(step) * image).ravel() for step, image in images])

        return jnp.linalg.norm(jax.jacfwd(scaled)(x).reshape(-1, x.size), 2)

    gains = quick_jit(jax.vmap(largest_gain))(jax.random.split(jax.random.key(0), 50))
    assert gains.max() < 1
    assert np.median(gains) > 0.5


def denoise(method, weight=0.15):
    b = picture(shape=(24, 24))
    terms = [variation(weight, b.shape)]
    return osop.solve(None, misfit(b), b, terms=terms, method=method, max_iter=5000, history=True)


@pytest.mark.full
def test_learning_beats_every_fixed_step():
    learned = denoise(None)

    def cost(history):
        reached = history.value <= learned.value * (1 + 1e-6)
        return jnp.min(jnp.where(reached, history.evaluations, 10_000))

    def fixed(sigma):
        return cost(denoise(methods.chambolle_pock(sigma=sigma, relaxation=1.8)).history)

    costs = quick_jit(jax.vmap(fixed))(2.0 ** jnp.arange(1, 8))
    assert 0 < costs.argmin() < 6
    assert cost(learned.history) < costs.min()
    # Steps are long where the picture is flat, and short across its edges.
    slopes = np.linalg.norm(op.gradient((24, 24)) @ learned.x, axis=0)
    steps = learned.preconditioner[0][0]
    assert np.median(steps[slopes < 1e-4]) > 2 * np.median(steps[slopes > 0.1])


@pytest.mark.full
def test_with_the_rate_0_the_steps_stay_as_they_were_given():
    steps = denoise(None).preconditioner
    solution = denoise(methods.os_primal_dual(learning_rate=0, preconditioner=steps))
    assert solution.success
    assert_allclose(solution.preconditioner[0], steps[0], rtol=0.5)


@pytest.mark.full
@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": optax.adam(0.3)},
        {"optimizer": optax.noisy_sgd(3.0, key=0)},
        {"per_block": False},
    ],
    ids=["adam", "noise", "one step"],
)
def test_other_ways_to_learn_reach_the_same_point(settings):
    solution = denoise(methods.os_primal_dual(**settings), 0.1)
    assert solution.success
    assert_allclose(solution.x, denoise(None, 0.1).x, atol=1e-3)
