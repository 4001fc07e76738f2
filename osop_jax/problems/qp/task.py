"""A quadratic program and a method, in the form that the loop drives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import all_finite, divide, epsilon
from osop_jax._pytree import pytree, same_layout, select, static, when
from osop_jax.implicit import DifferentiableTask, Solve
from osop_jax.linalg import Operator
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import symmetric_part
from osop_jax.loop import RUNNING, Report, Start
from osop_jax.methods.newton_admm.active_set import active_sides
from osop_jax.methods.qp import Progress, QPMethod, ScaledQP, Scaling
from osop_jax.problems.qp import certificates, derivative, kkt
from osop_jax.problems.qp.data import QP, find_fault, is_convex, stack_bounds
from osop_jax.problems.qp.equilibration import PASSES, equilibrate, re_equilibrate
from osop_jax.solution import QPSolution, Solution, Status

_ACCEPTABLE = 10  # In float32, a stalled solve's gap may miss the default tolerance by this factor.


class Kept(NamedTuple):
    """`Solution.state`: the equilibration, the active set, and what the method learned."""

    units: Scaling
    sides: Array
    memory: Any


class Guess(NamedTuple):
    """The user's `init`. Only `x` is set unless it was a Solution."""

    x: Array
    y: Array | None = None
    y_bounds: Array | None = None
    status: Array | None = None
    kept: Kept | None = None


class _Context(NamedTuple):
    qp: ScaledQP
    lower: Array
    upper: Array
    sizes: certificates.Yardstick
    convex: Array


class _State(NamedTuple):
    method: Any
    last: tuple[Array, Array]
    best: kkt.Point
    ray: tuple[Array, Array]


