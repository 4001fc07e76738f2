"""A two-block problem and a method, in the form that the loop drives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.branches import when
from osop_jax.backend.pytree import pytree, same_layout, select
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.core.implicit import DifferentiableTask, Solve
from osop_jax.core.loop import RUNNING, Report, Start
from osop_jax.core.solution import ADMMSolution, Fault, Solution, Status
from osop_jax.methods.paper.admm.method import ADMMMethod, State
from osop_jax.problems.two_block.entrywise import entrywise_residual
from osop_jax.problems.two_block.kkt import Scales, relative_residual
from osop_jax.splittings.admm.base import Point
from osop_jax.splittings.admm.general import Data, TwoBlocks
from osop_jax.splittings.admm.least_squares import pseudo_inverses

_ACCEPTABLE = 10  # In float32, a stalled solve may miss the default tolerance by this factor.
# A point that is merely acceptable matters only after a long stall, so few need confirming.
_CONFIRM_EVERY = 8
# Above this residual, more iterations will not mend a point whose `r` is all rounding.
_FAR_OFF = 1e-3


class Guess(NamedTuple):
    """The user's `init`. `status` and `memory` are set only if it was a Solution."""

    x: Array | None = None
    z: Array | None = None
    y: Array | None = None
    status: Array | None = None
    memory: Any = None


class _Context(NamedTuple):
    problem: TwoBlocks
    scales: Scales
    convex: Array


class _Anchor(NamedTuple):
    """The penalty, and the blocks at the solution."""

    gamma: Array
    x: Array
    z: Array


@pytree
class ADMMTask(DifferentiableTask):
    """The arguments of `solve_admm`. The root for derivatives is `λ`, with `λ − T(λ) = 0`."""

    data: Data
    method: ADMMMethod

    differentiable = ("x", "z", "y", "value")
    patience = 2000

    def setup(self, init: Guess) -> Start:
        data, problem = self.data, self.data.splitting()
        usable = all_finite(0, *jax.tree.leaves((init.x, init.z, init.y, init.memory)))
        if init.status is not None:
            usable &= init.status <= int(Status.STALLED)
        x, z, y = jax.tree.map(lambda v: jnp.where(usable, v, 0), init[:3])
        memory = None
        if init.memory is not None:
            cold = self.method.memory(self.method.init(problem))
            memory = select(usable, init.memory, cold) if same_layout(init.memory, cold) else None
        state = self.method.resume(problem, x, y, memory, z)

        convex = data.phi.convex() & data.psi.convex()
        point = state.x, state.z, state.y
        fault = jnp.where(all_finite(*point, state.point.value) | ~convex, Fault.NONE, Fault.START)
        finite = data.A.is_finite() & data.B.is_finite() & all_finite(data.b)
        fault = jnp.where(finite, fault, Fault.NOT_FINITE)
        fault = jnp.where(data.phi.valid() & data.psi.valid(), fault, Fault.FUNCTION)
        context = _Context(problem, Scales.of(problem), convex)
        return Start(context, state, _finite(point), fault)

    def step(
        self, context: _Context, state: State, tol: Array, budget: Array
    ) -> tuple[State, Report]:
        moves = budget > 0
        new = when(moves, lambda old: self.method.step(context.problem, old), state)
        residual, acceptable, merit = _check(context, new.iterate, tol, budget)
        status = jnp.where(residual <= tol, Status.SOLVED, RUNNING)
        status = jnp.where(jnp.isnan(residual), Status.STALLED, status)
        return new, Report(
            point=_finite((new.x, new.z, new.y)),
            value=new.iterate.value,
            residual=residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            iterations=moves,
            evaluations=new.evaluations - jnp.where(moves, state.evaluations, 0),
            acceptable=acceptable,
            merit=merit,
            envelope=new.iterate.envelope,
            x=new.x,
            preconditioner=self.method.preconditioner(new),
        )

    def finish(self, context: _Context, state: State, point: Any, **fields: Any) -> Solution:
        x, z, y = point
        if x.dtype == jnp.float32:
            status = fields["status"]
            hopeless = (status == int(Status.MAX_ITERATIONS)) & (fields["residual"] > _FAR_OFF)
            stuck = hopeless | (status == int(Status.STALLED))
            rounded = stuck & context.problem.at_rounding(state.iterate)
            fields["_fault"] = jnp.where(rounded, int(Fault.PRECISION), fields["_fault"])
        return ADMMSolution(x=x, z=z, y=y, state=self.method.memory(state), **fields)

    def root(self, solution: Any) -> tuple[Array, _Anchor]:
        found = _Anchor(solution.state[0], solution.x, solution.z)
        blank = _Anchor(jnp.ones_like(found.gamma), 0 * found.x, 0 * found.z)
        anchor = select(solution.status <= int(Status.STALLED), found, blank)
        variable = solution.y - anchor.gamma * self.data.B.mv(anchor.z)
        return jax.lax.stop_gradient(variable), anchor

    def condition(self, root: Array, constants: _Anchor) -> Array:
        return self._evaluate(root, constants).residual

    def inverse(self, root: Array, constants: _Anchor) -> tuple[Solve, Solve]:
        return pseudo_inverses(jax.linearize(lambda v: self.condition(v, constants), root)[1], root)

    def outputs(self, root: Array, constants: _Anchor) -> dict[str, Any]:
        point = self._evaluate(root, constants)
        return {"x": point.x, "z": point.z, "y": point.nu, "value": point.value}

    def _evaluate(self, variable: Array, anchor: _Anchor) -> Point:
        problem = self.data.splitting(settled=True)
        factor = problem.factor(anchor.gamma)
        pair = problem.z_update(factor, anchor.gamma, variable, anchor.z)
        return problem.x_update(factor, anchor.gamma, pair, anchor.x)


def _check(context: _Context, point: Point, tol: Array, budget: Array) -> tuple[Array, ...]:
    """The residual, whether the point is acceptable, and its merit."""
    problem, scales, _ = context
    residual, net = relative_residual(problem, scales, point)
    due = residual <= tol
    if residual.dtype == jnp.float32:
        due |= (net <= _ACCEPTABLE * tol) & (budget % _CONFIRM_EVERY == 1)

    def confirm(by_norms: Array) -> Array:
        return jnp.maximum(by_norms, entrywise_residual(problem, scales, point))

    residual, net = when(due, confirm, jnp.stack([residual, net]))
    acceptable = due & (net <= _ACCEPTABLE * tol)
    # Norms can flatter a point, so any that was tested entry by entry ranks before the others.
    merit = jnp.where(due, -1 / (residual + epsilon(residual) ** 2), residual)
    return residual, acceptable, merit


def _finite(point: Any) -> Any:
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), point)
