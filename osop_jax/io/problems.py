"""What the readers return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.cones import Cones

CONTINUOUS_ONLY = (
    "only continuous problems are supported. To drop integrality, pass relax=True (--relax)"
)

# Whether each word asks to maximise.
SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}

# Files spell "no bound" as 1e20 or 1e30, and some hold values that rounding left just below 1e20.
_INFINITE_BOUND = 1e19


def with_infinities(bounds: Any) -> np.ndarray:
    """The bounds, with the huge values that stand for infinity replaced by it."""
    return np.where(np.abs(bounds) >= _INFINITE_BOUND, np.copysign(np.inf, bounds), bounds)


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticProgram:
    """Minimise ``½xᵀQx + qᵀx + constant`` subject to ``l ≤ Ax ≤ u`` and ``lb ≤ x ≤ ub``.

    ``Q`` is the full symmetric matrix, with no entries for a linear program. Where the file asks
    to maximise, ``maximize`` is true and ``Q``, ``q`` and ``constant`` are already negated. The
    names are empty for a format that has none.

    Solve it with ``solve_qp(**problem.arguments)``, and read ``problem.objective(solution.x)``.
    """

    Q: sparse.csc_array
    q: np.ndarray
    A: sparse.csc_array
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    constant: float = 0.0
    maximize: bool = False
    name: str = ""
    row_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of ``solve_qp`` that state this problem."""
        return {key: getattr(self, key) for key in ("Q", "q", "A", "l", "u", "lb", "ub")}

    def objective(self, x: Any) -> float:
        """The objective at ``x`` as the file states it, with its constant and its sign."""
        x = np.asarray(x, dtype=float)
        value = float(0.5 * x @ (self.Q @ x) + self.q @ x + self.constant)
        return -value if self.maximize else value

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        return f"QuadraticProgram({self.name!r}, {columns} variables, {rows} rows)"


@dataclass(frozen=True, eq=False, repr=False)
class ConicProgram:
    """Minimise ``qᵀx + constant`` subject to ``Ax + s = b`` with ``s`` in ``cones``.

    ``Q`` is None, as the formats have no quadratic term. Where the file asks to maximise,
    ``maximize`` is true and ``q`` and ``constant`` are already negated.

    Solve it with ``solve_conic(**problem.arguments)``, and read ``problem.objective(solution.x)``.
    """

    Q: None
    q: np.ndarray
    A: sparse.csc_array
    b: np.ndarray
    cones: Cones
    constant: float = 0.0
    maximize: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of ``solve_conic`` that state this problem."""
        return {key: getattr(self, key) for key in ("Q", "q", "A", "b", "cones")}

    def objective(self, x: Any) -> float:
        """The objective at ``x`` as the file states it, with its constant and its sign."""
        value = float(self.q @ np.asarray(x, dtype=float) + self.constant)
        return -value if self.maximize else value

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        return f"ConicProgram({columns} variables, {rows} rows, {self.cones.block_count} cones)"


class Dataset(NamedTuple):
    """Samples as the rows of ``A``, and their labels or targets ``b`` as the file gives them."""

    A: sparse.csr_array
    b: np.ndarray
