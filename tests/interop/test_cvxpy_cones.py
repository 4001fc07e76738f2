"""Hermitian matrices and quasiconvex problems through `OSOP`."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from osop_jax.cones.real_form import as_hermitian
from osop_jax.interop.cvxpy import OSOP
from osop_jax.interop.cvxpy.solver import cones_of

pytestmark = pytest.mark.usefixtures("float32")


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def folded(problem):
    data = problem.get_problem_data(OSOP())[0]
    rows = sparse.hstack([data["A"], sparse.csc_array(data["b"][:, None])])
    return as_hermitian(cones_of(data["dims"]), rows)[0]


def nearest_state(floor):
    """A Hermitian block comes before a real one of even order, so the rows change places."""
    rng = np.random.default_rng(0)
    X, Z = cp.Variable((3, 3), hermitian=True), cp.Variable((4, 4), symmetric=True)
    distance = cp.sum_squares(cp.real(X) - rng.normal(size=(3, 3)))
    distance += cp.sum_squares(cp.imag(X) - rng.normal(size=(3, 3)))
    distance += cp.sum_squares(Z - rng.normal(size=(4, 4)))
    constraints = [X >> floor * np.eye(3), Z >> 0, cp.real(cp.trace(X)) + cp.trace(Z) == 2]
    return cp.Problem(cp.Minimize(distance), constraints), X


def test_only_a_real_form_is_taken_for_a_hermitian_block():
    rng = np.random.default_rng(0)
    X, t = cp.Variable((3, 3), hermitian=True), cp.Variable()
    B = complex_normal(rng, 4, 3)
    constraints = [B @ X @ B.conj().T << np.eye(4), cp.lambda_max(X) <= t]
    found = folded(cp.Problem(cp.Minimize(t), constraints))
    assert (found.psd, found.complex_psd) == ((), (4, 3))
    found = folded(nearest_state(0)[0])
    assert (found.psd, found.complex_psd) == ((4,), (3,))

    R = cp.Variable((2, 2), symmetric=True)
    skew = t * np.array([[0, 1], [-1, 0]])
    for nudge, orders in (0, (2,)), (1e-12, ()):
        block = cp.bmat([[R, -skew], [skew, (1 + nudge) * R]])
        assert folded(cp.Problem(cp.Minimize(t), [block >> 0])).complex_psd == orders


@pytest.mark.full
def test_hermitian_values_duals_and_certificates_agree_with_clarabel():
    problem, X = nearest_state(0.1)

    def answer(**options):
        problem.solve(**options)
        duals = [np.ravel(constraint.dual_value) for constraint in problem.constraints]
        return np.hstack([problem.value, X.value.ravel(), *duals])

    expected = answer(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert np.abs(problem.constraints[0].dual_value.imag).max() > 0.01
    assert_allclose(answer(solver=OSOP(), tol=1e-9), expected, atol=2e-5)
    problem.solve(solver=OSOP(), tol=1e-8, warm_start=True)
    assert problem.solver_stats.num_iters == 0

    problem, _ = nearest_state(1.0)
    problem.solve(solver=OSOP())
    assert problem.status == cp.INFEASIBLE
    data = problem.get_problem_data(OSOP())[0]
    y = problem.solver_stats.extra_stats.certificate.y
    assert np.abs(data["A"].T @ y).max() < -1e-8 * (data["b"] @ y)


@pytest.mark.full
def test_a_quasiconvex_problem_is_solved_by_bisection():
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(x / y), [x <= 3, y >= 1 + x / 3, y >= x - 0.5])
    problem.solve(solver=OSOP(), qcp=True)
    assert problem.status == cp.OPTIMAL
    assert_allclose([problem.value, x.value, y.value], [9 / 7, 2.25, 1.75], atol=1e-4)
