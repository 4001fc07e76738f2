"""Least squares with an operator on arrays of any shape."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import (
    all_finite,
    as_array,
    float_dtype,
    is_complex,
    max_abs,
    number_dtype,
)
from osop_jax.functions.base import Function
from osop_jax.functions.newton import Smooth
from osop_jax.functions.points import as_point, is_weight, require_shape
from osop_jax.linalg.maps import LinearMap, in_precision, times
from osop_jax.operators import bound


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


def acts_on_arrays(A: Any) -> bool:
    """Whether it is an operator that is no matrix."""
    return isinstance(A, LinearMap) and (len(A.input_shape), len(A.output_shape)) != (1, 1)


def misfit(K: LinearMap, b: Any, sample_weight: Any) -> Misfit:
    """Check the arguments of `least_squares`."""
    b = as_array(b, "b", number_dtype(b))
    if b.shape != K.output_shape:
        raise ValueError(f"`b` must have shape {K.output_shape}, which `A` gives, not {b.shape}.")
    given = 1 if sample_weight is None else sample_weight
    weights = as_array(given, "sample_weight", float_dtype(b))
    if weights.shape not in ((), b.shape):
        raise ValueError(f"`sample_weight` must have shape {b.shape}, but has {weights.shape}.")
    return Misfit(K, b, weights)
