"""Krylov methods, for a matrix that is known by its products: its spectrum, and solves with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.control import while_in_blocks
from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg import trees
from osop_jax.linalg.maps import real_dtype
from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.vectors import fold, probe_vector, probe_vectors

Product = Callable[[Array], Array]

# The top eigenvalue converges first, and its error bound covers what these steps leave.
_LANCZOS_STEPS = 24
# From a random start, this many steps fall short by more than the margin with a chance under
# 2e-7 √n, whatever the spectrum (Kuczyński and Woźniakowski, SIAM J. Matrix Anal. Appl. 13, 1992).
_NORM_STEPS = 30
_NORM_MARGIN = 1.04
# On a GPU, so many steps run between two waits for the host, each of which costs a few steps.
_GRADIENT_BLOCK = 8
# These are preconditioned by a factor, and so are dear and few.
_RESIDUAL_BLOCK = 2
# Conjugate residuals keep this many directions. Each costs two vectors, and products with them.
_RESIDUAL_DEPTH = 12
# After this many steps in a row without progress, rounding or a null space is in the way.
_MAX_STALLS = 3


def lanczos(product: Product, size: int, dtype: Any, steps: int, kept: int) -> tuple[Array, Array]:
    """The diagonal of Lanczos' matrix for a symmetric one, and the entry below each of those.

    Its eigenvalues lie between the extreme ones. Each vector is made orthogonal to the last `kept`.
    Two are enough in exact arithmetic; with rounding, eigenvalues may then appear more than once.
    """

    def extend(carry: tuple[Array, Array], place: Any) -> tuple[tuple[Array, Array], Any]:
        basis, v = carry
        basis = basis.at[place].set(v)
        image = product(v)
        # One pass of Gram-Schmidt leaves rounding along the basis, and a second removes it.
        w = image - (basis @ image) @ basis
        w = w - (basis @ w) @ basis
        peak = max_abs(w)  # Scaled first, since squares of large entries overflow in float32.
        beta = peak * jnp.linalg.norm(divide(w, peak))
        # If only rounding is left, the basis spans an invariant subspace and the rest is 0.
        # A remainder of a few ε would not be orthogonal, and each step would magnify that error.
        rounding = epsilon(w) ** 0.75 * max_abs(image)
        beta = jnp.where(peak > rounding, beta, 0)
        alpha = v @ image
        return (basis, divide(w, beta)), (alpha, beta)

    start = probe_vector(size, dtype)
    start = start / jnp.linalg.norm(start)
    basis = jnp.zeros((kept, size), dtype)
    return lax.scan(extend, (basis, start), np.arange(steps) % kept)[1]


def largest_eigenvalue(
    product: Product, size: int, dtype: Any, steps: int = _LANCZOS_STEPS
) -> Array:
    """An estimate from above, by Lanczos: the largest Ritz value plus its error bound.

    It is exact for `size <= steps`. Otherwise it falls short only if the fixed start is nearly
    orthogonal to the top eigenvector, which the step-size guard of the methods then catches.
    """
    steps = min(steps, size)
    if not steps:
        return jnp.zeros((), dtype)
    alphas, betas = lanczos(product, size, dtype, steps, kept=steps)
    lower_half = jnp.diag(alphas) + jnp.diag(betas[:-1], -1)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(lower_half), symmetrize_input=False)
    error_bound = betas[-1] * jnp.abs(vectors[-1, -1])
    return lax.stop_gradient(values[-1] + error_bound)


def squared_norm(A: Matrix, weights: Array | None = None) -> Array:
    """`λmax(Aᵀ diag(weights) A)`, estimated from above as in `largest_eigenvalue`."""
    m, n = A.shape
    root = 1 if weights is None else jnp.sqrt(weights)
    # Both Gram matrices have this eigenvalue, and the smaller needs the shorter basis.
    if m < n:
        return largest_eigenvalue(lambda y: root * A.apply(A.apply_transpose(root * y)), m, A.dtype)
    return largest_eigenvalue(lambda x: A.apply_transpose(root**2 * A.apply(x)), n, A.dtype)


def lanczos_steps(example: Any) -> int:
    """The pairs of products that `estimate_norm` makes."""
    # A complex entry counts twice, and one more step than the dimension completes the bidiagonal.
    return min(_NORM_STEPS, 2 * count_entries(example) + 1)


def estimate_norm(
    apply: Callable[[Any], Any],
    adjoint: Callable[[Any], Any],
    example: Any,
    output: Any,
    most_steps: int = _NORM_STEPS,
) -> Array:
    """The 2-norm from above, by Golub and Kahan's form of Lanczos' method, on pytrees.

    It keeps no basis, so it needs the memory of a few pictures. Lost orthogonality only repeats
    singular values, and leaves the largest as it is.
    """
    dtype = trees.precision_of(example)

    def times(factor: Array, tree: Any) -> Any:
        """Each leaf keeps its type, as a loop needs."""
        return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, tree)

    def normalised(tree: Any) -> tuple[Any, Array]:
        norm = trees.norm(jax.tree.map(lambda leaf: jnp.abs(leaf).astype(dtype), tree))
        return times(divide(1, norm), tree), norm

    def extend(carry: tuple[Any, Any, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        v, u, beta = carry
        u, alpha = normalised(trees.subtract(apply(v), times(beta, u)))
        v, beta = normalised(trees.subtract(adjoint(u), times(alpha, v)))
        return (v, u, beta), (alpha, beta)

    leaves, structure = jax.tree.flatten(example)
    start = jax.tree.unflatten(structure, [_probe(leaf, seed) for seed, leaf in enumerate(leaves)])
    first = normalised(start)[0], trees.zeros(output), jnp.zeros((), dtype)
    _, (alphas, betas) = lax.scan(extend, first, length=min(most_steps, lanczos_steps(example)))
    bidiagonal = lax.stop_gradient(jnp.diag(alphas) + jnp.diag(betas[:-1], 1))
    peak = max_abs(bidiagonal)
    unit = divide(bidiagonal, peak)
    return _NORM_MARGIN * peak * jnp.sqrt(jnp.linalg.eigvalsh(unit.T @ unit)[-1])


def _probe(leaf: Any, seed: int) -> Array:
    count = 2 if np.iscomplexobj(leaf) else 1
    parts = probe_vectors(count, leaf.size, real_dtype(leaf.dtype), seed=jnp.int32(seed))
    return (lax.complex(*parts) if count == 2 else parts).reshape(leaf.shape)


class _GradientState(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    direction: Array
    rz: Array  # The last residual times its preconditioned self.


def conjugate_gradients(
    product: Product,
    b: Array,
    *,
    tol: Any,
    max_iter: Any,
    start: Array | None = None,
    precondition: Product = lambda r: r,
) -> tuple[Array, Array]:
    """Solve a semidefinite `S x = b` until the residual's norm is `tol` times that of `b`.

    Returns the iterate and whether it got there. It has no reverse mode: wrap it in
    `lax.custom_linear_solve` for that.
    """
    scale = max_abs(b)  # The squares below must neither overflow nor vanish.
    b = divide(b, scale)
    x = jnp.zeros_like(b) if start is None else divide(start, scale)
    r = b if start is None else b - product(x)
    target = tol**2 * jnp.vdot(b, b)
    last = _descend(product, precondition, x, r, target, max_iter)
    converged = jnp.vdot(last.residual, last.residual) <= target
    return scale * last.x, converged


def seems_definite(product: Product, size: int, dtype: Any, steps: int) -> Array:
    """Whether conjugate gradients meet only positive curvature in so many steps. It is no proof."""
    b = probe_vector(size, dtype)
    rounding = epsilon(b) ** 1.5  # A residual with a smaller square shows nothing more.
    return _descend(product, lambda r: r, jnp.zeros_like(b), b, rounding, steps).steps <= steps


def _descend(
    product: Product, precondition: Product, x: Array, residual: Array, target: Any, max_iter: Any
) -> _GradientState:
    """Step until the residual's square meets the target.

    A direction without positive curvature ends the iteration where it is, and counts as a step
    past `max_iter`.
    """
    max_iter = jnp.asarray(max_iter, jnp.int32)

    def unfinished(at: _GradientState) -> Array:
        return (at.steps < max_iter) & (jnp.vdot(at.residual, at.residual) > target)

    def step(at: _GradientState) -> _GradientState:
        z = precondition(at.residual)
        rz = jnp.vdot(at.residual, z)
        direction = z + divide(rz, at.rz) * at.direction
        image = product(direction)
        curvature = jnp.vdot(direction, image)
        curved = curvature > 0
        alpha = jnp.where(curved, divide(rz, curvature), 0)
        return _GradientState(
            steps=jnp.where(curved, at.steps + 1, max_iter + 1),
            x=at.x + alpha * direction,
            residual=at.residual - alpha * image,
            direction=direction,
            rz=rz,
        )

    first = _GradientState(jnp.int32(0), x, residual, jnp.zeros_like(x), jnp.zeros((), x.dtype))
    return while_in_blocks(unfinished, step, first, _GRADIENT_BLOCK)


def iteration_limit(size: int, spare: int = 200) -> int:
    """The steps to allow conjugate gradients. Rounding can make them need many times `size`."""
    return min(spare + 20 * size, 50_000)


def solve_definite(product: Product, b: Array) -> Array:
    """Solve a positive definite system to rounding, for `b` of any shape. NaN if that fails."""
    x, converged = conjugate_gradients(
        lambda d: product(d.reshape(b.shape)).ravel(),
        b.ravel(),
        tol=4 * epsilon(b),
        max_iter=iteration_limit(b.size),
    )
    return jnp.where(converged, x.reshape(b.shape), jnp.nan)


class _ResidualState(NamedTuple):
    steps: Array
    stalls: Array
    x: Array
    residual: Array
    left: Array  # Its norm.
    directions: Array
    images: Array  # The matrix times each direction. They are orthonormal.


def conjugate_residuals(
    product: Product, b: Array, *, tol: Any, max_iter: Any, precondition: Product
) -> Array:
    """Solve any square system by truncated generalised conjugate residuals.

    It also stops if it stalls, so the caller must check the residual.
    """
    size = jnp.sqrt(*fold(sums=[b**2]))

    def unfinished(at: _ResidualState) -> Array:
        may_go_on = (at.steps < max_iter) & (at.stalls < _MAX_STALLS)
        return may_go_on & (at.left > tol * size)

    def step(at: _ResidualState) -> _ResidualState:
        direction = precondition(at.residual)
        image = product(direction)
        overlaps = at.images @ image
        direction = direction - overlaps @ at.directions
        image = image - overlaps @ at.images
        squares, overlap = fold(sums=[image**2, image * at.residual])
        factor = divide(1, jnp.sqrt(squares))
        direction = factor * direction
        image = factor * image
        length = factor * overlap
        residual = at.residual - length * image
        # A shorter step takes less than a hundredth off the residual's square.
        progress = jnp.abs(length) > 0.1 * at.left
        oldest = jnp.arange(_RESIDUAL_DEPTH) == at.steps % _RESIDUAL_DEPTH
        return _ResidualState(
            steps=at.steps + 1,
            stalls=jnp.where(progress, 0, at.stalls + 1),
            x=at.x + length * direction,
            residual=residual,
            left=jnp.sqrt(*fold(sums=[residual**2])),
            directions=jnp.where(oldest[:, None], direction, at.directions),
            images=jnp.where(oldest[:, None], image, at.images),
        )

    empty = jnp.zeros((_RESIDUAL_DEPTH, b.size), b.dtype)
    first = _ResidualState(jnp.int32(0), jnp.int32(0), jnp.zeros_like(b), b, size, empty, empty)
    return while_in_blocks(unfinished, step, first, _RESIDUAL_BLOCK).x
