"""The estimators' data as the solvers take it, and the one fit that has no front door.

Data is padded, with zero columns and rows of no weight, so that similar shapes share a program.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

import osop_jax as osop
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.solution import Solution
from osop_jax.functions.templates import ArrayFunction
from osop_jax.interop.host import solve_in_float64

# Small fits share a few shapes, since compiling one takes a thousand times as long as solving.
# Padding adds work to every iteration, so only small data is padded this much.
MAX_PADDED_ENTRIES = 2**16
# Each size is four times the last, so that few shapes cover all small data.
_ROWS = (256, 1024, 4096)
_COLUMNS = (16, 64, 256)
# Past this many entries, a copy takes much memory, and a solve about as long as compiling it.
_MAX_ROUNDED_ENTRIES = 2**24


def padded(X: Any, y: np.ndarray, weights: np.ndarray | None) -> tuple[Any, np.ndarray, Any]:
    """The data in a shape that similar data shares. Small data becomes dense."""
    m, n = X.shape
    rows = min((size for size in _ROWS if size >= m), default=0)
    columns = min((size for size in _COLUMNS if size >= n), default=0)
    if 0 < rows * columns <= MAX_PADDED_ENTRIES:
        X = X.toarray() if sparse.issparse(X) else X
    elif X.size <= _MAX_ROUNDED_ENTRIES:
        rows, columns = _rounded_up(m), _rounded_up(n)
    else:
        return X, y, weights
    # Rows of zeros would make a constant column vary, so the new ones copy a short one.
    copied = np.argmin(np.diff(X.indptr)) if sparse.issparse(X) else m - 1
    source_rows = np.append(np.arange(m), np.full(rows - m, copied))
    if sparse.issparse(X):
        whole = _with_round_count(X[source_rows], n)
    else:
        whole = np.zeros((rows, columns))
        whole[:m, :n] = X
        whole[m:, :n] = X[copied]
    return whole, y[source_rows], extended(np.ones(m) if weights is None else weights, rows)


def _rounded_up(size: int) -> int:
    """To three binary digits, which adds at most a quarter."""
    step = 2 ** max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def _with_round_count(X: Any, n: int) -> Any:
    """A CSR matrix with a round number of entries. Its new ones are zeros, in new columns."""
    m = X.shape[0]
    count = _rounded_up(X.nnz)
    spare_columns = -(-count // (4 * m))
    column, row = np.divmod(np.arange(count - X.nnz), m)
    old = X.tocoo()
    coordinates = np.append(old.row, row), np.append(old.col, n + column)
    shape = m, _rounded_up(n + spare_columns)
    return sparse.csr_array((extended(old.data, count), coordinates), shape)


def extended(array: np.ndarray, length: int) -> np.ndarray:
    """The array with zeros added along its first axis."""
    zeros = np.zeros((length - len(array), *array.shape[1:]))
    return np.concatenate([array, zeros])


def standardised(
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


@pytree
class _OneSidedPenalty(ArrayFunction):
    """`Σⱼ l1ⱼxⱼ + l2ⱼxⱼ²/2` where `x ≥ lower`."""

    l1: Any
    l2: Any
    lower: Any
    spread_fields = ("l1", "l2", "lower")

    def _value(self, x: Array) -> Array:
        value = jnp.sum(self.l1 * x + self.l2 * x * x / 2)
        return jnp.where(jnp.all(x >= self.lower), value, jnp.inf)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return jnp.maximum((v - gamma * self.l1) / (1 + gamma * self.l2), self.lower)

    def _free(self, point: Array) -> Array:
        return point > self.lower

    def _confine(self, point: Array, target: Array) -> Array:
        return jnp.maximum(target, self.lower)

    def valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.l1) & jnp.isfinite(self.l2))


def fit_positive(
    X: Any,
    y: np.ndarray,
    sample_weight: np.ndarray | None,
    l1: float,
    l2: float,
    init: tuple[np.ndarray, float] | None,
    *,
    fit_intercept: bool,
    **options: Any,
) -> tuple[np.ndarray, float, float, Solution]:
    """The non-negative elastic net's coefficients, intercept and duality gap, for the mean loss.

    It is solved in coordinates where each column has unit spread.
    """
    weights = np.ones(y.size) if sample_weight is None else sample_weight
    weights = weights / weights.sum()
    A, shift, scale = standardised(X, weights, fit_intercept)
    mean = weights @ y * fit_intercept
    unit = np.sqrt(weights @ (y - mean) ** 2) or 1.0
    A, target, weights = padded(A, (y - mean) / unit, weights)

    features = scale.size
    size = A.shape[1]
    # The intercept follows the features, and is the one variable with no bound.
    lower = np.where(np.arange(size) == features, -np.inf, 0.0)
    penalty = _OneSidedPenalty(
        extended(l1 / (unit * scale), size), extended(l2 / scale**2, size), lower
    )
    coef, intercept = init or (np.zeros(features), mean)
    start = np.append(coef * scale, (intercept + coef @ shift - mean) * fit_intercept) / unit
    start = np.maximum(extended(start, size), lower)

    def solve() -> Solution:
        loss = osop.functions.least_squares(A, target, sample_weight=weights)
        return osop.solve(loss, penalty, start, **options)

    solution = solve_in_float64(solve)
    coef = unit * solution.x[:features] / scale
    intercept = mean + unit * solution.x[features] - coef @ shift if fit_intercept else 0.0
    gap = unit**2 * _duality_gap(A, target, weights, penalty, solution.x)
    return coef, float(intercept), gap, solution


def _duality_gap(
    A: Any, target: np.ndarray, weights: np.ndarray, penalty: _OneSidedPenalty, x: np.ndarray
) -> float:
    """At the residual, shrunk until it is dual feasible. Coefficients with no `l1` are held."""
    residual = A @ x - target
    gradient = (weights * residual) @ A + penalty.l2 * x
    covered = penalty.l1 > 0
    share = 1 / np.max(-gradient[covered] / penalty.l1[covered], initial=1)
    squares = weights @ residual**2 + penalty.l2 @ x**2
    smooth_gap = (1 - share) ** 2 * squares / 2
    complementarity = np.abs(x * (share * gradient + penalty.l1)).sum()
    return float(smooth_gap + complementarity)
