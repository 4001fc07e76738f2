"""What may follow a probe: the null step of OS-ADMM, or the extrapolation of Fast-ADMM."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm.splitting import Pair, Point
from osop_jax.backend.tracing.pytree import ByValue, pytree, select
from osop_jax.composite.baselines import next_t
from osop_jax.core.arrays import epsilon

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
