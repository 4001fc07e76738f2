"""Slack variables eliminated, so that they add nothing to the size of a factorisation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.bordered import Bordered, Padded
from osop_jax.linalg.solvers.base import KKTSolver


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
