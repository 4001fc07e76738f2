"""Choosing γ, and cutting it when it proves too long."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import divide, epsilon, max_abs
from osop_jax._pytree import when
from osop_jax.functions.base import Function
from osop_jax.linalg.operators import probe_vectors
from osop_jax.splittings.composite import Point, Splitting

STEP_FRACTION = 0.9
"""The paper's choice of γL."""

_LONGEST_FRACTION = 0.95
_POWER_STEPS = 4


def first_step(f: Function, x: Array, gamma: Any) -> tuple[Array, str | None]:
    """The first γ and its guard: the user's `gamma` as it is, or else 0.9/L."""
    if gamma is not None:
        return jnp.asarray(gamma, x.dtype), None
    lipschitz, guard = f.lipschitz(), "secant"
    if lipschitz is None:
        lipschitz, guard = _local_curvature(lax.stop_gradient(f), lax.stop_gradient(x)), "descent"
    step = STEP_FRACTION / lax.stop_gradient(lipschitz)
    return jnp.where(jnp.isfinite(step) & (step > 0), step, 1).astype(x.dtype), guard


def _local_curvature(f: Function, x: Array) -> Array:
    """The largest curvature near `x`, by power steps on differences of the gradient."""
    gradient = f.value_and_grad(x)[1]
    size = max_abs(x)
    reach = epsilon(x) ** (1 / 3) * jnp.where(size > 0, size, 1)

    def power_step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        direction, reach, best = carry
        move = reach * direction / jnp.linalg.norm(direction)
        change = f.value_and_grad(x + move)[1] - gradient
        peak = max_abs(change)
        seen = peak > 100 * epsilon(x) * max_abs(gradient)
        turned = divide(change, peak)
        best = jnp.fmax(best, jnp.where(seen, peak * jnp.linalg.norm(turned) / reach, 0))
        further = jnp.where(jnp.isfinite(peak), jnp.where(seen, 1, 1e3), 1e-3).astype(x.dtype)
        return jnp.where(seen & jnp.isfinite(peak), turned, direction), reach * further, best

    start = probe_vectors(1, x.size, x.dtype)[0], reach, jnp.zeros_like(reach)
    return lax.fori_loop(0, _POWER_STEPS, power_step, start)[2]


def shortening(splitting: Splitting, old: Point, new: Point) -> Array:
    """The factor by which γ must shrink, given the step from `old` to `new`; 1 if it need not."""
    splitting, old, new = lax.stop_gradient((splitting, old, new))
    excess = (
        _descent_excess(splitting.f, new) if splitting.guard == "descent" else _secant(old, new)
    )
    return jnp.where(excess <= 1, 1, jnp.fmax(jnp.minimum(1 / excess, 0.5), 0.1))


def _descent_excess(f: Function, point: Point) -> Array:
    """γ times the curvature between `p` and `q`, over its limit. NaN if `q` is outside dom f."""
    r = point.residual
    allowed = _LONGEST_FRACTION * (r @ r) / (2 * point.gamma)
    excess = divide(
        f(point.output) - point.smooth_value + point.gradient @ r, allowed + point.noise
    )

    def by_gradients(excess: Array) -> Array:
        # Cancellation inside f can exceed any slack on values, and would drive γ to zero.
        bend = (point.gradient - f.value_and_grad(point.output)[1]) @ r
        rounding = 10 * epsilon(r) * (jnp.abs(point.gradient) + jnp.abs(point.x) / point.gamma)
        return jnp.minimum(excess, divide(bend, allowed + rounding @ jnp.abs(r)))

    return when(excess > 1, by_gradients, excess)


def _secant(old: Point, new: Point) -> Array:
    """γ times the slope of the gradient between two points. It needs no new evaluation."""
    move = jnp.linalg.norm(new.output + new.residual - old.output - old.residual)
    turn = jnp.linalg.norm(new.gamma * (new.gradient - old.gradient))
    size = jnp.linalg.norm(new.x) + jnp.sqrt(new.gamma * jnp.abs(new.smooth_value))
    return jnp.where(old.is_pending, 0, divide(turn, move + epsilon(move) ** 0.5 * size))
