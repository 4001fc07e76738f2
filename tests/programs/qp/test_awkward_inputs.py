"""Small inputs of the kinds that trip QP solvers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench.qp_checks import proves_infeasible
from experiments.planted.qp_families import solve
from osop_jax import Status
from osop_jax.programs.qp.problem import QuadraticProblem
from tests.compiling import quick_jit
from tests.programs.qp.support import INF, small

X = [2, 0.5]
compiled = quick_jit(lambda problem, tol=1e-6: solve(problem, tol=tol))


def test_answer_and_multiplier():
    solution = solve(small())
    assert solution.success
    assert_allclose(np.r_[solution.x, solution.y, solution.y_bounds], [*X, 2, 0, 0], atol=1e-12)
    assert_allclose(solution.value, -9.5)


@pytest.mark.full
@pytest.mark.parametrize(
    ("changes", "x"),
    [
        pytest.param(
            {"A": [[1, 1], [1, 0], [0, 1]], "l": [-INF, -INF, -1], "u": [2.5, INF, INF]},
            X,
            id="infinite bounds",
        ),
        pytest.param(
            {"A": [[1, 1], [1, 0], [0, 1]], "l": [-1e19, -1e30, -1], "u": [2.5, 1e20, 1e19]},
            X,
            id="huge bounds",
        ),
        pytest.param({"A": [[1, 1], [0, 0]], "l": [-INF, 0], "u": [2.5, 0]}, X, id="zero row"),
        pytest.param(
            {"A": [[1, 1], [3, 3]], "l": [-INF, 7.5], "u": [2.5, 7.5]}, X, id="dependent rows"
        ),
        pytest.param({"u": 4}, [3, 1], id="weakly active"),
        pytest.param(
            {"Q": np.eye(2), "q": [0, 0], "l": 3, "u": INF, "ub": [1, 2]},
            [1, 2],
            id="one feasible point",
        ),
        pytest.param(
            {
                "Q": np.eye(2),
                "q": [0, 0],
                "A": [[1, 1], [1, 0], [0, 1]],
                "l": [3, -INF, -INF],
                "u": [INF, 1, 2],
            },
            [1, 2],
            id="one feasible point, by rows",
        ),
        pytest.param({"Q": np.diag([2e-6, 4e-6]), "q": [-6e-6, -4e-6]}, X, id="tiny objective"),
        pytest.param({"Q": np.diag([2e6, 4e6]), "q": [-6e6, -4e6]}, X, id="huge objective"),
        pytest.param({"A": [[1e-8, 1e-8]], "u": 2.5e-8}, X, id="tiny row"),
        pytest.param({"Q": [[2, 3], [-3, 4]]}, X, id="asymmetric"),
        pytest.param({"Q": np.zeros((2, 2)), "lb": 0}, [2.5, 0], id="linear"),
    ],
)
def test_solved(changes, x):
    solution = compiled(small(**changes))
    assert solution.status == Status.SOLVED
    assert_allclose(solution.x, x, atol=1e-8)


def test_no_rows():
    Q, q = small()[:2]
    for solution in (osop.solve_qp(Q, q), osop.solve_qp(Q, q, np.zeros((0, 2)))):
        assert solution.success and solution.y.shape == (0,)
        assert_allclose(solution.x, [3, 1])


def test_mixed_magnitudes_leave_no_violation():
    as_bounds = osop.solve_qp(np.eye(2), [-30000, 0.5], lb=0)
    as_rows = compiled(small(np.eye(2), [-30000, 0.5], np.eye(2), l=0, u=INF))
    for solution in (as_bounds, as_rows):
        assert solution.success
        assert_allclose(solution.x, [30000, 0], rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize(
    ("problem", "tol"),
    [
        pytest.param(small(A=[[1, 1], [0, 0]], l=[-INF, 1], u=[2.5, 1]), 1e-6, id="zero row"),
        pytest.param(small([[1]], [0], [[1], [1]], [-INF, 2.00005], [2, INF]), 1e-7, id="barely"),
    ],
)
def test_infeasible(problem, tol):
    solution = compiled(problem, tol)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert proves_infeasible(problem, solution.certificate.y, solution.certificate.y_bounds)


@pytest.mark.full
@pytest.mark.parametrize(
    ("changes", "status", "advice"),
    [
        ({"q": [INF, -4]}, Status.INVALID_DATA, "NaN or infinity"),
        ({"q": [np.nan, -4]}, Status.INVALID_DATA, "NaN or infinity"),
        ({"A": [[1, np.nan]]}, Status.INVALID_DATA, "NaN or infinity"),
        ({"Q": [[INF, 0], [0, 4]]}, Status.INVALID_DATA, "NaN or infinity"),
        ({"u": np.nan}, Status.INVALID_DATA, "NaN or infinity"),
        ({"l": 3}, Status.INVALID_DATA, "lower bound exceeds"),
        ({"lb": [0, 2], "ub": 1}, Status.INVALID_DATA, "lower bound exceeds"),
        ({"Q": [[4, 2], [0, 3]]}, Status.INVALID_DATA, "full symmetric matrix"),
        ({"Q": [[4, 0], [2, 3]]}, Status.INVALID_DATA, "full symmetric matrix"),
        ({"Q": np.diag([3, -0.5]), "lb": -2, "ub": 2}, Status.NON_CONVEX, "negative eigenvalue"),
        ({"Q": [[0, 1], [1, 0]], "lb": -2, "ub": 2}, Status.NON_CONVEX, "negative eigenvalue"),
        ({"u": -1, "lb": 0}, Status.PRIMAL_INFEASIBLE, "No point"),
        ({"Q": np.diag([0, 4]), "q": [1, 0]}, Status.DUAL_INFEASIBLE, "without bound"),
    ],
)
def test_failure_has_one_status_with_and_without_jit(changes, status, advice):
    with pytest.warns(osop.SolveWarning, match=advice):
        eager = solve(small(**changes))
    assert eager.status == compiled(small(**changes)).status == status
    assert np.isfinite(eager.x).all()


def test_integers():
    solution = osop.solve_qp([[2, 0], [0, 4]], np.array([-6, -4]), [[2, 2]], 0, 5)
    assert solution.x.dtype == np.float64
    assert_allclose(solution.x, X)


def test_float32_stays_float32():
    solution = osop.solve_qp(*(v.astype(np.float32) for v in small()[:3]), -INF, 2.5)
    assert solution.success
    assert {leaf.dtype for leaf in (solution.x, solution.y, solution.value)} == {np.dtype("f4")}
    assert_allclose(solution.x, X, rtol=1e-5)


@pytest.mark.parametrize("u", [2.5, 2.3])
def test_unreachable_tolerance(u):
    solution = compiled(jax.tree.map(np.float32, small(u=u)), 1e-12)
    assert_allclose(solution.x, np.array([3, 1]) - (4 - u) * np.array([2, 1]) / 3, rtol=1e-5)
    assert not solution.success or solution.residual <= 1e-12


def test_equal_methods_share_one_compilation(monkeypatch):
    solve(small(), method=osop.methods.os_newton_admm())
    monkeypatch.setattr(QuadraticProblem, "setup", lambda *_: pytest.fail("traced again"))
    for u in (1, 2.5, 4):
        solution = osop.solve_qp(*small()[:3], u=u, method=osop.methods.os_newton_admm())
        assert_allclose(solution.x.sum(), u)


def test_warm_start_stops_at_the_first_check():
    again = solve(small(), init=solve(small()))
    assert again.success and again.iterations == again.evaluations == 0


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"Q": np.ones((2, 3))}, ValueError, "`Q` must be square"),
        ({"q": np.ones((2, 1))}, ValueError, "`q`.*ravel"),
        ({"q": [1j, 0]}, TypeError, "`q` must hold real"),
        ({"A": np.ones((2, 1))}, ValueError, "`A` must have 2 columns"),
        ({"A": np.ones(2)}, ValueError, "`A` must be a matrix"),
        ({"A": None}, ValueError, "use lb, ub"),
        ({"u": np.ones(2)}, ValueError, "`u` must be a number or have shape"),
        ({"init": np.ones(3)}, ValueError, "`init` must have shape"),
        ({"linear_solver": "lu"}, ValueError, "`linear_solver` must be one of"),
        ({"equilibrate": -1}, ValueError, "`equilibrate`"),
        ({"method": "fista"}, (TypeError, ValueError), "os_newton_admm"),
        ({"time_limit": -1}, ValueError, "`time_limit`"),
    ],
)
def test_wrong_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        osop.solve_qp(**small()._asdict() | arguments)
