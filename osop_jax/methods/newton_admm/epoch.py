"""ADMM at fixed penalties, as Douglas-Rachford splitting with safeguarded Anderson acceleration.

The variable is `v = z + y/ρ`, where `z` is the projected row value. The bound rows of `C = [A; I]`
give every variable a proximal term, so `Q` may be singular.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.problems.qp.scaled import ScaledQP

BLOCK = 10
"""Iterations in a block, and the depth of Anderson's memory."""

RELAXATION = 1.6


class _Memory(NamedTuple):
    """Differences of the weighted residual and of the relaxed step, and their Gram matrix."""

    residuals: Array
    steps: Array
    gram: Array
    valid: Array


class _Iterate(NamedTuple):
    trial: Array
    extrapolated: Array
    x: Array
    step: Array
    residual: Array
    memory: _Memory | None


def _remember(memory: _Memory, slot: Array, residual: Array, step: Array, keep: Array) -> _Memory:
    """Store one pair of differences, or forget them all unless `keep`."""
    residuals = memory.residuals.at[slot].set(residual)
    products = residuals @ residual
    here = jnp.arange(BLOCK) == slot
    gram = jnp.where(here, products[:, None], jnp.where(here[:, None], products, memory.gram))
    return _Memory(residuals, memory.steps.at[slot].set(step), gram, (memory.valid | here) & keep)


def _correction(memory: _Memory, residual: Array) -> Array:
    """Return the type-II Anderson correction to the relaxed step."""
    info, valid = jnp.finfo(residual.dtype), memory.valid
    gram = jnp.where(valid & valid[:, None], memory.gram, 0)
    ridge = max(1e-10, 10 * float(info.eps)) * jnp.trace(gram) + info.tiny**0.5
    ridge = ridge + 1e-8 * (residual @ residual)
    factor = lax.linalg.cholesky(
        gram + ridge * jnp.eye(BLOCK, dtype=gram.dtype), symmetrize_input=False
    )
    weights = cho_solve((factor, True), jnp.where(valid, memory.residuals @ residual, 0))
    return jnp.where(jnp.isfinite(weights), weights, 0) @ memory.steps


def run(
    qp: ScaledQP, factor: Any, rho: Array, x: Array, v: Array, blocks: Array, anderson: bool
) -> tuple[Array, Array]:
    """Return `x` and `v` after `blocks` blocks of iterations, each iteration one linear solve."""
    weight = jnp.sqrt(rho)

    def iterate(slot: Array, old: _Iterate, first: Array) -> _Iterate:
        z = qp.project(old.trial)
        x, nu = qp.solve(factor, -qp.q, 2 * z - old.trial, old.x)
        move = z - old.trial + nu / rho  # Cx − z
        step, residual = old.trial + RELAXATION * move, weight * move
        if old.memory is None:
            return old._replace(trial=step, x=x, step=step)
        worse = old.extrapolated & ~(residual @ residual <= old.residual @ old.residual)
        keep = ~worse & ~(first & (slot == 0))
        memory = _remember(old.memory, slot, residual - old.residual, step - old.step, keep)
        x, step = jnp.where(worse, old.x, x), jnp.where(worse, old.step, step)
        residual = jnp.where(worse, old.residual, residual)
        return _Iterate(step - _correction(memory, residual), keep, x, step, residual, memory)

    def block(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        done, state = carry
        return done + 1, lax.fori_loop(0, BLOCK, lambda i, s: iterate(i, s, done == 0), state)

    history = jnp.zeros((BLOCK, v.size), v.dtype)
    empty = _Memory(history, history, jnp.zeros((BLOCK, BLOCK), v.dtype), jnp.zeros(BLOCK, bool))
    start = _Iterate(v, jnp.bool_(False), x, v, jnp.zeros_like(v), empty if anderson else None)
    _, end = lax.while_loop(lambda carry: carry[0] < blocks, block, (jnp.int32(0), start))
    return end.x, end.step
