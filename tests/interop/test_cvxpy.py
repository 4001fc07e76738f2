import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.tests import solver_test_helpers as helpers

import osop_jax as osop
from osop_jax.interop.cvxpy import OSOP
from osop_jax.interop.cvxpy.solver import without_negative_rounding

pytestmark = pytest.mark.usefixtures("float32")

# Left out: the mixed-integer tests; test_lp_7, which needs a multiple-precision solver; and two
# that ask for bounds to be passed as bounds, whose problems have a test of their own.
LEFT_OUT = ("test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
STANDARD = [
    getattr(group, name)
    for title, group in vars(helpers).items()
    if title in ("StandardTestLPs", "StandardTestQPs", "StandardTestInfeasibleProblems")
    for name in dir(group)
    if name.startswith(("test_lp", "test_qp")) and name not in LEFT_OUT
]


@pytest.mark.full
@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_cvxpy_standard_test(check):
    check(solver=OSOP())


@pytest.mark.full
@pytest.mark.parametrize("name", ["lp_bound_attr", "qp_bound_attr"])
def test_cvxpy_standard_problems_with_bounded_variables(name):
    if not hasattr(helpers, name):
        pytest.skip("this CVXPY does not have the problem")
    standard = getattr(helpers, name)()
    standard.solve(OSOP())
    standard.verify_objective(places=4)
    standard.verify_primal_values(places=4)
    if name == "lp_bound_attr":
        standard.verify_dual_values(places=4)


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
    with pytest.raises(cp.SolverError, match=r"integer|MIP"):
        cp.Problem(cp.Minimize(cp.norm2(cp.Variable(2, integer=True) - 0.5))).solve(solver=OSOP())
    indefinite = cp.psd_wrap(np.diag([3.0, -0.5]))
    with pytest.raises(cp.SolverError, match="NON_CONVEX"):
        cp.Problem(cp.Minimize(cp.quad_form(x, indefinite)), [x <= 2]).solve(solver=OSOP())


def test_a_failed_solve_keeps_its_statistics_and_names_its_cause():
    x = cp.Variable(2)
    indefinite = cp.psd_wrap(np.diag([3.0, -0.5]))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, indefinite)), [x <= 2])
    with pytest.raises(cp.SolverError, match="NON_CONVEX"):
        problem.solve(solver=OSOP())
    if tuple(map(int, cp.__version__.split(".")[:2])) < (1, 10):
        pytest.skip("this CVXPY keeps no solver's statistics after a failure")
    assert problem.solver_stats.solver_name == "OSOP"
    assert problem.solver_stats.extra_stats.status == osop.Status.NON_CONVEX


@pytest.mark.full
def test_bounds_that_cvxpy_infers_cannot_spoil_the_answer():
    w = cp.Variable(2)
    margins = cp.multiply(np.array([1, -1]), np.array([[1, -2], [-1, 3]]) @ w)
    hinge = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins))))
    assert hinge.solve(solver=OSOP()) == pytest.approx(0, abs=1e-5)

    w = cp.Variable(3)
    gain = np.array([0.03, 0.02, 0.01]) @ w - 0.01 * cp.sum_squares(w)
    sectors = np.array([[1, 1, 0], [0, 0, 1]])
    limits = [w >= 0, cp.sum(w) == 1, cp.abs(100 * (sectors @ w)) <= 60]
    assert cp.Problem(cp.Maximize(gain), limits).solve(solver=OSOP()) == pytest.approx(
        0.01685, 1e-4
    )


@pytest.mark.full
@pytest.mark.parametrize(
    ("diagonal", "weight"), [([1, -1e-12], 1), ([1e-8, -5e-11], 1), ([1e-3, -5e-11], 1e6)]
)
def test_a_form_that_cvxpy_calls_convex_is_solved(diagonal, weight):
    x = cp.Variable(2)
    cost = weight * cp.quad_form(x, np.diag(diagonal)) + cp.sum(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= 1, x <= 2])
    assert problem.solve(solver=OSOP()) == pytest.approx(weight * sum(diagonal) + 2, rel=1e-5)
    assert problem.status == cp.OPTIMAL


def test_only_negative_eigenvalues_within_rounding_are_removed():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    order = [4, 0, 5, 1, 3, 2]

    def matrix(least):
        block = rotation * [least, 1e-3, 2e-3] @ rotation.T
        return sp.block_diag([block, np.diag([least, 0, 3e-3])]).toarray()[order][:, order]

    mended = without_negative_rounding(sp.csc_array(matrix(-1e-10)))
    np.testing.assert_allclose(mended.toarray(), matrix(0), atol=1e-16)
    assert without_negative_rounding(sp.csc_array([[1, 1.001], [1.001, 1]])) is None


def test_bounds_that_cross_are_infeasible():
    lower, upper = cp.Parameter(2, value=[0, 3]), cp.Parameter(2, value=[1, 2])
    try:
        x = cp.Variable(2, bounds=[lower, upper])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)))
    except (TypeError, ValueError):
        pytest.skip("this CVXPY takes no parameters as bounds")
    problem.solve(solver=OSOP())
    assert problem.status == cp.INFEASIBLE
    upper.value = np.array([1, 4])
    assert problem.solve(solver=OSOP()) == pytest.approx(9, rel=1e-5)


def test_the_method_is_chosen_on_the_solver():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cp.sum(x) <= 2])
    counts = []
    for method in (osop.methods.admm(0.1), osop.methods.admm(2.0)):
        assert problem.solve(solver=OSOP(method)) == pytest.approx(8, rel=1e-4)
        counts.append(problem.solver_stats.num_iters)
    assert counts[0] > 2 * counts[1] > 0
    with pytest.raises(ValueError, match="'simplex'"):
        problem.solve(solver=OSOP(method="simplex"))


@pytest.mark.full
def test_infeasible_with_a_ray_is_infeasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(-x[1]), [x[0] >= 3, x[0] <= 2])
    problem.solve(solver=OSOP())
    assert problem.status == cp.INFEASIBLE
