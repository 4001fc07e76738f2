"""A CVXPY solver for every continuous convex problem."""

import time
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from scipy import sparse

from osop_jax.core.solution import Fault, Status
from osop_jax.interop.cvxpy.program import (
    METHOD_OPTIONS,
    OPTIONS,
    Program,
    check_options,
    cones_of,
    is_infinite_bound,
)
from osop_jax.interop.cvxpy.semidefinite import without_negative_rounding
from osop_jax.interop.host import solve_in_float64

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


# The parent only lays out the data, which each version of CVXPY does in its own way. SCS itself is
# neither imported nor called.
class OSOP(SCS):
    """Solves a continuous CVXPY problem in float64, with `solve_qp` or else with `solve_conic`.

    `problem.solve` passes on the options `tol`, `max_iter`, `time_limit`, `history`,
    `linear_solver` and `equilibrate`. With `warm_start`, a solve starts from the problem's last
    solution. The osop_jax `Solution` is in `problem.solver_stats.extra_stats`.

    Args:
        method: The `method` of `solve_qp` or `solve_conic`. It is given here because
            `problem.solve` keeps that keyword for itself.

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
    REQUIRES_CONSTR = False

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

    def supports_quad_obj(self) -> bool:
        """A quadratic objective is taken as it is, also beside cones."""
        return True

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
    ) -> tuple[Any, float]:
        """Solve CVXPY's standard form. Returns the solution and the seconds taken."""
        options = {k: v for k, v in (solver_opts or {}).items() if k not in _CVXPY_OPTIONS}
        check_options("OSOP", options, OPTIONS)
        options.setdefault("method", self._method)
        cache = {} if solver_cache is None else solver_cache
        program = _program(data)
        kind = program.A.shape, program.cones, [repr(options.get(n)) for n in METHOD_OPTIONS]
        earlier_kind, earlier = cache.pop(self.name(), (None, None))
        init = earlier if warm_start and earlier_kind == kind else None

        start = time.perf_counter()
        solution = _solve(program, **options, init=init, verbose=verbose)
        if _status(solution) in settings.SOLUTION_PRESENT:
            cache[self.name()] = kind, solution
        return solution, time.perf_counter() - start

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Solution:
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
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        # Before CVXPY 1.9, the parent unpacks the triangle of a PSD constraint.
        extract = getattr(self, "extract_dual_value", utilities.extract_dual_value)
        return utilities.get_dual_values(np.array(y), extract, constraints)


def _solve(program: Program, **options: Any) -> Any:
    """The solve, which gives way to CVXPY's looser test of convexity."""
    solution = solve_in_float64(program.solve, **options)
    if solution.status != Status.NON_CONVEX:
        return solution
    mended = without_negative_rounding(program.Q)
    if mended is None:
        return solution
    return solve_in_float64(program._replace(Q=mended).solve, **options)


def _program(data: dict[str, Any]) -> Program:
    cones = cones_of(data[SCS.DIMS])
    q = data[settings.C]
    A = data[settings.A] if cones.size else sparse.csc_array((0, q.size))
    b = data[settings.B] if cones.size else np.zeros(0)
    program = Program(data.get(settings.P), q, A, b, cones)
    infinite = is_infinite_bound(cones, np.arange(b.size), b)
    if program.is_polyhedral or not infinite.any():
        return program
    A = sparse.csr_array(A, copy=True)
    A.data[np.repeat(infinite, np.diff(A.indptr))] = 0  # The pattern stays, and so the program.
    return program._replace(A=A, b=np.where(infinite, np.sign(b), b))


def _status(solution: Any) -> str:
    status = Status(int(solution.status))
    if status == Status.STALLED and solution.residual <= _NEARLY_SOLVED:
        return settings.OPTIMAL_INACCURATE
    if solution._fault == Fault.CROSSED_BOUNDS:  # A row such as `x <= -inf`.
        return settings.INFEASIBLE
    return _STATUSES.get(status, settings.SOLVER_ERROR)
