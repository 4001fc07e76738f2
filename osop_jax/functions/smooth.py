"""Smooth losses of a linear model."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import (
    all_finite,
    as_array,
    as_vector,
    dtype_for,
    float_dtype,
    is_complex,
    max_abs,
    number_dtype,
)
from osop_jax.core.solution import Fault
from osop_jax.functions.base import Function
from osop_jax.functions.blocks import Slices, is_at_most, onto_balls
from osop_jax.functions.kinks import softplus
from osop_jax.functions.linear_loss import LinearLoss, RegressionLoss, sample_weights
from osop_jax.functions.newton import Smooth, direct_prox
from osop_jax.functions.points import (
    array_shape,
    as_point,
    as_step,
    is_weight,
    number,
    require_real,
    require_shape,
)
from osop_jax.functions.quadratics import Spectrum, can_factor, scale_rows
from osop_jax.functions.templates import also_complex
from osop_jax.linalg import Matrix, as_operator
from osop_jax.linalg.maps import LinearMap, in_precision, times
from osop_jax.operators import bound


@pytree
class LeastSquares(RegressionLoss):
    """`½ Σᵢ weightsᵢ ((Ax)ᵢ − targetᵢ)²`.

    `factor` fills in the spectrum of the smaller Gram matrix, and `AᵀW·target`.
    """

    spectrum: Spectrum | None = None
    correlation: Array | None = None

    is_quadratic = True
    target_name = "b"

    def loss(self, z: Array) -> Array:
        return jnp.square(z - self.target) / 2

    def slope(self, z: Array) -> Array:
        return z - self.target

    def curvature(self, z: Array) -> Array:
        return jnp.ones_like(z)

    @staticmethod
    def level_of(target: Array, weights: Array) -> Array:
        """The point of the targets' range that is nearest to zero."""

        def of_real(part: Array) -> Array:
            return jnp.clip(0, jnp.min(part, axis=0), jnp.max(part, axis=0))

        if is_complex(target):
            return lax.complex(of_real(target.real), of_real(target.imag))
        return of_real(target)

    def above(self, level: Array) -> Self:
        return dataclasses.replace(self, target=self.target - level)

    def _of_parts(self, A: Matrix, target: Array, weights: Array) -> LinearLoss:
        return LeastSquares(A, target, weights)

    @property
    def _wide(self) -> bool:
        return self.A.shape[0] < self.A.shape[1]

    def factor(self, gamma: Array) -> "LeastSquares":
        if self.spectrum is not None or not can_factor(self.A):
            return self
        A, target, weights = lax.stop_gradient((self.A, self.target, self.weights))
        B = scale_rows(jnp.sqrt(weights), A.todense())
        spectrum = Spectrum.of_gram(B.T if self._wide else B)
        correlation = A.apply_transpose(scale_rows(weights, target))
        return dataclasses.replace(self, spectrum=spectrum, correlation=correlation)

    @also_complex
    def prox(self, v: Any, gamma: Any) -> Any:
        self.bind(v)
        gamma = as_step(gamma, float_dtype(v))
        factored = self.factor(gamma)
        spectrum = factored.spectrum
        if spectrum is None:
            return super().prox(v, gamma)

        def resolve(b: Array, target: Any, correlation: Any) -> Array:
            if not self._wide:
                return spectrum.resolve(gamma, b + gamma * correlation)
            # Woodbury's identity, since the spectrum is that of the rows' Gram matrix.
            roots = jnp.sqrt(lax.stop_gradient(self.weights))
            dual = spectrum.resolve(gamma, scale_rows(roots, self.A.apply(b) - target))
            return b - gamma * self.A.apply_transpose(scale_rows(roots, dual))

        return direct_prox(
            self,
            v,
            gamma,
            lambda b: resolve(b, self.target, factored.correlation),
            lambda b: resolve(b, 0, 0),
        )


@pytree
class Logistic(RegressionLoss):
    """`Σᵢ weightsᵢ log(1 + exp(−targetᵢ (Ax)ᵢ))`, with each target ±1."""

    # The greatest value of σ(z)σ(−z).
    max_curvature: ClassVar[float] = 0.25

    def loss(self, z: Array) -> Array:
        return softplus(-self.target * z)

    def slope(self, z: Array) -> Array:
        return -self.target * jax.nn.sigmoid(-self.target * z)

    def curvature(self, z: Array) -> Array:
        return jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def valid(self) -> Array:
        return super().valid() & jnp.all(jnp.abs(self.target) == 1)

    @staticmethod
    def encode(target: Array) -> tuple[Array, Any]:
        signs, valid = label_signs(target)
        return signs, jnp.where(valid, Fault.NONE, Fault.LABELS)

    def gap(self, z: Array, share: Array) -> Array:
        """It is a Kullback-Leibler divergence, whose logarithms are slow to take. That is at most
        the χ² divergence, and by convexity at most `1 − share` of the row's loss."""
        margin = self.margins(z)
        chi_squared = (1 - share) ** 2 * jnp.exp(-margin)
        of_the_loss = (1 - share) * (math.log(2) + jnp.maximum(-margin, 0))
        return jnp.where(share < 1, jnp.minimum(chi_squared, of_the_loss), 0)

    def margins(self, z: Array) -> Array:
        return self.target * z

    def lacks_a_class(self) -> Array:
        labels = self.weights * self.target
        return jnp.all(labels >= 0) | jnp.all(labels <= 0)


