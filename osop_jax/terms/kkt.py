"""How far a point and its multipliers are from optimal, in measures that no change of units alters.

At a solution each function has a point and a slope that is a subgradient there: `Kᵢx` and `yᵢ` for
`hᵢ`, and `x` and `−∇f(x) − Σ Kᵢᴴyᵢ` for `g`. So a proximal step along the slope stays at the point.
The step tried is the point's size over the slope's, and the move is measured against the point.

A norm lets large entries hide the errors of small ones. So a point that passes in norms is tested
again with a step for each entry, and each is measured against the terms that add up to it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.linalg import trees
from osop_jax.terms.metric import SumWithBounds
from osop_jax.terms.splitting import (
    PROBES,
    Pair,
    Sum,
    Term,
    hessian_terms,
    in_types_of,
    per_unit,
    probe,
    reciprocals,
)

# `Kx` or `Kᴴy` may be 0 at the solution, so this share of `‖K‖‖x‖` or `‖K‖‖y‖` backs it up.
_SHARE = 1e-3
# An error comes from a prox and a few products, and so holds several roundings of its terms.
_ERROR_ROUNDINGS = 8
# An entry may be this many times less accurate at its own scale than the whole is in norm. The
# worst of very many pixels is worse.
_ENTRY_SLACK = 10
_PIXEL_SLACK = 100
# An entry that tends to 0 with all its terms never gains relative accuracy. So it is backed up by
# this power of ε times the mean entry, in the units of each. A pixel gets the whole mean.
_NEGLIGIBLE = 0.35
# With no curvature to tell how far an entry at 0 could move, it gets this share of the mean.
_UNCURVED = 0.1

# The proof must reach this power of 1/ε times the size of the data: 1e4 in float32, 1e9 in float64.
_REACH = 0.575
# A separation of fewer roundings of the points than this could be rounding itself.
_SEPARATION_ROUNDINGS = 16
# A nearly singular operator has feasible points farther out. So the normals must also cancel to
# those roundings, or to this share, beyond which float64 would take very long.
_CANCELLED = 1e-12


class Findings(NamedTuple):
    """What the test of a point found.

    Attributes:
        residual: The largest relative move, or the relative gap if that is larger.
        outside: Whether some `Kᵢx` is not in the domain of its function.
        length: `‖x‖`.
        spare: What must be added to that for a scale, if the solution seems to be 0.
    """

    value: Array
    residual: Array
    outside: Array
    length: Array
    spare: Array


class _Block(NamedTuple):
    """The test of one function. `gap` is how much the step lowered it, net of its slope."""

    value: Array
    error: Array
    gap: Array
    outside: Array


def examine(
    problem: SumWithBounds, point: Pair, farthest: Array, vanishes: Array, tol: Array
) -> Findings:
    """Test a point in norms.

    Args:
        farthest: The largest `‖x‖` so far.
        vanishes: Whether every function is 0 at `x = 0`.
    """
    objective = problem.objective
    x = point.x
    norm = trees.norm(x)
    eps = epsilon(norm)
    smooth_value = jnp.zeros_like(norm) if objective.f is None else objective.f(x)
    gradient = objective.gradient(x)
    images = objective.images(x)
    pulls = objective.pulls(point.y)

    multipliers = [trees.norm(y) for y in point.y]
    strongest = _most(0, *map(jnp.multiply, problem.norms, multipliers))
    force = _most(_SHARE * strongest, trees.norm(gradient), *map(trees.norm, pulls))
    own_values = [term.h(image) for term, image in zip(objective.terms, images, strict=True)]
    values = jnp.stack([smooth_value, objective.g.value_in_domain(x), *own_values])
    worth = jnp.sum(jnp.abs(jnp.nan_to_num(values, posinf=0))).astype(norm.dtype)

    # If the solution is 0, `x` is no measure. The way that it came and the objective each give
    # one, and the lesser is taken, since a far start inflates the first and a constant the second.
    length = jnp.maximum(norm, _SHARE * jnp.minimum(farthest, divide(worth, force)))
    at_origin = vanishes & (norm <= 2 * _ERROR_ROUNDINGS * eps * farthest)
    length = jnp.where(at_origin, _SHARE * farthest, length)

    slope = trees.scale(-1, trees.add(gradient, *pulls))
    if objective.f is not None:
        is_flat = force <= 10 * _SHARE * problem.curvature.bound * length
        nudge = jnp.maximum(_ERROR_ROUNDINGS * eps, _SHARE * tol)
        slope = when(is_flat, functools.partial(_net_of_nudge, objective, x, nudge), slope)
    blocks = [_test(objective.g, x, values[1], slope, length, force)]
    for index, term in enumerate(objective.terms):
        gain = problem.norms[index]
        size = jnp.maximum(trees.norm(images[index]), _SHARE * gain * length)
        price = jnp.maximum(multipliers[index], _SHARE * divide(force, gain))
        blocks.append(_test(term.h, images[index], own_values[index], point.y[index], size, price))

    rounding = _ERROR_ROUNDINGS * eps * (worth + jnp.maximum(force, strongest) * length)
    gap = jnp.maximum(sum(block.gap for block in blocks) - rounding, 0)
    relative_gap = jnp.where((gap == 0) | at_origin, 0, gap / jnp.maximum(worth, gap))
    residual = _most(relative_gap, *(block.error for block in blocks)).astype(norm.dtype)
    return Findings(
        value=(smooth_value + sum(block.value for block in blocks)).astype(norm.dtype),
        residual=residual,
        outside=jnp.any(jnp.stack([block.outside for block in blocks])),
        length=norm,
        spare=length - norm,
    )


def _most(*numbers: Any) -> Array:
    return functools.reduce(jnp.maximum, numbers)


def _test(
    function: Function, point: Any, value: Array, slope: Any, size: Array, price: Array
) -> _Block:
    """Step along the slope. `size` and `price` are the scales of the point and of the slope."""
    # With no scale to go by, the point must hold against a step of any length.
    longest = jnp.finfo(size.dtype).max ** 0.5
    step = jnp.where((size > 0) & (price > 0), divide(size, price), longest)
    nearby, nearby_value = function.prox_and_value(trees.moved(point, step, slope), step)
    move = trees.subtract(in_types_of(point, nearby), point)
    distance = trees.norm(move)
    # A point of a set with no slope is optimal, however far rounding moves it.
    is_idle = (price == 0) & (value == 0) & (nearby_value == 0)
    error = jnp.where(is_idle, 0, divide(distance, jnp.maximum(size, distance)))

    outside = value == jnp.inf
    decrease = value - nearby_value + trees.inner(slope, move)
    # Outside the domain, the way back costs its length at the slope's price, which is never 0.
    excess = jnp.maximum(distance - _ERROR_ROUNDINGS * epsilon(size) * size, 0)
    repair = jnp.where(price > 0, price * excess, jnp.where(excess > 0, longest, 0))
    return _Block(
        value=jnp.where(outside, nearby_value, value),
        error=jnp.nan_to_num(error, nan=1),
        gap=jnp.nan_to_num(jnp.where(outside, repair, decrease), nan=longest, posinf=longest),
        outside=outside,
    )


def entrywise_residual(problem: SumWithBounds, point: Pair, spare: Array) -> Array:
    """The largest error of any entry at its own scale."""
    objective = problem.objective
    sizes, prices = _column_scales(problem, point, spare)
    slope = trees.scale(-1, objective.slope(point))
    errors = [_worst_entry(objective.g, point.x, slope, sizes, prices)]
    for (h, K), y in zip(objective.terms, point.y, strict=True):
        if K.has_magnitude:  # Other operators are transforms, which mix all entries.
            # A smaller multiplier than this would not outweigh the terms of any of its columns.
            noticed = reciprocals(K.magnitude(reciprocals(prices)))
            row_prices = trees.add(_moduli(y), noticed)
            errors.append(_worst_entry(h, K.apply(point.x), y, K.magnitude(sizes), row_prices))
    slack = _PIXEL_SLACK if objective.is_picture else _ENTRY_SLACK
    return (_most(*errors) / slack).astype(spare.dtype)


def _moduli(tree: Any) -> Any:
    return jax.tree.map(jnp.abs, tree)


def _mean(tree: Any) -> Array:
    return trees.total(tree) / max(count_entries(tree), 1)


def _column_scales(problem: SumWithBounds, point: Pair, spare: Array) -> tuple[Any, Any]:
    """The scale of each entry of `x`, and the size of the terms that add up to its slope."""
    objective = problem.objective
    units = problem.units
    x = point.x
    share = 1 if objective.is_picture else epsilon(spare) ** _NEGLIGIBLE
    spare = spare / trees.norm(units)
    own = trees.moved(_moduli(x), spare, units)
    typical = trees.scale(_mean(per_unit(own, units)), units)
    sizes = trees.moved(own, share, typical)

    prices = _moduli(objective.gradient(x))
    for (_, K), y in zip(objective.terms, point.y, strict=True):
        if K.has_magnitude:
            prices = trees.add(prices, K.magnitude_adjoint(_moduli(y)))
        else:
            prices = trees.add(prices, trees.filled(x, _mean(_moduli(K.adjoint(y)))))
    reach = trees.filled(x, jnp.full_like(spare, _UNCURVED))
    if objective.is_curved:
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), sizes, typical)
        terms = jax.vmap(functools.partial(hessian_terms, objective.smooth_part, x))(both)
        prices = jax.tree.map(lambda price, term: price + term[0], prices, terms)
        # How far those terms could move the entry, up to the typical size.
        reach = jax.tree.map(lambda p, t: jnp.minimum(divide(p, t[1], _UNCURVED), 1), prices, terms)
    sizes = trees.add(sizes, trees.multiply(reach, typical))
    least = share * _mean(trees.multiply(prices, units))
    return sizes, trees.moved(prices, least, reciprocals(units))


def _worst_entry(function: Function, point: Any, slope: Any, sizes: Any, prices: Any) -> Array:
    """Step along the slope, each block at its own scale.

    That finds an exact pair of a point and a subgradient. The error is the largest relative change
    of either.
    """
    sizes = function.pool(sizes, "max")
    steps = jax.tree.map(divide, sizes, function.pool(prices, "max"))
    nearby = function.diagonal_prox(trees.add(point, trees.multiply(steps, slope)), steps)

    def error(move: Array, size: Array, step: Array, price: Array) -> Array:
        excess = jnp.maximum(jnp.abs(move) - _ERROR_ROUNDINGS * epsilon(size) * size, 0)
        # In a block, the step times a price is at most the size.
        return jnp.nan_to_num(
            divide(excess, jnp.where(step * price > 0, step * price, size)), nan=1
        )

    moves = trees.subtract(in_types_of(point, nearby), point)
    return trees.largest(jax.tree.map(error, moves, sizes, steps, prices))


def _net_of_nudge(objective: Sum, x: Any, nudge: Array, slope: Any) -> Any:
    """The slope, less what a slight relative move of `x` could change in each entry of `∇f`.

    Where all forces vanish at the solution, nothing else tells a small gradient from a large one.
    """
    gradient = objective.gradient(x)
    least = _SHARE * trees.largest(x)
    reach = jax.tree.map(lambda leaf: nudge * (jnp.abs(leaf) + least), x)

    def try_probe(seed: Array, most: Any) -> Any:
        nudged = trees.add(x, trees.multiply(reach, probe(x, nudge.dtype, seed)))
        change = trees.subtract(objective.gradient(nudged), gradient)
        return jax.tree.map(lambda old, new: jnp.maximum(old, jnp.abs(new)), most, change)

    excuse = lax.fori_loop(0, PROBES, try_probe, trees.zeros(reach))
    return jax.tree.map(lambda leaf, e: jnp.where(jnp.abs(leaf) <= e, 0, leaf), slope, excuse)


def separate(
    problem: SumWithBounds, x: Any, drift: tuple[Any, ...]
) -> tuple[tuple[Any, ...], Array]:
    """Normals near the multipliers' `drift`, of largest entry 1, and if they prove infeasibility.

    A prox with the step 0 projects on a domain, so what it cuts off is an exact normal there.
    Normals `rᵢ` of the terms and one of `g` that nearly cancel through the operators, leaving `w`,
    separate the domains: no feasible point lies within `separation / ‖w‖` of `x`.
    """
    objective = problem.objective
    terms = objective.terms
    images = objective.images(x)
    one = jnp.ones_like(problem.curvature.bound)
    eps = epsilon(one)

    normals = []
    separation = 0 * one
    rounding = 0 * one
    # The variable is measured in units that equilibrate the operators, so that a row or a column
    # with tiny entries cannot hide a feasible point far away.
    columns = trees.filled(x, 0 * one)
    misses = []
    weighted_normals = []
    for term, norm, image, direction in zip(terms, problem.norms, images, drift, strict=True):
        normal, miss = _normal(term.h, image, direction)
        normals.append(normal)
        separation += trees.inner(normal, miss)
        rounding += trees.norm(direction) * (trees.norm(image) + trees.norm(miss))
        row_weights, column_sums = _equilibration(term, norm)
        columns = trees.add(columns, column_sums)
        misses.append(trees.multiply(row_weights, miss))
        weighted_normals.append(jax.tree.map(divide, normal, row_weights))
    columns = jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, 1), columns)

    pull = trees.scale(-1, trees.add(*objective.pulls(tuple(normals))))
    normal, miss = _normal(objective.g, x, pull)
    separation += trees.inner(normal, miss)
    rounding += trees.norm(pull) * trees.norm(x)
    left = jax.tree.map(jnp.divide, trees.subtract(pull, normal), columns)
    size = trees.norm((trees.multiply(columns, x), misses))

    far = separation * eps**_REACH > trees.norm(left) * size
    share = max(_SEPARATION_ROUNDINGS * eps, _CANCELLED)
    cancelled = trees.norm(left) <= share * trees.norm(weighted_normals)
    proved = far & cancelled & (separation > _SEPARATION_ROUNDINGS * eps * rounding)
    return trees.scale(divide(1, trees.largest(normals)), tuple(normals)), proved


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
