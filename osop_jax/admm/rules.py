"""What may follow ADMM's probe: a null step, an extrapolation, or a change of the penalties.

Near the solution of a polyhedral problem, ADMM is a slow rotation. Two things stop it. Weights that
are large on the rows where `Bz` has settled, and small where the multiplier has, widen its angle.
And the mean of an epoch's iterates lies near its centre.
An epoch ends at a turn of the penalty rule.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.splitting import ADMMSplitting, Pair, Point
from osop_jax.backend.tracing.pytree import ByValue, pytree, select, static
from osop_jax.composite.baselines import next_t
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.kinks import norm, root
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner

# A null step leaves the point as it was, so a test that no probe passes would stall the solve.
_MAX_REJECTIONS = 100


@pytree
class NullStep:
    """Which test a probe must pass.

    It is the envelope's until the iterates prove that `γ ≥ 1/L`, or until it has rejected
    `_MAX_REJECTIONS` probes in a row. From then on `‖r‖` must not grow, and a rejected probe is
    followed by a plain step, which always meets that test.
    """

    by_residual: Array
    rejections: Array

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.asarray(False), jnp.int32(0))

    @property
    def wants_plain_step(self) -> Array:
        return self.by_residual & (self.rejections > 0)

    def choose(self, point: Point, probe: Point) -> tuple[Point, "NullStep"]:
        """The probe or the point."""
        by_residual = self.by_residual | (self.rejections >= _MAX_REJECTIONS)
        by_residual |= _beyond_theory(point, probe)
        slack = 1 + epsilon(point.r) ** 0.5  # Rounding must not reject a residual that stays level.
        shrinks = probe.r @ probe.r <= slack * (point.r @ point.r)
        descends = _envelope_change(point, probe) <= 0
        accepted = jnp.where(by_residual, shrinks, descends)
        accepted |= self.wants_plain_step
        rejections = jnp.where(accepted, 0, self.rejections + 1)
        return select(accepted, probe, point), NullStep(by_residual, rejections)


def _beyond_theory(old: Point, new: Point) -> Array:
    """Whether two pairs prove that `γ ≥ 1/L`.

    The dual's smooth term has the gradient `−Bz` at `ν`. If that is `L`-Lipschitz, then
    `⟨u, Δν⟩ ≥ ‖u‖²/(γL)` for `u = −γ B Δz`.
    """
    u = old.gamma * (old.Bz - new.Bz)
    move = new.nu - old.nu
    # The verdict is final, so it must hold even if half the digits of `Bz` are wrong.
    error = epsilon(u) ** 0.5 * old.gamma * jnp.linalg.norm(old.Bz)
    margin = error * (jnp.linalg.norm(u) + jnp.linalg.norm(move))
    return u @ (u - move) > margin


def _envelope_change(old: Point, new: Point) -> Array:
    """`F_γ(new) − F_γ(old)`. Once rounding hides that, the trapezoid rule stands in for it."""
    difference = new.envelope - old.envelope
    terms = jnp.abs(old.value) + jnp.abs(old.nu) @ jnp.abs(old.Bz)
    noise = 10 * epsilon(difference) * terms  # A few roundings in each of the two envelopes.
    # The envelope's gradient is `−r`, pulled back through the reflection `ν + γBz`.
    move = new.nu - old.nu + old.gamma * (new.Bz - old.Bz)
    trapezoid = -(old.r + new.r) @ move / 2
    return jnp.where(jnp.abs(difference) <= noise, trapezoid, difference)


@pytree
class Inertia:
    """The paper's `(zᵏ, νᵏ)`, `αₖ` and `Eᵏ`."""

    previous: Pair
    alpha: Array
    measure: Array


@pytree
class Momentum(ByValue):
    """Nesterov's momentum, restarted unless the measure `E` falls by the factor `threshold`."""

    threshold: Any

    def init(self, point: Point) -> Inertia:
        # Large rather than infinite, so that derivatives in the threshold are not NaN.
        unbounded = jnp.finfo(point.gamma.dtype).max ** 0.75
        measure = jnp.full_like(point.gamma, unbounded)
        return Inertia(point.pair, jnp.ones_like(point.gamma), measure)

    def extrapolate(self, inertia: Inertia, start: Point, new: Point) -> tuple[Pair, Inertia]:
        """The next input pair, after the step from the extrapolated pair `start` to `new`."""
        gamma = start.gamma
        alpha = inertia.alpha
        multiplier_move = (new.nu - start.nu) ** 2 / gamma
        block_move = gamma * (new.Bz - start.Bz) ** 2
        measure = jnp.sum(multiplier_move + block_move)
        falls = measure < self.threshold * inertia.measure
        next_alpha = jnp.where(falls, next_t(alpha), 1)
        # A restart goes back to the previous pair, which is the weight −1.
        weight = jnp.where(falls, (alpha - 1) / next_alpha, -1)

        def ahead(now: Array, before: Array) -> Array:
            return now + weight * (now - before)

        pair = jax.tree.map(ahead, new.pair, inertia.previous)
        measure = jnp.where(falls, measure, inertia.measure / self.threshold)
        return pair, Inertia(new.pair, next_alpha, measure.astype(gamma.dtype))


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


