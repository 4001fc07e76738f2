"""CVXPY's standard form, and the front door that solves it."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import osop_jax as osop
from osop_jax.cones import Cones

METHOD_OPTIONS = ("method", "linear_solver", "equilibrate")
"""What a Solution has learned carries over only while these options stay the same."""

OPTIONS = ("tol", "max_iter", "time_limit", "history", *METHOD_OPTIONS)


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

    def solve(self, **options: Any) -> Any:
        """The Solution. Both front doors give `y` the same meaning."""
        if not self.is_polyhedral:
            return osop.solve_conic(*self, **options)
        where = np.where if isinstance(self.b, np.ndarray) else jnp.where
        lower = where(np.arange(self.cones.size) < self.cones.zero, self.b, -np.inf)
        return osop.solve_qp(self.Q, self.q, self.A, lower, self.b, **options)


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
