"""Whether a point minimises `f + g`, judged without the objective's units.

The tolerances are distances in `x`. Three tests must pass, and each looks at the point afresh:

1. Each entry of the residual is no more than a small move of `x` changes that entry by.
2. A Newton step finds no better point far away, as it would along a narrow valley.
3. The gradient is not zero merely because it has underflowed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when, while_in_blocks
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.composite.splitting import Splitting
from osop_jax.core import Budget
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.core.hints import fallback
from osop_jax.linalg.vectors import probe_vectors

# An entry that tends to 0 has no size of its own, so it keeps this share of its start.
_START_SHARE = 1e-4
# The least size of an entry once progress has stopped, since `f` may round on a scale of its own.
_LEAST_SIZE = 1e-2
# An entry larger than this may merely be far from the origin.
_LARGEST_SIZE = 100.0
# A probe may miss an entry by chance, and the more so the more entries there are.
_PROBES, _PROBES_AT_REST = 3, 12
# Between two of the step sizes tried, an error hides only if a kink is this many tolerances away.
_RUNG = 100.0
# A quadratic rises 840 times as much at this multiple of the Newton step as it falls at the step.
_FAR = 30.0
# Conditioning stretches the Newton step, so it is allowed more than the entries are.
_STEP_SHARE = 1e-5
# Enough to find an edge to a thousandth of the distance from which it is then viewed.
_BISECTIONS = 20
# The search for a valley takes from three products to a few dozen.
_PRODUCTS_IN_A_BLOCK = 4


def tightest(like: Array) -> float:
    """The relative move that a solve aims for."""
    return max(1e-7, 2 * epsilon(like))


def loosest(like: Array) -> float:
    """The relative move that a solve settles for, once it has long made no progress."""
    return max(1e-5, 8000 * epsilon(like))


def _rounding(x: Array, precision: Array) -> Array:
    """Each entry's own rounding: two units at the tightest, and up to 130 at the loosest."""
    return 2 * epsilon(x) * jnp.sqrt(precision / tightest(x)) * jnp.abs(x)


def tolerances(x: Array, start: Array, precision: Array) -> Array:
    """How far each entry may be from a solution.

    Sizes are capped, so an entry far from the origin gains only its own rounding.
    """
    size = jnp.maximum(jnp.abs(x), _START_SHARE * jnp.minimum(jnp.abs(start), 1))
    at_rest = precision > tightest(x)
    size = jnp.clip(size, at_rest.astype(x.dtype) * _LEAST_SIZE, _LARGEST_SIZE)
    return precision * size + _rounding(x, precision)


@pytree
class Verdict:
    """What the tests found.

    Attributes:
        excess: At most 1 if the point passes. Otherwise, about how far the residual must fall.
        receding: Whether the objective has been seen to level off along a ray, and never rise.
        endless: Whether the point passes only because the gradient has underflowed.
        deferred: See `core.hints.fallback`.
    """

    excess: Array
    receding: Array
    endless: Array
    deferred: Array

    @staticmethod
    def of(excess: Array, receding: Array) -> "Verdict":
        """The verdict before any look for underflow."""
        return Verdict(excess, receding, jnp.asarray(False), jnp.asarray(False))


@pytree
class Candidate:
    """A point `x` in the domain of `g`, reached from `start`, with `f` and its gradient there."""

    problem: Splitting
    x: Array
    start: Array
    gamma: Array
    precision: Array
    smooth_value: Array
    gradient: Array


def examine(
    problem: Splitting,
    x: Array,
    start: Array,
    gamma: Array,
    precision: Array,
    products: Array,
    receding: Array,
    budget: Budget,
) -> Verdict:
    """Test `x`, with at most so many `products` with the Hessian."""
    problem = dataclasses.replace(problem, g=problem.g.majorant(x))
    (value, gradient), hessian = _linearised(problem, x)
    at = Candidate(problem, x, start, gamma, precision, value, gradient)
    tolerance = tolerances(x, start, precision)
    sensitivity = _sensitivity(at, tolerance)
    excess = _residual_excess(at, tolerance, sensitivity)

    def search(verdict: Verdict) -> Verdict:
        excess, receding = _valley_excess(at, hessian, sensitivity, products, verdict.receding)
        # The way must be long enough for its thousandth part to show in float32.
        outwards = jnp.abs(x) > 1.01 * jnp.abs(start)
        # A point on the very edge of a dead region has a live gradient just behind it.
        beyond = problem.f.value_and_grad(2 * x - start)[1]
        dead = outwards & (gradient == 0) & (beyond == 0)
        suspect = (excess <= 1) & jnp.any(dead)
        endless, deferred = fallback(
            budget, suspect, lambda _: _has_underflowed(at, dead), verdict.endless
        )
        excess = jnp.where(endless, jnp.inf, excess)
        return Verdict(excess, receding, endless, jnp.asarray(deferred))

    return when(excess <= 1, search, Verdict.of(excess, receding))