@pytree
class QPTask(DifferentiableTask):
    """The arguments of `solve_qp`. Each bound is a vector or one number."""

    Q: Operator
    q: Array
    A: Operator
    l: Array
    u: Array
    lb: Array
    ub: Array
    method: QPMethod
    linear_solver: str = static()
    passes: int = static()
    brief: bool = static()

    differentiable = ("x", "value", "y", "y_bounds")

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.method.patience(self.q.dtype)

    @property
    def is_brief(self) -> bool:
        return self.brief

    def _problem(self, context: _Context | None = None) -> QP:
        if context is not None:
            solver = context.qp.solver
            return QP(solver.Q, self.q, solver.A, context.lower, context.upper)
        lower = stack_bounds(self.l, self.lb, self.A.shape)
        upper = stack_bounds(self.u, self.ub, self.A.shape)
        return QP(symmetric_part(self.Q), self.q, self.A, lower, upper)

    def setup(self, init: Guess | None) -> Start:
        problem = self._problem()
        x, y, usable = _starting_point(problem, init)
        kept = None if init is None else init.kept
        if kept is None:
            units = equilibrate(problem, self.passes or PASSES, jnp.ones_like(x))
        else:
            units = re_equilibrate(problem, self.passes or PASSES, kept.units, usable)
        qp = ScaledQP.of(*problem, units if self.passes else None, self.linear_solver)

        scaled = x / qp.scaling.columns, y * qp.scaling.cost / qp.scaling.stacked
        state = self.method.init(qp, *scaled)
        if kept is not None and same_layout(kept.memory, cold := self.method.memory(state)):
            state = self.method.resume(qp, *scaled, select(usable, kept.memory, cold))

        sizes = certificates.yardstick(problem, units)
        context = _Context(qp, problem.lower, problem.upper, sizes, is_convex(qp.solver))
        inf = jnp.full((), jnp.inf, x.dtype)
        first = _State(state, (x, y), kkt.Point(x, y, inf, inf, inf, inf, None, None), (x, y))
        return Start(context, first, (x, y), find_fault(problem, self.Q))

    def step(
        self, context: _Context, state: _State, tol: Array, budget: Array
    ) -> tuple[_State, Report]:
        problem, qp, moves = self._problem(context), context.qp, budget > 0
        inner = when(moves, lambda s: self.method.step(qp, s), state.method)
        columns, stacked, cost = qp.scaling.columns, qp.scaling.stacked, qp.scaling.cost
        units = context.sizes.units
        point = kkt.assess(problem, units, columns * inner.x, stacked * inner.y / cost, tol)
        passed = point.error <= tol
        inner = self.method.observe(
            qp, inner, Progress(point.primal, point.dual, point.error, passed)
        )
        point = point._replace(primal=None, dual=None)
        best = select(point.error < state.best.error, point, state.best)
        converged = jnp.where(tol > 0, best.error <= tol, passed)
        solved = converged & (self.method.may_stop(inner) | (budget <= 1))
        stuck = moves & ~converged & (tol > 0) & ~(point.error < state.best.error / 2)
        status, ray = when(
            stuck,
            lambda _: certificates.verdict(problem, context.sizes, point, state.last),
            (jnp.int32(RUNNING), state.ray),
        )
        status = jnp.where(solved, int(Status.SOLVED), status)

        shown = select(solved, best, point)
        report = Report(
            point=(shown.x, shown.y),
            value=shown.value,
            residual=shown.residual,
            status=jnp.where(context.convex, status, int(Status.NON_CONVEX)),
            iterations=moves.astype(jnp.int32),
            evaluations=inner.evaluations - jnp.where(moves, state.method.evaluations, 0),
            acceptable=(shown.error <= _ACCEPTABLE * tol) & (shown.misfit <= tol),
            merit=shown.error,
            x=shown.x,
            preconditioner=self.method.preconditioner(inner),
        )
        return _State(inner, (point.x, point.y), best, ray), report

    def stage(self, state: _State) -> Array:
        """The kind of step that comes next. Members of a batch that agree on it step together."""
        return self.method.stage(state.method)

    def finish(self, context: _Context, state: _State, point: Any, **fields: Any) -> Solution:
        (x, y), m, units = point, self.A.shape[0], context.sizes.units
        unbounded = fields["status"] == int(Status.DUAL_INFEASIBLE)
        infeasible = fields["status"] == int(Status.PRIMAL_INFEASIBLE)
        ray_x, ray_y = jnp.where(unbounded, state.ray[0], 0), jnp.where(infeasible, state.ray[1], 0)
        ray_x, ray_y = map(divide, (ray_x, ray_y), fold([ray_x, ray_y]))
        x, y = jnp.where(unbounded, ray_x, x), jnp.where(infeasible, ray_y, y)
        kept = Kept(
            units, _sides(self._problem(context), units, x, y), self.method.memory(state.method)
        )
        certificate = certificates.Certificate(ray_x, ray_y[:m], ray_y[m:])
        return QPSolution(
            x=x, state=kept, y=y[:m], y_bounds=y[m:], certificate=certificate, **fields
        )

    def root(self, solution: Any) -> tuple[Array, Kept]:
        usable = solution.status <= int(Status.STALLED)
        units = jax.tree.map(lambda v: jnp.where(usable, v, 1), solution.state.units)
        kept = Kept(units, jnp.where(usable, solution.state.sides, 0), None)
        return jnp.concatenate([solution.x, solution.y, solution.y_bounds]), kept

    def condition(self, root: Array, constants: Kept) -> Array:
        return derivative.condition(self._problem(), root, constants.sides)

    def inverse(self, root: Array, constants: Kept) -> tuple[Solve, Solve]:
        qp = ScaledQP.of(*self._problem(), constants.units, self.linear_solver)
        solve = derivative.inverse(qp, constants.sides)
        return solve, solve

    def outputs(self, root: Array, constants: Kept) -> dict[str, Any]:
        m, n = self.A.shape
        value = derivative.optimal_value(self._problem(), root, constants.sides)
        return {"x": root[:n], "value": value, "y": root[n : n + m], "y_bounds": root[n + m :]}


def _starting_point(problem: QP, init: Guess | None) -> tuple[Array, Array, Array]:
    """Return `x`, `y`, and whether they come from `init`. A failed solve is not a start."""
    x, y = jnp.zeros_like(problem.q), jnp.zeros_like(problem.lower)
    if init is None:
        return x, y, jnp.bool_(False)
    given = init.x, y if init.y is None else jnp.concatenate([init.y, init.y_bounds])  # type: ignore[list-item]
    usable = all_finite(*given)
    if init.status is not None:
        usable &= init.status <= int(Status.STALLED)
    return *select(usable, given, (x, y)), usable


def _sides(problem: QP, units: Scaling, x: Array, y: Array) -> Array:
    """Return the active set: the rows whose multiplier outweighs their slack, and rounding."""
    Cx = jnp.concatenate([problem.A.mv(x), x])
    sides = active_sides(problem, Cx + y * units.cost / units.stacked**2)
    sides = jnp.where(sides * y * units.cost / units.stacked > epsilon(y) ** 0.75, sides, 0)
    return jnp.where(problem.lower == problem.upper, jnp.where(y < 0, -1, 1), sides).astype(
        jnp.int8
    )
