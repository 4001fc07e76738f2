"""A problem whose rows have slack variables: its matrices, and a solver that eliminates the slacks.

The original matrices are never copied, and the slacks add nothing to the size of a factorisation.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.solvers.base import KKTSolver


@pytree
class Padded(Matrix):
    """A square matrix, followed by `extra` rows and columns of zeros."""

    base: Matrix
    extra: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        size = self.base.shape[0] + self.extra
        return size, size

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def has_entries(self) -> bool:
        return self.base.has_entries

    def map_entries(self, function: Callable[[Any], Any]) -> "Padded":
        return Padded(self.base.map_entries(function), self.extra)

    def apply(self, x: Array) -> Array:
        return self.pad(self.base.apply(self.head(x)))

    def apply_transpose(self, y: Array) -> Array:
        return self.pad(self.base.apply_transpose(self.head(y)))

    def is_finite(self) -> Array:
        return self.base.is_finite()

    def row_norms(self, weights: Array) -> Array:
        return self.pad(self.base.row_norms(self.head(weights)))

    def diagonal(self) -> Array:
        return self.pad(self.base.diagonal())

    def symmetric_part(self) -> "Padded":
        return Padded(self.base.symmetric_part(), self.extra)

    def head(self, v: Array) -> Array:
        """The entries of `v` that `base` acts on."""
        return v[: self.base.shape[0]]

    def pad(self, v: Array) -> Array:
        """`v`, followed by the extra zeros."""
        return jnp.concatenate([v, jnp.zeros((self.extra, *v.shape[1:]), v.dtype)])


@pytree
class Bordered(Matrix):
    """`[base, diag(border[0]), diag(border[1])]`: two more columns for each row."""

    base: Matrix
    border: Array

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.base.shape
        return m, n + 2 * m

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def has_entries(self) -> bool:
        return self.base.has_entries

    def map_entries(self, function: Callable[[Any], Any]) -> "Bordered":
        return Bordered(self.base.map_entries(function), function(self.border))

    def apply(self, x: Array) -> Array:
        x, slacks = self.split(x)
        first, second = self._border_for(x) * slacks
        return self.base.apply(x) + first + second

    def apply_transpose(self, y: Array) -> Array:
        return self.join(self.base.apply_transpose(y), self._border_for(y) * y)

    def is_finite(self) -> Array:
        return self.base.is_finite() & jnp.all(jnp.isfinite(self.border))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        if shift is not None:
            return super().column_squares(weights, shift)
        return self.join(self.base.column_squares(weights), weights * self.border**2)

    def row_norms(self, weights: Array) -> Array:
        weights, on_slacks = self.split(weights)
        first, second = jnp.square(self.border * on_slacks)
        return jnp.sqrt(jnp.square(self.base.row_norms(weights)) + first + second)

    def split(self, v: Array) -> tuple[Array, Array]:
        """The entries of `v` for the columns of `base`, and the others, shaped like `border`."""
        m, n = self.base.shape
        return v[:n], v[n:].reshape(2, m, *v.shape[1:])

    @staticmethod
    def join(head: Array, slacks: Array) -> Array:
        """The inverse of `split`."""
        return jnp.concatenate([head, slacks[0], slacks[1]])

    def _border_for(self, operand: Array) -> Array:
        return self.border if operand.ndim == 1 else self.border[..., None]


@pytree
class BorderedSolver(KKTSolver):
    """Solves for a `Padded` Q and a `Bordered` A, through the solver of their bases.

    A slack acts as a spring in series with its row, so their compliances `1/weight` add up.
    """

    inner: KKTSolver
    border: Array

    @property
    def Q(self) -> Padded:  # type: ignore[override]
        return Padded(self.inner.Q, self.border.size)

    @property
    def A(self) -> Bordered:  # type: ignore[override]
        return Bordered(self.inner.A, self.border)

    @property
    def iterative(self) -> bool:  # type: ignore[override]
        return self.inner.iterative

    @property
    def regularisation(self) -> tuple[float, float]:
        return self.inner.regularisation

    @property
    def factor_cost(self) -> float:
        return self.inner.factor_cost

    def factor(self, shift: Array, weights: Array) -> Any:
        shift, slack_shift = self.A.split(shift)
        # The weight of a row that exerts no force may have underflowed.
        own = 1 / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.9)
        compliances = jnp.concatenate([self.border / slack_shift * self.border, own[None]])
        total = jnp.sum(compliances, axis=0)
        shares = compliances / total
        return self.inner.factor(shift, 1 / total), slack_shift, (shares, total)

    def solve(
        self, factor: Any, r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        inner, slack_shift, (shares, total) = factor
        r, slack_r = self.A.split(r)
        # Where each slack would put its row, if the row pulled on it with no force.
        offsets = self.border * slack_r / slack_shift
        guess = None if guess is None else self.Q.head(guess)
        x, nu = self.inner.solve(inner, r, t - offsets[0] - offsets[1], guess)
        # This is `(slack_r − border·ν) / slack_shift`, which would cancel for a loose slack.
        gap = self.inner.A.apply(x) - t + offsets[::-1]
        others = shares[1::-1] + shares[2]
        slacks = (others * slack_r - self.border * gap / total) / slack_shift
        return self.A.join(x, slacks), nu

    def is_definite(self, shift: Array) -> Array:
        return self.inner.is_definite(self.Q.head(shift))
