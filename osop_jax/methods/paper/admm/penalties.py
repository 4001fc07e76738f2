"""Rules that adapt the penalty γ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.pytree import ByValue, pytree, static
from osop_jax.core.arrays import divide
from osop_jax.functions._kinks import norm, root
from osop_jax.splittings.admm.base import ADMMSplitting, Point


class Evidence(NamedTuple):
    """What a rule may look at.

    Attributes:
        anchor: The point at the rule's last turn.
        previous, point: The points before and after the latest step.
        metric: The diagonal of `P`, or 1.
        unit: The natural penalty if the method started from it, else 1.
    """

    anchor: Point
    previous: Point
    point: Point
    metric: Any
    unit: Array


@pytree
class PenaltyRule(ByValue):
    """A rule that has a turn every `period` iterations."""

    period: int = static()

    def wait(self, iterations: Array) -> Any:
        """The number of iterations until the next turn."""
        return self.period

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        """The next penalty."""
        raise NotImplementedError


@pytree
class ResidualBalancing(PenaltyRule):
    """Multiply or divide γ by `factor` when one residual is `ratio` times the other."""

    ratio: Any
    factor: Any

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        _, previous, point, metric, unit = evidence
        gamma, weights = point.gamma, jnp.sqrt(jnp.where(metric > 0, metric, 1))
        primal = norm(weights * point.r)
        dual = gamma / unit * norm(problem.pull_back((point.Bz - previous.Bz) / weights))
        lowered = jnp.where(dual > self.ratio * primal, gamma / self.factor, gamma)
        return jnp.where(primal > self.ratio * dual, gamma * self.factor, lowered)


@pytree
class Spectral(PenaltyRule):
    """The Barzilai-Borwein steps of the two dual terms, each used if its secant is trustworthy."""

    correlation: Any

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        old, new = evidence.anchor, evidence.point
        first, first_passes = self._step(new.nu - old.nu, old.Bz - new.Bz)
        second, second_passes = self._step(
            new.multiplier - old.multiplier, (new.Bz - new.r) - (old.Bz - old.r)
        )
        one = jnp.where(first_passes, first, jnp.where(second_passes, second, new.gamma))
        return jnp.where(first_passes & second_passes, root(first) * root(second), one)

    def _step(self, move: Array, gradient_change: Array) -> tuple[Array, Array]:
        """The hybrid of the two Barzilai-Borwein steps, and whether it passes the safeguard."""
        length, change = norm(move), norm(gradient_change)
        cosine = divide(move, length) @ divide(gradient_change, change)
        passes = cosine > self.correlation
        ratio, cosine = divide(length, change), jnp.where(passes, cosine, 1)
        steepest, minimal = ratio / cosine, ratio * cosine
        return jnp.where(2 * minimal > steepest, minimal, steepest - minimal / 2), passes


@pytree
class Secant(PenaltyRule):
    """Move γ halfway, in logarithm, to `‖Δν‖ / ‖BΔz‖`, where both halves of `λ` move alike.

    It needs no unit and no safeguard, so it recovers from a penalty of any scale.
    """

    def wait(self, iterations: Array) -> Any:
        return self.period + iterations // 10

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        old, new = evidence.anchor, evidence.point
        ratio = divide(norm(new.nu - old.nu), new.gamma * norm(new.Bz - old.Bz), 100)
        factor = jnp.sqrt(jnp.clip(ratio, 0.01, 100))
        keep = (norm(new.r) < norm(old.r) / 100) | ((factor > 2 / 3) & (factor < 3 / 2))
        # The error in the multiplier is γ times that in `r`, so at rounding only a cut can help.
        return new.gamma * jnp.where(problem.at_rounding(new), 0.1, jnp.where(keep, 1, factor))
