import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

from osop_jax.interop.cvxpy import OSOP

pytestmark = pytest.mark.usefixtures("float32")

# Left out: the mixed-integer tests, and test_lp_7, which needs a multiple-precision solver.
STANDARD = [
    getattr(group, name)
    for group in (
        helpers.StandardTestLPs,
        helpers.StandardTestQPs,
        helpers.StandardTestInfeasibleProblems,
    )
    for name in dir(group)
    if name.startswith(("test_lp", "test_qp")) and name != "test_lp_7"
]


@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_cvxpy_standard_test(check):
    check(solver=OSOP())


def portfolio():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 8))
    returns, w = cp.Parameter(8, value=rng.normal(size=8)), cp.Variable(8, nonneg=True)
    gain = returns @ w - cp.quad_form(w, root.T @ root / 12) - 0.1 * cp.norm1(w - 0.125) + 7
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w <= 0.3]), returns, w


def test_values_and_duals_agree_with_another_solver():
    problem, _, w = portfolio()

    def answer(**options):
        problem.solve(**options)
        duals = [constraint.dual_value for constraint in problem.constraints]
        return np.hstack([problem.solution.opt_val, w.value, *duals])

    expected = answer(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    np.testing.assert_allclose(answer(solver=OSOP(), tol=1e-10), expected, atol=1e-7)
    assert problem.solver_stats.solver_name == "OSOP"
    assert problem.solver_stats.extra_stats.x.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_a_warm_start_survives_a_new_solver_object():
    problem, returns, _ = portfolio()
    problem.solve(solver=OSOP())
    cold = problem.solver_stats.num_iters
    problem.solve(solver=OSOP(), warm_start=True)
    assert problem.solver_stats.num_iters == 0 < cold
    problem.solve(solver=OSOP(), warm_start=False)
    assert problem.solver_stats.num_iters == cold
    returns.value = -returns.value
    assert problem.solve(solver=OSOP()) == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-5)


def test_a_limit_is_not_reported_as_optimal():
    problem, _, _ = portfolio()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=OSOP(), max_iter=1, tol=1e-12)
    assert problem.status == cp.USER_LIMIT


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no option 'eps_abs'"):
        portfolio()[0].solve(solver=OSOP(), eps_abs=1e-3)
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.norm2(x - 1))).solve(solver=OSOP())
    indefinite = cp.psd_wrap(np.diag([3.0, -0.5]))
    with pytest.raises(cp.SolverError, match="NON_CONVEX"):
        cp.Problem(cp.Minimize(cp.quad_form(x, indefinite)), [x <= 2]).solve(solver=OSOP())
