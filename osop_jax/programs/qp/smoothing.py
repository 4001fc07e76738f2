"""The exact solution of a quadratic program, with the derivative of its central point.

There the multiplier of a row is `κ/(u − Cx) − κ/(Cx − l)`. Solved for the slack on the nearer
side, that is the condition on an active set with one more term, and it stays accurate for any κ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core import Problem
from osop_jax.core.arrays import epsilon
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Status
from osop_jax.programs.qp import barrier, central, derivative
from osop_jax.programs.qp.data import QP
from osop_jax.programs.qp.newton_system import SLACK
from osop_jax.programs.qp.problem import QuadraticProblem
from osop_jax.programs.qp.scaled import ScaledQP, Scaling


class _Exact(NamedTuple):
    """What the search for the central point starts from."""

    units: Scaling
    kappa: Array
    usable: Array


class _Central(NamedTuple):
    """What the search found.

    Attributes:
        sides: Each row's nearer bound, as in an active set; 0 for a row that exerts no force.
        softness: The diagonal of the Newton system, in equilibrated units.
    """

    units: Scaling
    kappa: Array
    sides: Array
    softness: Array
    found: Array


@pytree
class Smoothed(Problem):
    """A problem that is only differentiated. Its root is that of `exact`, moved to the centre."""

    exact: QuadraticProblem
    kappa: Array

    differentiable = QuadraticProblem.differentiable

    def root(self, solution: Any) -> tuple[Array, _Exact]:
        root, constants = self.exact.root(solution)
        return root, _Exact(constants.units, self.kappa, solution.status <= int(Status.STALLED))

    def verify(self, root: Array, constants: _Exact | _Central) -> tuple[Array, _Central]:
        if isinstance(constants, _Central):  # By a derivative of lower order.
            return root, constants
        units, kappa, usable = constants
        qp = self._scaled(units)
        x, y = jnp.split(root, [qp.q.size])
        valid = usable & (kappa > 0) & jnp.isfinite(kappa)
        scaled = x / units.columns, y * units.cost / units.stacked
        point, found = central.find_centre(qp, kappa * units.cost, *scaled, valid)

        softness = barrier.softness(qp, point)
        # A row that is as soft as one with no bounds counts as one.
        held = found & (softness < SLACK / 2)
        sides = jnp.where(held, jnp.where(point.y < 0, -1, 1), 0).astype(jnp.int8)
        centre = jnp.concatenate([units.columns * point.x, units.stacked * point.y / units.cost])
        kappa = jnp.where(found, kappa, 1)
        return jnp.where(found, centre, root), _Central(units, kappa, sides, softness, found)

    def condition(self, root: Array, constants: _Central) -> Array:
        data = self.exact._data()
        n = data.q.size
        sides = constants.sides
        slack = _nearer_slack(data, sides, root[n:], constants.kappa)
        return derivative.condition(data, root, sides) + jnp.pad(sides * slack, (n, 0))

    def inverse(self, root: Array, constants: _Central) -> tuple[Solve, Solve]:
        units = constants.units
        qp = self._scaled(units)
        n = qp.q.size
        held = constants.sides != 0

        def solve(rhs: Array) -> Array:
            r = units.cost * units.columns * rhs[:n]
            t = jnp.where(held, units.stacked * rhs[n:], 0)
            x, y, left, size = central.solve_newton(qp, constants.softness, r, t, least_norm=True)
            y = jnp.where(held, units.stacked * y / units.cost, -rhs[n:])
            # The solve aims at every digit, and has failed with fewer than a third of them.
            sound = constants.found & (left <= epsilon(rhs) ** (1 / 3) * size)
            return jnp.where(sound, jnp.concatenate([units.columns * x, y]), jnp.nan)

        return solve, solve

    def outputs(self, root: Array, constants: _Central) -> dict[str, Any]:
        data = self.exact._data()
        m, n = data.A.shape
        x, y, y_bounds = jnp.split(root, [n, n + m])
        value = x @ (data.Q.mv(x) / 2 + data.q)
        return {"x": x, "value": value, "y": y, "y_bounds": y_bounds}

    def _scaled(self, units: Scaling) -> ScaledQP:
        return ScaledQP.of(*self.exact._data(), units, self.exact.linear_solver)


def _nearer_slack(data: QP, sides: Array, y: Array, kappa: Array) -> Array:
    """Return the slack that gives each row the multiplier `y`, or 0 where it has no barrier."""
    barred = (sides != 0) & (data.lower != data.upper)
    two_sided = barred & jnp.isfinite(data.lower) & jnp.isfinite(data.upper)
    half_width = jnp.where(two_sided, data.upper - data.lower, 2) / 2
    force = jnp.where(barred, sides * y, 1)
    # The result does not depend on this unit of force, which keeps the squares within range.
    unit = lax.stop_gradient(force + jnp.where(two_sided, kappa / half_width, 0))
    force = force / unit
    length = kappa / unit
    # What either bound would exert on a row at the middle of its range.
    middle = jnp.where(two_sided, length / half_width, 0)
    both = jnp.sqrt(force**2 + middle**2)
    return jnp.where(barred, length * (1 + middle / (both + force)) / (middle + both), 0)
