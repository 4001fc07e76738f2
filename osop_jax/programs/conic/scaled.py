"""What passes between a conic program and its method."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.cones import Cones
from osop_jax.cones.geometry import Geometry, geometry_of
from osop_jax.linalg import Dense, Operator, Sparse
from osop_jax.linalg.solvers import KKTSolver, kkt_solver
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.linalg.sparse_operator import take
from osop_jax.programs.qp.scaled import Scaling


class Data(NamedTuple):
    """A program in the user's units, with a symmetric `Q`."""

    Q: Operator
    q: Array
    A: Operator
    b: Array
    cones: Cones


class Point(NamedTuple):
    """The variables, the slacks and the multipliers."""

    x: Array
    s: Array
    y: Array


class Candidate(NamedTuple):
    """What a method offers for checking, in the units of its `Program`.

    Attributes:
        point: Its `s` must lie in the cones and its `y` in their duals. The check relies on that.
        drift: What the point would run off along, if the program has no solution.
    """

    point: Point
    drift: Point


class Progress(NamedTuple):
    """What `solve_conic` tells a method about its latest point.

    Attributes:
        primal, dual: The relative residuals, in equilibrated units.
        error: The largest of all the tests, which `tol` bounds.
    """

    primal: Array
    dual: Array
    error: Array
    tol: Array


def to_scaled(point: Point, units: Scaling) -> Point:
    """A point of the user's in those units."""
    return Point(point.x / units.columns, units.rows * point.s, units.cost * point.y / units.rows)


def to_user(point: Point, units: Scaling) -> Point:
    """The inverse of `to_scaled`."""
    return Point(units.columns * point.x, point.s / units.rows, units.rows * point.y / units.cost)


@pytree
class _Rescaled(Operator):
    """`diag(left) A diag(right)`, for an `A` without entries."""

    left: Array
    base: Operator
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def mv(self, x: Array) -> Array:
        return (self.left * self.base.mv((self.right * x.T).T).T).T

    def rmv(self, y: Array) -> Array:
        return (self.right * self.base.rmv((self.left * y.T).T).T).T


def _rescaled(left: Array, A: Operator, right: Array) -> Operator:
    if isinstance(A, Dense):
        return Dense(left[:, None] * A.matrix * right)
    if isinstance(A, Sparse):
        return dataclasses.replace(A, values=take(left, A.rows) * A.values * take(right, A.cols))
    return _Rescaled(left, A, right)


def stored_for(linear_solver: str, data: Data) -> Data:
    """The data with full matrices, if that solver will need them so anyway."""
    if linear_solver not in ("dense", LAPACK):
        return data
    return data._replace(Q=Dense(data.Q.to_dense()), A=Dense(data.A.to_dense()))


@pytree
class Program:
    """A conic program in equilibrated units. All the rows of one cone have the same unit.

    Attributes:
        is_linear: Whether `Q` is known to have no entries.
    """

    solver: KKTSolver
    q: Array
    b: Array
    units: Scaling
    cones: Cones
    linear_solver: str = static()
    is_linear: bool = static()

    @classmethod
    def of(cls, data: Data, units: Scaling, linear_solver: str, is_linear: bool) -> Program:
        """Bring the user's data to those units."""
        columns, rows, cost = units
        Q = _rescaled(cost * columns, data.Q, columns)
        solver = kkt_solver(linear_solver, Q, _rescaled(rows, data.A, columns))
        q = cost * columns * data.q
        return cls(solver, q, rows * data.b, units, data.cones, linear_solver, is_linear)

    @property
    def Q(self) -> Operator:
        return self.solver.Q

    @property
    def A(self) -> Operator:
        return self.solver.A

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.cones)

    @property
    def is_equality(self) -> Array:
        """Which rows are in the zero cone."""
        return jnp.arange(self.b.size) < self.cones.zero

    def residuals(self, point: Point) -> tuple[Array, Array]:
        """Return `Ax + s − b` and `Qx + q + Aᵀy`."""
        primal = self.A.mv(point.x) + point.s - self.b
        dual = self.Q.mv(point.x) + self.q + self.A.rmv(point.y)
        return primal, dual
