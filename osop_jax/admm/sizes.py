"""The size of the terms that add up to each entry, which sets how far that entry rounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm.blocks import Block, ScaledIdentity
from osop_jax.admm.splitting import weigh
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.flattening import Flat
from osop_jax.functions.points import spread
from osop_jax.functions.templates import Entrywise
from osop_jax.linalg.matrices import MatrixFree
from osop_jax.linalg.vectors import probe_vectors

# With this many random probes, the terms of an entry all but never cancel in every one.
_PROBES = 8


def magnitudes(function: Function, u: Array) -> Array:
    """`|u|`, or the centre that a shifted function subtracts from `u`, where that is larger."""
    if isinstance(function, Flat):
        return magnitudes(function.inner, function.layout.unflatten(u))
    if isinstance(function, Scaled):
        return magnitudes(function.f, u)
    if isinstance(function, Shifted):
        centre = jnp.abs(spread(function.c, u, "c"))
        return jnp.maximum(magnitudes(function.f, u), centre).astype(u.dtype)
    return jnp.abs(u).ravel()


def acts_on_each_entry(function: Function) -> bool:
    """Whether the prox is known to keep the rounding of each entry out of the others."""
    if isinstance(function, Flat):
        return acts_on_each_entry(function.inner)
    if isinstance(function, Scaled | Shifted):
        return acts_on_each_entry(function.f)
    return isinstance(function, Entrywise)


def column_squares(block: Block, weights: Array | None = None) -> Array:
    return block.K.column_squares(weigh(weights, jnp.ones(block.K.shape[0], block.K.dtype)))


def to_rows(block: Block, sizes: Array) -> Array:
    return _through(block, block.K.apply, sizes)


def to_columns(block: Block, sizes: Array) -> Array:
    return _through(block, block.K.apply_transpose, sizes)


def _through(block: Block, product: Callable[[Array], Array], sizes: Array) -> Array:
    """The size of the terms of a product with the block's matrix."""
    if isinstance(block.K, ScaledIdentity):
        return jnp.abs(product(sizes))
    terms = term_sizes(product, sizes)
    if isinstance(block.K, MatrixFree):
        # A transform such as the FFT spreads its rounding over all entries.
        return jnp.maximum(terms, jnp.mean(terms))
    return terms


def term_sizes(product: Callable[[Array], Array], sizes: Array) -> Array:
    """About `‖(Mᵢⱼ·sizesⱼ)ⱼ‖` for each row of a linear map, from products with random signs."""
    probes = probe_vectors(_PROBES, sizes.size, sizes.dtype)
    return jnp.mean(jnp.abs(jax.vmap(product)(probes * sizes)), axis=0)
