"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced, pytree


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares equal to these."""

    SOLVED = 0
    MAX_ITERATIONS = 1
    TIME_LIMIT = 2
    STALLED = 3
    PRIMAL_INFEASIBLE = 4
    DUAL_INFEASIBLE = 5
    NON_CONVEX = 6
    INVALID_DATA = 7


class SolveWarning(UserWarning):
    """An eager solve did not succeed."""


class Fault(enum.IntEnum):
    """Why a solve failed, where its status alone does not say. Saved files hold these numbers."""

    NONE = 0
    NOT_FINITE = 1
    NEGATIVE_PENALTY = 2
    LABELS = 3
    WEIGHTS = 4
    FUNCTION = 5
    START = 6
    CROSSED_BOUNDS = 7
    ONE_TRIANGLE = 8
    PRECISION = 9
    NO_MINIMISER = 10
    ROW = 11
    COLUMN = 12
    OBJECTIVE = 13
    RAY = 14
    PARAMETER = 15
    COUNTS = 16
    GROUPS = 17
    CONCAVITY = 18


_FAULT_ADVICE = {
    Fault.NOT_FINITE: "The data holds NaN or infinity. Remove or replace those entries.",
    Fault.NEGATIVE_PENALTY: "A penalty weight is negative or not finite. Pass tau >= 0, or for "
    "soft rows penalty >= 0.",
    Fault.LABELS: "The labels must be finite and take at most two values. For more classes, use "
    "solve_multinomial or osop.functions.multinomial, whose labels run from 0 to classes - 1.",
    Fault.WEIGHTS: "sample_weight must be finite and non-negative, with a positive sum.",
    Fault.FUNCTION: "A function's data holds NaN or infinity, a negative weight or radius, "
    "crossed bounds, unusable labels, or one triangle of Q. Check what it was built from.",
    Fault.START: "The objective or its gradient is not finite at the starting point. Check the "
    "data, and start inside the domain of f.",
    Fault.CROSSED_BOUNDS: "A lower bound exceeds its upper bound. Check l <= u and lb <= ub.",
    Fault.ONE_TRIANGLE: "Q holds one triangle only. Pass the full symmetric matrix.",
    Fault.PRECISION: "Rounding in float32 hides whether this point is a solution. Use float64 "
    "data, with jax_enable_x64 on, or rescale the problem.",
    Fault.NO_MINIMISER: "The objective keeps falling as x grows, so it has no minimiser. Add a "
    "penalty or a bound.",
    Fault.ROW: "The residual meets the tolerance, but a row is violated at its own scale. The "
    "problem may be barely infeasible. Rescale the data or use float64.",
    Fault.COLUMN: "The residual meets the tolerance, but a variable is not optimal at its own "
    "scale. Rescale the data or use float64.",
    Fault.OBJECTIVE: "The residual meets the tolerance, but the errors, weighted by their "
    "multipliers, could move the objective by more. Rescale the data or use float64.",
    Fault.RAY: "The objective falls without bound along a ray, but no feasible point was found. "
    "The problem is unbounded or infeasible; in float32, use float64 to tell which.",
    Fault.PARAMETER: "A parameter's value lacks the sign or the structure that it was declared "
    "with. Call the layer outside any JAX transformation to learn which.",
    Fault.COUNTS: "The counts must be finite, and none may be negative.",
    Fault.GROUPS: "`groups` must give each column a label from 0 up, below the number of groups.",
    Fault.CONCAVITY: "gamma must be finite, and above 0 for mcp or above 1 for scad.",
}
_STATUS_ADVICE = {
    Status.SOLVED: "The point passes the tests of optimality.",
    Status.MAX_ITERATIONS: "Raise max_iter, or pass this Solution as init to go on.",
    Status.TIME_LIMIT: "Raise time_limit, or pass this Solution as init to go on.",
    Status.STALLED: "Progress stopped, so this is the best point found. Loosen tol, rescale the "
    "data or use float64, and check that the problem has a minimiser.",
    Status.PRIMAL_INFEASIBLE: "No point meets the constraints; `certificate` proves it.",
    Status.DUAL_INFEASIBLE: "The objective falls without bound along `certificate`.",
    Status.NON_CONVEX: "The quadratic term has a negative eigenvalue. It must be semidefinite. "
    "Or mcp or scad stands elsewhere than as the whole of g in f + g.",
    Status.INVALID_DATA: "The data is not valid.",
}


@pytree
class History:
    """One row for each check of the residual; row 0 is the start.

    The arrays have a fixed length. Rows from `size` on hold NaN, or −1 in the counters. If the
    rows run out, the last one is overwritten.

    Attributes:
        size: The number of rows filled.
        iterations, evaluations: The counts so far.
        value, residual: As in `Solution`, at the current point.
        envelope: The splitting's envelope at the current point, where the method has one.
        x: With `history="full"`, the current point, flattened.
        preconditioner: With `history="full"`, the diagonal of the learned preconditioner.
    """

    size: Array
    iterations: Array
    evaluations: Array
    value: Array
    residual: Array
    envelope: Array | None = None
    x: Array | None = None
    preconditioner: Array | None = None

    def trimmed(self) -> "History":
        """The filled rows of one solve, as NumPy arrays. Call it outside `jit`."""
        size = int(self.size)
        return jax.tree.map(lambda a: np.asarray(a)[:size] if a.ndim else np.asarray(a), self)


def _summary(solution: "Solution") -> str:
    name = type(solution).__name__
    if not isinstance(solution.status, Array | np.ndarray) or is_traced(solution):
        return f"{name}(status={solution.status!r}, x={solution.x!r})"
    status = np.asarray(solution.status)
    if status.ndim:
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        tally = ", ".join(f"{count} {Status(code).name}" for code, count in counts)
        return f"{name}(batch of shape {status.shape}: {tally})"
    return (
        f"{name}({Status(int(status)).name}, value={float(solution.value):.8g}, "
        f"residual={float(solution.residual):.1e}, iterations={int(solution.iterations)}, "
        f"evaluations={int(solution.evaluations)})"
    )


@pytree
class Solution:
    """The result of a solve: a pytree, so it can be batched and carried through `lax.scan`.

    Attributes:
        x: The solution; on failure, the best finite point found.
        value: The objective at `x`.
        status: A `Status` code.
        iterations: The number of iterations.
        evaluations: The number of evaluations of the splitting operator, or for ADMM of linear
            solves, rejected ones included.
        residual: The measure that `tol` bounds.
        state: What the method has learned. Passing the Solution as `init` carries it over. Its
            layout is internal.
        history: A `History` if one was asked for, else None.
        preconditioner: The scaling that the method learned, or None if it learns none. The
            method's factory takes it as `preconditioner`, to start from.
    """

    x: Any
    value: Array
    status: Array
    iterations: Array
    evaluations: Array
    residual: Array
    state: Any
    history: History | None
    _fault: Array
    preconditioner: Any = dataclasses.field(default=None, kw_only=True)

    __repr__ = _summary

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    @property
    def message(self) -> str:
        """The status of one solve in words, with what to try. Read it outside `jit`."""
        status = Status(int(self.status))
        advice = _FAULT_ADVICE.get(Fault(int(self._fault)), _STATUS_ADVICE[status])
        return f"{status.name}: {advice}"
