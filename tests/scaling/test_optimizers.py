"""Optax optimisers that ask for more than a gradient, and rates that are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions, methods
from osop_jax.scaling.learner import make_learner
from tests.compiling import quick_jit

WITH_OPTIMIZER = [name for name in methods.__all__ if name.startswith("os_")]
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)) * [1, 2, 4, 8], RNG.normal(size=12)


def changes(optimizer, gradients, values):
    """The learner's steps, from zero, on a sequence of feedbacks."""
    learner = make_learner(optimizer, None, 1.0)

    def step(learned, feedback):
        moved = learner.update(learned, feedback[0], value=feedback[1])
        return moved, moved.parameter - learned.parameter

    return jax.lax.scan(step, learner.init(jnp.zeros(gradients.shape[1])), (gradients, values))[1]


@pytest.mark.parametrize("name", WITH_OPTIMIZER)
def test_a_line_search_gets_a_message(name):
    with pytest.raises(TypeError, match="linesearch=None"):
        getattr(methods, name)(optimizer=optax.lbfgs())


@pytest.mark.parametrize(
    "optimizer",
    [optax.polyak_sgd(), optax.polyak_sgd(f_min=-1.0), optax.lbfgs(0.1, linesearch=None)],
    ids=["polyak", "polyak with a wrong bound", "lbfgs"],
)
def test_nothing_learns_uphill(optimizer):
    rng = np.random.default_rng(1)
    gradients, values = rng.normal(size=(50, 3)), 3 * rng.normal(size=50)
    slopes = np.sum(changes(optimizer, gradients, values) * gradients, axis=1)
    assert (slopes <= 0).all()
    assert (slopes < 0).any()


def test_polyaks_step_is_its_own_above_the_bound_and_capped_below():
    found = changes(optax.polyak_sgd(0.5), np.full((2, 1), 2.0), np.array([1.0, -1.0]))
    assert_allclose(found[:, 0], [-2 * (1 / 4), -2 * 0.5])


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=2)),
        optax.inject_hyperparams(optax.sgd)(0.1, momentum=0.9),
        optax.noisy_sgd(0.1, key=0),
    ],
    ids=["adam", "plateau", "injected", "noisy"],
)
def test_other_optimisers_step_as_they_do_in_optax(optimizer):
    rng = np.random.default_rng(2)
    gradients, values = rng.normal(size=(20, 3)), rng.normal(size=20)
    plain = optax.with_extra_args_support(optimizer)

    def step(state, feedback):
        return plain.update(feedback[0], state, value=feedback[1])[::-1]

    expected = jax.lax.scan(step, plain.init(jnp.zeros(3)), (gradients, values))[1]
    assert_allclose(changes(optimizer, gradients, values), expected, atol=1e-12)


def composite(optimizer):
    f = functions.least_squares(A, B)
    return osop.solve(f, functions.l1(0.1), jnp.zeros(4), method=methods.os_fbs(optimizer))


def test_polyak_sgd_beats_the_base_method():
    found, still = quick_jit(jax.vmap(lambda cap: composite(optax.polyak_sgd(cap))))(
        jnp.array([0.01, 0.0])
    ).iterations
    assert found < still / 2


WIDE = RNG.normal(size=(12, 700))
SOLVES = {
    "composite": composite,
    "lasso": lambda optimizer: osop.solve_lasso(
        WIDE, B, 1.0, method=methods.os_prox_newton(optimizer)
    ),
    "qp": lambda optimizer: osop.solve_qp(
        A.T @ A, -A.T @ B, A, -0.1, 0.1, method=methods.os_newton_admm(optimizer=optimizer)
    ),
    "admm": lambda optimizer: osop.solve_admm(
        functions.least_squares(A, B), functions.l1(0.1), 1.0, method=methods.os_admm(optimizer)
    ),
}


@pytest.mark.full
def test_a_batch_of_rates_matches_single_solves():
    batch = jax.vmap(lambda rate: composite(optax.adam(rate)))(jnp.array([0.0, 0.3]))
    singles = [composite(optax.adam(rate)) for rate in (0.0, 0.3)]
    assert batch.success.all()
    assert batch.iterations[1] < batch.iterations[0]
    assert_allclose(batch.iterations, [single.iterations for single in singles], rtol=0.1)


@pytest.mark.parametrize("name", SOLVES)
def test_a_rate_can_be_batched_and_differentiated(name):
    """The solution does not depend on the rate, so all that is left of the gradient is zeros."""
    slopes = jax.vmap(jax.grad(lambda rate: SOLVES[name](optax.adam(rate)).x.sum()))
    assert quick_jit(slopes)(jnp.array([0.1, 0.3])).tolist() == [0, 0]


def test_unrolled_steps_have_a_gradient_in_the_rate():
    f, g, x0 = functions.least_squares(A, B), functions.l1(0.1), jnp.zeros(4)

    @quick_jit
    @jax.value_and_grad
    def value(rate):
        method = methods.os_fbs(optax.sgd(rate), gamma=5e-4)
        problem = method.prepare(f, g, x0)
        step = lambda state, _: (method.step(problem, state), None)  # noqa: E731
        return f(method.output(problem, jax.lax.scan(step, method.init(problem, x0), length=4)[0]))

    difference = (value(1e-4 + 1e-8)[0] - value(1e-4 - 1e-8)[0]) / 2e-8
    assert difference < 0
    assert_allclose(value(1e-4)[1], difference, rtol=1e-5)
