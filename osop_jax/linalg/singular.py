"""Least-squares solves of least norm, for the singular systems that derivatives meet.

The matrix is square, and known by its products. A solve that fails gives NaN. `solve_semidefinite`
is the cheapest, and scales its own matrix. The others need a norm of about 1 or less.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.control import when
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_gradients, iteration_limit
from osop_jax.linalg.vectors import fold, pick

Block = Callable[[Array], Array]

# A singular value decomposition takes cubic time, so larger systems are solved by iteration.
MAX_DIRECT_SIZE = 512
# A direct solve of a semidefinite system pads its unknowns to the least of these that holds them.
_DIRECT_SIZES = (64, 256, MAX_DIRECT_SIZE)
# Products formed at once, which bounds the memory that their intermediate values take.
_JACOBIAN_BATCH = 64
_BLOCK_BATCH = 32
# Each pass shrinks the error by about the regularisation over the least nonzero eigenvalue.
_FILTER_PASSES = 4


def pseudo_inverses(product: Product, like: Array) -> tuple[Product, Product]:
    """The solves with a matrix that need not be symmetric, and with its transpose."""
    if like.size > MAX_DIRECT_SIZE:
        solve = solve_by_normal_equations
        return functools.partial(solve, product), functools.partial(
            solve, _transpose(product, like)
        )
    identity = jnp.eye(like.size, dtype=like.dtype)
    transposed = lax.map(product, identity, batch_size=min(_JACOBIAN_BATCH, like.size))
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

    def half_pass(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One copy of `M` and of `K` serves for both halves, since each takes long to compile."""
        x, source, error = carry
        is_first = number % 2 == 0
        image = precondition(source)
        x = jnp.where(is_first, x, x + image)
        image = product(jnp.where(is_first, image, x))
        error = jnp.where(is_first, fold([image])[0], error)
        return x, jnp.where(is_first, image, b - image), error

    (size,) = fold([b])
    x, _, error = lax.fori_loop(0, 2 * _FILTER_PASSES, half_pass, (jnp.zeros_like(b), b, size))
    # `M` magnifies rounding along the null space, twice over. With a regularisation of ε^0.35 that
    # leaves ε^0.3, so no more is asked for.
    settled = error <= epsilon(b) ** 0.3 * size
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
    sizes = {min(size, b.size) for size in _DIRECT_SIZES} - {0}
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

    return lax.map(column, indices, batch_size=min(_BLOCK_BATCH, indices.size))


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
