"""Eigenvalues and singular values, in forms whose derivatives are finite where values repeat.

Autodiff of a decomposition divides by the gaps between its values, which vanish where they repeat.
So the decomposition is held constant, and the matrix is written in its basis: a diagonal matrix
that carries the derivatives. The functions of such a matrix below divide only by numbers that
cannot vanish, and their rules call themselves, so they hold at every order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import epsilon, is_complex
from osop_jax.functions.base import full_precision
from osop_jax.functions.divergences import positive_root
from osop_jax.functions.kinks import inner, unit_for, unit_of


def adjoint(X: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(X).T


def hermitian_part(X: Array) -> Array:
    """`(X + Xᴴ)/2`."""
    return (X + adjoint(X)) / 2


def _diagonal(values: Array, like: Array) -> Array:
    return jnp.diag(values).astype(like.dtype)


def _solve_entrywise(operator: Callable[[Array], Array], b: Array, factors: Array) -> Array:
    """Invert a self-adjoint operator that, at this point, multiplies each entry by a factor."""

    def solve(_: Any, y: Array) -> Array:
        return y / factors

    # JAX's transpose has no conjugate, so only a real operator is its own.
    return lax.custom_linear_solve(operator, b, solve, solve, symmetric=not is_complex(b))


@jax.custom_jvp
def projector(B: Array, kept: Array) -> Array:
    """The projector onto the eigenvectors of the diagonal `B` where `kept` is 1: the largest."""
    return _diagonal(kept, B)


@projector.defjvp
@full_precision
def _projector_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """With the reflection `S = 2P − I`, `BS·dP + dP·BS = (dB − S·dB·S)/2`."""
    B, kept = primals
    P = projector(B, kept)
    values = jnp.diag(B).real
    S = 2 * P - jnp.eye(len(B), dtype=B.dtype)

    def across(Y: Array) -> Array:
        return (Y - S @ Y @ S) / 2

    def operator(Y: Array) -> Array:
        part = across(Y)
        # On the blocks within one side, where dP is 0, the identity makes the operator invertible.
        return B @ S @ part + part @ B @ S + Y - part

    same_side = kept[:, None] == kept[None]
    gaps = jnp.abs(values[:, None] - values[None])
    gaps = jnp.where(same_side, 1, gaps)
    return P, _solve_entrywise(operator, across(tangents[0]), gaps)


def _solve_lyapunov(R: Array, C: Array) -> Array:
    """The `Y` with `RY + YR = C`, for a diagonal `R ≥ 0`. Where both vanish, `Y` is 0."""
    values = jnp.diag(R).real
    sums = values[:, None] + values[None]
    return _solve_entrywise(lambda Y: R @ Y + Y @ R, C, jnp.where(sums == 0, 1, sums))


@jax.custom_jvp
def _inverse_root(M: Array) -> Array:
    """`M^(−1/2)` for a positive diagonal `M`."""
    return _diagonal(lax.rsqrt(jnp.diag(M).real), M)


@_inverse_root.defjvp
@full_precision
def _inverse_root_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With `R = M^(1/2)`, `R·dR + dR·R = dM`."""
    (M,) = primals
    (dM,) = tangents
    N = _inverse_root(M)
    return N, -N @ _solve_lyapunov(M @ N, dM) @ N


@jax.custom_jvp
def definite_root(B: Array, a: Array, b: Array) -> Array:
    """The root `X ⪰ 0` of `X² − BX = ab·I`, for a diagonal `B` and numbers `a, b ≥ 0`."""
    return _diagonal(positive_root(jnp.diag(B).real, a, b), B)


@definite_root.defjvp
@full_precision
def _definite_root_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """With `R = X − B/2`, `R·dX + dX·R = (X·dB + dB·X)/2 + d(ab)·I`."""
    B, a, b = primals
    dB, da, db = tangents
    X = definite_root(B, a, b)
    R = X - B / 2
    unit = unit_of(R)  # Over this, no product of two matrices overflows.
    shift = (b / unit * da + a / unit * db) * jnp.eye(len(B), dtype=B.dtype)
    return X, _solve_lyapunov(R / unit, hermitian_part((X / unit) @ dB) + shift)


def split(X: Array) -> tuple[Array, Array]:
    """A finite constant to decompose, and the zero that carries the derivatives (and any NaN)."""
    constant = lax.stop_gradient(X)
    return jnp.where(jnp.isfinite(constant), constant, 0), X - constant


def rounding_of(values: Array, shape: tuple[int, ...]) -> Array:
    """A decomposition's error: relative to the largest value, and growing slowly with the size."""
    largest = jnp.max(jnp.abs(values), axis=-1, keepdims=True, initial=0)
    return 4 * max(shape) ** 0.5 * epsilon(values) * largest