@pytree
class Huber(LinearLoss):
    """Least squares for residuals up to `delta`, and linear beyond."""

    delta: Any = 1.0

    def loss(self, z: Array) -> Array:
        slope = self.slope(z)
        return slope * (z - self.target - slope / 2)

    def slope(self, z: Array) -> Array:
        r = z - self.target
        delta = jnp.asarray(self.delta, z.dtype)
        # `clip` would halve the derivative at ±delta, where `curvature` gives 1.
        floored = jnp.where(r < -delta, -delta, r)
        return jnp.where(r > delta, delta, floored)

    def curvature(self, z: Array) -> Array:
        return (jnp.abs(z - self.target) <= self.delta).astype(z.dtype)

    def valid(self) -> Array:
        return super().valid() & (self.delta > 0)

    def _of_parts(self, A: Matrix, target: Array, weights: Array) -> LinearLoss:
        return _HuberOfModuli(A, target, weights, self.delta)


@pytree
class _HuberOfModuli(Huber):
    """Its rows are the parts of complex residuals, whose moduli are compared with `delta`."""

    def slope(self, z: Array) -> Array:
        pairs = jnp.stack(jnp.split(z - self.target, 2))
        delta = jnp.asarray(self.delta, z.dtype)
        return onto_balls(is_at_most, Slices((0,)), pairs, delta).reshape(z.shape)


@pytree
class Multinomial(LinearLoss):
    """The cross-entropy of a softmax. Each target is the index of a column of `x`.

    A label past the last column makes the value NaN, since only `x` says how many there are.
    """

    # Böhning's bound on the eigenvalues of `diag(p) − ppᵀ`.
    max_curvature: ClassVar[float] = 0.5

    def _chosen(self, z: Array) -> Array:
        labels = jnp.asarray(self.target)[:, None]
        classes = z.shape[1]
        one_hot = labels == jnp.arange(classes)
        return jnp.where(labels < classes, one_hot, jnp.nan)

    def loss(self, z: Array) -> Array:
        return -jnp.sum(self._chosen(z).astype(z.dtype) * jax.nn.log_softmax(z), axis=1)

    def slope(self, z: Array) -> Array:
        return jax.nn.softmax(z) - self._chosen(z).astype(z.dtype)

    def valid(self) -> Array:
        return super().valid() & jnp.all((self.target >= 0) & (self.target % 1 == 0))

    def bind(self, x: Any) -> Function:
        n = self.A.shape[1]
        wanted = f"of shape ({n}, classes)"
        array_shape(x, "multinomial", wanted, lambda shape: len(shape) == 2 and shape[0] == n)
        require_real(x, "multinomial")
        return self


@pytree
class Misfit(Smooth):
    """`½ Σᵢ weightsᵢ |(Kx − target)ᵢ|²`. A real point may have complex data."""

    K: LinearMap
    target: Array
    weights: Array

    def __call__(self, x: Any) -> Array:
        return self.value_and_grad(x)[0]

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        self.bind(x)
        x = as_point(x)
        K = bound.bind(self.K, x, "A")
        image = K.apply(x)
        dtype = in_precision(image.dtype, is_complex=is_complex(self.target))
        residual = image.astype(dtype) - jnp.asarray(self.target, dtype)
        slope = times(self.weights, residual)
        return jnp.sum((residual.conj() * slope).real) / 2, K.adjoint(slope)

    def lipschitz(self) -> Array:
        # A complex operator stretches complex points at least as much as real ones.
        dtype = in_precision(float_dtype(self.target), is_complex=self.K.is_complex)
        norm = bound.bind(self.K, ShapeDtypeStruct(self.K.input_shape, dtype), "A").norm_bound()
        return lax.stop_gradient(max_abs(self.weights) * norm**2)

    def as_misfit(self, x: Any) -> tuple[LinearMap, Array, Array] | None:
        if is_complex(self.target) and not (self.K.is_complex or is_complex(x)):
            return None
        return self.K, self.target, self.weights

    def valid(self) -> Array:
        return all_finite(self.target, *jax.tree.leaves(self.K)) & is_weight(self.weights)

    def bind(self, x: Any) -> Function:
        require_shape(x, "`least_squares` with this operator", self.K.input_shape)
        return self


