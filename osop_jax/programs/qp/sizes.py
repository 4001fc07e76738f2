"""The sizes against which a row's or a column's error is judged.

A row is judged against its own bound and a column against its own cost. Where those are zero, some
other size must stand in. It comes from the small end of the data, so that one huge bound or cost
excuses nothing elsewhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import diagonal
from osop_jax.programs.qp.data import NOISE, QP
from osop_jax.programs.qp.scaled import Scaling

# An entry of this size in the user's units is no noise, however huge the others are.
_PLAINLY_MEANT = 1e-4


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
    """The equilibrating units, and the small end of the data in them."""

    units: Scaling
    bounds: Range
    costs: Range


def measure(problem: QP, units: Scaling) -> Sizes:
    """Return the sizes of a problem's data."""
    bounds = _range(jnp.abs(jnp.stack([problem.lower, problem.upper])), units.stacked)
    least_slopes = jnp.abs(diagonal(problem.Q)) * units.columns * bounds.least
    costs = _range(jnp.abs(problem.q) + least_slopes, units.cost * units.columns)
    return Sizes(units, bounds, costs)


def _range(given: Array, factors: Array) -> Range:
    magnitudes = factors * given
    counts = ((magnitudes > NOISE) | (given > _PLAINLY_MEANT)) & jnp.isfinite(given)
    logarithms = jnp.log(jnp.where(counts, jnp.minimum(magnitudes, 1), 1))
    deepest, total, count = fold([logarithms], [logarithms, counts])
    mean = total / jnp.maximum(count, 1)
    return Range(jnp.exp(-deepest), jnp.exp((mean - deepest) / 2))
