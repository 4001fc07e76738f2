"""Whether a solution lies too near a kink of a prox to tell which side it is on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core.arrays import epsilon
from osop_jax.functions.points import in_types_of, probe
from osop_jax.linalg import trees

# The error of a point is taken to be up to this many times its residual, or these roundings.
_MAGNIFICATION = 10
_ROUNDINGS = 100
# A kink well within a move bends the prox by about that move, and a smooth piece by its square.
_BEND = 0.1


def is_near_a_kink(prox: Callable[[Any], Any], v: Any, steps: Any, residual: Array) -> Array:
    """Whether the prox's second difference at `v` shows a kink within the error of `v`.

    Args:
        steps: Those of the prox. Their roots are the units in which all entries err alike.
        residual: The relative accuracy of the solution.
    """
    units = jax.tree.map(jnp.sqrt, steps)
    sizes = jax.tree.map(lambda leaf, unit: jnp.abs(leaf) / unit, v, units)
    typical = trees.total(sizes) / max(count_entries(v), 1)
    error = jnp.maximum(_MAGNIFICATION * residual, _ROUNDINGS * epsilon(residual))
    reach = trees.scale(error * jnp.where(typical > 0, typical, 1), units)
    move = trees.multiply(reach, probe(v, residual.dtype))

    def add(side: Array, total: Any) -> Any:
        image = prox(in_types_of(v, trees.moved(v, side.astype(residual.dtype), move)))
        return in_types_of(v, trees.moved(total, jnp.where(side == 0, -2, 1), image))

    # As a loop, the prox is compiled once.
    bend = lax.fori_loop(jnp.int32(-1), jnp.int32(2), add, trees.zeros(v))
    return trees.largest(jax.tree.map(jnp.divide, bend, reach)) > _BEND
