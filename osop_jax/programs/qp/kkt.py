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

from osop_jax.backend.control import when
from osop_jax.core.arrays import epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.programs.qp.data import QP
from osop_jax.programs.qp.sizes import Sizes

NEAR = 10
"""In float32, a point whose norms are within this factor of the tolerance may be the best that can
be had, so it is tested entry by entry too."""

# A sum is uncertain by this many roundings of its terms, the solve that gave them included.
_ROUNDINGS = 8

# Rounding excuses an error up to this share of a row's or column's own size. Beyond that, the
# precision cannot tell a solution from a wrong point.
_MOST_BLUR = 1e-3

# The gap already bounds the sum of slack times multiplier. Entry by entry, a thirtieth of each
# product is enough to catch one that hides behind a huge cost, and spares a barrier step.
_STRAY = 0.03

# A point that is only meant to be feasible has no multipliers to show what its violations add up
# to. So its rows are held to a tolerance, and to a blur, this many times smaller.
_WITHOUT_MULTIPLIERS = 10


class Errors(NamedTuple):
    """The tests that go entry by entry. Each must be within the tolerance.

    Attributes:
        rows: The worst violation of a row, over that row's own size.
        columns: The worst imbalance of a column, over that column's own size. The force of a
            constraint that is slack counts as imbalance.
        objective: How far those errors could move the objective, over its size.
        blur: 1 if rounding hides the error of some row or column, else 0.
    """

    rows: Array
    columns: Array
    objective: Array
    blur: Array


class Assessment(NamedTuple):
    """A primal-dual point in the user's units, and its errors.

    Attributes:
        residual: The paper's relative KKT residual.
        primal, dual: The relative violation and imbalance, by norms in equilibrated units.
        by_norms: The largest of the tests by norms.
        misfit: The largest error of feasibility or stationarity, by norms or by entries.
        error: The largest of all the tests.
        rank: Orders points from best to worst. Those tested by entries come before all others.
        overtaken: Whether the dual objective is far above the primal, which no solution allows.
        failed_test: If `residual` meets the tolerance, the `Fault` of a test that does not.
    """

    x: Array
    y: Array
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


def unassessed(x: Array, y: Array) -> Assessment:
    """Return an assessment that any other beats."""
    inf = jnp.full((), jnp.inf, x.dtype)
    no = jnp.bool_(False)
    no_fault = jnp.int32(Fault.NONE)
    return Assessment(x, y, inf, inf, inf, inf, inf, inf, inf, inf, no, no_fault)


class Products(NamedTuple):
    """A point with `Ax`, `Qx` and `Aᵀy`."""

    x: Array
    y: Array
    Ax: Array
    Qx: Array
    pull: Array

    @classmethod
    def at(cls, problem: QP, x: Array, y: Array) -> Products:
        m = problem.A.shape[0]
        return cls(x, y, problem.A.mv(x), problem.Q.mv(x), problem.A.rmv(y[:m]))

    def imbalance(self, problem: QP) -> Array:
        """Return `Qx + q + Aᵀy + y_bounds`."""
        return self.Qx + problem.q + self.pull + self.y[self.Ax.size :]

    def forces(self, problem: QP) -> Array:
        """Return the largest of the four parts of `imbalance`, for each column."""
        return _largest(self.Qx, problem.q, self.pull, self.y[self.Ax.size :])

    def row_terms(self, problem: QP) -> Array:
        """Return the size of the terms that add up to each entry of `Ax`, and then that of `x`."""
        return jnp.concatenate([row_norms(problem.A, self.x), jnp.abs(self.x)])

    def column_terms(self, problem: QP) -> Array:
        """Return the size of the terms that add up to each entry of `imbalance`."""
        pulls = column_norms(problem.A, self.y[: self.Ax.size])
        return row_norms(problem.Q, self.x) + jnp.abs(problem.q) + pulls


def signed(problem: QP, y: Array) -> Array:
    """Return `y` without the entries that push against an infinite bound."""
    return jnp.where(jnp.isinf(jnp.where(y > 0, problem.upper, problem.lower)), 0, y)


def pressed_bounds(problem: QP, y: Array) -> Array:
    """Return the bound that each entry of `y` pushes against, or 0 where it is zero."""
    return jnp.where(y > 0, problem.upper, jnp.where(y < 0, problem.lower, 0))


