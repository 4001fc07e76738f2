"""Quadratics that are given by their matrix."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import all_finite, as_vector, dtype_for, float_dtype, is_complex
from osop_jax.functions.base import Function
from osop_jax.functions.newton import Smooth, direct_prox
from osop_jax.functions.parts import OnParts, also_complex
from osop_jax.functions.points import as_step, number, require_shape
from osop_jax.functions.quadratic_forms import (
    Spectrum,
    SymmetricPart,
    can_factor,
    is_semidefinite,
    symmetric_part,
)
from osop_jax.linalg import Operator, largest_eigenvalue
from osop_jax.linalg.krylov import solve_definite
from osop_jax.linalg.real_form import RealForm, to_parts


@pytree
class Quadratic(Smooth):
    """`½xᵀQx + qᵀx + constant`, with `Q` symmetric. `factor` fills in its spectrum."""

    Q: Operator
    q: Array
    constant: Any = 0.0
    spectrum: Spectrum | None = None

    def __call__(self, x: Any) -> Array:
        return self.value_and_grad(x)[0]

    @also_complex
    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        self.bind(x)
        image = self.Q.mv(jnp.asarray(x))
        return jnp.vdot(x, image / 2 + self.q) + self.constant, image + self.q

    def lipschitz(self) -> Array:
        Q = lax.stop_gradient(self.Q)
        return largest_eigenvalue(Q.mv, Q.shape[0], Q.dtype)

    def valid(self) -> Array:
        return self.Q.is_finite() & all_finite(self.q, self.constant)

    def convex(self) -> Array:
        return is_semidefinite(self.Q)

    def bind(self, x: Any) -> Function:
        require_shape(x, f"A quadratic with `Q` of shape {self.Q.shape}", self.Q.shape[:1])
        if not is_complex(x):
            return self
        return _quadratic_on_parts(_real_form(self.Q), self.q, self.constant, "q")

    def factor(self, gamma: Array) -> "Quadratic":
        if self.spectrum is not None or not can_factor(self.Q):
            return self
        return dataclasses.replace(self, spectrum=Spectrum.of(self.Q.to_dense()))

    @also_complex
    def prox(self, v: Any, gamma: Any) -> Any:
        self.bind(v)
        gamma = as_step(gamma, float_dtype(v))
        spectrum = self.factor(gamma).spectrum

        def resolve(b: Array) -> Array:
            if spectrum is None:
                return solve_definite(lambda d: (d + gamma * self.Q.mv(d)).astype(b.dtype), b)
            return spectrum.resolve(gamma, b)

        return direct_prox(self, v, gamma, lambda b: resolve(b - gamma * self.q), resolve)


def _real_form(Q: Operator) -> Operator:
    """That of a real symmetric matrix, in the nesting that `can_factor` knows."""
    return SymmetricPart(RealForm(Q.Q)) if isinstance(Q, SymmetricPart) else RealForm(Q)


def _quadratic_on_parts(Q: Operator, q: Array, constant: Any, name: str) -> Function:
    """The quadratic of complex points, from the real form of its matrix."""
    owner = f"A quadratic with `Q` of shape {q.shape * 2}"
    return OnParts(Quadratic(Q, to_parts(q), constant), q.shape, owner, name)


def quadratic(Q: Any, q: Any = None, constant: Any = 0.0) -> Function:
    """`½xᵀQx + qᵀx + constant`.

    Args:
        Q: A dense, sparse or matrix-free square matrix. Only its symmetric part counts, and that
            must be positive semidefinite. With complex data or points, read `ᴴ` for `ᵀ`, and take
            the real part of the value.
        q: Shape `(n,)`. Zero by default.
        constant: A number.
    """
    dtype = float_dtype(Q, q)
    is_complex_matrix = is_complex(Q)
    Q = symmetric_part(Q, "Q", dtype_for(Q, dtype))
    n = Q.shape[0] // 2 if is_complex_matrix else Q.shape[0]
    q = as_vector(np.zeros(n) if q is None else q, "q", n, dtype_for(q, dtype))
    constant = number(constant, "constant")
    if is_complex_matrix:
        return _quadratic_on_parts(Q, q, constant, "Q")
    if is_complex(q):
        return _quadratic_on_parts(_real_form(Q), q, constant, "q")
    return Quadratic(Q, q, constant)
