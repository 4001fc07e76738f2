"""Units in which a conic program is of size one. A cone stays itself only under one factor."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.cones.geometry import geometry_of
from osop_jax.core.arrays import divide
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.programs.conic.scaled import Data
from osop_jax.programs.qp.data import NOISE
from osop_jax.programs.qp.scaled import Scaling

_PASSES = 20  # Each about halves the logarithm of the unevenness.

_EVEN = math.log(2)  # Columns are even when their norms are within this of their mean logarithm.

# A cone that is slack at the origin by more than this is shrunk to it. So a bound that
# stands for infinity does not swamp the others.
_FARTHEST_BOUND = 1e3


class _Pass(NamedTuple):
    """Column factors, with the row norms and the mean size of `Q` that they give."""

    number: Array
    again: Array
    columns: Array
    row_norms: Array
    curvature: Array


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def typical(sizes: Array) -> Array:
    """The geometric mean of the sizes that are more than noise, or 0 if all are zero."""
    counts = sizes > NOISE * jnp.minimum(fold([sizes])[0], 1)
    total, count = fold(sums=[jnp.log(jnp.where(counts, sizes, 1)), counts])
    return jnp.where(count > 0, jnp.exp(divide(total, count)), 0)


def _cone_norms(data: Data, norms: Array) -> Array:
    """For each row, the root mean square of the norms in its cone that are not zero."""
    mean = geometry_of(data.cones).mean
    return jnp.sqrt(divide(mean(norms**2), mean((norms > 0).astype(norms.dtype))))


def _ruiz(data: Data) -> _Pass:
    """Even out the columns of `[Q; A]`, with the cones' rows and the whole of `Q` at size one."""

    def sweep(last: _Pass) -> _Pass:
        columns = last.columns
        rows = _cone_norms(data, row_norms(data.A, columns))
        curvatures = columns * row_norms(data.Q, columns)
        curvature = divide(*fold(sums=[curvatures, curvatures > 0]))
        norms = columns * column_norms(data.A, divide(1, rows))
        norms = jnp.maximum(norms, curvatures / _or_one(curvature))
        logarithms = jnp.log(_or_one(norms))
        middle = divide(*fold(sums=[logarithms, norms > 0]))
        excess = jnp.where(norms > 0, logarithms - middle, 0)
        again = (fold([excess])[0] > _EVEN) & (last.number < _PASSES)
        columns = jnp.where(again, columns * jnp.exp(-excess / 2), columns)
        return _Pass(last.number + 1, again, columns, rows, curvature)

    zero = jnp.zeros((), data.q.dtype)
    first = _Pass(jnp.int32(0), jnp.bool_(True), jnp.ones_like(data.q), 0 * data.b, zero)
    return lax.while_loop(lambda last: last.again, sweep, first)


def equilibrate(data: Data) -> Scaling:
    """Return units that give rows of norm one, and a solution and a gradient of about size one."""
    _, _, columns, norms, curvature = _ruiz(data)
    offsets = _cone_norms(data, jnp.abs(data.b))
    distances = divide(offsets, norms)
    is_slack = geometry_of(data.cones).is_interior(data.b)

    # The solution is about as far out as its constraints or the free minimum, whichever is nearer.
    forced, nearness = fold([jnp.where(is_slack, 0, distances), divide(is_slack, distances)])
    (slope,) = fold([columns * data.q])
    usual = typical(jnp.where(is_slack & (distances * nearness > _FARTHEST_BOUND**2), 0, distances))
    free = divide(slope, curvature, usual)
    nearer = jnp.where(usual > 0, jnp.minimum(free, usual), free)
    length = _or_one(jnp.maximum(forced, nearer))
    gradient = _or_one(jnp.maximum(slope, curvature * length))

    row_sizes = jnp.where(norms > 0, norms * length, _or_one(offsets))
    row_sizes = jnp.where(is_slack, jnp.maximum(row_sizes, offsets / _FARTHEST_BOUND), row_sizes)
    return Scaling(columns * length, 1 / row_sizes, 1 / (gradient * length))
