"""A CVXPY solver for every continuous convex problem, and the standard form that it solves."""

import dataclasses
import time
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import osop_jax as osop
from osop_jax.cones import Cones
from osop_jax.cones.real_form import as_hermitian
from osop_jax.core.solution import Fault, Status
from osop_jax.interop import padding
from osop_jax.interop.host import solve_in_float64

_METHOD_OPTIONS = ("method", "linear_solver", "equilibrate", "working_dtype")
"""What a Solution has learned carries over only while these options stay the same."""

OPTIONS = ("tol", "max_iter", "time_limit", "history", *_METHOD_OPTIONS)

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


class _Name(str):
    """The solver's name, which prints with the cause of a failure.

    CVXPY keeps a failed solve's statistics only if it raises the `SolverError` itself, and the name
    is all that a solver can put in that message.
    """

    failure = ""

    def __str__(self) -> str:
        return f"OSOP ({self.failure})" if self.failure else "OSOP"


# CVXPY lets an eigenvalue of `quad_form` reach -1e-10 whatever the matrix's size, and then doubles
# the matrix and adds others.
_ABSOLUTE = 1e-9
# The form may also be scaled up. Past this share, it is a wrong `psd_wrap` and not rounding.
_RELATIVE = 1e-5
# A larger block would take too long to decompose, and would fill in.
_MAX_DECOMPOSED = 2000


class Program(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `Ax + s = b`, with `s` in the cones."""

    Q: Any
    q: Any
    A: Any
    b: Any
    cones: Cones

    @property
    def is_polyhedral(self) -> bool:
        """Whether it is a QP or an LP."""
        return self.cones.size == self.cones.zero + self.cones.nonnegative

    def solve(self, solvers: Any = osop, **options: Any) -> Any:
        """The Solution, by the `solve_qp` or `solve_conic` of `solvers`. Their `y` agree."""
        if not self.is_polyhedral:
            return solvers.solve_conic(*self, **options)
        where = np.where if isinstance(self.b, np.ndarray) else jnp.where
        lower = where(np.arange(self.cones.size) < self.cones.zero, self.b, -np.inf)
        return solvers.solve_qp(self.Q, self.q, self.A, lower, self.b, **options)


def cones_of(dims: Any) -> Cones:
    """The cones of CVXPY's `ConeDims`."""
    return Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, power=dims.p3d)


def is_infinite_bound(cones: Cones, rows: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which of these rows say `aᵀx ≤ ±∞`. For `solve_conic` they must be written `0 ≤ ±1`."""
    return np.isinf(b) & (rows >= cones.zero) & (rows < cones.zero + cones.nonnegative)


def check_options(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an option that is not known."""
    if unknown := sorted(set(given) - set(known)):
        raise ValueError(f"{owner} has no option {unknown[0]!r}. It takes {', '.join(known)}.")


# The parent only lays out the data, which each version of CVXPY does in its own way. SCS itself is
# neither imported nor called.
class OSOP(SCS):
    """Solves a continuous CVXPY problem in float64, with `solve_qp` or else with `solve_conic`.

    `problem.solve` passes on the options `tol`, `max_iter`, `time_limit`, `history`,
    `linear_solver`, `equilibrate` and `working_dtype`. With `warm_start`, a solve starts from the
    problem's last solution. The osop_jax `Solution` is in `problem.solver_stats.extra_stats`.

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
        self._name = _Name("OSOP")

    # CVXPY keeps a problem's compiled form and warm start only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, OSOP) and type(other) is type(self) and other._method == self._method
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The solver's name in CVXPY's reports."""
        return self._name

    def apply(self, problem: Any) -> Any:
        """The data of a new solve, to which no earlier failure belongs."""
        self._name = _Name("OSOP")
        return super().apply(problem)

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
        program, embedding = _with_hermitian_blocks(_program(data))
        kind = program.A.shape, program.cones, [repr(options.get(n)) for n in _METHOD_OPTIONS]
        earlier_kind, earlier = cache.pop(self.name(), (None, None))
        init = earlier if warm_start and earlier_kind == kind else None

        start = time.perf_counter()
        solution = _solve(program, **options, init=init, verbose=verbose)
        if _status(solution) in settings.SOLUTION_PRESENT:
            cache[self.name()] = kind, solution
        return _in_real_form(solution, embedding), time.perf_counter() - start

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Solution:
        """The result in CVXPY's terms. An infeasible problem's duals hold the certificate."""
        result, seconds = solution
        status = _status(result)
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(result.iterations),
            settings.EXTRA_STATS: result,
        }
        if status == settings.SOLVER_ERROR:
            self._name.failure = result.message
        if status in (settings.SOLVER_ERROR, settings.UNBOUNDED):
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
    solution = solve_in_float64(program.solve, padding, **options)
    if solution.status != Status.NON_CONVEX:
        return solution
    mended = without_negative_rounding(program.Q)
    if mended is None:
        return solution
    return solve_in_float64(program._replace(Q=mended).solve, padding, **options)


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


def _with_hermitian_blocks(program: Program) -> tuple[Program, sparse.csr_array | None]:
    """CVXPY writes a Hermitian matrix as a real one of twice the order. This undoes that."""
    Q, q, A, b, cones = program
    if not cones.psd:
        return program, None
    cones, embedding = as_hermitian(cones, sparse.hstack([A, sparse.csc_array(b[:, None])]))
    if embedding is None:
        return program, None
    return Program(Q, q, embedding.T @ A, embedding.T @ b, cones), embedding


def _in_real_form(solution: Any, embedding: sparse.csr_array | None) -> Any:
    """The Solution with the rows that CVXPY has."""
    if embedding is None:
        return solution
    ray = solution.certificate
    ray = ray._replace(s=embedding @ ray.s, y=embedding @ ray.y)
    rows = {"s": embedding @ solution.s, "y": embedding @ solution.y}
    return dataclasses.replace(solution, certificate=ray, preconditioner=None, **rows)


def _status(solution: Any) -> str:
    status = Status(int(solution.status))
    if status == Status.STALLED and solution.residual <= _NEARLY_SOLVED:
        return settings.OPTIMAL_INACCURATE
    if solution._fault == Fault.CROSSED_BOUNDS:  # A row such as `x <= -inf`.
        return settings.INFEASIBLE
    return _STATUSES.get(status, settings.SOLVER_ERROR)


def without_negative_rounding(matrix: Any) -> sparse.csc_array | None:
    """The nearest semidefinite matrix, or None if that is too far for rounding to explain."""
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    largest = abs(matrix).max()
    allowed = max(_ABSOLUTE, _RELATIVE * largest)
    if matrix.diagonal().min() < -allowed:
        return None
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    lone = np.flatnonzero(sizes[labels] == 1)
    order = [lone]
    blocks = [sparse.diags_array(np.maximum(matrix.diagonal()[lone], 0))] if lone.size else []
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        block = matrix[members][:, members]
        if members.size > _MAX_DECOMPOSED:
            block = block + _ABSOLUTE * max(1, largest) * sparse.eye_array(members.size)
        else:
            values, vectors = np.linalg.eigh(block.toarray())
            if values[0] < -allowed:
                return None
            if values[0] < 0:
                root = vectors * np.sqrt(np.maximum(values, 0))
                block = sparse.csr_array(root @ root.T)
        order.append(members)
        blocks.append(block)
    back = np.argsort(np.concatenate(order))
    return sparse.csc_array(sparse.block_diag(blocks, format="csr")[back][:, back])