def _linearised(problem: Splitting, x: Array) -> tuple[Any, Callable[[Array], Array]]:
    """The value and the gradient of `f`, and products with its Hessian; NaN if it has none."""
    try:
        found, tangent = jax.linearize(problem.f.value_and_grad, x)
    except (TypeError, ValueError, NotImplementedError):  # A gradient from a callback, say.
        return problem.f.value_and_grad(x), lambda d: jnp.full_like(d, jnp.nan)
    return found, lambda d: tangent(d)[1]


def _jitter(like: Array, seed: Array) -> Array:
    """Entries of size ½ to 1 with scattered signs."""
    return probe_vectors(1, like.size, like.dtype, seed=seed, largest=1.0)[0]


def _probe_count(at: Candidate) -> Array:
    return jnp.where(at.precision > tightest(at.x), jnp.int32(_PROBES_AT_REST), _PROBES)


def _sensitivity(at: Candidate, tolerance: Array) -> Array:
    """How much each entry of the gradient changes as `x` moves within its tolerance."""

    def probe(seed: Array, sensitivity: Array) -> Array:
        moved = at.problem.f.value_and_grad(at.x + tolerance * _jitter(tolerance, seed))[1]
        change = jnp.abs(moved - at.gradient)
        return jnp.maximum(sensitivity, jnp.where(jnp.isfinite(change), change, 0))

    # Where `f` is linear, its slope need only balance that of `g` to a few digits.
    share = jnp.maximum(at.precision / 100, 4 * epsilon(tolerance))
    least = jnp.maximum(share * jnp.abs(at.gradient), jnp.finfo(tolerance.dtype).tiny)
    least = jnp.where(at.gradient == 0, 0, least)
    return lax.fori_loop(jnp.int32(0), _probe_count(at), probe, least)


class _Probing(NamedTuple):
    """`output` is `T(x)`, and `carried` is how far the probes have moved each of its entries."""

    number: Array
    output: Array
    carried: Array
    excess: Array


class _Rung(NamedTuple):
    gamma: Array
    excess: Array
    has_next: Array


def _residual_excess(at: Candidate, tolerance: Array, sensitivity: Array) -> Array:
    """The largest ratio of an entry of `x − T(x)` to what the tolerance explains.

    A short step hides the gradient of a flat entry. So `T` is tried at longer and longer steps, up
    to the one at which the flattest entry shows.
    """
    g = at.problem.g
    x = at.x
    slope_of_g = divide(jnp.abs(g.value_in_domain(x)), jnp.sum(jnp.abs(x)))
    least_slope = jnp.where(sensitivity > 0, sensitivity, at.precision * slope_of_g)
    longest = max_abs(divide(tolerance, least_slope))

    def excess_at(gamma: Array) -> Array:
        v = x - gamma * at.gradient
        shake = tolerance + 2 * epsilon(x) * jnp.abs(v)

        # The first pass finds `T(x)`. Later ones find what the prox carries between entries.
        def probe(state: _Probing) -> _Probing:
            shaken = state.number > 0
            moved = g.prox(v + jnp.where(shaken, shake * _jitter(x, state.number), 0), gamma)
            output = jnp.where(shaken, state.output, moved)
            carried = jnp.maximum(state.carried, jnp.abs(moved - output))
            allowed = jnp.maximum(tolerance, carried) + gamma * sensitivity
            error = jnp.abs(x - output)
            ratio = jnp.where(error == 0, 0, error / allowed)
            excess = max_abs(jnp.nan_to_num(ratio, nan=jnp.inf))
            return _Probing(state.number + 1, output, carried, excess)

        def undecided(state: _Probing) -> Array:
            return (state.number <= _probe_count(at)) & (state.excess > 1)

        first = _Probing(jnp.int32(0), x, jnp.zeros_like(x), jnp.full_like(gamma, jnp.inf))
        return lax.while_loop(undecided, probe, first).excess

    def climb(rung: _Rung) -> _Rung:
        higher = jnp.minimum(_RUNG * rung.gamma, longest)
        return _Rung(higher, excess_at(rung.gamma), rung.gamma < longest)

    first = _Rung(at.gamma, jnp.zeros_like(at.gamma), jnp.asarray(True))
    return lax.while_loop(lambda rung: rung.has_next & (rung.excess <= 1), climb, first).excess


class _Conjugate(NamedTuple):
    """`steepest` is the largest curvature met so far."""

    products: Array
    step: Array
    residual: Array
    direction: Array
    steepest: Array
    going: Array


