"""The exact solution of a program, with the derivative of its central point.

There each slack times its multiplier is κ. In a cone, the slack is κ times minus the gradient of
the dual cone's barrier at `y`: for a PSD block, `SY = κI`. Each kind of program has a barrier of
its own, which finds that point.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from osop_jax.backend.tracing.pytree import is_traced, pytree
from osop_jax.core import Problem, implicit
from osop_jax.core.arrays import as_scalar
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Status
from osop_jax.programs import derivative
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import BlockSolve
from osop_jax.programs.problem import Program
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling
from osop_jax.programs.value import attach as attach_exact


class Centre(Protocol):
    """What a barrier found at a central point, as a pytree.

    Attributes:
        sides: As in `derivative`.
        found: Whether there is such a point.
    """

    @property
    def sides(self) -> Array: ...

    @property
    def found(self) -> Array: ...

    def slack(self, data: Data, units: Scaling, y: Array, kappa: Array) -> Array:
        """The slack that goes with nearby multipliers. All is in the user's units."""

    def solve(self, program: ScaledProgram, point: PrimalDual, kappa: Array) -> BlockSolve:
        """The solve with the Newton system there, which is symmetric. All is equilibrated."""


class _Exact(NamedTuple):
    """What the search for the central point starts from."""

    units: Scaling
    kappa: Array
    slack: Array | None
    usable: Array


class _Central(NamedTuple):
    units: Scaling
    kappa: Array
    centre: Centre


@pytree
class _Smoothed(Problem):
    """A problem that is only differentiated. Its root is that of `exact`, moved to the centre."""

    exact: Program
    kappa: Array

    @property
    def differentiable(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("value", *self.exact.differentiable)

    def root(self, solution: Any) -> tuple[Array, _Exact]:
        root, constants = self.exact.root(solution)
        slack = self.exact.read(solution)[0].slack
        usable = solution.status <= int(Status.STALLED)
        return root, _Exact(constants.units, self.kappa, slack, usable)

    def verify(self, root: Array, constants: _Exact | _Central) -> tuple[Array, _Central]:
        if isinstance(constants, _Central):  # By a derivative of lower order.
            return root, constants
        units, kappa, slack, usable = constants
        x, y = jnp.split(root, [self.exact.q.size])
        start = units.to_scaled(PrimalDual(x, y, slack))
        wanted = usable & (kappa > 0) & jnp.isfinite(kappa)
        program = self.exact.scaled(units)
        point, centre = self.exact.find_centre(program, start, kappa * units.cost, wanted)
        root = jnp.concatenate(units.to_user(point)[:2])
        return root, _Central(units, jnp.where(centre.found, kappa, 1), centre)

    def condition(self, root: Array, constants: _Central) -> Array:
        units, kappa, centre = constants
        data = self.exact.data()
        slack = centre.slack(data, units, root[data.q.size :], kappa)
        return derivative.condition(data, root, centre.sides, slack)

    def inverse(self, root: Array, constants: _Central) -> tuple[Solve, Solve]:
        units, kappa, centre = constants
        program = self.exact.scaled(units)
        point = units.to_scaled(PrimalDual(*jnp.split(root, [program.q.size])))
        scaled_solve = centre.solve(program, point, kappa * units.cost)
        solve = derivative.inverse(program, centre.sides, centre.found, scaled_solve)
        return solve, solve

    def outputs(self, root: Array, constants: _Central) -> dict[str, Any]:
        x, y = jnp.split(root, [self.exact.q.size])
        return {"value": derivative.objective(self.exact.data(), x), **self.exact.results(x, y)}


def as_smoothing(value: Any, dtype: np.dtype) -> Any:
    """Check the user's `smoothing`. It is None if that is known to be zero."""
    kappa = as_scalar(0 if value is None else value, "smoothing", dtype)
    if is_traced(kappa):
        return kappa
    if not 0 <= float(kappa) < np.inf:
        raise ValueError(f"`smoothing` must be finite and 0 or more, but is {value}.")
    return np.asarray(kappa) if kappa else None


def attach_for(kappa: Any) -> Partial:
    """What gives a solution the derivatives of the central point at `kappa`; at zero, its own."""
    if kappa is None:
        return Partial(attach_exact)
    return Partial(_attach_either if is_traced(kappa) else _attach_smoothed, kappa)


def _attach_smoothed(kappa: Any, problem: Program, solution: Any) -> Any:
    return implicit.attach(_Smoothed(problem, kappa), solution)


def _attach_either(kappa: Array, problem: Program, solution: Any) -> Any:
    """A traced `kappa` may be zero."""
    smoothed = _Smoothed(problem, lax.stop_gradient(kappa))

    def only_if(chosen: Array) -> Any:
        """Elsewhere the solve counts as failed, and so no work is spent on its derivative."""
        status = jnp.where(chosen, solution.status, int(Status.INVALID_DATA))
        return dataclasses.replace(solution, status=status)

    both = (
        attach_exact(problem, only_if(kappa == 0)),
        implicit.attach(smoothed, only_if(kappa != 0)),
    )
    names = smoothed.differentiable
    fields = {name: jnp.where(kappa == 0, *(getattr(s, name) for s in both)) for name in names}
    return dataclasses.replace(solution, **fields)
