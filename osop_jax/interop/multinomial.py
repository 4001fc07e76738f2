"""ℓ1-penalised multinomial regression, solved in coordinates where each column has unit spread."""

from typing import Any

import numpy as np
from scipy import sparse

import osop_jax as osop
from osop_jax.core.solution import Solution
from osop_jax.interop.host import solve_in_float64
from osop_jax.interop.padding import extended, padded


def fit_multinomial(
    X: Any,
    labels: np.ndarray,
    sample_weight: np.ndarray | None,
    alpha: float,
    init: tuple[np.ndarray, np.ndarray] | None,
    *,
    fit_intercept: bool,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray, Solution]:
    """The coefficients (classes by features) and intercepts, from a start of the same form."""
    classes = labels.max() + 1
    coef, intercept = init or (np.zeros((classes, X.shape[1])), np.zeros(classes))
    weights = np.ones(labels.size) if sample_weight is None else sample_weight
    A, shift, scale = standardise(X, weights / weights.sum(), fit_intercept)
    A, labels, sample_weight = padded(A, labels, sample_weight)
    size = A.shape[1]
    # In the standardised variables, the last row is the intercept.
    start = np.vstack([(coef * scale).T, intercept + coef @ shift])
    start = extended(start, size)
    penalties = extended(alpha / scale, size)
    penalties = np.broadcast_to(penalties[:, None], start.shape)

    def solve() -> Solution:
        loss = osop.functions.multinomial(A, labels, sample_weight=sample_weight)
        return osop.solve(loss, osop.functions.l1(penalties), start, **options)

    solution = solve_in_float64(solve)
    coef = solution.x[: scale.size].T / scale
    intercept = solution.x[scale.size] - coef @ shift if fit_intercept else np.zeros(classes)
    # The softmax ignores a common part of the intercepts, so they are made to sum to 0.
    return coef, intercept - intercept.mean(), solution


def standardise(
    X: Any, weights: np.ndarray, fit_intercept: bool
) -> tuple[Any, np.ndarray, np.ndarray]:
    """`(X − shift) / scale` with a last column for the intercept, then `shift` and `scale`.

    A sparse column is centred only if it is more than half full, so the entries at most double.
    Any other column's mean is no larger than its spread, and does little harm.
    """
    last = np.full((X.shape[0], 1), float(fit_intercept))
    if sparse.issparse(X):
        X = sparse.csr_array(X)
        full = np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2
        shift = (weights @ X) * (full & fit_intercept)
        X = X - sparse.csr_array(last) @ sparse.csr_array(shift[None])
    else:
        shift = (weights @ X) * fit_intercept
        X = X - shift
    spread = np.sqrt(weights @ (X * X))
    # What centring leaves of a constant column is rounding, which must not be scaled up.
    varies = spread > 1e-13 * np.abs(shift)
    scale = np.where(varies, spread, np.maximum(np.abs(shift), 1.0))
    if sparse.issparse(X):
        return sparse.hstack([X @ sparse.diags_array(1 / scale), last], "csr"), shift, scale
    return np.hstack([X / scale, last]), shift, scale
