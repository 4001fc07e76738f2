"""The interior-point phase: where it starts, and when it has stalled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import barrier
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.scaled import Progress

SOLVES = 3
"""The linear solves of a step, before refinement."""

_MOST_STEPS = 150
_STRIKES = 5  # So many steps in a row without progress end the phase.
_SHORT_STEP = 0.1  # One that is shorter makes the next cautious.
_LEAST_CHANGE = 0.05  # Of the logarithm of the gap, which grows if there is no solution.
_FADED = 1e-3  # Once the gap is this far below the error, reducing it is no progress.
# The start is moved inside by this many times its error, within the limits.
_DISTANCE = 10
_LEAST_DISTANCE = 1e-3
_MOST_DISTANCE = 0.2


class Best(NamedTuple):
    """The point of least `rank` so far, with that rank and its error."""

    point: Point
    error: Array
    rank: Array

    @classmethod
    def unchecked(cls, point: Point) -> "Best":
        inf = jnp.full((), jnp.inf, point.x.dtype)
        return cls(point, inf, inf)

    def or_origin(self, forget: Array) -> "Best":
        """This point, or if told to `forget` it, the origin with an unknown error."""
        return select(forget, Best.unchecked(Point(*map(jnp.zeros_like, self.point))), self)


class Path(NamedTuple):
    """Where the interior-point method stands.

    Attributes:
        gap: `sᵀy + κ`, after the last step.
        change: How much that step changed the gap's logarithm. It is NaN if the step failed.
        strikes: How many of the latest steps in a row made no progress.
    """

    kappa: Array
    gap: Array
    change: Array
    length: Array
    steps: Array
    strikes: Array

    @classmethod
    def first(cls, one: Array) -> "Path":
        return cls(one, one, one, one, jnp.int32(0), jnp.int32(0))

    @property
    def has_stalled(self) -> Array:
        return jnp.isnan(self.change) | (self.strikes >= _STRIKES) | (self.steps >= _MOST_STEPS)


def step(program: ConicForm, path: Path, start: Best, last: Point) -> tuple[Point, Path]:
    """Make one step, from the `last` point or at first from `start`."""
    distance = jnp.clip(_DISTANCE * start.error, _LEAST_DISTANCE, _MOST_DISTANCE)
    entered = barrier.enter(program, start.point, distance)
    at = select(path.steps == 0, entered, barrier.Interior(last, path.kappa))
    newton = barrier.Linearised(program, at.point)
    new, length = barrier.step(newton, at.kappa, path.length < _SHORT_STEP)
    size, gap = fold([new.point.x], [new.point.s * new.point.y])
    gap += new.kappa
    sound = jnp.isfinite(size + gap)
    change = jnp.where(sound, jnp.log(gap / (newton.gap + at.kappa)), jnp.nan)
    new = select(sound, new, at)
    return new.point, Path(new.kappa, gap, change, length, path.steps + 1, path.strikes)


def judged(path: Path, progress: Progress, best: Best) -> Path:
    """Count a strike unless the last step lowered the error, or moved a gap that still matters."""
    moved = (jnp.abs(path.change) > _LEAST_CHANGE) & (path.gap > _FADED * progress.error)
    progressed = moved | (progress.rank < (1 - _LEAST_CHANGE) * best.rank)
    return path._replace(strikes=jnp.where(progressed, 0, path.strikes + 1))
