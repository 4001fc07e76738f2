"""Pytrees of real or complex arrays as vectors, with the inner product `Re⟨·, ·⟩`.

The leaves keep their shapes, so that XLA can fuse the work on a picture and shard it.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from osop_jax.core.arrays import divide
from osop_jax.linalg.maps import real_dtype

subtract = optax.tree.sub
multiply = optax.tree.mul
scale = optax.tree.scale
moved = optax.tree.add_scale
total = optax.tree.sum


def add(*trees: Any) -> Any:
    """The sum of one tree or more. Optax's needs two."""
    return jax.tree.map(lambda *leaves: functools.reduce(operator.add, leaves), *trees)


def zeros(like: Any) -> Any:
    """Zeros with the shapes and types of a tree of arrays, or of their descriptions."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def filled(like: Any, value: Array) -> Any:
    """A real tree with the shapes of another, and one value everywhere."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(value, leaf.shape), like)


def squares(tree: Any) -> Any:
    """The squared modulus of each entry."""
    return jax.tree.map(lambda leaf: jnp.real(leaf * jnp.conj(leaf)), tree)


def inner(first: Any, second: Any) -> Any:
    """`Re⟨first, second⟩`. Optax's `vdot` is a matrix product, which XLA does not fuse."""
    return total(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), first, second))


def largest(tree: Any) -> Any:
    """The largest modulus; 0 if there is no entry."""
    peaks = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, peaks) if peaks else 0.0


def norm(tree: Any) -> Array:
    """The 2-norm, also where squares would overflow or vanish."""
    peak = largest(tree)
    return peak * jnp.sqrt(total(squares(scale(divide(1, peak), tree))))


def precision_of(tree: Any) -> np.dtype:
    """The real type of the widest leaf."""
    return np.result_type(np.float32, *(real_dtype(leaf.dtype) for leaf in jax.tree.leaves(tree)))
