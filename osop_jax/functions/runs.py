"""The runs of neighbours that share a value, in an isotonic regression or under total variation.

A search that carries no derivatives finds the runs. Each value is then a mean of the input, and
that formula carries them.

A CPU searches by a scalar loop, in linear time: it pools adjacent violators, or for total variation
uses dynamic programming (Johnson, 2013). A GPU divides the levels instead, in a few rounds of scans
(Hochbaum, 2001).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.platform import on_cpu
from osop_jax.functions.kinks import with_value
from osop_jax.linalg.vectors import add_at


def isotonic_runs(v: Array, *, increasing: bool, pools_ties: bool) -> Array:
    """The run of each entry in the nearest monotone vector, counted from 0."""
    if on_cpu():
        if increasing:
            return _pooled_runs(v, jnp.greater_equal if pools_ties else jnp.greater)
        return _pooled_runs(v, jnp.less_equal if pools_ties else jnp.less)
    v = lax.stop_gradient(v if increasing else -v)
    # This is total variation in which a rise is free and a fall is barred.
    found = _divide_levels(v, jnp.zeros_like(v[1:]), jnp.full_like(v[1:], jnp.inf))
    breaks = found.signs != 0
    # A run may part where its entries so far have the mean of the whole run.
    return _labels(breaks if pools_ties else breaks | (found.costs[:-1] >= 0))


def denoise(v: Array, t: Array) -> Array:
    """The minimiser of `½‖x − v‖² + Σₖ tₖ|xₖ₊₁ − xₖ|`."""
    data, weights = lax.stop_gradient((v, t))
    signs = (
        _swept_jumps(data, weights) if on_cpu() else _divide_levels(data, weights, weights).signs
    )
    return run_means(v + _pull(signs * t), _labels((signs != 0) | (t == 0)))


def run_means(v: Array, runs: Array) -> Array:
    """For each entry of a vector, the mean of those with its label, which is below `v.size`."""
    lengths = jnp.maximum(add_at(jnp.ones_like(v), runs, v.size), 1)

    def mean(terms: Array) -> Array:
        return (add_at(terms, runs, v.size) / lengths)[runs]

    rough = mean(v)
    # A second pass removes the rounding of the first one's sums.
    return with_value(rough + mean(v - rough), rough)


def _labels(breaks: Array) -> Array:
    """The run of each entry, given which neighbours are in different runs."""
    return jnp.pad(jnp.cumsum(breaks, dtype=jnp.int32), (1, 0))


def _pull(forces: Array) -> Array:
    """What each entry gains from the signed weights of the jumps on its two sides."""
    return jnp.diff(jnp.pad(forces, 1))


class _Pooling(NamedTuple):
    """The runs of the first `taken` entries, each as its mean and its length.

    `depth` of them lie on the stack, with `previous` on top, and `last` follows them.
    """

    taken: Array
    depth: Array
    previous: Array
    last: Array
    stack: Array


def _pooled_runs(v: Array, violates: Callable[[Array, Array], Array]) -> Array:
    """The run of each entry, once no two neighbouring means violate the order.

    A step pools two runs or takes in one entry, so `2n` steps suffice. A fixed count keeps the
    time linear under `vmap` too.
    """
    n = v.size
    entries = jnp.stack([lax.stop_gradient(v), jnp.ones_like(v)], axis=1)

    def step(_: Array, at: _Pooling) -> _Pooling:
        pools = (at.depth > 0) & violates(at.previous[0], at.last[0])
        takes = ~pools & (at.taken < n)
        length = at.previous[1] + at.last[1]
        mean = at.previous[0] + (at.last[0] - at.previous[0]) * (at.last[1] / length)
        last = jnp.where(takes, entries[jnp.minimum(at.taken, n - 1)], at.last)
        last = jnp.where(pools, jnp.stack([mean, length]), last)
        # The last run is always written, just above the top. It counts only if the stack grows.
        stack = at.stack.at[at.depth].set(at.last, mode="promise_in_bounds")
        depth = at.depth + takes - pools
        return _Pooling(at.taken + takes, depth, stack[jnp.maximum(depth - 1, 0)], last, stack)

    start = _Pooling(jnp.int32(1), jnp.int32(0), entries[0], entries[0], jnp.zeros_like(entries))
    end = lax.fori_loop(0, 2 * n, step, start)
    starts = jnp.cumsum(end.stack[:, 1].astype(jnp.int32))
    starts = jnp.where(jnp.arange(n) < end.depth, starts, n)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[starts].set(1, mode="drop"))


class _Sweep(NamedTuple):
    """The derivative of the least cost of the entries up to `k`, as a function of entry `k`.

    It is piecewise linear. Each row of `knots` from `ends[0]` to `ends[1]` holds a position, and
    the change in slope and offset on crossing it inwards from the left. `lines` holds the slope
    and offset of the two outer pieces, and `outer` the two outer knots. `drop` says which of those
    goes next. It is carried because a compiler may repeat a test for each of its uses, and round
    it differently each time: at a tie the sweep would then neither drop nor advance.
    """

    k: Array
    ends: Array
    lines: Array
    outer: Array
    drop: Array
    knots: Array
    bounds: Array


def _bounds(v: Array, t: Array) -> Array:
    """For each entry, the interval to which the prox clips the next entry to get this one.

    A step drops one outer knot or takes in one entry. At most `2n` knots are made, so `3n` steps
    suffice. A fixed count keeps the time linear under `vmap` too.
    """
    n = v.size
    # Each step treats the left end and the right end at once, as the two rows of its arrays.
    sides = jnp.array([-1, 1], v.dtype)
    outwards = jnp.array([-1, 1], jnp.int32)
    no_knots = jnp.array([n + 1, n], jnp.int32)
    limits = jnp.pad(t, (0, 2))
    entries = jnp.pad(v[1:], (0, 2))
    data = jnp.stack([limits, entries], axis=1)

    def outer_lines(limit: Any, entry: Array) -> Array:
        return jnp.stack([jnp.ones_like(sides), sides * limit - entry], axis=1)

    def to_drop(k: Array, ends: Array, lines: Array, outer: Array) -> Array:
        """An outer knot at which the derivative is beyond ±limit: the left one first."""
        heights = lines[:, 0] * outer[:, 0] + lines[:, 1]
        any_knots = ends[0] <= ends[1]
        clipped = (sides * heights > limits[k]) & any_knots
        return jnp.stack([clipped[0], clipped[1] & ~clipped[0]])

    def step(_: Array, at: _Sweep) -> _Sweep:
        limit, entry = data[at.k]
        slopes, offsets = at.lines.T

        # With none to drop, take in an entry, and add a knot where each outer piece meets ±limit.
        advance = ~jnp.any(at.drop) & (at.k < n)
        crossings = (sides * limit - offsets) / slopes
        new = jnp.stack([crossings, -sides * slopes, limit - sides * offsets], axis=1)
        # The new knots are always written, just outside the ends. They count only if those move.
        knots = at.knots.at[at.ends + outwards].set(new, mode="promise_in_bounds")
        ends = at.ends + outwards * (advance.astype(jnp.int32) - at.drop)
        # A zero weight parts the problem. Old knots would only pass on their rounding.
        ends = jnp.where(advance & (limit == 0), no_knots, ends)
        inner = at.lines - (sides * at.drop)[:, None] * at.outer[:, 1:]
        lines = jnp.where(advance, outer_lines(limit, entry), inner)
        bounds = at.bounds.at[at.k].set(crossings, mode="promise_in_bounds")
        k = at.k + advance
        outer = knots[ends]
        return _Sweep(k, ends, lines, outer, to_drop(k, ends, lines, outer), knots, bounds)

    knots = jnp.zeros((2 * n + 2, 3), v.dtype)
    bounds = jnp.zeros((n + 1, 2), v.dtype)
    neither = jnp.zeros(2, bool)
    start = _Sweep(jnp.int32(0), no_knots, outer_lines(0, v[0]), knots[:2], neither, knots, bounds)
    return lax.fori_loop(0, 3 * n, step, start).bounds[:n]


def _parted(v: Array, t: Array) -> tuple[Array, Array, Array]:
    """The signs of the jumps that are certain, and the data of the parts that lie between them.

    The sweep keeps running sums, in which one huge entry would round its neighbours away. But no
    entry moves by more than its two weights, so a difference beyond those stays a jump. Its weight
    is then a known pull on each side, and each part can be moved to zero by itself.
    """
    reach = jnp.pad(t, (1, 0)) + jnp.pad(t, (0, 1))
    differences = jnp.diff(v)
    certain = jnp.abs(differences) > reach[:-1] + reach[1:]
    signs = jnp.where(certain, jnp.sign(differences), 0)
    parts = _labels(certain)

    def extent(x: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each entry's part."""
        infinity = jnp.full_like(x, jnp.inf)
        least = infinity.at[parts].min(x)
        greatest = (-infinity).at[parts].max(x)
        return least[parts], greatest[parts]

    v = v - jnp.clip(0, *extent(v))
    v = v + _pull(jnp.where(certain, signs * t, 0))
    low, high = extent(v)
    enough = v.size * (high - low)[1:]  # No larger weight is ever reached.
    return signs, v, jnp.where(certain, 0, jnp.minimum(t, enough))


