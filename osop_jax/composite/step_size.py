"""Choosing γ, cutting it when it proves too long, and letting it grow back."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.splitting import Point, Splitting
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.base import Function
from osop_jax.linalg.vectors import probe_vector

STEP_FRACTION = 0.9
"""The paper's choice of γL."""

# Backtracking allows a little more than the first step takes, and still less than 1/L.
_LONGEST_FRACTION = 0.95
# A rough curvature will do, since the guard catches a step that is too long.
_POWER_STEPS = 4

# A new γ costs an evaluation and the method's memory, so it must be this many times longer.
_LEAST_GROWTH = 3.0
# Curvature that is unseen here may lie just ahead, and one cut must be able to undo a growth.
_MOST_GROWTH = 10.0
# With a known L, γ leaves 0.9/L only where γ times the curvature is below this: `f` is linear.
_LINEAR = 1e-6
# Tries that nearly succeed are repeated, but only until they number about this many.
_NEAR_MISSES = 256
# Doubling must not overflow 32 bits.
_LONGEST_WAIT = 2**20


@pytree
class Growth:
    """When γ may next grow: at the steps whose `clock` is a multiple of `wait`.

    Each try that fails, and each growth that is cut back, doubles the wait. The waits are powers
    of two, so the members of a batch try together. While `paused`, the clock stands still and
    nothing is tried.
    """

    clock: Array
    wait: Array
    has_grown: Array
    paused: bool = static(default=False)

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(1), jnp.asarray(False))


def first_step(f: Function, x: Array, gamma: Any) -> tuple[Array, str | None]:
    """The first γ and its guard: the user's `gamma` as it is, or else 0.9/L."""
    if gamma is not None:
        return jnp.asarray(gamma, x.dtype), None
    f, x = lax.stop_gradient((f, x))
    lipschitz = f.lipschitz()
    guard = "descent" if lipschitz is None else "secant"
    if lipschitz is None:
        lipschitz = _local_curvature(f, x)
    step = STEP_FRACTION / lipschitz
    # Without curvature, the first step has unit length whatever the scale of `f`.
    unit = 1 / max_abs(f.value_and_grad(x)[1])
    step = jnp.where(jnp.isfinite(step) & (step > 0), step, unit)
    return jnp.where(jnp.isfinite(step) & (step > 0), step, 1).astype(x.dtype), guard


class _Power(NamedTuple):
    """The next difference is taken at a distance `reach`. `curvature` is the largest so far."""

    direction: Array
    reach: Array
    curvature: Array


def _local_curvature(f: Function, x: Array, radius: Any = jnp.inf) -> Array:
    """The largest curvature near `x`, by power steps on differences of the gradient.

    They start within `radius` of `x`, and look further only if the gradient does not change.
    """
    gradient = f.value_and_grad(x)[1]
    size = max_abs(x)
    # Far enough that rounding spoils only a third of the digits of a difference.
    reach = epsilon(x) ** (1 / 3) * jnp.where(size > 0, size, 1)
    reach = jnp.minimum(reach, radius)

    def power_step(_: Array, power: _Power) -> _Power:
        direction, reach, best = power
        move = reach * direction / jnp.linalg.norm(direction)
        change = f.value_and_grad(x + move)[1] - gradient
        peak = max_abs(change)
        seen = peak > 100 * epsilon(x) * max_abs(gradient)
        turned = divide(change, peak)
        best = jnp.fmax(best, jnp.where(seen, peak * jnp.linalg.norm(turned) / reach, 0))
        # Look further if the change was mere rounding, and nearer if the move left the domain.
        further = jnp.where(jnp.isfinite(peak), jnp.where(seen, 1, 1e3), 1e-3).astype(x.dtype)
        direction = jnp.where(seen & jnp.isfinite(peak), turned, direction)
        return _Power(direction, reach * further, best)

    start = _Power(probe_vector(x.size, x.dtype), reach, jnp.zeros_like(reach))
    return lax.fori_loop(0, _POWER_STEPS, power_step, start).curvature


def shortening(splitting: Splitting, old: Point, new: Point) -> Array:
    """The factor by which γ must shrink, given the step from `old` to `new`; 1 if it need not."""
    splitting, old, new = lax.stop_gradient((splitting, old, new))
    excess = (
        _descent_excess(splitting.f, new) if splitting.guard == "descent" else _secant(old, new)
    )
    # At least by half, so that cuts are few, and at most to a tenth, since one probe may be wild.
    return jnp.where(excess <= 1, 1, jnp.fmax(jnp.minimum(1 / excess, 0.5), 0.1))


