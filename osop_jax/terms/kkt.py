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
from osop_jax.functions.degeneracy import is_near_a_kink
from osop_jax.functions.points import in_types_of, probe
from osop_jax.linalg import trees
from osop_jax.terms.curvature import PROBES, curvature_terms, per_unit, reciprocals
from osop_jax.terms.metric import SumWithBounds
from osop_jax.terms.splitting import Pair, Sum, Term
from osop_jax.terms.stacking import joined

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
# Hot pixels must not set that mean. They are cut to this many times it, and again as it falls.
_OUTLYING = 100
_CUTS = 6
# With no curvature to tell how far an entry at 0 could move, it gets this share of the mean.
_UNCURVED = 0.1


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
    pulls = objective.each(lambda term, y: term.K.adjoint(y), point.y)

    multipliers = objective.each(lambda _, y: trees.norm(y), point.y)
    strongest = trees.largest(trees.multiply(problem.norms, multipliers))
    forces = objective.each(lambda _, pull: trees.norm(pull), pulls)
    force = trees.largest((_SHARE * strongest, trees.norm(gradient), forces))
    own_value = objective.g.value_in_domain(x)
    values = objective.each(lambda term, image: term.h(image), images)
    all_values = joined([smooth_value, own_value, *values], norm.dtype)
    worth = jnp.sum(jnp.abs(jnp.nan_to_num(all_values, posinf=0)))

    # If the solution is 0, `x` is no measure. The way that it came and the objective each give
    # one, and the lesser is taken, since a far start inflates the first and a constant the second.
    length = jnp.maximum(norm, _SHARE * jnp.minimum(farthest, divide(worth, force)))
    at_origin = vanishes & (norm <= 2 * _ERROR_ROUNDINGS * eps * farthest)
    length = jnp.where(at_origin, _SHARE * farthest, length)

    slope = trees.scale(-1, trees.add(gradient, *objective.stacking.summed(pulls)))
    if objective.f is not None:
        is_flat = force <= 10 * _SHARE * problem.curvature.bound * length
        nudge = jnp.maximum(_ERROR_ROUNDINGS * eps, _SHARE * tol)
        slope = when(is_flat, functools.partial(_net_of_nudge, objective, x, nudge), slope)

    def test(term: Term, gain: Array, image: Any, value: Array, y: Any, own_price: Array) -> _Block:
        size = jnp.maximum(trees.norm(image), _SHARE * gain * length)
        price = jnp.maximum(own_price, _SHARE * divide(force, gain))
        # Sets alone have no multiplier, through which the gap would allow for the rounding of `Kx`.
        rounded = jnp.maximum(size, gain * length) if objective.has_only_sets else size
        return _test(term.h, image, value, y, size, price, rounded)

    blocks = (
        _test(objective.g, x, own_value, slope, length, force, length),
        *objective.each(test, problem.norms, images, values, point.y, multipliers),
    )
    rounding = _ERROR_ROUNDINGS * eps * (worth + jnp.maximum(force, strongest) * length)
    gap = jnp.maximum(trees.total([block.gap for block in blocks]) - rounding, 0)
    relative_gap = jnp.where((gap == 0) | at_origin, 0, gap / jnp.maximum(worth, gap))
    residual = trees.largest((relative_gap, [block.error for block in blocks]))
    return Findings(
        value=(smooth_value + trees.total([block.value for block in blocks])).astype(norm.dtype),
        residual=residual.astype(norm.dtype),
        outside=jnp.any(joined([block.outside for block in blocks], bool)),
        length=norm,
        spare=length - norm,
    )


