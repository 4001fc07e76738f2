"""The primal-dual methods as `init`/`step` pairs, outside any solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import methods
from tests.compiling import quick_jit
from tests.terms.cases import misfit

B = np.array([-3.0, -0.5, 0.2, 1.0, 4.0])
TERMS = [(fn.l1(0.5), None), (fn.box(-2, 1), None)]
SOLUTION = np.clip(B - np.clip(B, -0.75, 0.75), -2, 1)


def after(count, method, f, g, x0, terms):
    problem = method.prepare(f, g, x0, terms)
    state = method.init(problem, x0)
    state = lax.fori_loop(0, count, lambda _, old: method.step(problem, old), state)
    return method.output(problem, state), state.iterations


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("os_primal_dual", np.float32),
        ("condat_vu", np.float32),
        ("pd3o", np.float64),
        ("davis_yin", np.float64),
    ],
)
def test_steps_alone_reach_the_solution(name, dtype):
    def run(b):
        return after(100, getattr(methods, name)(), misfit(b), fn.l1(0.25), 0 * b, TERMS)

    x, iterations = quick_jit(run)(B.astype(dtype))
    assert x.dtype == dtype
    assert iterations == (1200 if name == "os_primal_dual" else 100)
    np.testing.assert_allclose(x, SOLUTION, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "steps"), [("pd3o", 36), pytest.param("os_primal_dual", 3, marks=pytest.mark.full)]
)
def test_steps_make_the_iterates_of_a_solve(name, steps):
    method = getattr(methods, name)()
    terms = [(fn.l1(2.0), np.diff(np.eye(5), 2, axis=0))]

    def both(b):
        solved = osop.solve(misfit(b), None, b, terms=terms, method=method, tol=0, max_iter=36)
        return solved.x, after(steps, method, misfit(b), None, b, terms)[0]

    np.testing.assert_allclose(*quick_jit(both)(B), rtol=1e-4 if steps == 3 else 1e-12)


def test_steps_back_off_from_a_curvature_that_was_guessed_too_low():
    def run(x0):
        def f(x):
            return jnp.sum(jnp.exp(x) - 50 * x)

        return after(300, methods.condat_vu(), f, None, x0, [(fn.l1(10.0), None)])[0]

    np.testing.assert_allclose(quick_jit(run)(np.zeros(2)), np.log(40), rtol=1e-3)


def test_unrolled_steps_have_a_gradient_in_the_settings():
    def error(sigma):
        method = methods.chambolle_pock(sigma=sigma)
        return jnp.sum((after(4, method, None, misfit(B), 0 * B, TERMS)[0] - SOLUTION) ** 2)

    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(error)))(
        0.3 + np.array([0, -1e-6, 1e-6])
    )
    assert abs(slopes[0]) > 0.01
    np.testing.assert_allclose(slopes[0], (values[2] - values[1]) / 2e-6, rtol=1e-5)
