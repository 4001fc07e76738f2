"""A conic program in the standard form `Ax + s = b`, `s ∈ K`, which Newton's steps work on."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones.geometry import Geometry, geometry_of
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.vectors import take
from osop_jax.programs.scaled import ScaledProgram


class Point(NamedTuple):
    """The variables, and the slacks and the multipliers of the rows of `A`."""

    x: Array
    s: Array
    y: Array


@pytree
class Rescaled(Matrix):
    """`diag(left) A diag(right)`, by the products of `A`."""

    left: Array
    base: Matrix
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def apply(self, x: Array) -> Array:
        return (self.left * self.base.apply((self.right * x.T).T).T).T

    def apply_transpose(self, y: Array) -> Array:
        return (self.right * self.base.apply_transpose((self.left * y.T).T).T).T

    def todense(self) -> Array:
        return self.left[:, None] * self.base.todense() * self.right

    def with_entries(self) -> Matrix:
        """A copy that is stored as `A` is, if that has entries."""
        A = self.base
        if isinstance(A, Sparse):
            values = take(self.left, A.rows) * A.values * take(self.right, A.cols)
            return dataclasses.replace(A, values=values)
        return Dense(self.todense()) if isinstance(A, Dense) else self


@pytree
class ConicForm(ScaledProgram):
    """A `ScaledProgram` whose cones cover all the rows of `A`, and whose `x` is free."""

    @classmethod
    def of_view(cls, program: ScaledProgram) -> ConicForm:
        return cls(**vars(program))

    @property
    def Q(self) -> Rescaled:
        columns, _, cost = self.scaling
        return Rescaled(cost * columns, self.solver.Q, columns)

    @property
    def A(self) -> Rescaled:
        return Rescaled(self.scaling.rows, self.solver.A, self.scaling.columns)

    @property
    def b(self) -> Array:
        return self.region.b

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.cones)

    @property
    def is_equality(self) -> Array:
        """Which rows are in the zero cone."""
        return jnp.arange(self.cones.size) < self.cones.zero

    def point(self, x: Array, y: Array, slack: Array | None = None) -> Point:
        """The standard form of a `PrimalDual`. By default the slack is that which `x` leaves."""
        s = self.b - self.A.apply(x) if slack is None else slack
        return Point(x, s, y[: self.cones.size])

    def stacked(self, y: Array) -> Array:
        """The multipliers of all the rows of `C`. Those of the free variables are zero."""
        return jnp.pad(y, (0, self.q.size))

    def residuals(self, point: Point) -> tuple[Array, Array]:
        """Return `Ax + s − b` and `Qx + q + Aᵀy`."""
        primal = self.A.apply(point.x) + point.s - self.b
        dual = self.Q.apply(point.x) + self.q + self.A.apply_transpose(point.y)
        return primal, dual
