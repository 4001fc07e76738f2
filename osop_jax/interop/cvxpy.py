"""A CVXPY solver for quadratic and linear programs."""

import time
from typing import Any

import numpy as np
from scipy import sparse

import osop_jax as osop
from osop_jax.core.solution import Fault, Status
from osop_jax.interop._host import solve_in_float64
from osop_jax.interop._semidefinite import without_negative_rounding
from osop_jax.problems.qp.problem import QPSolution

try:
    from cvxpy import settings
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ModuleNotFoundError as error:
    raise ImportError("This solver needs CVXPY: pip install 'osop-jax[cvxpy]'") from error

__all__ = ["OSOP"]

# What a Solution has learned carries over only while these options stay the same.
_METHOD_OPTIONS = ("method", "linear_solver", "equilibrate")
_OPTIONS = ("tol", "max_iter", "time_limit", "history", *_METHOD_OPTIONS)
_CVXPY_OPTIONS = ("use_quad_obj",)
_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
}
# CVXPY's own default tolerance for OSQP. A stalled solve within it is reported as inaccurate.
_NEARLY_SOLVED = 1e-5


class OSOP(QpSolver):
    """Solves a CVXPY problem that reduces to a QP or an LP with `osop_jax.solve_qp`, in float64.

    `problem.solve` passes on the options `tol`, `max_iter`, `time_limit`, `history`,
    `linear_solver` and `equilibrate`. With `warm_start`, a solve starts from the problem's last
    solution. The osop_jax `Solution` is in `problem.solver_stats.extra_stats`.

    Args:
        method: The `method` of `solve_qp`. It is given here because `problem.solve` keeps that
            keyword for itself.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable()
        >>> problem = cp.Problem(cp.Minimize(cp.square(x - 3)), [x <= 1])
        >>> round(float(problem.solve(solver=OSOP(), tol=1e-8)), 5)
        4.0
    """

    # A solver that takes bounds also gets those that CVXPY infers for its own variables, and some
    # of them are wrong. So all bounds come as constraints.
    BOUNDED_VARIABLES = False

    def __init__(self, method: Any = None) -> None:
        super().__init__()
        self._method = method

    # CVXPY keeps a problem's compiled form and warm start only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, OSOP) and type(other) is type(self) and other._method == self._method
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The solver's name in CVXPY's reports."""
        return "OSOP"

    def import_solver(self) -> None:
        """Nothing more needs importing."""

    def cite(self, data: Any) -> str:
        """The paper, as BibTeX."""
        return (
            "@misc{osop,\n  title = {Operator Splitting Methods with Online Scaling},\n"
            "  author = {Wanyu Zhang and Wenzhi Gao and Madeleine Udell}\n}"
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[QPSolution, float]:
        """Solve CVXPY's standard form. Returns the solution and the seconds taken."""
        options = {k: v for k, v in (solver_opts or {}).items() if k not in _CVXPY_OPTIONS}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise ValueError(f"OSOP has no option {unknown[0]!r}. It takes {', '.join(_OPTIONS)}.")
        options.setdefault("method", self._method)
        cache = {} if solver_cache is None else solver_cache
        problem = _standard_form(data)
        kind = problem["A"].shape, [repr(options.get(name)) for name in _METHOD_OPTIONS]
        earlier_kind, earlier = cache.pop(self.name(), (None, None))
        init = earlier if warm_start and earlier_kind == kind else None

        start = time.perf_counter()
        solution = _solve(problem, **options, init=init, verbose=verbose)
        if _status(solution) in settings.SOLUTION_PRESENT:
            cache[self.name()] = kind, solution
        return solution, time.perf_counter() - start

    def invert(self, solution: tuple[QPSolution, float], inverse_data: Any) -> Solution:
        """The result in CVXPY's terms. An infeasible problem's duals hold the certificate."""
        result, seconds = solution
        status = _status(result)
        if status == settings.SOLVER_ERROR:
            raise SolverError(f"OSOP failed. {result.message}")
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(result.iterations),
            settings.EXTRA_STATS: result,
        }
        if status == settings.UNBOUNDED:
            return failure_solution(status, stats)
        if status == settings.INFEASIBLE:
            failure = failure_solution(status, stats)
            if result.status == Status.PRIMAL_INFEASIBLE:
                failure.dual_vars = self._duals(result.certificate.y, inverse_data)
            return failure
        duals = self._duals(result.y, inverse_data)
        value = float(result.value) + inverse_data[settings.OFFSET]
        return Solution(
            status, value, {inverse_data[self.VAR_ID]: np.array(result.x)}, duals, stats
        )

    def _duals(self, y: Any, inverse_data: Any) -> dict[Any, Any]:
        if self.EQ_CONSTR not in inverse_data:  # CVXPY 1.7 splits the vector by itself.
            return {self.DUAL_VAR_ID: np.array(y)}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(np.array(y), utilities.extract_dual_value, constraints)


def _solve(problem: dict[str, Any], **options: Any) -> QPSolution:
    """`solve_qp`, which gives way to CVXPY's looser test of convexity."""
    solution = solve_in_float64(osop.solve_qp, **problem, **options)
    if solution.status != Status.NON_CONVEX:
        return solution
    mended = without_negative_rounding(problem["Q"])
    if mended is None:
        return solution
    return solve_in_float64(osop.solve_qp, **(problem | {"Q": mended}), **options)


def _standard_form(data: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `solve_qp` for CVXPY's `Ax = b` and `Fx ≤ g`."""
    b = data[settings.B]
    g = data[settings.G]
    return {
        "Q": data[settings.P],
        "q": data[settings.Q],
        "A": sparse.vstack([data[settings.A], data[settings.F]], format="csr"),
        "l": np.concatenate([b, np.full(g.shape, -np.inf)]),
        "u": np.concatenate([b, g]),
    }


def _status(solution: QPSolution) -> str:
    status = Status(int(solution.status))
    if status == Status.STALLED and solution.residual <= _NEARLY_SOLVED:
        return settings.OPTIMAL_INACCURATE
    if solution._fault == Fault.CROSSED_BOUNDS:  # A row such as `x <= -inf`.
        return settings.INFEASIBLE
    return _STATUSES.get(status, settings.SOLVER_ERROR)
