"""Units in which a program is of size one, and the sizes against which its errors are judged.

The units must leave each cone itself. So a PSD block's are those of a congruence `DSD`, and the
rows of any other cone have one unit.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.control import when, while_in_blocks
from osop_jax.backend.cpu.batching import when_shared
from osop_jax.backend.cpu.kernel import one_by_one, single_kernel
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import select
from osop_jax.cones.geometry import geometry_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.data import NOISE, Data
from osop_jax.programs.scaled import Scaling

PASSES = 10  # Each about halves the logarithm of the unevenness.
_PASSES_IN_A_BLOCK = 3  # On a GPU. Few programs need more.

# Columns are even when their norms are within a factor of two of their mean, and wild when one is
# a thousand times off.
_EVEN = math.log(2)
_WILD = math.log(1e3)

# Each sweep of the logarithmic fit averages over neighbours, so a few remove the unevenness that
# Ruiz's iteration cannot.
_SWEEPS = 12

# A bound this large, and this many times the least one, is taken for a stand-in for infinity.
_HUGE_BOUND = 1e6

# A cone cannot be left out as an infinite bound is. One that is slack at the origin by more than
# this is shrunk to it, so that it does not swamp the others.
_FARTHEST_CONE = 1e3

# A PSD block's diagonal is brought within this factor of its largest entry. Newton's steps do not
# mind so much, and a block that was stated evenly keeps one unit.
_EVEN_DIAGONAL = 100.0

# An entry of this size in the user's units is no noise, however huge the others are.
_PLAINLY_MEANT = 1e-4

_STALE = 3.0  # Earlier units are kept until their logarithms are this far off, in sum.


class _Pass(NamedTuple):
    """Column factors, with the row norms and the mean size of `Q` that they give."""

    number: Array
    again: Array
    columns: Array
    row_norms: Array
    curvature: Array
    wild: Array


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def _mean(terms: Array, counts: Array) -> Array:
    """Return the mean of the terms that count, or 0 if none does."""
    total, count = fold(sums=[jnp.where(counts, terms, 0), counts])
    return total / jnp.maximum(count, 1)


def _log_size(v: Array) -> Array:
    return jnp.log(_or_one(jnp.abs(v)))


def _logarithmic_fit(data: Data) -> Array:
    """Return column factors that bring the logarithms of the entries near zero, by least squares.

    This is Curtis and Reid's scaling, with `q` and the root of `Q`'s diagonal as two more rows.
    Ruiz's iteration sees only the largest entries, and so leaves a column wherever a short row pins
    it. This fit weighs every entry alike.
    """
    pattern = data.A.map_entries(lambda entries: (entries != 0).astype(entries.dtype))
    logarithms = data.A.map_entries(_log_size)
    costs = data.q, jnp.sqrt(jnp.abs(data.Q.diagonal()))
    ones_by_row, ones_by_column = (jnp.ones(size, data.q.dtype) for size in pattern.shape)
    row_counts = pattern.apply(ones_by_column)
    row_sums = logarithms.apply(ones_by_column)
    column_counts = pattern.apply_transpose(ones_by_row) + sum(cost != 0 for cost in costs)
    column_sums = logarithms.apply_transpose(ones_by_row) + sum(map(_log_size, costs))

    def sweep(_: Array, columns: Array) -> Array:
        rows = -divide(row_sums + pattern.apply(columns), row_counts)
        totals = column_sums + pattern.apply_transpose(rows)
        for cost in costs:
            totals -= jnp.where(cost != 0, _mean(_log_size(cost) + columns, cost != 0), 0)
        return -divide(totals, column_counts)

    return jnp.exp(lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros_like(data.q)))


def _can_fit(data: Data) -> bool:
    """The fit needs entries. It scales each row on its own, and later passes pool a cone's."""
    return data.A.has_entries


def _ruiz(data: Data, passes: int, start: Array, is_tiny: bool) -> _Pass:
    """Even out the columns, once for a batch that shares its matrices.

    Only the fit for wild columns reads `q`. So only then do the members have their own passes.
    """

    def alone(shared: Any, q: Array) -> _Pass:
        matrices, start = shared
        arguments = matrices._replace(q=q), passes, start
        # In a kernel, a batch needs no room for the squares of all its matrices.
        return single_kernel(_sweeps, *arguments) if is_tiny else _sweeps(*arguments)

    def together(shared: Any, q: Array) -> _Pass:
        matrices, start = shared
        common = _sweeps(matrices, passes, start)
        each = jax.vmap(lambda _: common)(q)
        if not _can_fit(matrices):
            return each
        return when(common.wild, lambda _: jax.vmap(alone, (None, 0))(shared, q), each)

    matrices = data._replace(q=None, lower=None, upper=None)  # type: ignore[arg-type]
    return when_shared(together, alone, (matrices, start), data.q)