def adjustment(
    splitting: Splitting, old: Point, new: Point, growth: Growth
) -> tuple[Array, Growth]:
    """As `shortening`, but the factor exceeds 1 where `f` has become much flatter."""
    splitting, old, new = lax.stop_gradient((splitting, old, new))
    cut = shortening(splitting, old, new)
    if splitting.guard == "secant":  # Undoing a growth need not go below 0.9/L.
        above = new.gamma > 1.01 * splitting.gamma
        cut = jnp.where(above, jnp.maximum(cut, splitting.gamma / new.gamma), cut)

    def measure(_: Array) -> Array:
        # Far from the origin, the size of `x` says nothing about how fast `f` changes.
        radius = _move(old, new) + 100 * epsilon(cut) * max_abs(new.x)
        curvature = _local_curvature(splitting.f, new.output + new.residual, radius)
        return jnp.minimum(STEP_FRACTION / (new.gamma * curvature), _MOST_GROWTH)

    tries = jnp.asarray(False)
    factor = jnp.ones_like(cut)
    clock = growth.clock
    if not growth.paused:
        tries = (cut == 1) & (clock % growth.wait == 0) & _looks_flat(splitting, old, new)
        factor = when(tries, measure, factor)
        clock = clock + 1
    grows = factor >= _LEAST_GROWTH
    # A near miss shows that the curvature is falling, so for a while it costs nothing.
    near_miss = (factor >= _LEAST_GROWTH / 2) & (growth.clock // _NEAR_MISSES < growth.wait)
    mistaken = (tries & ~grows & ~near_miss) | ((cut < 1) & growth.has_grown)
    wait = jnp.where(mistaken, 2 * growth.wait, growth.wait)
    wait = jnp.where(grows & growth.has_grown, wait // 2, wait)
    has_grown = grows | (growth.has_grown & (cut == 1))
    growth = Growth(clock, jnp.clip(wait, 1, _LONGEST_WAIT), has_grown, growth.paused)
    return jnp.where(grows, factor, cut), growth


def _move(old: Point, new: Point) -> Array:
    """How far `p` has moved."""
    return max_abs((new.output + new.residual) - (old.output + old.residual))


def _looks_flat(splitting: Splitting, old: Point, new: Point) -> Array:
    """Whether the last step met little curvature, or was too short to move `x` at all."""
    move = _move(old, new)
    turn = new.gamma * max_abs(new.gradient - old.gradient)
    limit = STEP_FRACTION / _LEAST_GROWTH if splitting.guard == "descent" else _LINEAR
    stride = new.gamma * max_abs(new.gradient)
    lost = jnp.maximum(stride, max_abs(new.residual)) < epsilon(move) * max_abs(new.x)
    # The squares of the next steps, and γ itself, must stay finite.
    largest = float(jnp.finfo(move.dtype).max)
    fits = (stride < largest**0.5 / 1e3) & (new.gamma < largest / 1e3)
    return ~old.is_pending & ~new.is_pending & fits & ((turn < limit * move) | lost)


def is_overshoot(splitting: Splitting, old: Point, probe: Point) -> Array | bool:
    """Whether a probe has landed where `f` is too steep for γ, and so its envelope means nothing.

    Rejecting it spares a cut in γ that the points near the solution do not need.
    """
    if splitting.guard != "descent":
        return False
    turn = old.gamma * max_abs(probe.gradient - old.gradient)
    steep = turn > 4 * max_abs(probe.x - old.x) + 10 * epsilon(turn) * max_abs(old.x)
    return steep & (probe.smooth_value > old.smooth_value) & ~old.is_pending


def _descent_excess(f: Function, point: Point) -> Array:
    """γ times the curvature between `p` and `q`, over its limit. NaN if `q` is outside dom f."""
    r = point.residual
    allowed = _LONGEST_FRACTION * (r @ r) / (2 * point.gamma)
    rise = f(point.output) - point.smooth_value + point.gradient @ r
    excess = divide(rise, allowed + 10 * epsilon(r) * jnp.abs(point.smooth_value))

    def by_gradients(excess: Array) -> Array:
        # Cancellation inside f can exceed any slack on values, and would drive γ to zero.
        bend = (point.gradient - f.value_and_grad(point.output)[1]) @ r
        # Convexity bounds the rise by the bend. For a rise that may be noise, take a quadratic's.
        bend = jnp.where(rise < point.noise, bend / 2, bend)
        rounding = 10 * epsilon(r) * (jnp.abs(point.gradient) + jnp.abs(point.x) / point.gamma)
        return jnp.minimum(excess, divide(bend, allowed + rounding @ jnp.abs(r)))

    if on_cpu():
        return when(excess > 1, by_gradients, excess)
    # A branch would make the host wait in every step.
    return jnp.where(excess > 1, by_gradients(excess), excess)


def _secant(old: Point, new: Point) -> Array:
    """γ times the slope of the gradient between two points. It needs no new evaluation."""
    move = jnp.linalg.norm(new.output + new.residual - old.output - old.residual)
    turn = jnp.linalg.norm(new.gamma * (new.gradient - old.gradient))
    size = jnp.linalg.norm(new.x) + jnp.sqrt(new.gamma * jnp.abs(new.smooth_value))
    return jnp.where(old.is_pending, 0, divide(turn, move + epsilon(move) ** 0.5 * size))
