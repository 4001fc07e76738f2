"""A conic program in the standard form `Ax + s = b`, `s ∈ K`, which Newton's steps work on.

A derivative works in units that suit the solution, which may also mix two rows of a cone.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.geometry import Geometry, geometry_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.vectors import fold, probe_vectors, take
from osop_jax.programs.scaled import ScaledProgram, Scaling

LARGE = 10.0
"""In equilibrated units, a size beyond this tells of other units."""

_PROBES = 4  # One may miss a row by accident.


class Point(NamedTuple):
    """The variables, and the slacks and the multipliers of the rows of `A`."""

    x: Array
    s: Array
    y: Array


def natural_unit(value: Array, force: Array, large: Array | float) -> Array:
    """The unit nearest to 1 that leaves neither a value nor its force `large`, unless both are.

    Either may be small by accident, so only a large one counts.
    """
    limits = jnp.abs(value) / large, large / jnp.abs(force)
    return jnp.clip(1, jnp.minimum(*limits), jnp.maximum(*limits))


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

    def forces(self, point: Point) -> Array:
        """The size of the terms of `Qx + q + Aᵀy`."""
        columns, rows, cost = self.scaling
        pulls = self.solver.A.column_norms(rows * point.y)
        return jnp.abs(self.q) + columns * (
            pulls + cost * self.solver.Q.row_norms(columns * point.x)
        )

    def residuals(self, point: Point) -> tuple[Array, Array]:
        """Return `Ax + s − b` and `Qx + q + Aᵀy`."""
        primal = self.A.apply(point.x) + point.s - self.b
        dual = self.Q.apply(point.x) + self.q + self.A.apply_transpose(point.y)
        return primal, dual


@pytree
class Mixing:
    """The part of a cone's scaling that is not diagonal: `v ↦ own·v + other·v[partner]`."""

    own: Array
    other: Array
    cones: Cones

    def _swapped(self, v: Array) -> Array:
        return take(v, geometry_of(self.cones).axes.partner)

    def apply(self, v: Array) -> Array:
        return (self.own * v.T + self.other * self._swapped(v).T).T

    @property
    def T(self) -> Mixing:
        return Mixing(self.own, self._swapped(self.other), self.cones)

    @property
    def inverse(self) -> Mixing:
        return Mixing(self.own, -self.other, self.cones)

    def times(self, A: Matrix) -> Matrix:
        """The product, which has entries if `A` has."""
        if not (self.cones.second_order or self.cones.exponential or self.cones.dual_exponential):
            return A
        if not isinstance(A, Sparse):
            return Dense(self.apply(A.matrix)) if isinstance(A, Dense) else _Mixed(self, A)
        partners = take(geometry_of(self.cones).axes.partner, A.rows)
        factors = jnp.concatenate([take(self.own, A.rows), take(self.other, partners)])
        rows = jnp.concatenate([A.rows, partners])
        return Sparse(factors * jnp.tile(A.values, 2), rows, jnp.tile(A.cols, 2), A.shape)


@pytree
class _Mixed(Matrix):
    mixing: Mixing
    base: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def apply(self, x: Array) -> Array:
        return self.mixing.apply(self.base.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        return self.base.apply_transpose(self.mixing.T.apply(y))


def units_at(program: ConicForm, solution: Point) -> tuple[Scaling, Mixing]:
    """Units that suit a solution, for the program whose rows have been mixed.

    The data does not show how large a solution is, nor which parts of a cone are. Each axis of a
    cone gets the norm one, as a linear row does, unless that leaves it or its force `LARGE`.
    """
    x, s, y = solution
    geometry = program.geometry
    first, second, _, partner, rotation, shear = geometry.axes
    signs = rotation.astype(x.dtype)
    on_axes = s + signs * take(s, partner)
    # In an exponential cone, the force on the axis `y` is measured by the multiplier of `x`.
    forces = jnp.where(shear[partner] > 0, take(y, partner), y + signs * take(y, partner))
    is_curved = np.arange(s.size) >= program.cones.zero + program.cones.nonnegative
    (work,) = fold([jnp.where(is_curved, on_axes * forces, 0)])
    large = LARGE * jnp.sqrt(jnp.maximum(work, 1))  # No units change such a product.

    old = program.scaling
    columns = old.columns * natural_unit(x, program.forces(solution), large)
    # The two rows of a rotation may cancel, so their norms would not show how far an axis moves.
    probes = columns * probe_vectors(_PROBES, x.size, x.dtype)
    moves = old.rows[:, None] * program.solver.A.apply(probes.T)
    moves = jnp.abs(moves + signs[:, None] * take(moves, partner)).mean(axis=1)
    reach = jnp.maximum(moves, jnp.abs(on_axes) * LARGE / large)
    reach = jnp.where(reach > 0, jnp.maximum(reach, epsilon(x) ** 0.75), 1)
    logarithms = -jnp.log(reach * natural_unit(on_axes / reach, forces * reach, large))
    on_cones = old.rows * jnp.exp(geometry.from_axes(logarithms))
    # A linear row gets the norm one, unless it is far from its bound.
    sizes = jnp.maximum(program.solver.A.row_norms(columns), jnp.abs(s) / (old.rows * large))
    rows = jnp.where(is_curved | (sizes == 0), on_cones, divide(1, sizes))

    angle = take(logarithms, first) - take(logarithms, second)
    stretch = jnp.exp(jnp.where(rotation != 0, angle / 2, 0))
    other = (stretch - 1 / stretch) / 2 - shear.astype(x.dtype) * angle
    found = (
        Scaling(columns, rows, old.cost),
        Mixing((stretch + 1 / stretch) / 2, other, program.cones),
    )
    # The NaN of invalid data must not reach a gradient that a batch shares.
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 1), found)
