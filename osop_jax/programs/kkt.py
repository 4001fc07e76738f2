"""How far a primal-dual point is from optimal.

The paper's relative KKT residual takes norms over all rows and columns, and adds 1 to its
denominators. So a large entry hides the error of a small one, and any point passes on a tiny
objective. A point must therefore pass twice: by norms, in the user's units and in equilibrated
ones, and then entry by entry. The second test costs more, and runs only near the end.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when_cheap
from osop_jax.cones.geometry import geometry_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg.vectors import fold, probe_vectors, take
from osop_jax.programs.data import Data
from osop_jax.programs.equilibration import Sizes
from osop_jax.programs.scaled import FAR_OUT, PrimalDual

NEAR = 10
"""In float32, a point whose norms are within this factor of the tolerance may be the best that can
be had, so it is tested entry by entry too."""

# A sum is uncertain by this many roundings of its terms, the solve that gave them included.
_SUM_ROUNDINGS = 8

# Rounding excuses an error up to this share of a row's or column's own size. Beyond that, the
# precision cannot tell a solution from a wrong point.
_MOST_EXCUSED = 1e-3

# The gap already bounds the sum of slack times multiplier. Entry by entry, a thirtieth of each
# product is enough to catch one that hides behind a huge cost, and spares a barrier step.
_STRAY = 0.03

# A point that is only meant to be feasible has no multipliers to show what its violations add up
# to. So its rows are held to a tolerance, and to a rounding, this many times smaller.
_WITHOUT_MULTIPLIERS = 10

# Along a curved cone an optimum need not be attained, so `x` or `y` may grow as the errors fall.
# Only their net effect on the objective counts there, and with this much room. Semidefinite
# programs with no interior, such as SDPLIB's hinf1 and qap6, reach no more.
_CURVED_ROOM = 10
_PROBES = 3  # One may miss a row by accident.

# Where rounding the data moves a row by a whole unit, it can open a gap between rows that conflict.
# An optimum so far out counts only if rounding moves it by less than this share.
_SURE_AT_ANY_DISTANCE = 1e-2


class _Errors(NamedTuple):
    """The tests that go entry by entry. Each must be within the tolerance.

    Attributes:
        rows: The worst violation of a row, over that row's own size.
        columns: The worst imbalance of a column, over that column's own size. The force of a
            constraint that is slack counts as imbalance.
        objective: How far those errors could move the objective, over its size.
        imprecise: 1 if rounding hides the error of some row or column, else 0.
    """

    rows: Array
    columns: Array
    objective: Array
    imprecise: Array


class Assessment(NamedTuple):
    """A point in the user's units, and its errors.

    Attributes:
        residual: The paper's relative KKT residual.
        primal, dual: The relative violation and imbalance, by norms in equilibrated units.
        by_norms: The largest of the tests by norms.
        misfit: The largest error of feasibility or stationarity, by norms or by entries.
        error: The largest of all the tests that were made.
        rank: Orders points from best to worst. Those tested by entries come before all others.
        overtaken: Whether the dual objective is far above the primal, which no solution allows.
        failed_test: If `residual` meets the tolerance, the `Fault` of a test that does not.
    """

    point: PrimalDual
    value: Array
    residual: Array
    primal: Array
    dual: Array
    by_norms: Array
    misfit: Array
    error: Array
    rank: Array
    overtaken: Array
    failed_test: Array


def unassessed(point: PrimalDual) -> Assessment:
    """Return an assessment that any other beats."""
    inf = jnp.full((), jnp.inf, point.x.dtype)
    no = jnp.bool_(False)
    no_fault = jnp.int32(Fault.NONE)
    return Assessment(point, inf, inf, inf, inf, inf, inf, inf, inf, no, no_fault)


class Products(NamedTuple):
    """A point with `Ax`, `Qx` and `Aᵀy`."""

    x: Array
    y: Array
    Ax: Array
    Qx: Array
    pull: Array

    @classmethod
    def at(cls, data: Data, x: Array, y: Array) -> Products:
        m = data.A.shape[0]
        return cls(x, y, data.A.apply(x), data.Q.apply(x), data.A.apply_transpose(y[:m]))

    def imbalance(self, data: Data) -> Array:
        """Return `Qx + q + Aᵀy + y_bounds`."""
        return self.Qx + data.q + self.pull + self.y[self.Ax.size :]

    def forces(self, data: Data) -> Array:
        """Return the largest of the four parts of `imbalance`, for each column."""
        return _largest(self.Qx, data.q, self.pull, self.y[self.Ax.size :])

    def row_terms(self, data: Data) -> Array:
        """Return the size of the terms that add up to each entry of `Ax`, and then that of `x`."""
        return jnp.concatenate([data.A.row_norms(self.x), jnp.abs(self.x)])

    def column_terms(self, data: Data) -> Array:
        """Return the size of the terms that add up to each entry of `imbalance`."""
        pulls = data.A.column_norms(self.y[: self.Ax.size])
        return data.Q.row_norms(self.x) + jnp.abs(data.q) + pulls


def _admissible(data: Data, given: PrimalDual) -> tuple[Products, Array, Array | None]:
    """Move `x` into its bounds and `y` to valid signs. Also return `z ≈ Ax`, and its slack."""
    m = data.A.shape[0]
    region = data.region
    x = jnp.clip(given.x, data.lower[m:], data.upper[m:])
    y = region.signed(given.y)
    if given.slack is None:
        y = region.splice(y, lambda: data.cones.project_dual(y[: data.cones.size]))
    point = Products.at(data, x, y)
    slack = region.slack(point.Ax) if given.slack is None else given.slack
    inside = region.head(m).project(point.Ax, slack)
    if slack is not None:
        on_cones = slack
        slack = region.splice(region.b - inside[: slack.size], lambda: on_cones)
    return point, inside, slack


def assess(
    data: Data,
    sizes: Sizes,
    given: PrimalDual,
    tol: Array,
    margin: Array,
    rows_only: Array,
    rounding: float = 0.0,
) -> Assessment:
    """Measure the nearest point whose `x` is within its bounds, and whose `y` is normal.

    Args:
        given: If it has a slack, that is in the cones and `y` is in their duals.
        margin: The factor on the rows' effect on the objective.
        rows_only: Whether any feasible point will do.
        rounding: The epsilon of the data as it was given.
    """
    units = sizes.units
    point, inside, slack = _admissible(data, given)
    x = point.x
    y = point.y

    excess = point.Ax - inside
    # Each form's residual is relative to the terms in which that form is written.
    row_parts = (inside,) if slack is None else (slack, data.region.b)
    violation, even_violation, row_size = fold(
        [excess, units.rows * excess, _largest(point.Ax, *row_parts)]
    )
    imbalance = point.imbalance(data)
    forces = point.forces(data)
    weight = units.cost * units.columns
    size, even_size, slope, even_slope, force, even_force, quadratic, linear = fold(
        [x, x / units.columns, imbalance, weight * imbalance, forces, weight * forces],
        [x * point.Qx / 2, x * data.q],
    )
    (support,) = fold(sums=[y * data.region.pressed_bounds(y)])
    value = quadratic + linear
    signed_gap = 2 * quadratic + linear + support
    gap = jnp.abs(signed_gap)
    level = _largest(value, quadratic + support)
    even_level = level + jnp.minimum(1 / units.cost, 1)

    overtaken = signed_gap < -0.8 * even_level  # The share tends to 1 as either runs off.

    infeasibility = violation / (1 + (_largest(row_size, size) if slack is None else row_size))
    stationarity = slope / (1 + force)
    residual = _largest(infeasibility, stationarity, gap / (1 + level))
    primal = even_violation / (1 + even_size)
    dual = even_slope / (1 + even_force)
    misfit = jnp.where(rows_only, primal, _largest(infeasibility, stationarity, primal, dual))
    by_norms = jnp.where(rows_only, primal, _largest(misfit, residual, gap / even_level))

    zero = jnp.zeros_like(value)
    near_enough = NEAR * tol if x.dtype == jnp.float32 else tol
    near = by_norms <= near_enough
    errors = when_cheap(
        near,
        lambda _: _by_entries(data, sizes, point, slack, even_level, margin, rows_only, rounding),
        _Errors(zero, zero, zero, zero),
    )
    misfit = _largest(misfit, errors.rows, errors.columns, errors.imprecise)
    error = _largest(by_norms, misfit, errors.objective)
    rank = jnp.where(near, near_enough * error / (1 + error), error)
    failed = jnp.where(misfit > tol, jnp.int32(Fault.COLUMN), jnp.int32(Fault.OBJECTIVE))
    failed = jnp.where(_largest(primal, errors.rows) > tol, int(Fault.ROW), failed)
    if x.dtype == jnp.float32 or rounding > epsilon(x):
        failed = jnp.where(errors.imprecise > 0, int(Fault.PRECISION), failed)
    failed = jnp.where(residual > tol, int(Fault.NONE), failed)
    found = PrimalDual(x, y, slack)
    return Assessment(
        found, value, residual, primal, dual, by_norms, misfit, error, rank, overtaken, failed
    )


class _Rows(NamedTuple):
    """Each row of `C` at its own scale.

    Attributes:
        violation: What is left of it beyond rounding.
        slackness: How far the row is from the bound that its multiplier presses, over its size.
        room: How far rounding may move the row without effect.
    """

    violation: Array
    size: Array
    slackness: Array
    room: Array


def _box_rows(data: Data, sizes: Sizes, point: Products, terms: Array, rounding: float) -> _Rows:
    Cx = jnp.concatenate([point.Ax, point.x])
    inside = jnp.clip(Cx, data.lower, data.upper)
    stacked = sizes.units.stacked
    size = jnp.abs(inside) + sizes.bounds.size(stacked * terms) / stacked
    distance = _beyond_rounding(inside - data.region.pressed_bounds(point.y), terms, size, rounding)
    room = jnp.maximum(jnp.minimum(Cx - data.lower, data.upper - Cx), 0)
    return _Rows(_beyond_rounding(Cx - inside, terms, size, rounding), size, distance / size, room)


def _curved_rows(
    data: Data, sizes: Sizes, point: Products, terms: Array, slack: Array, rounding: float
) -> tuple[_Rows, Array, Array]:
    """A row has a size of its own, and the slackness of its whole cone.

    Also return the sizes at which the multipliers are rounded, and the error `_along_axes`.
    """
    region = data.region
    m = slack.size
    units = sizes.units.rows[:m]
    # The rows of a cone can be compared only in equilibrated units.
    Ax, b, terms, s = (units * v[:m] for v in (point.Ax, region.b, terms, slack))
    y = point.y[:m] * sizes.units.cost / units
    # A projection gives the slack and the multiplier together, and rounds each entry at the size
    # of the whole cone, in both.
    terms = region.pooled_sizes(terms + jnp.abs(b) + jnp.abs(y))
    y_size = region.pooled_sizes(y)
    size = _largest(s, b) + sizes.bounds.size(terms)
    cone_size = region.pooled_sizes(size)
    distance = divide(region.pooled(s * y), y_size)
    slackness = _beyond_rounding(distance, terms, cone_size, rounding) / cone_size
    violation = _beyond_rounding(Ax + s - b, terms, size, rounding)
    rows = _Rows(violation / units, size / units, slackness, 0 * size)
    inside = _along_axes(data, sizes, point, slack, terms / units)
    return rows, y_size * units / sizes.units.cost, inside


def _along_axes(data: Data, sizes: Sizes, point: Products, slack: Array, terms: Array) -> Array:
    """The worst violation of a second-order cone, on the axes `t ± x₁` and at their own sizes.

    In `‖(1 − t, 2x)‖ ≤ 1 + t` with a large `t`, the small axis is the sum of two large rows.
    """
    if not data.cones.second_order:
        return jnp.zeros((), slack.dtype)
    geometry = geometry_of(data.cones)
    first, _, _, partner, rotation, _ = geometry.axes
    m = slack.size
    b = data.region.b
    steps = jnp.maximum(jnp.abs(point.x), sizes.units.columns)
    # Probes show how far an axis can move, which the norms of its two rows would not.
    moves = data.A.apply((steps * probe_vectors(_PROBES, steps.size, steps.dtype)).T)[:m]
    parts = jnp.column_stack([point.Ax[:m] + slack - b, b, moves])
    on_axes = jnp.abs(parts + rotation.astype(b.dtype)[:, None] * take(parts, partner))
    own = on_axes[:, 1:].max(axis=1)
    size = jnp.exp(geometry.from_axes(jnp.log(jnp.where(own > 0, own, terms))))
    size = jnp.where((rotation != 0) & (own > 0), own, jnp.maximum(own, size))
    violation = jnp.maximum(on_axes[:, 0] - _SUM_ROUNDINGS * epsilon(b) * terms, 0)
    return fold([jnp.where(rotation[first] != 0, divide(violation, size), 0)])[0]


def _by_entries(
    data: Data,
    sizes: Sizes,
    point: Products,
    slack: Array | None,
    level: Array,
    margin: Array,
    rows_only: Array,
    rounding: float,
) -> _Errors:
    """Test each row and column at its own size. Only its own rounding excuses it."""
    m = data.A.shape[0]
    units = sizes.units
    eps = epsilon(level)
    row_terms = point.row_terms(data)
    rows = _box_rows(data, sizes, point, row_terms, rounding)
    y_terms = point.y
    inside: Array | float = 0.0
    if slack is not None and data.region.is_curved:
        curved, on_cones, inside = _curved_rows(data, sizes, point, row_terms, slack, rounding)
        rows = _Rows(*map(data.region.join, rows, curved))
        y_terms = data.region.join(y_terms, on_cones)
    strictness = jnp.where(rows_only, _WITHOUT_MULTIPLIERS, 1).astype(level.dtype)
    imprecise_rows = strictness * eps * row_terms > _MOST_EXCUSED * rows.size + rows.room

    # A slack constraint may exert no force. Its multiplier counts by the share that it is slack.
    stray = _STRAY * jnp.abs(point.y) * jnp.minimum(rows.slackness, 1)
    stray = data.A.column_norms(stray[:m]) + stray[m:]

    weight = units.cost * units.columns
    column_terms = point._replace(y=y_terms).column_terms(data)
    column_size = point.forces(data) + sizes.costs.size(weight * column_terms) / weight
    imbalance = _beyond_rounding(point.imbalance(data), column_terms, column_size, rounding)
    imprecise_columns = eps * column_terms > _MOST_EXCUSED * column_size

    worst_row, in_rows, gained = fold(
        [rows.violation / rows.size, imprecise_rows], [jnp.abs(point.y) * rows.violation]
    )
    worst_column, in_columns, forgone = fold(
        [(imbalance + stray) / column_size, imprecise_columns], [jnp.abs(point.x) * imbalance]
    )
    if rounding > eps and not data.region.is_curved:
        # Far out, an optimum that rounding the data could move by its whole size is none.
        distance, terms = fold([point.x / units.columns], [jnp.abs(point.x) * column_terms])
        share = jnp.where(rounding * distance > 1, _SURE_AT_ANY_DISTANCE, 1)
        is_bent = (distance > FAR_OUT) & (rounding * terms > share * level)
        in_columns = jnp.maximum(in_columns, is_bent)
    if slack is not None and data.region.is_curved:
        excess = point.Ax - data.region.head(m).project(point.Ax, slack)
        net = fold(sums=[point.y[:m] * excess, point.x * point.imbalance(data)])
        gained = jnp.minimum(gained, jnp.abs(net[0]) / _CURVED_ROOM)
        forgone = jnp.minimum(forgone, jnp.abs(net[1]) / _CURVED_ROOM)
    return _Errors(
        rows=strictness * jnp.maximum(worst_row, inside),
        columns=jnp.where(rows_only, 0, worst_column),
        objective=jnp.where(rows_only, 0, jnp.maximum(margin * gained, forgone) / level),
        imprecise=jnp.where(rows_only, in_rows, jnp.maximum(in_rows, in_columns)),
    )


def _beyond_rounding(error: Array, terms: Array, size: Array, rounding: float) -> Array:
    """Return what is left of each error, once the rounding of its own terms is taken off."""
    share = max(_SUM_ROUNDINGS * epsilon(terms), rounding)
    excused = jnp.minimum(share * terms, _MOST_EXCUSED * size)
    return jnp.maximum(jnp.abs(error) - excused, 0)


def _largest(first: Array, *others: Array) -> Array:
    result = jnp.abs(first)
    for other in others:
        result = jnp.maximum(result, jnp.abs(other))
    return result
