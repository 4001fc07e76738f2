"""Sets given by linear constraints: a halfspace, and the solutions of `Ax = b`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import (
    all_finite,
    as_vector,
    divide,
    dtype_for,
    epsilon,
    float_dtype,
    is_complex,
)
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import inner, norm, products, unit_of
from osop_jax.functions.points import everywhere, parameter, require_shape, shape_of
from osop_jax.functions.quadratics import can_factor
from osop_jax.functions.slices import (
    along,
    axes_of,
    kept_shape_of,
    one_axis,
    size_along,
    slice_maxima,
)
from osop_jax.functions.templates import OnParts, Set, also_complex, is_negligible, is_within
from osop_jax.linalg import Matrix, as_operator
from osop_jax.linalg.krylov import solve_definite
from osop_jax.linalg.matrices import RealForm, to_parts
from osop_jax.linalg.vectors import probe_vectors

# A row's scale is its largest product with these many probes. One alone could nearly cancel.
_ROW_PROBES = 8


def _size(x: Array) -> Array:
    """The norm, with a floor: a projection that should be 0 is nothing but rounding."""
    return norm(x) + epsilon(x) ** 0.5


@pytree
class Halfspace(Set):
    """`⟨a, x⟩ ≤ b`."""

    a: Any
    b: Any
    spread_fields = ("a",)
    number_fields = ("b",)
    length_fields = ("b",)
    takes_complex = True

    def _scaled(self, x: Array) -> tuple[Array, Array]:
        unit = unit_of(self.a)
        return jnp.broadcast_to(self.a / unit, x.shape), self.b / unit

    def _contains(self, x: Array) -> Array:
        a, b = self._scaled(x)
        return is_within(jnp.sum(products(a, x)) - b, norm(a) * _size(x))

    def _project(self, v: Array) -> Array:
        a, b = self._scaled(v)
        point = v
        for _ in range(2):  # The second pass removes the rounding of the first.
            point = point - divide(jnp.sum(products(a, point)) - b, inner(a, a)) * a
        return jnp.where(jnp.sum(products(a, v)) < b, v, point)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        a, b = self._scaled(y)
        multiple = divide(inner(a, y), inner(a, a))
        # The domain is the ray along `a`.
        off_ray = y - jnp.maximum(multiple, 0) * a
        return multiple * b, is_negligible(off_ray, y)

    def valid(self) -> Array:
        empty = everywhere(lambda leaf: leaf == 0, self.a) & (self.b < 0)
        return everywhere(jnp.isfinite, self.a, self.b) & ~jnp.any(empty)

    def valid_along(self, axes: tuple[int, ...]) -> Array:
        if len(shape_of(self.a)) <= len(axes):
            return self.valid()
        axes = axes_of(self.a, axes)
        is_zero = slice_maxima(jnp.abs(self.a), axes) == 0
        b = jnp.reshape(self.b, kept_shape_of(self.b, self.a.ndim, axes))
        return self.valid() & ~jnp.any(is_zero & (b < 0))


@pytree
class Affine(Set):
    """`Ax = b`. `factor` fills in a scale for each row, and the scaled rows' pseudo-inverse."""

    A: Matrix
    b: Array
    scales: Array | None = None
    inverse: Array | None = None
    length_fields = ("b",)

    def factor(self, gamma: Any) -> "Affine":
        if self.scales is not None:
            return self
        A = lax.stop_gradient(self.A)
        m, n = A.shape
        sketch = A.apply(probe_vectors(_ROW_PROBES, n, A.dtype).T)
        scales = divide(1, jnp.max(jnp.abs(sketch), axis=1), 1)
        if not can_factor(A):
            return dataclasses.replace(self, scales=scales)
        rows = scales[:, None] * self.A.todense()
        rows = jnp.where(jnp.isfinite(rows), rows, 0)
        # A singular value within the decomposition's rounding marks a dependent row.
        rounding = 4 * max(m, n) ** 0.5 * epsilon(rows)
        inverse = jnp.linalg.pinv(rows, rtol=rounding)
        return dataclasses.replace(self, scales=scales, inverse=inverse)

    def _correction(self, residual: Array) -> Array:
        """The shortest `d` with `Ad = residual`. The small ridge allows for dependent rows."""
        scales = self.scales
        ridge = 16 * epsilon(self.A)  # Above the rounding of a product with the scaled rows.
        assert scales is not None
        if self.inverse is not None:
            return self.inverse @ (scales * residual)

        def gram(y: Array) -> Array:
            return scales * self.A.apply(self.A.apply_transpose(scales * y)) + ridge * y

        y = lax.custom_linear_solve(gram, scales * residual, solve_definite, symmetric=True)
        return self.A.apply_transpose(scales * y)

    def _onto(self, v: Array, b: Any) -> Array:
        """Later passes remove the rounding and the ridge of the first."""
        factored = self.factor(None)

        def refine(x: Array, _: None) -> tuple[Array, None]:
            residual = self.A.apply(x) - b
            return x - factored._correction(residual).astype(x.dtype), None

        passes = 4 if factored.inverse is None else 2  # Only the iterative solve has a ridge.
        point, _ = lax.scan(refine, v, length=passes)
        return point

    def _project(self, v: Array) -> Array:
        return self._onto(v, self.b)

    def _contains(self, x: Array) -> Array:
        scales = self.factor(None).scales
        assert scales is not None
        residual = scales * (self.A.apply(x) - self.b)
        return is_negligible(residual.astype(x.dtype), _size(x))

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        # The domain is the row space, on which every point of the set gives the same product.
        nearest = self._project(jnp.zeros_like(y))
        in_null_space = self._onto(y, 0)
        return y @ nearest, is_negligible(in_null_space, y)

    def valid(self) -> Array:
        factored = self.factor(None)
        nearest = factored._project(jnp.zeros(self.A.shape[1], self.A.dtype))
        return self.A.is_finite() & all_finite(self.b) & factored._contains(nearest)

    __call__ = also_complex(Set.__call__)
    prox = also_complex(Set.prox)
    conjugate_at = also_complex(Set.conjugate_at)

    @property
    def _owner(self) -> str:
        return f"affine with `A` of shape {self.A.shape}"

    def bind(self, x: Any) -> Function:
        require_shape(x, self._owner, self.A.shape[1:])
        return self.on_parts() if is_complex(x) else self

    def on_parts(self) -> Function:
        """This set for complex points."""
        name = "A" if is_complex(self.A) else "b"
        real = Affine(RealForm(self.A), to_parts(self.b))
        return OnParts(real, self.A.shape[1:], self._owner, name)


def halfspace(a: Any, b: Any, *, axis: Any = None) -> Function:
    """The set `⟨a, x⟩ ≤ b`. At complex points, the product is `Re(aᴴx)`.

    Args:
        a: An array that broadcasts to the point, or a tree like the point.
        b: A number, or with `axis`, one for each slice.
        axis: An axis or a tuple of them, to put each slice along it in the set. An `a` with no
            more axes than a slice then serves each slice.
    """
    a = parameter(a, "a", allow_complex=True)
    return along(Halfspace(a, size_along(b, "b", axis)), axis)


def affine(A: Any, b: Any, *, axis: int | None = None) -> Function:
    """The set `Ax = b`. Rows may be dependent; a system with no solution is invalid data.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, n)`.
        b: Shape `(m,)`.
        axis: An axis along which each slice of the point is in the set.
    """
    dtype = float_dtype(A, b)
    A = as_operator(A, "A", dtype_for(A, dtype))
    f = Affine(A, as_vector(b, "b", A.shape[0], dtype_for(b, dtype)))
    g = f.on_parts() if is_complex((A, b)) else f
    return along(g, None if axis is None else one_axis(axis))
