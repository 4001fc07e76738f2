"""Floating arrays as their bit patterns, in which `jax_debug_nans` sees no NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static


@pytree
class _Bits:
    words: Array
    dtype: np.dtype = static()


def as_bits(tree: Any) -> Any:
    """The tree with each floating leaf as unsigned integers."""

    def encode(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        dtype = kind.dtype
        # A Python number would come back with a type of its own, and promote what it meets.
        if kind.weak_type or not jnp.issubdtype(dtype, jnp.floating):
            return leaf
        return _Bits(lax.bitcast_convert_type(leaf, f"uint{8 * dtype.itemsize}"), dtype)

    return jax.tree.map(encode, tree)


def from_bits(tree: Any) -> Any:
    """Undo `as_bits`. Any other tree stays as it is."""

    def decode(node: Any) -> Any:
        return lax.bitcast_convert_type(node.words, node.dtype) if isinstance(node, _Bits) else node

    return jax.tree.map(decode, tree, is_leaf=lambda node: isinstance(node, _Bits))
