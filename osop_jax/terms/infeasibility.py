"""The proof that the domains of a sum of terms have no common point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.functions.points import in_types_of
from osop_jax.linalg import trees
from osop_jax.terms.metric import SumWithBounds
from osop_jax.terms.splitting import Term

# The proof must reach this power of 1/ε times the size of the data: 1e4 in float32, 1e9 in float64.
_REACH = 0.575
# A separation of fewer roundings of the points than this could be rounding itself.
_SEPARATION_ROUNDINGS = 16
# A nearly singular operator has feasible points farther out. So the normals must also cancel to
# the rounding of the data itself, or to this share, beyond which float64 would take very long.
_CANCELLED = 1e-12


class _Cut(NamedTuple):
    """One term's part in a proof of infeasibility."""

    normal: Any
    separation: Any
    rounding: Any
    column_sums: Any
    weighted_miss: Any
    weighted_normal: Any


def separate(
    problem: SumWithBounds, x: Any, drift: tuple[Any, ...]
) -> tuple[tuple[Any, ...], Array]:
    """Normals near the multipliers' `drift`, of largest entry 1, and if they prove infeasibility.

    A prox with the step 0 projects on a domain, so what it cuts off is an exact normal there.
    Normals `rᵢ` of the terms and one of `g` that nearly cancel through the operators, leaving `w`,
    separate the domains: no feasible point lies within `separation / ‖w‖` of `x`.
    """
    objective = problem.objective
    eps = epsilon(problem.curvature.bound)

    def of_term(term: Term, norm: Array, direction: Any) -> _Cut:
        image = term.K.apply(x)
        normal, miss = _normal(term.h, image, direction)
        row_weights, column_sums = _equilibration(term, norm)
        return _Cut(
            normal=normal,
            separation=trees.inner(normal, miss),
            rounding=trees.norm(direction) * (trees.norm(image) + trees.norm(miss)),
            column_sums=column_sums,
            weighted_miss=trees.multiply(row_weights, miss),
            weighted_normal=jax.tree.map(divide, normal, row_weights),
        )

    cuts = _Cut(*zip(*objective.each(of_term, problem.norms, drift), strict=True))
    # The variable is measured in units that equilibrate the operators, so that a row or a column
    # with tiny entries cannot hide a feasible point far away.
    columns = trees.add(*objective.stacking.summed(cuts.column_sums))
    columns = jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, 1), columns)

    pull = trees.scale(-1, trees.add(*objective.pulls(cuts.normal)))
    normal, miss = _normal(objective.g, x, pull)
    separation = trees.total(cuts.separation) + trees.inner(normal, miss)
    rounding = trees.total(cuts.rounding) + trees.norm(pull) * trees.norm(x)
    left = jax.tree.map(jnp.divide, trees.subtract(pull, normal), columns)
    size = trees.norm((trees.multiply(columns, x), cuts.weighted_miss))

    far = separation * eps**_REACH > trees.norm(left) * size
    cancelled = trees.norm(left) <= max(eps / 2, _CANCELLED) * trees.norm(cuts.weighted_normal)
    proved = far & cancelled & (separation > _SEPARATION_ROUNDINGS * eps * rounding)
    return trees.scale(divide(1, trees.largest(cuts.normal)), cuts.normal), proved


def _normal(function: Function, point: Any, direction: Any) -> tuple[Any, Any]:
    """A normal of the domain near `direction`, and the point less the place where it is one."""
    zero = jnp.zeros_like(trees.norm(point))
    nearest = in_types_of(point, function.prox(point, zero))
    # A push as long as the point keeps the digits of the direction.
    length = trees.norm(point) + trees.norm(nearest)
    step = divide(jnp.where(length > 0, length, 1), trees.norm(direction))
    pushed = trees.moved(nearest, step, direction)
    foot = in_types_of(point, function.prox(pushed, zero))
    return trees.scale(divide(1, step), trees.subtract(pushed, foot)), trees.subtract(point, foot)


def _equilibration(term: Term, norm: Array) -> tuple[Any, Any]:
    """Weights that give each row of `|K|` the sum 1, and the sums of the columns after that."""
    ones = trees.filled(term.K.input, jnp.ones_like(norm))
    if not term.K.has_magnitude:
        return trees.filled(term.K.output, divide(1, norm)), ones
    weights = jax.tree.map(lambda leaf: divide(1, leaf), term.K.magnitude(ones))
    return weights, term.K.magnitude_adjoint(weights)
