"""Least-squares solves of least norm, for the singular Jacobians that derivatives meet.

The matrix is square, and scaled to a norm of about 1 or less. A solve that fails gives NaN. A
positive semidefinite matrix is cheaper to solve with: see `semidefinite`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.core.arrays import epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_gradients, iteration_limit

# A singular value decomposition takes cubic time, so larger systems are solved by iteration.
MAX_DIRECT_SIZE = 512
# Products formed at once, which bounds the memory that their intermediate values take.
_COLUMN_BATCH = 64
# Each pass shrinks the error by about the regularisation over the least nonzero eigenvalue.
_FILTER_PASSES = 4


def pseudo_inverses(product: Product, like: Array) -> tuple[Product, Product]:
    """The solves with a matrix that need not be symmetric, and with its transpose."""
    if like.size > MAX_DIRECT_SIZE:
        solve = solve_by_normal_equations
        return partial(solve, product), partial(solve, _transpose(product, like))
    identity = jnp.eye(like.size, dtype=like.dtype)
    transposed = lax.map(product, identity, batch_size=min(_COLUMN_BATCH, like.size))
    V, values, Ut = jnp.linalg.svd(transposed)
    # The products carry rounding of their own, so the rank is cut well above ε.
    negligible = values <= epsilon(like) ** 0.7
    inverted = jnp.where(negligible, 0, 1 / jnp.where(negligible, 1, values))

    def solve_directly(b: Array) -> Array:
        return V @ (inverted * (Ut @ b))

    def solve_transposed(b: Array) -> Array:
        return (inverted * (b @ V)) @ Ut

    return solve_directly, solve_transposed


def solve_by_normal_equations(product: Product, b: Array) -> Array:
    """Solve by conjugate gradients on `JᵀJ x = Jᵀb`, refined once."""
    transposed = _transpose(product, b)
    eps = epsilon(b)

    def normal_product(d: Array) -> Array:
        # The ridge keeps the curvature positive along the null space.
        return transposed(product(d)) + eps * d

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, residual = carry
        # A residual of mere rounding has a part in the null space, which the solve would blow up.
        at_rounding = max_abs(residual) <= 4 * eps * max_abs(b)
        correction, _converged = conjugate_gradients(
            normal_product,
            jnp.where(at_rounding, 0, residual),
            tol=eps**0.4,  # The two passes together aim at ε^0.8.
            max_iter=iteration_limit(b.size, spare=100),
        )
        x = x + correction
        return x, transposed(b - product(x))

    x, residual = lax.fori_loop(0, 2, refine, (jnp.zeros_like(b), transposed(b)))
    half_the_digits = eps**0.5 * (max_abs(b) + max_abs(x))
    return jnp.where(max_abs(residual) <= half_the_digits, x, jnp.nan)


def solve_by_filtering(product: Product, precondition: Product, b: Array) -> Array:
    """Solve with a symmetric `K`, given the inverse `M` of a regularised `K`.

    `MKM` is nearly the inverse on the range of `K`, and zero on its null space.
    """

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _error = carry
        residual = b - product(x)
        in_range = product(precondition(residual))
        return x + precondition(in_range), max_abs(in_range)

    x, error = lax.fori_loop(0, _FILTER_PASSES, refine, (jnp.zeros_like(b), max_abs(b)))
    # `M` magnifies rounding along the null space, so only a third of the digits are asked for.
    settled = error <= epsilon(b) ** 0.33 * max_abs(b)
    return jnp.where(settled, x, jnp.nan)


def filtered_if_singular(
    product: Product, b: Array, v: Array, filtered: Callable[[], Array], aim: float, most: float
) -> Array:
    """`v`, unless `b` has a part in the null space. Then the result of `filtered`.

    Args:
        b: Its largest entry is 1.
        v: What an iteration found that aimed at the relative residual `aim`.
        most: A larger residual than this is taken for such a part.
    """
    residual = b - product(v)
    error = max_abs(residual)
    is_singular = ~(error <= most)
    # A smaller part sends the iteration along the null space, often by the part's size over ε.
    may_have_drifted = jnp.linalg.norm(residual) > aim * jnp.linalg.norm(b)

    def compare(v: Array) -> Array:
        shorter = filtered()
        # If `v` is long because it must be, the shorter solution leaves far more.
        is_as_good = max_abs(b - product(shorter)) <= 2 * (error + epsilon(b))
        return jnp.where(is_singular | is_as_good, shorter, v)

    return when(is_singular | may_have_drifted, compare, v)


def _transpose(product: Product, like: Array) -> Product:
    _, pullback = jax.vjp(product, jnp.zeros_like(like))
    return lambda v: pullback(v)[0]