def label_signs(labels: Any, dtype: Any = None) -> tuple[Any, Any]:
    """Two-class labels as ±1, and whether they were valid. NumPy input stays on the host.

    The larger of two values is positive, and a single value counts by its sign. A third value, or
    one that is not finite, is invalid.
    """
    labels = as_array(labels, "labels")
    xp = labels.__array_namespace__()
    dtype = float_dtype(labels) if dtype is None else dtype
    if not labels.size:
        return labels.astype(dtype), xp.asarray(True)
    low = labels.min()
    high = labels.max()
    positive = xp.where(low == high, labels > 0, labels == high)
    valid = xp.all(((labels == low) | (labels == high)) & xp.isfinite(labels))
    return xp.where(positive, 1, -1).astype(dtype), valid


def _regression(A: Any, b: Any, sample_weight: Any) -> tuple[Matrix, Any, Any]:
    dtype = float_dtype(A, b)
    A = as_operator(A, "A", dtype_for(A, dtype))
    b = as_array(b, "b", dtype_for(b, dtype))
    if b.ndim != 2 or b.shape[0] != A.shape[0]:
        b = as_vector(b, "b", A.shape[0], b.dtype)
    return A, b, sample_weights(sample_weight, A, mean=False)


def _misfit(K: LinearMap, b: Any, sample_weight: Any) -> Misfit:
    """`least_squares` with an operator that is no matrix."""
    b = as_array(b, "b", number_dtype(b))
    if b.shape != K.output_shape:
        raise ValueError(f"`b` must have shape {K.output_shape}, which `A` gives, not {b.shape}.")
    given = 1 if sample_weight is None else sample_weight
    weights = as_array(given, "sample_weight", float_dtype(b))
    if weights.shape not in ((), b.shape):
        raise ValueError(f"`sample_weight` must have shape {b.shape}, but has {weights.shape}.")
    return Misfit(K, b, weights)


def _in_its_field(loss: LinearLoss) -> Function:
    return loss.on_parts() if is_complex((loss.A, loss.target)) else loss


def least_squares(A: Any, b: Any, *, sample_weight: Any = None) -> Function:
    """`½ Σᵢ wᵢ (aᵢᵀx − bᵢ)²`, which without weights is `½‖Ax − b‖²`.

    With complex data or points, the squares are those of the moduli.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, n)`. Or an operator on arrays of any
            shape, and then `b` and the weights have the shape of its output.
        b: Shape `(m,)`; or `(m, k)` for a point of shape `(n, k)`.
        sample_weight: The weights `w ≥ 0`, of shape `(m,)`. They are not normalised.
    """
    if isinstance(A, LinearMap) and (len(A.input_shape), len(A.output_shape)) != (1, 1):
        return _misfit(A, b, sample_weight)
    return _in_its_field(LeastSquares(*_regression(A, b, sample_weight)))


def huber(A: Any, b: Any, delta: Any = 1.0, *, sample_weight: Any = None) -> Function:
    """`Σᵢ wᵢ h(aᵢᵀx − bᵢ)`, where `h(r)` is `½r²` for `|r| ≤ δ` and `δ(|r| − ½δ)` beyond.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, n)`.
        b: Shape `(m,)`; or `(m, k)` for a point of shape `(n, k)`.
        delta: The threshold `δ > 0`.
        sample_weight: The weights `w ≥ 0`, of shape `(m,)`. They are not normalised.
    """
    return _in_its_field(Huber(*_regression(A, b, sample_weight), number(delta, "delta")))


def logistic(A: Any, labels: Any, *, sample_weight: Any = None) -> Function:
    """The mean of `log(1 + exp(−yᵢ aᵢᵀx))`, where `yᵢ = ±1`.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, n)`.
        labels: Any two values; the larger is `y = +1`. A single value counts by its sign.
        sample_weight: Weights `≥ 0` for the mean, of shape `(m,)`.
    """
    A = as_operator(A, "A")
    signs, valid = label_signs(as_vector(labels, "labels", A.shape[0], None), A.dtype)
    # Invalid labels all become 0, which `Logistic.valid` reports, also under `jit`.
    return Logistic(A, signs * valid, sample_weights(sample_weight, A, mean=True))


def multinomial(A: Any, labels: Any, *, sample_weight: Any = None) -> Function:
    """The mean of `log Σₖ exp(aᵢᵀxₖ) − aᵢᵀx_labelᵢ`, for `x` of shape `(features, classes)`.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, features)`.
        labels: Whole numbers from 0 to `classes − 1`, of shape `(m,)`.
        sample_weight: Weights `≥ 0` for the mean, of shape `(m,)`.
    """
    A = as_operator(A, "A")
    labels = as_vector(labels, "labels", A.shape[0], A.dtype)
    return Multinomial(A, labels, sample_weights(sample_weight, A, mean=True))