def _swept_jumps(v: Array, t: Array) -> Array:
    """The sign of each difference of the prox."""
    certain, v, t = _parted(v, t)
    bounds = _bounds(v, t)

    def back(following: Array, interval: Array) -> tuple[Array, Array]:
        entry = jnp.clip(following, interval[0], interval[1])
        return entry, jnp.sign(following - entry)

    _, signs = lax.scan(back, bounds[-1, 0], bounds[:-1], reverse=True)
    return jnp.where(certain == 0, signs, certain)


class _Division(NamedTuple):
    """The jumps found so far. The entries between two of them are a segment.

    Attributes:
        signs: Of each difference; 0 where no jump is known.
        costs: The last round's `_costs_of_lying_above`.
    """

    signs: Array
    costs: Array
    has_split: Array


def _divide_levels(v: Array, rise: Array, fall: Array) -> _Division:
    """The jumps of the nearest vector, where each unit that it rises or falls has these prices.

    A jump of known sign is a known pull on its two sides, so each segment is a problem by itself,
    whose solution has the mean of its data. A round finds which entries of the solution lie above
    that mean, and so parts each segment that is not constant. The rounds grow with the logarithms
    of the length and of the ratio of the largest jump to the least.
    """

    def split(at: _Division) -> _Division:
        breaks = at.signs != 0
        forces = jnp.where(at.signs > 0, rise, jnp.where(at.signs < 0, -fall, 0))
        excess = _less_segment_means(v, _pull(forces), breaks)
        # No price links an entry to the next segment, or the last entry to anything.
        up, down = (jnp.pad(jnp.where(breaks, 0, price), (0, 1)) for price in (rise, fall))
        costs = _costs_of_lying_above(excess, up, down)
        # An entry takes the side of the next one, unless its own is worth the price of a jump.
        is_above = costs < -down
        is_above = is_above[_next_marked(is_above | (costs >= up))]
        signs = jnp.where(breaks, at.signs, jnp.diff(is_above.astype(v.dtype)))
        return _Division(signs, costs, jnp.any(signs != at.signs))

    # Neighbours with no price between them are apart from the start, and either sign will do.
    unlinked = ((rise == 0) & (fall == 0)).astype(v.dtype)
    start = _Division(unlinked, jnp.zeros_like(v), jnp.asarray(True))
    return lax.while_loop(lambda at: at.has_split, split, start)