def above(values: Array, threshold: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The values, with those within rounding of the threshold put on it; and 1 for each above."""
    kept = values > threshold + rounding_of(values, shape)
    return jnp.where(kept, values, jnp.minimum(values, threshold)), kept.astype(values.dtype)


class Eigen(NamedTuple):
    """A Hermitian `X = U (diag(values) + motion) Uᴴ`, where only `motion`, which is 0, moves."""

    values: Array
    U: Array
    motion: Array

    @staticmethod
    def of(X: Array) -> "Eigen":
        constant, motion = split(X)
        values, U = jnp.linalg.eigh(constant)
        return Eigen(values, U, adjoint(U) @ motion @ U)

    @property
    def diagonal(self) -> Array:
        return jnp.diag(self.values) + self.motion

    def rebuild(self, B: Array) -> Array:
        """A matrix that is given in this basis, exactly Hermitian."""
        return hermitian_part(self.U @ B @ adjoint(self.U))


def scaled_eigh(X: Array) -> tuple[Array, Array, Array]:
    """For each Hermitian matrix of a stack: a unit, the eigenvalues in it, and the eigenvectors."""
    # A maximum need not pass a NaN on, so it is made infinite first.
    largest = jnp.max(jnp.where(jnp.isnan(X), jnp.inf, jnp.abs(X)), axis=(-2, -1), keepdims=True)
    finite = jnp.isfinite(largest)
    # LAPACK is given finite numbers only, and the unit carries any NaN to the result.
    unit = jnp.where(finite, unit_for(largest), jnp.nan)
    values, U = jnp.linalg.eigh(jnp.where(finite, X * (1 / unit), 0), symmetrize_input=False)
    return unit, values, U


@jax.custom_jvp
def onto_semidefinite(X: Array) -> Array:
    """The nearest positive semidefinite matrix to each Hermitian one of a stack."""
    unit, values, U = scaled_eigh(X)
    point = unit * ((U * jnp.maximum(values, 0)[..., None, :]) @ jnp.conj(U).mT)
    # A definite matrix is spared the rounding of the decomposition.
    return jnp.where(values[..., :1, None] > 0, X, point)


@onto_semidefinite.defjvp
@full_precision
def _onto_semidefinite_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The projection is the matrix times the projector onto its positive eigenvalues."""

    def product(X: Array) -> Array:
        unit = unit_of(X)
        eigen = Eigen.of(X / unit)
        values, kept = above(eigen.values, 0.0, X.shape)
        B = jnp.diag(values) + eigen.motion
        return jnp.where(jnp.all(kept == 1), X, unit * eigen.rebuild(B @ projector(B, kept)))

    return jax.jvp(jnp.vectorize(product, signature="(n,n)->(n,n)"), primals, tangents)


class Leading(NamedTuple):
    """The part of a tall `X = Y Vᴴ` that belongs to its largest singular values."""

    Y: Array
    projector: Array
    """The projector onto their right singular vectors, in the basis `V`."""
    inverse: Array
    """`(YᴴY)^(−1/2)` on those vectors, and 0 on the others."""

    @property
    def total(self) -> Array:
        """The sum of those singular values."""
        return inner(self.Y, self.Y @ self.inverse)

    @property
    def number(self) -> Array:
        """How many they are."""
        return lax.stop_gradient(jnp.trace(self.projector).real)


class Singular(NamedTuple):
    """A tall `X = unit·(U diag(values) Vᴴ + motion)`, where only `motion`, which is 0, moves."""

    unit: Array
    U: Array
    values: Array
    Vh: Array
    motion: Array

    @staticmethod
    def of(X: Array) -> "Singular":
        unit = unit_of(X)
        constant, motion = split(X / unit)
        U, values, Vh = jnp.linalg.svd(constant, full_matrices=False)
        return Singular(unit, U, values, Vh, motion)

    @property
    def rounding(self) -> Array:
        return rounding_of(self.values, self.U.shape)

    def in_units(self, size: Array) -> Array:
        """A threshold or a radius over `unit`. All that pass the nuclear norm act alike."""
        return jnp.minimum(size / self.unit, 4.0 * self.U.size)

    def leading(self, threshold: Any, among: Any = True) -> Leading:
        """The part for the values above a threshold. `among` may keep only the largest of them."""
        values, kept = above(self.values, lax.stop_gradient(threshold), self.U.shape)
        base = self.U * self.values[None]
        D = self.motion @ adjoint(self.Vh)
        # `YᴴY` for `Y = base + D`, written so that its value is exactly diagonal.
        cross = adjoint(base + D / 2) @ D
        gram = jnp.diag(values**2) + cross + adjoint(cross)
        P = projector(gram, kept * among)
        others = jnp.eye(len(P), dtype=P.dtype) - P
        return Leading(base + D, P, P @ _inverse_root(P @ gram + others))

    def rebuild(self, values: Array) -> Array:
        """The matrix with these singular values in place of its own."""
        return (self.U * values[None]) @ self.Vh
