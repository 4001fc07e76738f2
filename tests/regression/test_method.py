"""Proximal Newton as an `init`/`step` pair."""

import numpy as np
import pytest
from jax import lax
from sklearn.linear_model import ElasticNet

import osop_jax as osop
from osop_jax import functions
from tests.compiling import quick_jit

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 6))
B = A @ [2, 0, -1, 0, 0, 1] + RNG.normal(size=30)


def iterates(method, f, g, x0, count):
    @quick_jit
    def run(x0):
        problem = method.prepare(f, g, x0)

        def step(state, _):
            return method.step(problem, state), method.output(problem, state)

        return lax.scan(step, method.init(problem, x0), length=count + 1)[1]

    return np.asarray(run(x0))


def test_one_step_solves_an_elastic_net():
    f, g = functions.least_squares(A, B), functions.elastic_net(9.0, 3.0)
    start, end = iterates(osop.methods.os_prox_newton(), f, g, np.ones(6), 1)
    expected = ElasticNet(0.4, l1_ratio=0.75, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    assert start.tolist() == [1] * 6
    np.testing.assert_allclose(end, expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
def test_logistic_steps_reach_the_closed_form(dtype):
    f, g = functions.logistic(np.ones((4, 1), dtype), [1, 1, 1, 0]), functions.l1(0.125)
    found = iterates(osop.methods.os_prox_newton(parallel=True), f, g, np.zeros(1, dtype), 5)
    errors = np.abs(found[:, 0] - np.log(5 / 3))
    assert errors[1] > 1e-3
    assert errors[-1] < 100 * np.finfo(dtype).eps


def test_other_functions_are_refused():
    with pytest.raises(TypeError, match="`l1` or `elastic_net`"):
        osop.methods.os_prox_newton().prepare(functions.least_squares(A, B), functions.zero(), B)
