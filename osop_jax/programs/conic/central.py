"""The point of a conic program's central path at κ, found from the exact solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.cones.geometry import geometry_of
from osop_jax.cones.geometry.base import Move
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import barrier, newton_system
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import BlockSolve, as_kernel
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

_MOST_STEPS = 80  # The search takes about ten, and never ends if there is no central point.
_FALL = 0.2  # What a step aims to leave of the gap, until that is the one wanted.
_TO_THE_BOUNDARY = 0.9  # The point is to end well centred, so it keeps its distance.


class Centre(NamedTuple):
    """A `smoothing.Centre`, which holds every row of the cones."""

    sides: Array
    found: Array

    def slack(self, data: Data, units: Scaling, y: Array, kappa: Array) -> Array:
        # The barrier has no units, but its powers of `y` stay in range only in equilibrated ones.
        scaled = y[: data.cones.size] * units.cost / units.rows
        return kappa * units.cost * geometry_of(data.cones).shadow(scaled) / units.rows

    def solve(self, program: ScaledProgram, point: PrimalDual, kappa: Array) -> BlockSolve:
        form = ConicForm.of_view(program)
        geometry = form.geometry
        m = form.cones.size
        at = Point(point.x, kappa * geometry.shadow(point.y[:m]), point.y[:m])
        delta = newton_system.regularisation(kappa)
        newton = barrier.Linearised(form, at, (delta, delta))

        def solve(r: Array, t: Array) -> tuple[Array, Array]:
            t = geometry.apply(newton.roots, t[:m])
            x, z = newton_system.solve_symmetric(form, newton.system, newton.softness, r, t)
            return x, form.stacked(geometry.transposed(newton.roots, z))

        return solve


def find_centre(
    program: ScaledProgram, start: PrimalDual, kappa: Array, wanted: Array
) -> tuple[PrimalDual, Centre]:
    """Return the central point, or any interior one if none is found. All is equilibrated."""
    form = ConicForm.of_view(program)
    solution = form.point(*start)
    centre, found = as_kernel(form, _search)(form, solution, kappa, wanted)
    # The condition must be finite even where it is not used.
    y = jnp.where(found, centre.y, form.geometry.centre(kappa.dtype))
    sides = form.stacked(jnp.ones(y.size, jnp.int8))
    return PrimalDual(jnp.where(found, centre.x, 0), form.stacked(y)), Centre(sides, found)


class _Search(NamedTuple):
    """The next point to try, and the best so far with its error."""

    trial: Point
    best: Point
    error: Array
    steps: Array
    again: Array


def _search(
    program: ConicForm, solution: Point, kappa: Array, wanted: Array
) -> tuple[Point, Array]:
    """Return the central point at `kappa`, and whether it was found."""
    geometry = program.geometry
    eps = epsilon(kappa)
    enough = eps**0.3  # The rounding of a slack grows as κ shrinks, so few digits are required.

    def search(old: _Search) -> _Search:
        at = old.trial
        newton = barrier.Linearised(program, at)
        off_centre, primal, dual, size = fold(
            [newton.point - kappa * newton.inverse, newton.primal, newton.dual, at.x]
        )
        # A residual counts against κ, which the smallest slacks are about, or against rounding.
        scale = jnp.minimum(kappa, 1) + eps**0.6 * (1 + size)
        error = jnp.maximum(off_centre / jnp.sqrt(kappa), jnp.maximum(primal, dual) / scale)
        target = jnp.maximum(kappa, _FALL * newton.gap / max(geometry.degree, 1))
        x, z = newton.solve(1, newton.point - target * newton.inverse)
        change = newton.change(1, x, z)
        rate, _ = geometry.follow(newton.scalings, Move(change.s, change.y, z))
        whole = (rate <= 1) & (error < 0.5)  # So near, Newton's method needs no damping.
        length = jnp.where(whole, 1, _TO_THE_BOUNDARY / jnp.maximum(rate, 1))
        trial = Point(*(v + length * dv for v, dv in zip(at, change, strict=True)))
        settled = (error <= eps**0.7) | ((old.error <= enough) & (error > old.error / 2))
        again = ~settled & jnp.isfinite(error) & (old.steps < _MOST_STEPS)
        best, error = select(error < old.error, (at, error), (old.best, old.error))
        return _Search(trial, best, error, old.steps + 1, again)

    start = barrier.enter(program, solution, jnp.sqrt(kappa)).point
    first = _Search(start, start, jnp.full_like(kappa, jnp.inf), jnp.int32(0), wanted)
    last = lax.while_loop(lambda at: at.again, search, first)
    return last.best, last.error <= enough
