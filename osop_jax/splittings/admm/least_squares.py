"""Solves with a Jacobian of norm about 1 or less, which may be singular and is not symmetric."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import epsilon, max_abs
from osop_jax.linalg import conjugate_gradients

Map = Callable[[Array], Array]

MAX_DIRECT_SIZE = 512


def pseudo_inverses(product: Map, like: Array) -> tuple[Map, Map]:
    """The least-squares solves of least norm with a matrix and with its transpose."""
    if like.size > MAX_DIRECT_SIZE:
        solve = solve_by_normal_equations
        return partial(solve, product), partial(solve, _transpose(product, like))
    columns = lax.map(product, jnp.eye(like.size, dtype=like.dtype), batch_size=min(64, like.size))
    right, values, left = jnp.linalg.svd(columns)
    negligible = values <= epsilon(like) ** 0.7
    inverted = jnp.where(negligible, 0, 1 / jnp.where(negligible, 1, values))
    return lambda b: right @ (inverted * (left @ b)), lambda b: (inverted * (b @ right)) @ left


def solve_by_normal_equations(product: Map, b: Array) -> Array:
    """A least-squares solution by conjugate gradients, refined once. NaN if that fails."""
    transposed, eps = _transpose(product, b), epsilon(b)

    def normal_residual(x: Array) -> Array:
        return transposed(b - product(x))

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, residual = carry
        x += conjugate_gradients(
            lambda d: transposed(product(d)) + eps * d,
            jnp.where(max_abs(residual) <= 4 * eps * max_abs(b), 0, residual),
            tol=eps**0.4,
            max_iter=min(100 + 20 * b.size, 50_000),
        )[0]
        return x, normal_residual(x)

    x, residual = lax.fori_loop(0, 2, refine, (jnp.zeros_like(b), transposed(b)))
    return jnp.where(max_abs(residual) <= eps**0.5 * (max_abs(b) + max_abs(x)), x, jnp.nan)


def _transpose(product: Map, like: Array) -> Map:
    pullback = jax.vjp(product, jnp.zeros_like(like))[1]
    return lambda v: pullback(v)[0]