def _next_marked(marks: Array) -> Array:
    """For each entry, the first index from its own on that is marked, or else the last index."""
    indices = jnp.arange(marks.size, dtype=jnp.int32)
    return lax.cummin(jnp.where(marks, indices, marks.size - 1), reverse=True)


def _less_segment_means(v: Array, pull: Array, breaks: Array) -> Array:
    """`v + pull`, less its mean over each segment."""
    is_first = jnp.pad(breaks, (1, 0), constant_values=True)
    indices = jnp.arange(v.size, dtype=jnp.int32)
    first = lax.cummax(jnp.where(is_first, indices, 0))
    last = _next_marked(jnp.pad(breaks, (0, 1)))

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, restarted), (term, restarts) = left, right
        return jnp.where(restarts, term, total + term), restarted | restarts

    def mean(terms: Array) -> Array:
        totals, _ = lax.associative_scan(add, (terms, is_first))
        return totals[last] / (last - first + 1).astype(v.dtype)

    rough = mean(v + pull)
    excess = (v - rough) + pull
    # A second pass removes the rounding of the mean. Where huge entries cancel, both passes are
    # noise, and the second must not undo the first: that would leave small entries rounded away.
    limit = jnp.abs(rough) / 2
    return excess - jnp.clip(mean(excess), -limit, limit)


def _costs_of_lying_above(excess: Array, up: Array, down: Array) -> Array:
    """How much more the entries up to each one cost at best, if it lies above the level.

    The recurrence is `costₖ = clip(costₖ₋₁, −downₖ₋₁, upₖ₋₁) − excessₖ`. Each step is a map
    `c ↦ clip(c + shift, low, high)`, and so is any chain of them, which makes it a scan.
    """

    def chain(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        shift, low, high = second
        return first[0] + shift, *(jnp.clip(end + shift, low, high) for end in first[1:])

    # The last prices are 0. Rolled to the front, they make each chain from there a constant.
    steps = -excess, -jnp.roll(down, 1) - excess, jnp.roll(up, 1) - excess
    return lax.associative_scan(chain, steps)[1]