def _test(
    function: Function,
    point: Any,
    value: Array,
    slope: Any,
    size: Array,
    price: Array,
    rounded: Array,
) -> _Block:
    """Step along the slope.

    `size` and `price` are the scales of the point and of the slope, and `rounded` that of the
    numbers whose rounding the point holds.
    """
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
    excess = jnp.maximum(distance - _ERROR_ROUNDINGS * epsilon(size) * rounded, 0)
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

    def of_term(term: Term, y: Any) -> Array | None:
        h, K = term
        if not K.has_magnitude:  # It is a transform, which mixes all entries.
            return None
        # A smaller multiplier than this would not outweigh the terms of any of its columns.
        noticed = reciprocals(K.magnitude(reciprocals(prices)))
        row_prices = trees.add(_moduli(y), noticed)
        return _worst_entry(h, K.apply(point.x), y, K.magnitude(sizes), row_prices)

    own = _worst_entry(objective.g, point.x, slope, sizes, prices)
    slack = _PIXEL_SLACK if objective.is_picture else _ENTRY_SLACK
    return (trees.largest((own, objective.each(of_term, point.y))) / slack).astype(spare.dtype)


def merit_of(residual: Array, confirmed: Array) -> Array:
    """Norms can flatter a point, so any that was tested entry by entry ranks before the others."""
    return jnp.where(confirmed, -1 / (residual + epsilon(residual) ** 2), residual)


def is_degenerate(objective: Sum, point: Pair, steps: Pair, residual: Array) -> Array:
    """Whether some function is too near a kink to tell, at this residual, which side it is on."""

    def of_function(function: Function, at: Any, slope: Any, own: Any) -> Array:
        v = trees.add(at, trees.multiply(own, slope))
        return is_near_a_kink(lambda u: function.diagonal_prox(u, own), v, own, residual)

    def of_term(term: Term, y: Any, dual_steps: Any) -> Array:
        if term.h.smooth:
            return jnp.asarray(False)
        return of_function(term.h, term.K.apply(point.x), y, reciprocals(dual_steps))

    found = objective.each(of_term, point.y, steps.y)
    if not objective.g.smooth:
        slope = trees.scale(-1, objective.slope(point))
        found += (of_function(objective.g, point.x, slope, steps.x),)
    return jnp.any(joined(found, bool))


def _moduli(tree: Any) -> Any:
    return jax.tree.map(jnp.abs, tree)


def _mean(tree: Any) -> Array:
    return trees.total(tree) / max(count_entries(tree), 1)


def _mean_pixel(tree: Any) -> Array:
    """The mean, once the few entries that would swamp it are cut down."""

    def cut(_: Array, mean: Array) -> Array:
        return _mean(jax.tree.map(lambda leaf: jnp.minimum(leaf, _OUTLYING * mean), tree))

    return lax.fori_loop(0, _CUTS + 1, cut, jnp.full((), jnp.inf, trees.precision_of(tree)))


def swamping(x: Any) -> Array:
    """How many times a few outlying entries raise the mean modulus; 1 if there are none."""
    return divide(_mean(_moduli(x)), _mean_pixel(_moduli(x)), 1)


def _column_scales(problem: SumWithBounds, point: Pair, spare: Array) -> tuple[Any, Any]:
    """The scale of each entry of `x`, and the size of the terms that add up to its slope."""
    objective = problem.objective
    units = problem.units
    x = point.x
    share = 1 if objective.is_picture else epsilon(spare) ** _NEGLIGIBLE
    mean = _mean_pixel if objective.is_picture else _mean
    spare = spare / trees.norm(units)
    own = trees.moved(_moduli(x), spare, units)
    typical = trees.scale(mean(per_unit(own, units)), units)
    sizes = trees.moved(own, share, typical)

    def of_term(term: Term, y: Any) -> Any:
        if term.K.has_magnitude:
            return term.K.magnitude_adjoint(_moduli(y))
        return trees.filled(x, _mean(_moduli(term.K.adjoint(y))))

    prices = trees.add(_moduli(objective.gradient(x)), *objective.over_terms(of_term, point.y))
    reach = trees.filled(x, jnp.full_like(spare, _UNCURVED))
    if objective.is_curved:
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), sizes, typical)
        terms = jax.vmap(functools.partial(curvature_terms, objective, x))(both)
        prices = jax.tree.map(lambda price, term: price + term[0], prices, terms)
        # How far those terms could move the entry, up to the typical size.
        reach = jax.tree.map(lambda p, t: jnp.minimum(divide(p, t[1], _UNCURVED), 1), prices, terms)
    sizes = trees.add(sizes, trees.multiply(reach, typical))
    least = share * mean(trees.multiply(prices, units))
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
