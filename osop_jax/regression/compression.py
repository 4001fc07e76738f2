"""A tall least-squares loss as one with about as many rows as columns.

The Cholesky factor of the Gram matrix of `[A b]` has the same products of columns as the data. So
it gives the same objective and gradient, but for the rounding in that matrix.
"""

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide
from osop_jax.functions.smooth import LeastSquares, LinearLoss
from osop_jax.linalg import Dense

# Added to a unit diagonal, this lets dependent columns be factored.
_JITTER = 2e-13
# The error of a product of two unit columns: the jitter, and the rounding of a long sum.
_ERROR = 1e-12
# The share of the tolerance that this error may use up.
_ALLOWED = 0.1


def is_worthwhile(loss: LinearLoss) -> bool:
    """Whether it at least halves the rows. Float32 has no digits to spare."""
    m, n = loss.A.shape
    return loss.A.dtype == float and m >= 2 * (n + 1)


def compress(loss: LinearLoss, gram: Array) -> LeastSquares:
    """The short loss, given the weighted Gram matrix of `A`. If that fails, it holds NaN."""
    weighted = loss.weights * loss.target
    correlation = loss.A.rmv(weighted)
    last_row = jnp.append(correlation, weighted @ loss.target)
    whole = jnp.vstack([jnp.column_stack([gram, correlation]), last_row])
    norms = jnp.sqrt(jnp.diag(whole))
    cosines = divide(whole, norms[:, None] * norms)
    cosines = jnp.fill_diagonal(cosines, 1 + _JITTER, inplace=False)
    rows = lax.linalg.cholesky(cosines, symmetrize_input=False).T * norms
    return LeastSquares(Dense(rows[:, :-1]), rows[:, -1], jnp.ones_like(norms))


def is_faithful(
    loss: LinearLoss, squares: Array, tau: Array, w: Array, value: Array, tol: Array
) -> Array:
    """Whether the gap at `w` is that of the data, to a small share of `tol`.

    `tau` leaves out any intercept, whose test the bound on the value covers.
    """
    norms = jnp.sqrt(squares)
    terms = norms @ jnp.abs(w) + jnp.linalg.norm(loss.target)
    allowed = _ALLOWED * tol / _ERROR
    return (terms**2 <= allowed * value) & jnp.all(terms * norms[: tau.size] <= allowed * tau)
