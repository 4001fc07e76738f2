"""When a primal-dual method hands its point over to be checked."""

import jax.numpy as jnp
from jax import Array

from osop_jax.scaling.extrapolation import ROUND

# Checks every `n` of `k` iterations cost `k/n` checks, and overshoot the end by `n/2`. A check
# takes a few iterations' time, so the sum is least near `n = √(this·k)`.
_SPACING = 4
# A longer wait would delay Ctrl-C and the time limit.
_MOST_ROUNDS = 8

# Steps of the loop without progress before a stall. Residuals have long plateaus, but in float32 a
# plateau is more often rounding.
_PATIENCE = {"float32": 60, "float64": 300}


def iterations_until_check(done: Array, budget: Array) -> Array:
    """A whole number of rounds, unless the budget ends sooner."""
    rounds = jnp.sqrt(_SPACING * done.astype(jnp.float32)) / ROUND
    return jnp.minimum(ROUND * jnp.clip(rounds.astype(jnp.int32), 1, _MOST_ROUNDS), budget)


def patience_in(dtype: jnp.dtype) -> int:
    return _PATIENCE[dtype.name]
