"""How far a point is from optimal.

The relative KKT residual takes norms over all rows and columns, and adds 1 to its denominators. So
a large entry hides the error of a small one, and any point passes on tiny data. A point must
therefore also pass in equilibrated units: by norms, entry by entry, and by how far its errors could
move the objective.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide, epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg.folds import fold
from osop_jax.programs.conic.equilibration import typical
from osop_jax.programs.conic.scaled import Point, Program

# The tests by entries are there to catch gross errors, so they get this much more room.
_ROOM = 10
# A sum is uncertain by this many roundings of its terms, the solve that gave them included.
_ROUNDINGS = 8
# Rounding excuses an error up to this share of a row's or a column's own size.
_MOST_BLUR = 1e-3
# An entry of this size in the user's units does not stand for zero, however huge the others are.
# A floor is at most so many times the least such entry.
_PLAINLY_MEANT = 1e-3
_ABOVE_THE_LEAST = 100


class Floors(NamedTuple):
    """The sizes granted to a row whose `b` is zero, and to a column whose `q` is."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, program: Program) -> "Floors":
        """They come from the usual entry, so that one huge entry excuses nothing elsewhere."""
        columns, rows, cost = program.units
        return cls(_floor(jnp.abs(program.b), rows), _floor(jnp.abs(program.q), cost * columns))


def _floor(sizes: Array, units: Array) -> Array:
    # Entries that stand for zero must not use up the digits that the tolerance needs.
    usual = typical(sizes)
    usual = jnp.where(usual > 0, jnp.clip(usual, epsilon(sizes) ** 0.25, 1), 1)
    (inverse_least,) = fold([divide(sizes > _PLAINLY_MEANT * units, sizes)])
    return jnp.minimum(usual, divide(_ABOVE_THE_LEAST, inverse_least, 1))


class Assessment(NamedTuple):
    """A point in equilibrated units, and its errors.

    Attributes:
        residual: The relative KKT residual, in the user's units.
        primal, dual: The relative residuals by norms, in equilibrated units.
        misfit: The largest error of feasibility or stationarity.
        error: The largest of all the tests.
        failed_test: The `Fault` of the worst test.
    """

    point: Point
    value: Array
    residual: Array
    primal: Array
    dual: Array
    misfit: Array
    error: Array
    failed_test: Array


def unassessed(point: Point) -> Assessment:
    """Return an assessment that any other beats."""
    inf = jnp.full((), jnp.inf, point.x.dtype)
    return Assessment(point, inf, inf, inf, inf, inf, inf, jnp.int32(Fault.NONE))


class _Balance(NamedTuple):
    """The relative errors of equations, by three measures."""

    given: Array
    even: Array
    entrywise: Array


def _balance(terms: tuple[Array, Array, Array], units: Array, floor: Array) -> _Balance:
    """Measure how far three terms are from adding up to zero."""
    error = jnp.abs(sum(terms))
    size = _largest(*terms)
    given, given_size, even, even_size = fold([error / units, size / units, error, size])
    own_size = floor + size
    rounding = jnp.minimum(_ROUNDINGS * epsilon(error) * even_size, _MOST_BLUR * own_size)
    (entrywise,) = fold([jnp.maximum(error - rounding, 0) / own_size])
    return _Balance(given / (1 + given_size), even / (1 + even_size), entrywise / _ROOM)


def assess(program: Program, floors: Floors, point: Point, rows_only: Array) -> Assessment:
    """Measure a point whose `s` and `y` are in their cones.

    Args:
        rows_only: Whether any feasible point will do.
    """
    x, s, y = point
    units = program.units
    Ax = program.A.mv(x)
    Qx = program.Q.mv(x)
    pull = program.A.rmv(y)
    rows = _balance((Ax, s, -program.b), units.rows, floors.rows)
    columns = _balance((Qx, program.q, pull), units.cost * units.columns, floors.columns)

    quadratic, linear, forgone = fold(sums=[x * Qx / 2, x * program.q, x * (Qx + program.q + pull)])
    support, gained = fold(sums=[y * program.b, y * (Ax + s - program.b)])
    gap = jnp.abs(2 * quadratic + linear + support)
    level = _largest(quadratic + linear, quadratic + support)
    residual = _largest(rows.given, columns.given, gap / (units.cost + level))
    # The gap is a sum in which the effects of the two residuals can cancel.
    objective = _largest(gap, forgone / _ROOM, gained / _ROOM) / (
        jnp.minimum(units.cost, 1) + level
    )

    violation = _largest(*rows)
    misfit = jnp.where(rows_only, violation, _largest(violation, *columns))
    error = jnp.where(rows_only, violation, jnp.maximum(misfit, objective))
    failed = jnp.where(misfit < error, jnp.int32(Fault.OBJECTIVE), jnp.int32(Fault.COLUMN))
    failed = jnp.where(violation < error, failed, int(Fault.ROW))
    value = (quadratic + linear) / units.cost
    return Assessment(point, value, residual, rows.even, columns.even, misfit, error, failed)


def _largest(*values: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, values))
