"""The central point of a conic program, whose derivative `smoothing=κ` asks for.

There `s` is κ times minus the gradient of the dual cone's barrier at `y`. For a non-negative row
that says `sy = κ`, and for a PSD block `SY = κI`. The root is `x` and then `y`, equilibrated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.cones.geometry import geometry_of
from osop_jax.cones.geometry.base import Move
from osop_jax.core import Problem
from osop_jax.core.arrays import epsilon
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Status
from osop_jax.linalg.folds import fold
from osop_jax.programs.conic import central_path, derivative
from osop_jax.programs.conic.problem import ConicProblem
from osop_jax.programs.conic.scaled import Point, Program, to_user
from osop_jax.programs.qp.scaled import Scaling

_MOST_STEPS = 80  # The search takes about ten, and never ends if there is no central point.
_FALL = 0.2  # What a step aims to leave of the gap, until that is the one wanted.
_TO_THE_BOUNDARY = 0.9  # The point is to end well centred, so it keeps its distance.


class _Search(NamedTuple):
    """The next point to try, and the best so far with its error."""

    trial: Point
    best: Point
    error: Array
    steps: Array
    again: Array


def find_centre(
    program: Program, solution: Point, kappa: Array, wanted: Array
) -> tuple[Point, Array]:
    """Return the central point at `kappa`, and whether it was found. All is equilibrated."""
    geometry = program.geometry
    eps = epsilon(kappa)
    enough = eps**0.3  # The rounding of a slack grows as κ shrinks, so few digits are required.

    def search(old: _Search) -> _Search:
        at = old.trial
        newton = central_path.Linearised(program, at)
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

    start = central_path.enter(program, solution, jnp.sqrt(kappa)).point
    first = _Search(start, start, jnp.full_like(kappa, jnp.inf), jnp.int32(0), wanted)
    last = lax.while_loop(lambda at: at.again, search, first)
    return last.best, last.error <= enough


class _Exact(NamedTuple):
    """What the search starts from."""

    units: Scaling
    slack: Array
    kappa: Array
    usable: Array


class _Central(NamedTuple):
    """What the search found. Here `kappa` is in equilibrated units."""

    units: Scaling
    kappa: Array
    found: Array


@pytree
class Smoothed(Problem):
    """A problem that is only differentiated, at the central point of `exact`."""

    exact: ConicProblem
    kappa: Array

    differentiable = ConicProblem.differentiable

    def root(self, solution: Any) -> tuple[Array, _Exact]:
        (x, s, y), units = self.exact.scaled_solution(solution)
        usable = solution.status <= int(Status.STALLED)
        return jnp.concatenate([x, y]), _Exact(units, s, self.kappa * units.cost, usable)

    def verify(self, root: Array, constants: _Exact | _Central) -> tuple[Array, _Central]:
        if isinstance(constants, _Central):  # By a derivative of lower order.
            return root, constants
        units, s, kappa, usable = constants
        program = self.exact.program(units)
        x, y = jnp.split(root, [program.q.size])
        valid = usable & (kappa > 0) & jnp.isfinite(kappa)
        search = derivative.as_kernel(program, find_centre)
        centre, found = search(program, Point(x, s, y), kappa, valid)
        # The condition must be finite even where it is not used.
        y = jnp.where(found, centre.y, program.geometry.centre(y.dtype))
        root = jnp.concatenate([jnp.where(found, centre.x, 0), y])
        return root, _Central(units, jnp.where(found, kappa, 1), found)

    def _point(self, root: Array, constants: _Central) -> Point:
        x, y = jnp.split(root, [self.exact.q.size])
        return Point(x, constants.kappa * geometry_of(self.exact.cones).shadow(y), y)

    def condition(self, root: Array, constants: _Central) -> Array:
        point = to_user(self._point(root, constants), constants.units)
        return derivative.condition(self.exact.data(), constants.units, point)

    def inverse(self, root: Array, constants: _Central) -> tuple[Solve, Solve]:
        program = self.exact.program(constants.units)
        geometry = program.geometry
        n = program.q.size
        delta = derivative.regularisation(root)
        newton = central_path.Linearised(program, self._point(root, constants), (delta, delta))

        def solve(rhs: Array) -> Array:
            t = geometry.apply(newton.roots, rhs[n:])
            x, z = derivative.solve_symmetric(program, newton.system, newton.softness, rhs[:n], t)
            both = jnp.concatenate([x, geometry.transposed(newton.roots, z)])
            return jnp.where(constants.found, both, jnp.nan)

        return (derivative.as_kernel(program, solve),) * 2

    def outputs(self, root: Array, constants: _Central) -> dict[str, Any]:
        x, s, y = to_user(self._point(root, constants), constants.units)
        return {"x": x, "value": derivative.objective(self.exact.data(), x), "s": s, "y": y}