def assess(
    problem: QP, sizes: Sizes, x: Array, y: Array, tol: Array, margin: Array, rows_only: Array
) -> Assessment:
    """Move `x` into its bounds and `y` to valid signs, and measure that point.

    Args:
        margin: The factor on `Errors.objective`.
        rows_only: Whether any feasible point will do.
    """
    m = problem.A.shape[0]
    units = sizes.units
    x = jnp.clip(x, problem.lower[m:], problem.upper[m:])
    y = signed(problem, y)
    point = Products.at(problem, x, y)

    inside = jnp.clip(point.Ax, problem.lower[:m], problem.upper[:m])
    excess = point.Ax - inside
    violation, even_violation, row_size = fold(
        [excess, units.rows * excess, _largest(point.Ax, inside)]
    )
    imbalance = point.imbalance(problem)
    forces = point.forces(problem)
    weight = units.cost * units.columns
    size, even_size, slope, even_slope, force, even_force, quadratic, linear = fold(
        [x, x / units.columns, imbalance, weight * imbalance, forces, weight * forces],
        [x * point.Qx / 2, x * problem.q],
    )
    (support,) = fold(sums=[y * pressed_bounds(problem, y)])
    value = quadratic + linear
    signed_gap = 2 * quadratic + linear + support
    gap = jnp.abs(signed_gap)
    level = _largest(value, quadratic + support)
    even_level = level + jnp.minimum(1 / units.cost, 1)

    overtaken = signed_gap < -0.8 * even_level  # The share tends to 1 as either runs off.

    infeasibility = violation / (1 + _largest(row_size, size))
    stationarity = slope / (1 + force)
    residual = _largest(infeasibility, stationarity, gap / (1 + level))
    primal = even_violation / (1 + even_size)
    dual = even_slope / (1 + even_force)
    misfit = jnp.where(rows_only, primal, _largest(infeasibility, stationarity, primal, dual))
    by_norms = jnp.where(rows_only, primal, _largest(misfit, residual, gap / even_level))

    zero = jnp.zeros_like(value)
    near_enough = NEAR * tol if x.dtype == jnp.float32 else tol
    near = by_norms <= near_enough
    errors = when(
        near,
        lambda _: _by_entries(problem, sizes, point, even_level, margin, rows_only),
        Errors(zero, zero, zero, zero),
    )
    misfit = _largest(misfit, errors.rows, errors.columns, errors.blur)
    error = _largest(by_norms, misfit, errors.objective)
    rank = jnp.where(near, near_enough * error / (1 + error), error)
    failed = jnp.where(misfit > tol, jnp.int32(Fault.COLUMN), jnp.int32(Fault.OBJECTIVE))
    failed = jnp.where(_largest(primal, errors.rows) > tol, int(Fault.ROW), failed)
    if x.dtype == jnp.float32:
        failed = jnp.where(errors.blur > 0, int(Fault.PRECISION), failed)
    failed = jnp.where(residual > tol, int(Fault.NONE), failed)
    return Assessment(
        x, y, value, residual, primal, dual, by_norms, misfit, error, rank, overtaken, failed
    )


def _by_entries(
    problem: QP, sizes: Sizes, point: Products, level: Array, margin: Array, rows_only: Array
) -> Errors:
    """Test each row and column at its own size. Only its own rounding excuses it."""
    m = problem.A.shape[0]
    units = sizes.units
    eps = epsilon(level)
    Cx = jnp.concatenate([point.Ax, point.x])
    inside = jnp.clip(Cx, problem.lower, problem.upper)
    row_terms = point.row_terms(problem)
    row_size = jnp.abs(inside) + sizes.bounds.size(units.stacked * row_terms) / units.stacked
    violation = _beyond_rounding(Cx - inside, row_terms, row_size)
    room = jnp.minimum(Cx - problem.lower, problem.upper - Cx)
    strictness = jnp.where(rows_only, _WITHOUT_MULTIPLIERS, 1).astype(level.dtype)
    row_blur = strictness * eps * row_terms > _MOST_BLUR * row_size + jnp.maximum(room, 0)

    # A slack constraint may exert no force. Its multiplier counts by the share that it is slack.
    slack = _beyond_rounding(inside - pressed_bounds(problem, point.y), row_terms, row_size)
    stray = _STRAY * jnp.abs(point.y) * jnp.minimum(slack / row_size, 1)
    stray = column_norms(problem.A, stray[:m]) + stray[m:]

    weight = units.cost * units.columns
    column_terms = point.column_terms(problem)
    column_size = point.forces(problem) + sizes.costs.size(weight * column_terms) / weight
    imbalance = _beyond_rounding(point.imbalance(problem), column_terms, column_size)
    column_blur = eps * column_terms > _MOST_BLUR * column_size

    rows, rows_blurred, gained = fold(
        [violation / row_size, row_blur], [jnp.abs(point.y) * violation]
    )
    columns, columns_blurred, forgone = fold(
        [(imbalance + stray) / column_size, column_blur], [jnp.abs(point.x) * imbalance]
    )
    return Errors(
        rows=strictness * rows,
        columns=jnp.where(rows_only, 0, columns),
        objective=jnp.where(rows_only, 0, jnp.maximum(margin * gained, forgone) / level),
        blur=jnp.where(rows_only, rows_blurred, jnp.maximum(rows_blurred, columns_blurred)),
    )


def _beyond_rounding(error: Array, terms: Array, size: Array) -> Array:
    """Return what is left of each error, once the rounding of its own terms is taken off."""
    rounding = jnp.minimum(_ROUNDINGS * epsilon(terms) * terms, _MOST_BLUR * size)
    return jnp.maximum(jnp.abs(error) - rounding, 0)


def _largest(first: Array, *others: Array) -> Array:
    result = jnp.abs(first)
    for other in others:
        result = jnp.maximum(result, jnp.abs(other))
    return result
