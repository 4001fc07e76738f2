"""Several outputs, and complex ones, as one real regression; and the Hessian of its loss.

Coefficients of shape `(features, outputs)` become one vector, feature by feature. Predictions do
likewise, sample by sample. A complex number is two outputs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.gram import WithIntercept, gram, slots_of, without_intercept
from osop_jax.linalg.vectors import take


class Layout(NamedTuple):
    """The shape of one feature's coefficients, and whether they are complex."""

    shape: tuple[int, ...] = ()
    is_complex: bool = False

    @property
    def width(self) -> int:
        """The real numbers that a feature has."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def flatten(self, rows: Array) -> Array:
        return jnp.ravel(jnp.stack([rows.real, rows.imag], axis=-1) if self.is_complex else rows)

    def unflatten(self, vector: Array) -> Array:
        if not self.is_complex:
            return vector.reshape(-1, *self.shape)
        pairs = vector.reshape(-1, *self.shape, 2)
        return lax.complex(pairs[..., 0], pairs[..., 1])

    def repeat(self, values: Array) -> Array:
        """A value for each feature or sample, as one for each of its real numbers."""
        return repeated(values, self.width)

    def acting(self, A: Matrix) -> Matrix:
        """`A` as a map between such vectors."""
        return A if self == Layout() else Outputs(A, self)


def repeated(values: Array, times: int) -> Array:
    """Each entry so many times in a row."""
    return values if times == 1 else jnp.repeat(values, times)


@pytree
class Outputs(Matrix):
    """`inner`, applied to each output."""

    inner: Matrix
    layout: Layout = static()

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m * self.layout.width, n * self.layout.width

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(self.inner.dtype).dtype

    def apply(self, x: Array) -> Array:
        return self._through(self.inner.apply, x)

    def apply_transpose(self, y: Array) -> Array:
        return self._through(lambda rows: self.inner.apply_transpose(rows.conj()).conj(), y)

    def _through(self, product: Callable[[Array], Array], x: Array) -> Array:
        def of_vector(vector: Array) -> Array:
            return self.layout.flatten(product(self.layout.unflatten(vector)))

        return of_vector(x) if x.ndim == 1 else jax.vmap(of_vector, 1, 1)(x)

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        assert shift is None
        by_sample = weights.reshape(-1, self.layout.width)
        if self.layout.is_complex:  # Its loss weighs all of a sample's outputs alike.
            return self.layout.repeat(feature_squares(self.inner, by_sample[:, 0]))
        return jax.vmap(self.inner.column_squares, 1, 1)(by_sample).ravel()


def feature_squares(A: Matrix, weights: Array) -> Array:
    """`column_squares` of a matrix that may be complex."""
    if A.dtype.kind != "c":
        return A.column_squares(weights)
    stored = without_intercept(A)
    if not isinstance(stored, Dense | Sparse):
        pairs = Outputs(A, Layout(is_complex=True))
        return jnp.mean(Matrix.column_squares(pairs, repeated(weights, 2)).reshape(-1, 2), axis=1)
    shift = A.shift if isinstance(A, WithIntercept) else jnp.zeros(A.shape[1], A.dtype)
    real, imaginary = (
        stored.map_entries(part).column_squares(weights, part(shift))
        for part in (jnp.real, jnp.imag)
    )
    return real + imaginary if A is stored else jnp.append(real + imaginary, jnp.sum(weights))


class Curvature(NamedTuple):
    """A loss's Hessian in the predictions: `diag(weights)`, less `cᵢcᵢᵀ` for each sample's
    row `cᵢ` of the `coupling`."""

    weights: Array
    coupling: Array | None = None

    @classmethod
    def of(cls, loss: RegressionLoss, z: Array, floor: float = 0) -> Self:
        """At the predictions `z`, with at least the `floor` in every direction."""
        curvature, coupling = loss.curvature(z), loss.coupling(z)
        if coupling is None:
            return cls(loss.weights * (jnp.maximum(curvature, floor) if floor else curvature))
        roots = jnp.sqrt(loss.weights).reshape(coupling.shape)
        return cls(loss.weights * (curvature + floor), roots * coupling)

    def times(self, z: Array) -> Array:
        if self.coupling is None:
            return self.weights * z
        common = jnp.sum(self.coupling * z.reshape(self.coupling.shape), axis=1, keepdims=True)
        return self.weights * z - (common * self.coupling).ravel()

    def column_squares(self, A: Matrix) -> Array:
        """The diagonal of the Hessian in the coefficients."""
        if self.coupling is None:
            return A.column_squares(self.weights)
        return A.column_squares(jnp.maximum(self.weights - self.coupling.ravel() ** 2, 0))

    def gram(self, A: Matrix, indices: Array | None = None, count: Array | None = None) -> Array:
        """The Hessian in the coefficients at `indices`. The arguments are those of `gram`.

        Outputs that are not coupled all have one Hessian. The indices must then cover whole
        features, and the result has one row for each feature.
        """
        if not isinstance(A, Outputs):
            return gram(A, self.weights, indices, count)
        width = A.layout.width
        if self.coupling is None:
            features = None if indices is None else indices[::width] // width
            return gram(A.inner, self.weights[::width], features, count)
        indices = jnp.arange(A.shape[1]) if indices is None else indices
        roots = jnp.sqrt(self.weights).reshape(self.coupling.shape)
        own, common = lax.map(
            lambda factors: gram(_ScaledColumns(A.inner, factors), None, indices, count),
            jnp.stack([roots, self.coupling]),
        )
        classes = indices % width
        return jnp.where(classes[:, None] == classes, own, 0) - common


@pytree
class _ScaledColumns(Matrix):
    """A column for each feature and output: the feature's, times that output's `factors`.

    It offers only what a Gram matrix needs.
    """

    inner: Matrix
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return m, n * self.factors.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    def columns(self, indices: Array) -> Array:
        features, outputs = jnp.divmod(indices, self.factors.shape[1])
        offsets: Any = self.inner.offsets(features) if isinstance(self.inner, WithIntercept) else 0
        centred = _dense_columns(without_intercept(self.inner), features) - offsets
        return centred * jnp.take(self.factors, outputs, axis=1, mode="clip")


def _dense_columns(A: Matrix, indices: Array) -> Array:
    """`A.columns`, in one pass over a sparse matrix. An index may come more than once."""
    if not isinstance(A, Sparse):
        return A.columns(indices)
    slots = slots_of(indices, A.shape[1])
    once = jnp.zeros((A.shape[0], indices.size), A.dtype)
    once = once.at[A.rows, take(slots, A.cols)].add(A.values, mode="drop")
    return Dense(once).columns(slots.at[indices].get(mode="fill", fill_value=indices.size))
