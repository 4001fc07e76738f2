"""The factor-once interface."""

import math
from typing import Any, ClassVar

from jax import Array

from osop_jax.linalg.matrices import Matrix


class KKTSolver:
    """Solves `(Q + diag(shift))x + Aᵀν = r`, `Ax − ν/weights = t` for a symmetric `Q`.

    A solver is a pytree that holds the matrices. A factor is a pytree that holds only what depends
    on `shift` and `weights`, so it is cheap to carry through a loop. A factorisation that breaks
    down raises nothing: its solves are inaccurate or NaN, so callers check residuals.
    """

    Q: Matrix
    A: Matrix
    iterative: ClassVar[bool] = False

    @property
    def regularisation(self) -> tuple[float, float]:
        """The least `shift` and `1/weights` that it bears, for equilibrated matrices."""
        raise NotImplementedError

    @property
    def factor_cost(self) -> float:
        """Roughly how many solves take as long as one step that factors."""
        return math.inf

    @property
    def factors_cheaply(self) -> bool:
        """Whether that is no more than a few."""
        return self.factor_cost <= 5

    def factor(self, shift: Array, weights: Array) -> Any:
        """Factor the system for positive `shift` and `weights`."""
        raise NotImplementedError

    def solve(
        self, factor: Any, r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """Return `x` and `ν`. Given a `guess`, an iterative solver only reduces its error."""
        raise NotImplementedError

    def is_definite(self, shift: Array) -> Array:
        """Whether `Q + diag(shift)` is positive definite."""
        raise NotImplementedError
