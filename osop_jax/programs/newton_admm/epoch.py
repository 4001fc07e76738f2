"""ADMM at fixed penalties, as Douglas-Rachford splitting with safeguarded Anderson acceleration.

The variable is `v = z + y/ρ`, where `z` is the projected row value. The bound rows of `C = [A; I]`
give every variable a proximal term, so `Q` may be singular.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.programs.qp.scaled import ScaledQP
from osop_jax.scaling.anderson import AndersonMemory

BLOCK = 10
"""Iterations in a block, and the depth of Anderson's memory."""

# The customary over-relaxation, and OSQP's default. ADMM converges for any value in (0, 2).
RELAXATION = 1.6


class _Iterate(NamedTuple):
    """The `v` to try next, and the `x`, relaxed step and residual of the last accepted one."""

    trial: Array
    extrapolated: Array
    x: Array
    step: Array
    residual: Array
    memory: AndersonMemory | None


def run(
    qp: ScaledQP, factor: Any, rho: Array, x: Array, v: Array, blocks: Array, anderson: bool
) -> tuple[Array, Array]:
    """Return `x` and `v` after `blocks` blocks of iterations, each iteration one linear solve."""
    weight = jnp.sqrt(rho)  # In this norm the plain iteration is nonexpansive.

    def iterate(slot: Array, old: _Iterate, first: Array) -> _Iterate:
        z = qp.project(old.trial)
        x, nu = qp.solve(factor, -qp.q, 2 * z - old.trial, old.x)
        move = z - old.trial + nu / rho  # Cx − z
        step = old.trial + RELAXATION * move
        if old.memory is None:
            return old._replace(trial=step, x=x, step=step)

        # The safeguard: an extrapolation is undone if its residual grew or is NaN.
        residual = weight * move
        shrinks = residual @ residual <= old.residual @ old.residual
        rejected = old.extrapolated & ~shrinks
        # The epoch's first iterate has no predecessor to take differences with.
        keep = ~rejected & ~(first & (slot == 0))
        memory = old.memory.push(slot, residual - old.residual, step - old.step, keep)
        x = jnp.where(rejected, old.x, x)
        step = jnp.where(rejected, old.step, step)
        residual = jnp.where(rejected, old.residual, residual)
        trial = step - memory.correction(residual)
        return _Iterate(trial, keep, x, step, residual, memory)

    def block(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        done, state = carry
        state = lax.fori_loop(0, BLOCK, lambda slot, old: iterate(slot, old, done == 0), state)
        return done + 1, state

    def unfinished(carry: tuple[Array, _Iterate]) -> Array:
        done, _ = carry
        return done < blocks

    start = _Iterate(
        trial=v,
        extrapolated=jnp.bool_(False),
        x=x,
        step=v,
        residual=jnp.zeros_like(v),
        memory=AndersonMemory.empty(BLOCK, v) if anderson else None,
    )
    _, end = lax.while_loop(unfinished, block, (jnp.int32(0), start))
    return end.x, end.step
