"""Solving once with a positive semidefinite matrix that may be singular, as derivatives need."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.control import when
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_gradients
from osop_jax.linalg.padded import pick

Block = Callable[[Array], Array]

# Products formed at once, which bounds the memory that their intermediate values take.
_COLUMN_BATCH = 32

DIRECT_SIZES = (64, 256, 512)
"""A direct solve pads its unknowns to the least of these that holds them."""


def solve_semidefinite(
    product: Product,
    b: Array,
    active: Array,
    *,
    block: Block | None = None,
    diagonal: Callable[[], Array] | None = None,
    refined: bool = True,
) -> Array:
    """Solve `S x = b` in the active unknowns; the others are 0.

    Up to 512 active unknowns are solved directly, and more by conjugate gradients. A singular `S`
    gives the least-squares solution of least norm, once scaled to a unit diagonal. A solve that
    fails gives NaN.

    Args:
        product: `x ↦ S x`.
        block: The submatrix of `S` at given indices, where those past the end are padding. By
            default it is built from products.
        diagonal: Computes the diagonal of `S`, to precondition the iterative solve.
        refined: Whether a direct solve spends one product on a step of iterative refinement.
    """

    def restricted(x: Array) -> Array:
        return jnp.where(active, product(jnp.where(active, x, 0)), 0)

    b = jnp.where(active, b, 0)
    block = block or functools.partial(_block_from_products, restricted, b)
    count = jnp.sum(active)
    x = jnp.zeros_like(b)
    covered = 0
    # Shapes are static and `count` is not, so each size is a branch, of which at most one runs.
    sizes = {min(size, b.size) for size in DIRECT_SIZES} - {0}
    for size in sorted(sizes):
        direct = functools.partial(_solve_directly, restricted, b, active, block, size, refined)
        fits = (covered < count) & (count <= size)
        x = when(fits, direct, x)
        covered = size
    if covered == b.size:
        return x
    iterative = functools.partial(_solve_iteratively, restricted, b, count, diagonal)
    return when(count > covered, iterative, x)


def _block_from_products(product: Product, like: Array, indices: Array) -> Array:
    def column(index: Array) -> Array:
        unit_vector = (jnp.arange(like.size) == index).astype(like.dtype)
        image = product(unit_vector)
        return pick(image, indices)

    return lax.map(column, indices, batch_size=min(_COLUMN_BATCH, indices.size))


def _inverse_root(diagonal: Array) -> Array:
    return divide(1, jnp.sqrt(jnp.maximum(diagonal, 0)))


def _solve_directly(
    product: Product, b: Array, active: Array, block: Block, size: int, refined: bool, x: Array
) -> Array:
    (indices,) = jnp.nonzero(active, size=size, fill_value=b.size)
    matrix = block(indices)
    scale = _inverse_root(jnp.diag(matrix))
    # Padding and empty rows get a 1 on the diagonal, lest they make the matrix singular.
    padding = jnp.diag(scale == 0)
    inverse = _pseudo_inverse(scale[:, None] * matrix * scale + padding)

    def refine(x: Array, residual: Array) -> Array:
        local = pick(residual, indices)
        return x.at[indices].add(scale * inverse(scale * local), mode="drop")

    x = refine(x, b)
    return refine(x, b - product(x)) if refined else x


def _pseudo_inverse(matrix: Array) -> Product:
    """By Cholesky where every pivot is safely positive, else by eigenvalues."""
    factor = jnp.linalg.cholesky(matrix)
    # On a unit diagonal, a smaller pivot leaves less than half the digits. NaN fails the test too.
    least_pivot = jnp.min(jnp.diag(factor)) ** 2
    definite = least_pivot > epsilon(matrix) ** 0.5

    def whiten(_: Array) -> Array:
        """The `W` for which `WWᵀ` is the pseudo-inverse."""
        values, vectors = jnp.linalg.eigh(matrix)
        rounding = 4 * epsilon(matrix) * values[-1]
        values = jnp.where(values < rounding, 0, values)
        return vectors * _inverse_root(values)

    factor = when(~definite, whiten, factor)

    def solve(b: Array) -> Array:
        by_cholesky = cho_solve((factor, True), b)
        by_eigenvalues = factor @ (b @ factor)
        return jnp.where(definite, by_cholesky, by_eigenvalues)

    return solve


def _solve_iteratively(
    product: Product, b: Array, count: Array, diagonal: Callable[[], Array] | None, _: Array
) -> Array:
    scale = jnp.ones_like(b) if diagonal is None else _inverse_root(diagonal())
    b = scale * b
    eps = epsilon(b)

    def scaled(x: Array) -> Array:
        return scale * product(scale * x)

    def attempt(matrix: Product, rhs: Array, accepted: float) -> Array:
        # Rounding can take many times the `count` steps that exact arithmetic needs.
        x, _ = conjugate_gradients(matrix, rhs, tol=eps**0.8, max_iter=20 * count)
        # The iteration's own residual drifts, so the true one decides.
        error = max_abs(matrix(x) - rhs)
        return jnp.where(error <= accepted * max_abs(rhs), x, jnp.nan)

    def least_squares(_: Array) -> Array:
        # The normal equations square the condition number, so they must be met more closely.
        return attempt(lambda x: scaled(scaled(x)), scaled(b), eps**0.75)

    # This fails if `b` has a part in the null space.
    x = attempt(scaled, b, eps**0.5)
    return scale * when(jnp.any(jnp.isnan(x)), least_squares, x)
