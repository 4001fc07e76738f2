"""Rules that adapt the penalty γ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.admm.splitting import ADMMSplitting, Point
from osop_jax.backend.tracing.pytree import ByValue, pytree, static
from osop_jax.core.arrays import divide
from osop_jax.functions.kinks import norm, root

# One secant is trusted this far, so that a turn changes γ by a factor of 10 at most.
_LARGEST_RATIO = 100
# A penalty under which the residual fell by this factor since the last turn is left alone.
_GOOD_PROGRESS = 100
# A change within these factors is not worth a new factorisation.
_DEAD_BAND = (2 / 3, 3 / 2)
# The error in the multiplier is γ times that in `r`, so at rounding only a cut can help.
_CUT_AT_ROUNDING = 0.1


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
        gamma = point.gamma
        weights = jnp.sqrt(jnp.where(metric > 0, metric, 1))
        primal = norm(weights * point.r)
        move = (point.Bz - previous.Bz) / weights
        dual = gamma / unit * norm(problem.pull_back(move))
        lowered = jnp.where(dual > self.ratio * primal, gamma / self.factor, gamma)
        return jnp.where(primal > self.ratio * dual, gamma * self.factor, lowered)


@pytree
class Spectral(PenaltyRule):
    """The Barzilai-Borwein steps of the two dual terms, each used if its secant is trustworthy."""

    correlation: Any

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        old = evidence.anchor
        new = evidence.point
        psi_step, psi_passes = self._step(new.nu - old.nu, old.Bz - new.Bz)
        # `Bz − r = b − Ax`.
        slack_change = (new.Bz - new.r) - (old.Bz - old.r)
        phi_step, phi_passes = self._step(new.multiplier - old.multiplier, slack_change)
        single = jnp.where(phi_passes, phi_step, new.gamma)
        single = jnp.where(psi_passes, psi_step, single)
        geometric_mean = root(psi_step) * root(phi_step)
        return jnp.where(psi_passes & phi_passes, geometric_mean, single)

    def _step(self, move: Array, gradient_change: Array) -> tuple[Array, Array]:
        """The hybrid of the two Barzilai-Borwein steps, and whether it passes the safeguard."""
        length = norm(move)
        change = norm(gradient_change)
        cosine = divide(move, length) @ divide(gradient_change, change)
        passes = cosine > self.correlation
        cosine = jnp.where(passes, cosine, 1)  # An unused step must not divide by 0.
        ratio = divide(length, change)
        steepest_descent = ratio / cosine
        minimum_gradient = ratio * cosine
        close = 2 * minimum_gradient > steepest_descent
        step = jnp.where(close, minimum_gradient, steepest_descent - minimum_gradient / 2)
        return step, passes


@pytree
class Secant(PenaltyRule):
    """Move γ halfway, in logarithm, to `‖Δν‖ / ‖BΔz‖`, where both halves of `λ` move alike.

    It needs no unit and no safeguard, so it recovers from a penalty of any scale.
    """

    def wait(self, iterations: Array) -> Any:
        # Turns grow rarer, so their number grows only as the logarithm of the iterations.
        return self.period + iterations // 10

    def propose(self, problem: ADMMSplitting, evidence: Evidence) -> Array:
        old = evidence.anchor
        new = evidence.point
        roots = 1 if new.weights is None else jnp.sqrt(new.weights)
        dual_move = norm((new.nu - old.nu) / roots)
        primal_move = new.gamma * norm(roots * (new.Bz - old.Bz))
        ratio = divide(dual_move, primal_move, _LARGEST_RATIO)
        factor = jnp.sqrt(jnp.clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO))
        converging = norm(new.r) < norm(old.r) / _GOOD_PROGRESS
        low, high = _DEAD_BAND
        slight = (factor > low) & (factor < high)
        factor = jnp.where(converging | slight, 1, factor)
        factor = jnp.where(problem.at_rounding(new), _CUT_AT_ROUNDING, factor)
        return new.gamma * factor