def _newton_step(
    at: Candidate, hessian: Callable[[Array], Array], sensitivity: Array, products: Array
) -> tuple[Array, Array, Array]:
    """Conjugate gradients on the free entries: the step, the decrease that it promises, and
    whether `g` leaves those entries alone. If not, the promise ignores the curvature of `g`.

    Unlike a linear solver, this follows a direction whose curvature is lost in rounding.
    """
    g = at.problem.g
    gamma = at.gamma
    eps = epsilon(at.x)
    v = at.x - gamma * at.gradient
    output = g.prox(v, gamma)
    # Not `x − T(x)`, which loses a gradient that is small beside `x`.
    residual = gamma * at.gradient + (v - output)
    # The sensitivity of an entry goes as the root of its curvature, so this is Jacobi's scaling.
    free = g.free(output) & (sensitivity > 0)
    least = jnp.min(sensitivity, where=free, initial=jnp.inf)
    scale = jnp.where(free, divide(least, sensitivity), 0)
    size = max_abs(scale * residual)
    b = divide(-scale * residual, size)

    def iterate(state: _Conjugate) -> _Conjugate:
        count, d, r, p, steepest, _ = state
        image = scale * (gamma * hessian(scale * p))
        curvature = divide(p @ image, p @ p)
        steepest = jnp.maximum(steepest, curvature)
        alpha = divide(r @ r, jnp.maximum(curvature, eps * steepest) * (p @ p))
        sound = jnp.isfinite(alpha) & (alpha > 0)
        d = jnp.where(sound, d + alpha * p, d)
        left = r - alpha * image
        going = sound & (curvature > eps * steepest) & (left @ left > eps**2)
        p = left + divide(left @ left, r @ r) * p
        return _Conjugate(count + 1, d, left, p, steepest, going & (count + 1 < products))

    first = _Conjugate(jnp.int32(0), jnp.zeros_like(b), b, b, jnp.zeros_like(size), size > 0)
    last = while_in_blocks(lambda state: state.going, iterate, first, _PRODUCTS_IN_A_BLOCK)
    step = size * scale * last.step
    return step, -(residual / gamma) @ step / 2, jnp.all(~free | (v == output))


def _valley_excess(
    at: Candidate,
    hessian: Callable[[Array], Array],
    sensitivity: Array,
    products: Array,
    receding: Array,
) -> tuple[Array, Array]:
    """The Newton step over its tolerance if the objective bears it out, else 0; and `receding`.

    A long step alone proves nothing, since there may be many minimisers.
    """
    f, g = at.problem.f, at.problem.g
    x = at.x
    step, promised, is_exact = _newton_step(at, hessian, sensitivity, products)
    size = jnp.maximum(max_abs(x), _START_SHARE * jnp.minimum(max_abs(at.start), 1))
    share = jnp.maximum(at.precision, _STEP_SHARE)
    rounding = jnp.maximum(_rounding(x, at.precision), 16 * epsilon(x) * jnp.abs(x))
    excess = max_abs(divide(step, share * jnp.minimum(size, 1) + rounding))

    penalty = g.value_in_domain(x)
    level = jnp.abs(at.smooth_value) + jnp.abs(penalty)
    # Near a minimum, an error in `x` shows in the value as its square.
    margin = level * max(16 * epsilon(x), _STEP_SHARE**2)

    def rise(multiple: Array) -> Array:
        y = g.confine(x, x + multiple * step)
        y, value = g.prox_and_value(y - at.gamma * f.value_and_grad(y)[1], at.gamma)
        return (f(y) - at.smooth_value) + (value - penalty)

    multiples = jnp.array([1 / _FAR, 1, _FAR], x.dtype)
    rises = when(excess > 1, lambda _: lax.map(rise, multiples), jnp.full_like(multiples, jnp.inf))
    # Beside a value of about 0, rounding inside `f` may hide a gain that matters.
    hidden = is_exact & (promised > 1e-5 * level)
    better = (promised > margin) & (jnp.any(rises < -margin) | hidden)
    should_rise = _FAR**2 * promised > 100 * epsilon(x) * level
    receding |= should_rise & (rises[-1] <= rises[1]) & (rises[-1] < 0)
    return jnp.where(better | receding, excess, 0), receding


class _Edge(NamedTuple):
    """A bracket on where the gradient dies, and its size just inside that edge and well behind."""

    low: Array
    high: Array
    at_edge: Array
    behind: Array


def _has_underflowed(at: Candidate, dead: Array) -> Array:
    """Whether the `dead` entries ran outwards until their gradient sank to zero, where it stays.

    At the edge of a region that is truly flat the gradient rises from zero. If it underflowed, it
    jumps. Bisection along the way travelled finds that edge.
    """
    way = at.x - at.start

    # The last look is behind the edge. One loop holds `f` just once.
    def look(index: Array, edge: _Edge) -> _Edge:
        is_last = index == _BISECTIONS
        bisecting = ~is_last
        t = jnp.where(is_last, edge.low - 2.0**-10, (edge.low + edge.high) / 2)
        gradient = at.problem.f.value_and_grad(at.start + t * way)[1]
        slope = max_abs(jnp.where(dead, gradient, 0))
        return _Edge(
            low=jnp.where(bisecting & (slope > 0), t, edge.low),
            high=jnp.where(bisecting & (slope == 0), t, edge.high),
            at_edge=jnp.where(bisecting & (slope > 0), slope, edge.at_edge),
            behind=jnp.where(is_last, slope, edge.behind),
        )

    zero = jnp.zeros((), way.dtype)
    edge = lax.fori_loop(0, _BISECTIONS + 1, look, _Edge(zero, zero + 1, zero, zero))
    # A gradient that rose from zero would be far smaller at the edge than behind it.
    return 10 * edge.at_edge > edge.behind
