"""Functions of eigenvalues and singular values."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.decompositions import (
    Eigen,
    Singular,
    adjoint,
    definite_root,
    hermitian_part,
    onto_semidefinite,
    split,
)
from osop_jax.functions.kinks import inner, norm, with_value
from osop_jax.functions.points import (
    array_shape,
    as_rows,
    as_step,
    everywhere,
    is_weight,
    parameter,
    shape_of,
)
from osop_jax.functions.sets import onto_simplex
from osop_jax.functions.slices import along, per_slice, two_axes
from osop_jax.functions.templates import ArrayFunction, Homogeneous, Set, is_negligible, is_within


def _is_wide(X: Array) -> bool:
    return X.shape[0] < X.shape[1]


def _nuclear_norm(X: Array) -> Array:
    svd = Singular.of(X.T if _is_wide(X) else X)
    return svd.unit * with_value(jnp.sum(svd.values), svd.leading(0.0).total)


def _spectral_norm(X: Array) -> Array:
    svd = Singular.of(X.T if _is_wide(X) else X)
    largest = max_abs(svd.values)
    # Where the largest value repeats, the mean of the repeats gives a subgradient.
    part = svd.leading(0.0, among=svd.values > largest - svd.rounding)
    mean = divide(part.total, part.number)
    return svd.unit * with_value(largest, mean)


def _onto_spectral_ball(v: Array, radius: Array) -> Array:
    if _is_wide(v):
        return _onto_spectral_ball(v.T, radius).T
    svd = Singular.of(v)
    Y, clipped, inverse = svd.leading(svd.in_units(radius))
    # The ball of radius 0 is a point, which does not move along zero singular values either.
    spared = jnp.where(radius == 0, 0, jnp.eye(len(clipped), dtype=v.dtype) - clipped)
    formula = Y @ (svd.unit * spared + radius * inverse) @ svd.Vh
    values = svd.unit * svd.values
    point = with_value(svd.rebuild(jnp.minimum(values, radius)), formula)
    return jnp.where(values[0] < radius, v, point)


def _is_semidefinite(X: Array) -> Array:
    lowest = jnp.min(jnp.linalg.eigvalsh(split(X)[0]), initial=0)
    asymmetry = max_abs(X - adjoint(X))
    return is_within(jnp.maximum(-lowest, asymmetry), norm(X))


class _OfMatrix(ArrayFunction):
    takes_complex = True

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        return as_rows(x, shape_of(x)[0])

    def bind(self, x: Any) -> Function:
        array_shape(x, self._name, "that is a matrix", lambda shape: len(shape) == 2)
        return super().bind(x)


class _OfSquareMatrix(_OfMatrix):
    def bind(self, x: Any) -> Function:
        wanted = "that is a square matrix"
        array_shape(x, self._name, wanted, lambda shape: len(shape) == 2 and shape[0] == shape[1])
        return super().bind(x)


@pytree
class Nuclear(_OfMatrix, Homogeneous):
    """`tau` times the sum of the singular values."""

    tau: Any
    number_fields = ("tau",)
    length_fields = ("tau",)

    def _value(self, x: Array) -> Array:
        return self.tau * _nuclear_norm(x)

    def _prox(self, v: Array, gamma: Array) -> Array:
        if _is_wide(v):
            return self._prox(v.T, gamma).T
        svd = Singular.of(v)
        threshold = svd.in_units(gamma * self.tau)
        Y, kept, inverse = svd.leading(threshold)
        # At the threshold 0 the prox is the identity, also along zero singular values.
        identity = threshold == 0
        shrink = jnp.where(identity, 0, kept) - threshold * inverse
        return jnp.where(identity, v, 0) + svd.unit * Y @ shrink @ svd.Vh

    def _onto_dual_ball(self, v: Array) -> Array:
        return _onto_spectral_ball(v, self.tau)


@pytree
class SpectralBall(_OfMatrix, Set):
    """The matrices with no singular value above `radius`."""

    radius: Any
    number_fields = ("radius",)
    length_fields = ("radius",)

    def _contains(self, x: Array) -> Array:
        return is_within(_spectral_norm(x) - self.radius, norm(x))

    def _project(self, v: Array) -> Array:
        return _onto_spectral_ball(v, self.radius)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return self.radius * _nuclear_norm(y), jnp.asarray(True)


@pytree
class NuclearBall(_OfMatrix, Set):
    """The matrices whose singular values sum to at most `radius`."""

    radius: Any
    number_fields = ("radius",)
    length_fields = ("radius",)

    def _contains(self, x: Array) -> Array:
        # Rounding leaves each of the singular values that should be 0 a little above it.
        return is_within(_nuclear_norm(x) - self.radius, min(x.shape) ** 0.5 * self.radius)

    def _project(self, v: Array) -> Array:
        if _is_wide(v):
            return self._project(v.T).T
        svd = Singular.of(v)
        values = svd.unit * svd.values
        shrunk = onto_simplex(values, lax.stop_gradient(self.radius))
        # A value that ties with the largest is kept with it, also if the radius is 0.
        part = svd.leading(0.0, among=(shrunk > 0) | (svd.values > svd.values[0] - svd.rounding))
        # The kept values are their distances from their mean, plus equal shares of the radius.
        distances = part.projector - divide(part.total, part.number) * part.inverse
        distances = jnp.where(self.radius == 0, 0, svd.unit * distances)
        formula = part.Y @ (distances + divide(self.radius, part.number) * part.inverse) @ svd.Vh
        # The formula cancels where the matrix is far from the ball.
        point = with_value(svd.rebuild(shrunk), formula)
        return jnp.where(jnp.sum(values) < self.radius, v, point)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return self.radius * _spectral_norm(y), jnp.asarray(True)


@pytree
class PSDCone(_OfSquareMatrix, Set, Homogeneous):
    """The Hermitian matrices with no negative eigenvalue."""

    _name = "psd_cone"
    length_fields = ()

    def _contains(self, x: Array) -> Array:
        return _is_semidefinite(x)

    def _project(self, v: Array) -> Array:
        return hermitian_part(onto_semidefinite(hermitian_part(v)))


@pytree
class LogDet(_OfSquareMatrix):
    """`⟨linear, X⟩ − tau·log det X`, for a Hermitian `X ≻ 0`. With `tau = 0`, for `X ⪰ 0`."""

    tau: Any
    linear: Any
    spread_fields = ("linear",)
    number_fields = ("tau",)

    def _slope(self, x: Array) -> Array:
        return hermitian_part(jnp.broadcast_to(self.linear, (x.size,)).reshape(x.shape))

    def _barrier(self, x: Array) -> Array:
        """`−tau·log det x`, which is infinite if `tau > 0` and `x` is not definite."""

        def pivots(matrix: Array) -> Array:
            return jnp.diag(jnp.linalg.cholesky(matrix)).real

        # JAX's Cholesky factor is NaN unless the matrix is definite.
        definite = jnp.all(pivots(lax.stop_gradient(x)) > 0)
        failed = ~definite & ~jnp.any(jnp.isnan(x))
        x = jnp.where(failed, jnp.eye(len(x), dtype=x.dtype), x)
        value = -2 * self.tau * jnp.sum(jnp.log(pivots(x)))
        return jnp.where(failed & (self.tau > 0), jnp.inf, value)

    def _value_in_domain(self, x: Array) -> Array:
        return inner(self._slope(x), x) + self._barrier(x)

    def value_in_domain(self, x: Any) -> Array:
        function, matrix, _ = self._laid_out(x)
        return function._value_in_domain(matrix)

    def _value(self, x: Array) -> Array:
        hermitian = is_negligible(x - adjoint(x), x)
        inside = hermitian & ((self.tau > 0) | _is_semidefinite(hermitian_part(x)))
        return jnp.where(inside, self._value_in_domain(x), jnp.inf)

    def _root(self, v: Array, gamma: Array) -> tuple[Array, Array]:
        """The prox of the barrier alone, and that matrix in the basis of its eigenvectors."""
        eigen = Eigen.of(hermitian_part(v))
        diagonal = definite_root(eigen.diagonal, gamma, self.tau)
        return eigen.rebuild(diagonal), diagonal

    def _prox(self, v: Array, gamma: Array) -> Array:
        return self._root(v - gamma * self._slope(v), gamma)[0]

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        function, matrix, restore = self._laid_out(v)
        gamma = as_step(gamma, matrix.dtype)
        slope = function._slope(matrix)
        point, diagonal = function._root(matrix - gamma * slope, gamma)
        # The diagonal form keeps the small eigenvalues, which the point may have rounded away.
        return restore(point), inner(slope, point) + function._barrier(diagonal)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        slack = self._slope(y) - hermitian_part(y)
        constant = len(y) * self.tau * (jnp.log(jnp.where(self.tau == 0, 1, self.tau)) - 1)
        value = constant + self._barrier(slack)
        inside = jnp.where(self.tau > 0, value < jnp.inf, _is_semidefinite(slack))
        return value, inside

    def valid(self) -> Array:
        return is_weight(self.tau) & everywhere(jnp.isfinite, self.linear)


def nuclear(tau: Any = 1.0, *, axis: Any = (-2, -1)) -> Function:
    """`τ Σₖ σₖ(X)`, the sum of a matrix's singular values.

    Args:
        tau: `τ ≥ 0`: a number, or one for each matrix of a stack.
        axis: The two axes of the matrices in a stack, whose values add up.
    """
    return along(Nuclear(per_slice(tau, "tau")), two_axes(axis))


def spectral_ball(radius: Any = 1.0, *, axis: Any = (-2, -1)) -> Function:
    """The set of matrices with no singular value above `radius`.

    Args:
        radius: A number `≥ 0`, or one for each matrix of a stack.
        axis: The two axes of the matrices in a stack.
    """
    return along(SpectralBall(per_slice(radius, "radius")), two_axes(axis))


def nuclear_ball(radius: Any = 1.0, *, axis: Any = (-2, -1)) -> Function:
    """The set of matrices whose singular values sum to at most `radius`.

    Args:
        radius: A number `≥ 0`, or one for each matrix of a stack.
        axis: The two axes of the matrices in a stack.
    """
    return along(NuclearBall(per_slice(radius, "radius")), two_axes(axis))


def psd_cone(*, axis: Any = (-2, -1)) -> Function:
    """The set of symmetric, or Hermitian, positive semidefinite matrices, within all square ones.

    Args:
        axis: The two axes of the matrices in a stack.
    """
    return along(PSDCone(), two_axes(axis))


def log_det(tau: Any = 1.0, *, linear: Any = 0.0, axis: Any = (-2, -1)) -> Function:
    """`⟨S, X⟩ − τ log det X`, for a symmetric, or Hermitian, positive definite `X`.

    Args:
        tau: `τ ≥ 0`: a number, or one for each matrix of a stack. 0 leaves the set `X ⪰ 0`.
        linear: The matrix `S`, or a stack of them; 0 by default. With a sample covariance, this
            is the loss of the graphical Lasso.
        axis: The two axes of the matrices in a stack, whose values add up.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> osop.functions.log_det(linear=3 * jnp.eye(2))(jnp.eye(2)).item()
        6.0
    """
    linear = parameter(linear, "linear", allow_complex=True)
    return along(LogDet(per_slice(tau, "tau"), linear), two_axes(axis))
