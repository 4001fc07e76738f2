"""`solve` with `terms` on the route that a GPU takes, where a round has a fixed length."""

import jax
import numpy as np
import pytest

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.terms.cases import misfit, picture, variation

STEPS = np.array([0.1, -0.1, 0.0, 3.2, 2.9, 2.9])


@pytest.fixture(autouse=True)
def _route():
    with osop.route_for("gpu"):
        yield


def denoise(b, **options):
    return osop.solve(None, misfit(b), b, terms=[variation(0.2, b.shape)], **options)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def test_the_solution_and_its_gradient(dtype):
    def first_entry(tau):
        b = STEPS.astype(dtype)
        solution = osop.solve(None, misfit(b), b, terms=[(fn.l1(tau), lambda x: x[1:] - x[:-1])])
        return solution.x[0], solution

    slope, solution = quick_jit(jax.grad(first_entry, has_aux=True))(dtype(0.9))
    assert solution.success and solution.x.dtype == dtype
    # Each of the two plateaus moves towards the other by τ over its length.
    accuracy = 1e-3 if dtype == np.float32 else 1e-5
    np.testing.assert_allclose(solution.x, np.repeat([0.3, 2.7], 3), atol=accuracy)
    np.testing.assert_allclose(slope, 1 / 3, atol=accuracy)


@pytest.mark.parametrize("method", [None, pytest.param("pd3o", marks=pytest.mark.full)])
def test_the_iterates_are_the_cpus_and_a_budget_is_spent_exactly(method):
    def history():
        return denoise(picture(), method=method, tol=0, max_iter=41, history=True).history

    blocked = quick_jit(history)().trimmed()
    with osop.route_for("cpu"):
        plain = quick_jit(history)().trimmed()
    assert blocked.iterations.tolist() == [0, 12, 24, 36, 41]
    np.testing.assert_array_equal(blocked.evaluations, plain.evaluations)
    np.testing.assert_allclose(blocked.value, plain.value, rtol=1e-10)


@pytest.mark.parametrize("method", [pytest.param(None, marks=pytest.mark.full), "chambolle_pock"])
def test_the_host_waits_for_few_iterations(method):
    solution, counts = tally(lambda b: denoise(b, method=method, tol=0, max_iter=600), picture())
    assert counts.waits < 0.4 * solution.iterations
    assert counts.host_calls == 0
