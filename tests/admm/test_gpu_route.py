"""`solve_admm` on the route that a GPU takes, which checks only after blocks of iterations."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax import Status
from osop_jax import functions as fn
from tests.compiling import quick_jit

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 4))
B = RNG.normal(size=30)
D = np.diff(np.eye(6), axis=0)
STEPS = np.array([0.1, -0.1, 0.0, 3.2, 2.9, 2.9])


@pytest.fixture(autouse=True)
def _route():
    with osop.route_for("gpu"):
        yield


def denoise(tau, signal=STEPS, D=D, **options):
    return osop.solve_admm(fn.shifted(fn.squared_l2(), signal), fn.l1(tau), D, **options)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def test_the_solution_and_its_gradient(dtype):
    def first_entry(tau):
        solution = denoise(tau, STEPS.astype(dtype), D.astype(dtype))
        return solution.x[0], solution

    slope, solution = quick_jit(jax.grad(first_entry, has_aux=True))(dtype(0.9))
    assert solution.success and solution.x.dtype == dtype
    # Each of the two plateaus moves towards the other by τ over its length.
    accuracy = 1e-3 if dtype == np.float32 else 1e-5
    np.testing.assert_allclose(solution.x, np.repeat([0.3, 2.7], 3), atol=accuracy)
    np.testing.assert_allclose(slope, 1 / 3, atol=accuracy)


@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(osop.methods.os_rb_admm(gamma=1e-3, period=7), marks=pytest.mark.full),
        pytest.param("os_fast_admm", marks=pytest.mark.full),
    ],
    ids=["default", "balancing", "momentum"],
)
def test_the_iterates_are_the_cpus_and_a_budget_is_spent_exactly(method):
    def history():
        options = {"method": method, "tol": 0, "max_iter": 133, "history": True}
        return osop.solve_admm(fn.zero(), fn.l1(), A, -1.0, B, **options).history

    blocked = quick_jit(history)().trimmed()
    with osop.route_for("cpu"):
        plain = quick_jit(history)().trimmed()
    rows = blocked.iterations
    assert rows[0] == 0 and rows[-1] == 133 and len(rows) < 30 and (np.diff(rows) > 0).all()
    np.testing.assert_array_equal(blocked.evaluations, plain.evaluations[rows])
    np.testing.assert_allclose(blocked.value, plain.value[rows], rtol=1e-7, atol=1e-10)


def test_the_host_waits_for_few_iterations_of_a_minimax_fit():
    solution, counts = tally(lambda b: osop.solve_admm(fn.zero(), fn.linf(), A, -1.0, b), B)
    rows = np.block([[A, -np.ones((30, 1))], [-A, -np.ones((30, 1))]])
    best = scipy.optimize.linprog(np.eye(5)[4], rows, np.r_[B, -B], bounds=(None, None))
    assert solution.success
    np.testing.assert_allclose(solution.value, best.fun, rtol=1e-5)
    assert counts.waits < 0.8 * solution.iterations


def test_the_table_of_defaults_chooses_the_linear_solver():
    def calls_the_host():
        differences = scipy.sparse.csr_array(np.diff(np.eye(100), axis=0))
        program = str(jax.make_jaxpr(lambda b: denoise(1.0, b, differences).x)(np.ones(100)))
        return "callback" in program or "ffi_call" in program

    assert not calls_the_host()
    with osop.route_for("cpu"):
        assert calls_the_host()


@pytest.mark.full
def test_infeasibility_is_proved_as_soon_as_on_the_cpu():
    solution = quick_jit(lambda: osop.solve_admm(fn.box(0, 1), fn.box(2, 3), 1, -1, np.zeros(3)))()
    assert solution.status == Status.PRIMAL_INFEASIBLE and solution.iterations < 50


@pytest.mark.full
def test_a_subproblem_that_is_solved_by_iteration():
    solution = osop.solve_admm(fn.nonnegative(), fn.squared_l2(), A, -1.0, B)
    np.testing.assert_allclose(solution.x, scipy.optimize.nnls(A, B)[0], atol=1e-5)


@pytest.mark.full
def test_a_quadratic_program():
    arguments = A.T @ A, -A.T @ B, np.eye(4), np.zeros(4), np.full(4, np.inf)
    solution = osop.solve_qp(*arguments, method="os_secant_admm")
    np.testing.assert_allclose(solution.x, scipy.optimize.nnls(A, B)[0], atol=1e-5)