def _sweeps(data: Data, passes: int, columns: Array) -> _Pass:
    """Even out the columns of `[Q; A]`, by Ruiz's iteration in the Euclidean norm.

    Each pass brings the rows of `A` and the whole of `Q` to size one first, so the result does not
    depend on their units. With no `q`, wild columns are only reported.
    """
    can_fit = _can_fit(data)
    fit = one_by_one(_logarithmic_fit) if on_cpu() else _logarithmic_fit
    is_tie: Array | bool = True
    if can_fit:
        is_tie = data.A.map_entries(jnp.sign).row_norms(jnp.ones_like(columns)) > 1

    def sweep(last: _Pass, may_fit: bool = can_fit) -> _Pass:
        columns = last.columns
        rows = data.region.pooled_sizes(data.A.row_norms(columns))
        curvatures = columns * data.Q.row_norms(columns)
        curvature = _mean(curvatures, curvatures > 0)
        norms = columns * data.A.column_norms(1 / _or_one(rows))
        norms = jnp.maximum(norms, curvatures / _or_one(curvature))
        excess = jnp.where(norms > 0, _log_size(norms) - _mean(_log_size(norms), norms > 0), 0)
        # `Q`, or a bound that is written as a row, can hold up a column that has vanished from the
        # rows which tie it to others, as `t` does in `t = 1e6·x`.
        in_ties = columns * data.A.column_norms(is_tie / _or_one(rows))
        hidden = _log_size(divide(norms, in_ties))
        unevenness, most_hidden = fold([excess, hidden])
        wild = (last.number == 0) & (jnp.maximum(unevenness, most_hidden) > _WILD)
        again = (wild | (unevenness > _EVEN)) & (last.number < passes)
        columns = jnp.where(again, columns * jnp.exp(-excess / 2), columns)
        if may_fit and data.q is not None:
            columns = when(wild, lambda _: fit(data), columns)
        return _Pass(last.number + 1, again, columns, rows, curvature, last.wild | wild)

    no_norms = jnp.zeros(data.A.shape[0], columns.dtype)
    zero = jnp.zeros((), columns.dtype)
    first = _Pass(jnp.int32(0), jnp.bool_(True), columns, no_norms, zero, jnp.bool_(False))
    if on_cpu():
        return lax.while_loop(lambda last: last.again, sweep, first)
    # Only the first pass may branch.
    later = functools.partial(sweep, may_fit=False)
    return while_in_blocks(lambda last: last.again, later, sweep(first), _PASSES_IN_A_BLOCK)


def _typical_bound(data: Data, factors: Array) -> Array:
    """Return the geometric mean of the bounds in the units of `factors`, or 0 if there is none."""
    bounds = data.region.bound_sizes()
    sizes = jnp.where(jnp.isinf(bounds), 0, factors * bounds)
    (widest,) = fold([sizes])
    counts = sizes > NOISE * jnp.minimum(widest, 1)
    (inverse_least,) = fold([jnp.where(counts, 1 / _or_one(sizes), 0)])
    stand_in = (bounds > _HUGE_BOUND) & (sizes * inverse_least > _HUGE_BOUND)
    sizes = jnp.max(jnp.where(counts & ~stand_in, sizes, 0), axis=0)
    return jnp.where(widest > 0, jnp.exp(_mean(_log_size(sizes), sizes > 0)), 0)


def equilibrate(data: Data, passes: int, start: Array, is_tiny: bool = False) -> Scaling:
    """Return units that give rows of norm one, and a solution and a gradient of about size one.

    Ruiz's iteration begins at the column factors `start`, and ends early once the columns are even.
    If the problem `is_tiny`, it is compiled as one kernel.
    """
    _, _, columns, norms, curvature, _ = _ruiz(data, passes, start, is_tiny)
    factors = jnp.concatenate([divide(1, norms), 1 / columns])
    slope, forced = fold([columns * data.q, factors * data.region.distances()])

    # The solution is about as far out as its bounds or as the free minimum, whichever is nearer.
    typical = _typical_bound(data, factors)
    free = divide(slope, curvature, typical)
    nearer = jnp.where(typical > 0, jnp.minimum(free, typical), free)
    length = _or_one(jnp.maximum(forced, nearer))
    gradient = _or_one(jnp.maximum(slope, curvature * length))
    if data.cones.size:
        rows = _cone_units(data, columns * length, norms * length)
    else:
        rows = divide(1, norms * length, 1)
    return Scaling(columns * length, rows, 1 / (gradient * length))


