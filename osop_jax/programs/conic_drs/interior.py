"""The interior-point phase: where it starts, and when it has stalled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select
from osop_jax.core import Budget
from osop_jax.core.hints import fallback
from osop_jax.linalg.folds import fold
from osop_jax.programs.conic import central_path
from osop_jax.programs.conic.scaled import Candidate, Point, Program, Progress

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
    """The point of least error so far."""

    point: Point
    error: Array

    def or_origin(self, forget: Array) -> "Best":
        """This point, or if told to `forget` it, the origin with an unknown error."""
        origin = Best(Point(*map(jnp.zeros_like, self.point)), jnp.full_like(self.error, jnp.inf))
        return select(forget, origin, self)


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


def step(
    program: Program, path: Path, start: Best, last: Point, budget: Budget
) -> tuple[Candidate, Path, Array]:
    """Make one step, from the `last` point or at first from `start`. See `Work.deferred` too."""
    distance = jnp.clip(_DISTANCE * start.error, _LEAST_DISTANCE, _MOST_DISTANCE)
    entered = central_path.enter(program, start.point, distance)
    at = select(path.steps == 0, entered, central_path.Interior(last, path.kappa))
    newton = central_path.Linearised(program, at.point)
    new, length = central_path.step(newton, at.kappa, path.length < _SHORT_STEP)
    size, gap = fold([new.point.x], [new.point.s * new.point.y])
    gap += new.kappa
    sound = jnp.isfinite(size + gap)
    change = jnp.where(sound, jnp.log(gap / (newton.gap + at.kappa)), jnp.nan)
    new = select(sound, new, at)
    drift = new.point
    deferred = False
    if not program.is_linear:
        needed = central_path.runs_off(program, at.point.x)
        drift, deferred = fallback(budget, needed, lambda _: central_path.flattened(newton), drift)
    path = Path(new.kappa, gap, change, length, path.steps + 1, path.strikes)
    return Candidate(new.point, drift), path, jnp.asarray(deferred)


def judged(path: Path, progress: Progress, best_error: Array) -> Path:
    """Count a strike unless the last step lowered the error, or moved a gap that still matters."""
    moved = (jnp.abs(path.change) > _LEAST_CHANGE) & (path.gap > _FADED * progress.error)
    progressed = moved | (progress.error < (1 - _LEAST_CHANGE) * best_error)
    return path._replace(strikes=jnp.where(progressed, 0, path.strikes + 1))