# A solve crawls if its residual falls by less than this factor in a window of iterations.
_CRAWLING_PROGRESS = 10
_WINDOW = 50
# Weights stay within e to this power of 1. Their spread adds to the subproblems' condition number.
_LOG_WEIGHT_BOUND = 4.0


@pytree
class Epoch:
    """The sums of `λ` and of `r` over the `length` iterations since the point `anchor`."""

    variables: Array
    violations: Array
    length: Array

    @classmethod
    def empty(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def add(self, anchor: Point, point: Point) -> "Epoch":
        # The sum is of offsets from the epoch's start, which keeps its rounding small.
        offset = (point.nu - anchor.nu) - point.penalties * (point.Bz - anchor.Bz)
        return Epoch(self.variables + offset, self.violations + point.r, self.length + 1)

    def mean(self, anchor: Point, point: Point) -> Array:
        """The mean `λ`."""
        return anchor.nu - point.penalties * anchor.Bz + self.variables / self.length

    def mean_is_better(self, point: Point) -> Array:
        # Where `T` is affine, the mean of the residuals is the residual at the mean.
        return _residual(replace(point, r=self.violations / self.length)) < _residual(point)


@pytree
class Window:
    """The iteration and the residual at the start of a window, and whether any window was slow."""

    start: Array
    residual: Array
    crawls: Array

    def judged(self, iterations: Array, point: Point) -> "Window":
        residual = _residual(point)
        slow = residual > self.residual / _CRAWLING_PROGRESS
        ended = iterations >= self.start + _WINDOW
        return select(ended, Window(iterations, residual, self.crawls | slow), self)


@pytree
class Weighting:
    """The logarithms of the weights, and what learning them needs."""

    log_weights: Learned
    epoch: Epoch
    window: Window
    scales: Array  # The weights at `θ = 0`.

    @classmethod
    def at(cls, point: Point, log_weights: Learned, scales: Array) -> Self:
        window = Window(jnp.int32(0), _residual(point), jnp.any(log_weights.parameter != 0))
        return cls(log_weights, Epoch.empty(point.r), window, scales)


@pytree
class RowWeights(ByValue):
    """See `os_weighted_admm`."""

    weight_rate: Any
    restarts: bool = static()

    @property
    def _learner(self) -> LogWeightLearner:
        return LogWeightLearner(Learner(self.weight_rate, None), _LOG_WEIGHT_BOUND)

    def first(self, problem: TwoBlocks, kept: Learned | None = None) -> Learned:
        """The log-weights to start from: those that an earlier solve `kept`, or else 0."""
        if kept is None:
            return self._learner.init(jnp.zeros_like(problem.b))
        # They may come from a problem whose proxes couple other rows.
        return replace(kept, parameter=problem.pool_rows(kept.parameter, "mean"))

    def learn(self, problem: TwoBlocks, old: Weighting, anchor: Point, point: Point) -> Weighting:
        """End an epoch, with a step towards weights under which both halves of `λ` move alike."""
        assert point.weights is not None
        moves = jnp.stack([point.nu - anchor.nu, point.gamma * (point.Bz - anchor.Bz)])
        # The feedback has no units, and the squares must neither overflow nor vanish.
        squares = divide(moves, max_abs(moves)) ** 2
        dual_move, primal_move = (problem.pool_rows(square, "mean") for square in squares)
        falling = dual_move / point.weights
        rising = primal_move * point.weights
        # Where all rows want the same change, the penalty does its job.
        imbalance = divide(rising - falling, rising + falling)
        usable = old.window.crawls & jnp.any(imbalance != imbalance[0])
        log_weights = self._learner.update(old.log_weights, falling, rising, usable)
        return replace(old, log_weights=log_weights, epoch=Epoch.empty(point.r))


def _residual(point: Point) -> Array:
    """The length of `λ − T(λ)` in the metric in which `T` does not expand."""
    return norm(jnp.sqrt(point.penalties) * point.r)