def in_psd_block(data: Data) -> np.ndarray:
    """Return which rows of the cones belong to a PSD block."""
    rows = np.arange(data.cones.size)
    return (rows >= data.cones.psd_rows.start) & (rows < data.cones.psd_rows.stop)


def _congruence(data: Data, sizes: Array) -> Array:
    """Return the factors that raise the small entries on each PSD block's diagonal."""
    geometry = geometry_of(data.cones)
    on_diagonal = in_psd_block(data) & (geometry.axes.first == geometry.axes.second)
    sizes = jnp.where(on_diagonal, sizes, 0)
    shortfall = divide(data.region.pooled_sizes(sizes), _EVEN_DIAGONAL * sizes)
    return jnp.exp(geometry.from_axes(jnp.log(jnp.clip(shortfall, 1, 1 / epsilon(sizes)))))


def _cone_units(data: Data, columns: Array, norms: Array) -> Array:
    """Return the factors of the rows, such that no slack at the origin is huge."""
    region = data.region
    inner: Array | float = 1.0
    if data.cones.psd_orders:
        own = data.A.row_norms(columns)
        inner = _congruence(data, jnp.where(own > 0, own, jnp.abs(region.b)))
        norms = region.pooled_sizes(inner * own)
    offsets = jnp.abs(region.pooled_sizes(inner * region.b))
    sizes = jnp.where(norms > 0, norms, _or_one(offsets))
    shrunk = jnp.maximum(sizes, offsets / _FARTHEST_CONE)
    return inner / jnp.where(region.holds_origin(), shrunk, sizes)


def re_equilibrate(data: Data, passes: int, earlier: Scaling, usable: Array) -> Scaling:
    """Equilibrate from `earlier` units, and keep them if they are still about right.

    The same units and active set give the same matrix, whose sparse factor is then in the cache.
    """
    earlier = jax.tree.map(lambda part: part.astype(data.q.dtype), earlier)
    # The earlier cones may have been other ones.
    rows = data.region.pooled(earlier.rows)
    if data.cones.psd_orders:
        congruent = jnp.exp(geometry_of(data.cones).from_axes(jnp.log(earlier.rows)))
        rows = jnp.where(in_psd_block(data), congruent, rows)
    earlier = earlier._replace(rows=rows)
    start = jnp.where(usable, earlier.columns / earlier.columns[0], 1)
    units = equilibrate(data, passes, start)
    changes = fold([jnp.log(new / old) for new, old in zip(units, earlier, strict=True)])
    return select(usable & (sum(changes) < _STALE), earlier, units)


class Range(NamedTuple):
    """Two sizes of the non-zero bounds, or costs, in equilibrated units. Neither is above 1.

    Attributes:
        least: The smallest. Every row or column is granted this size.
        modest: Halfway, by logarithms, from the smallest to the mean. A row or column is also
            granted the size of its terms, but only up to this: iterates that run off, or that lie
            far from the origin, have terms of any size.
    """

    least: Array
    modest: Array

    def size(self, terms: Array) -> Array:
        """Return the size granted to rows or columns with such terms."""
        return self.least + jnp.minimum(terms, self.modest)


class Sizes(NamedTuple):
    """The equilibrating units, and the small end of the data in them.

    A row is judged against its own bound and a column against its own cost. Where those are zero,
    some other size must stand in. It comes from the small end of the data, so that one huge bound
    or cost excuses nothing elsewhere.
    """

    units: Scaling
    bounds: Range
    costs: Range


def measure(data: Data, units: Scaling) -> Sizes:
    """Return the sizes of a program's data."""
    region = data.region
    given = region.bound_sizes()
    if data.cones.psd_orders:
        even = region.pooled_sizes(units.stacked * region.upper)
        given = jnp.abs(jnp.stack([region.lower, even / units.stacked]))
    bounds = _range(given, units.stacked)
    least_slopes = jnp.abs(data.Q.diagonal()) * units.columns * bounds.least
    costs = _range(jnp.abs(data.q) + least_slopes, units.cost * units.columns)
    return Sizes(units, bounds, costs)


def _range(given: Array, factors: Array) -> Range:
    magnitudes = factors * given
    counts = ((magnitudes > NOISE) | (given > _PLAINLY_MEANT)) & jnp.isfinite(given)
    logarithms = jnp.log(jnp.where(counts, jnp.minimum(magnitudes, 1), 1))
    deepest, total, count = fold([logarithms], [logarithms, counts])
    mean = total / jnp.maximum(count, 1)
    return Range(jnp.exp(-deepest), jnp.exp((mean - deepest) / 2))
