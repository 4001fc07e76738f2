"""Iterations on a symmetric positive semidefinite matrix that is known by its products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.operators import Operator, probe_vectors

Product = Callable[[Array], Array]

_LANCZOS_STEPS = 24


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

    def extend(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Any]:
        basis, v = carry
        basis, image = basis.at[k].set(v), product(v)
        w = image - (basis @ image) @ basis
        w = w - (basis @ w) @ basis
        peak = max_abs(w)  # Scaled first, since squares of large entries overflow in float32.
        beta = peak * jnp.linalg.norm(divide(w, peak))
        beta = jnp.where(peak > 4 * epsilon(w) * max_abs(image), beta, 0)
        return (basis, divide(w, beta)), (v @ image, beta)

    start = probe_vectors(1, size, dtype)[0]
    carry = jnp.zeros((steps, size), dtype), start / jnp.linalg.norm(start)
    alphas, betas = lax.scan(extend, carry, jnp.arange(steps))[1]
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], -1)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(tridiagonal), symmetrize_input=False)
    return lax.stop_gradient(values[-1] + betas[-1] * jnp.abs(vectors[-1, -1]))


def squared_norm(A: Operator, weights: Array | None = None) -> Array:
    """`λmax(Aᵀ diag(weights) A)`, estimated from above as in `largest_eigenvalue`."""
    m, n = A.shape
    root = 1 if weights is None else jnp.sqrt(weights)
    if m < n:
        return largest_eigenvalue(lambda y: root * A.mv(A.rmv(root * y)), m, A.dtype)
    return largest_eigenvalue(lambda x: A.rmv(root**2 * A.mv(x)), n, A.dtype)


def conjugate_gradients(
    product: Product,
    b: Array,
    *,
    tol: Any,
    max_iter: Any,
    start: Array | None = None,
    precondition: Product = lambda r: r,
) -> tuple[Array, Array]:
    """Solve `S x = b` until the residual's norm is `tol` times that of `b`.

    Returns the iterate and whether it got there. It has no reverse mode: wrap it in
    `lax.custom_linear_solve` for that.
    """
    scale = max_abs(b)
    b = divide(b, scale)
    x = jnp.zeros_like(b) if start is None else divide(start, scale)
    r = b if start is None else b - product(x)
    target = tol**2 * jnp.vdot(b, b)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        k, _, r, _, _ = carry
        return (k < max_iter) & (jnp.vdot(r, r) > target)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, r, d, previous = carry
        z = precondition(r)
        rz = jnp.vdot(r, z)
        d = z + divide(rz, previous) * d
        image = product(d)
        curvature = jnp.vdot(d, image)
        alpha = jnp.where(curvature > 0, divide(rz, curvature), 0)
        return jnp.where(curvature > 0, k + 1, max_iter), x + alpha * d, r - alpha * image, d, rz

    max_iter = jnp.asarray(max_iter, jnp.int32)
    carry: tuple[Array, ...] = jnp.int32(0), x, r, jnp.zeros_like(b), jnp.zeros((), b.dtype)
    _, x, r, _, _ = lax.while_loop(unfinished, step, carry)
    return scale * x, jnp.vdot(r, r) <= target
