"""A quadratic program and a method, in the form that the loop drives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.branches import when
from osop_jax.backend.kernel import single_kernel
from osop_jax.backend.pytree import pytree, same_layout, select, static
from osop_jax.core.arrays import all_finite, divide, epsilon
from osop_jax.core.implicit import DifferentiableTask, Solve
from osop_jax.core.loop import RUNNING, Report, Start
from osop_jax.core.solution import Fault, QPSolution, Solution, Status
from osop_jax.linalg import Operator
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import symmetric_part
from osop_jax.linalg.solvers.small import SmallSolver
from osop_jax.methods.qp import Progress, QPMethod, ScaledQP, Scaling
from osop_jax.problems.qp import active_set, certificates, derivative, kkt
from osop_jax.problems.qp.data import QP, find_fault, is_convex, stack_bounds
from osop_jax.problems.qp.equilibration import PASSES, equilibrate, re_equilibrate
from osop_jax.problems.qp.sizes import Sizes, measure


class Kept(NamedTuple):
    """`Solution.state`: the equilibration, the active set, and what the method learned.

    Attributes:
        certain: Whether the point itself verifies that set.
    """

    units: Scaling
    sides: Array
    certain: Array
    memory: Any


class _Constants(NamedTuple):
    """What the derivative assumes.

    Attributes:
        doubtful: Whether the set must be verified before it is used.
        on_notice: Whether the Solution already warns that the derivative may be off.
        sound: False if the set could not be verified, and nothing gives notice of that.
    """

    units: Scaling
    sides: Array
    doubtful: Array
    on_notice: Array
    sound: Array


class Guess(NamedTuple):
    """The user's `init`. `status` and `kept` are set only if it was a Solution."""

    x: Array
    y: Array | None = None
    y_bounds: Array | None = None
    status: Array | None = None
    kept: Kept | None = None


class _Context(NamedTuple):
    qp: ScaledQP
    lower: Array
    upper: Array
    sizes: Sizes
    convex: Array


class _State(NamedTuple):
    """The method's state, and what the checks remember.

    Attributes:
        last: The `(x, y)` of the step before.
        ray: The latest candidates for a certificate, in `x` and in `y`.
        has_ray: Whether the objective is known to fall for ever along the ray in `x`. That makes
            the problem unbounded only if it is feasible, so the solve then looks for any feasible
            point, without `q`.
    """

    method: Any
    last: tuple[Array, Array]
    best: kkt.Assessment
    ray: tuple[Array, Array]
    has_ray: Array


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

        sizes = measure(problem, units)
        context = _Context(qp, problem.lower, problem.upper, sizes, is_convex(qp.solver))
        first = _State(state, (x, y), kkt.unassessed(x, y), (x, y), jnp.bool_(False))
        return Start(context, first, first.best, find_fault(problem, self.Q))

    def step(
        self, context: _Context, state: _State, tol: Array, budget: Array
    ) -> tuple[_State, Report]:
        problem, moves = self._problem(context), budget > 0
        qp = dataclasses.replace(context.qp, q=jnp.where(state.has_ray, 0, context.qp.q))
        inner = when(moves, lambda s: self.method.step(qp, s), state.method)
        x = qp.scaling.columns * inner.x
        y = qp.scaling.stacked * inner.y / qp.scaling.cost
        point = kkt.assess(problem, context.sizes, x, y, tol, self._margin(tol), state.has_ray)
        passed = point.error <= tol
        progress = Progress(point.primal, point.dual, point.by_norms, passed)
        inner = self.method.observe(qp, inner, progress)

        best = select(point.rank < state.best.rank, point, state.best)
        converged = jnp.where(tol > 0, best.error <= tol, passed)
        solved = converged & ~state.has_ray & (self.method.may_stop(inner) | (budget <= 1))
        shown = select(solved, best, point)
        evaluations = inner.evaluations - jnp.where(moves, state.method.evaluations, 0)

        # Rays are looked for only after a step that did not halve the error.
        stuck = moves & ~converged & (tol > 0) & ~(point.by_norms < state.best.by_norms / 2)
        new = _State(inner, (point.x, point.y), best, state.ray, state.has_ray)
        infeasible, new = when(
            stuck, lambda _: self._look_for_rays(context, new, state.last), (jnp.bool_(False), new)
        )
        status = jnp.where(solved, int(Status.SOLVED), jnp.int32(RUNNING))
        status = jnp.where(state.has_ray & passed, int(Status.DUAL_INFEASIBLE), status)
        status = jnp.where(infeasible, int(Status.PRIMAL_INFEASIBLE), status)
        status = jnp.where(context.convex, status, int(Status.NON_CONVEX))

        # In float32 the gap of a solve that gets no further may miss by a little.
        acceptable = (shown.error <= kkt.NEAR * tol) & (shown.misfit <= tol) & ~state.has_ray
        return new, Report(
            point=shown,
            value=shown.value,
            residual=shown.residual,
            status=status,
            iterations=moves.astype(jnp.int32),
            evaluations=evaluations,
            acceptable=acceptable,
            merit=shown.rank,
            x=shown.x,
            preconditioner=self.method.preconditioner(inner),
        )

    def _margin(self, tol: Array) -> Array:
        """The method's margin, as far as it asks for no more than half of the digits."""
        return jnp.clip(tol / epsilon(tol) ** 0.55, 1, self.method.margin)

    def _look_for_rays(
        self, context: _Context, state: _State, before: tuple[Array, Array]
    ) -> tuple[Array, _State]:
        """Return whether the last move proves infeasibility, and the state after any new ray."""
        problem, units, (x, y) = self._problem(context), context.sizes.units, state.last
        columns, stacked = context.qp.scaling.columns, context.qp.scaling.stacked
        move = (x - before[0]) / columns, (y - before[1]) / stacked
        dx, dy = self.method.drift(state.method, move)
        infeasible, ray_y = certificates.infeasibility(problem, units, stacked * dy, x)
        falls, ray_x = certificates.unboundedness(problem, units, columns * dx)
        ray_x = jnp.where(state.has_ray, state.ray[0], ray_x)
        state = state._replace(ray=(ray_x, ray_y))

        def seek_feasible_point(state: _State) -> _State:
            origin = jnp.zeros_like(x), jnp.zeros_like(y)
            qp = dataclasses.replace(context.qp, q=origin[0])
            afresh = self.method.init(qp, *origin)
            return _State(afresh, origin, kkt.unassessed(x, y), state.ray, jnp.bool_(True))

        return infeasible, when(falls & ~state.has_ray, seek_feasible_point, state)

    def stage(self, state: _State) -> Array:
        """The kind of step that comes next. Members of a batch that agree on it step together."""
        return self.method.stage(state.method)

    def finish(
        self, context: _Context, state: _State, point: kkt.Assessment, **fields: Any
    ) -> Solution:
        m, status = self.A.shape[0], fields["status"]
        unbounded = status == int(Status.DUAL_INFEASIBLE)
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        ray_x = _of_size_one(jnp.where(unbounded, state.ray[0], 0))
        ray_y = _of_size_one(jnp.where(infeasible, state.ray[1], 0))
        x = jnp.where(unbounded, ray_x, point.x)
        y = jnp.where(infeasible, ray_y, point.y)

        cause = jnp.where(state.has_ray, int(Fault.RAY), point.failed_test)
        fields["_fault"] = jnp.where(status == int(Status.STALLED), cause, fields["_fault"])

        found = active_set.read(self._problem(context), context.sizes, x, y, point.misfit)
        return QPSolution(
            x=x,
            y=y[:m],
            y_bounds=y[m:],
            certificate=certificates.Certificate(ray_x, ray_y[:m], ray_y[m:]),
            degenerate=found.degenerate & (status <= int(Status.STALLED)),
            state=Kept(
                context.sizes.units, found.sides, found.certain, self.method.memory(state.method)
            ),
            **fields,
        )

    def root(self, solution: Any) -> tuple[Array, _Constants]:
        kept, usable = solution.state, solution.status <= int(Status.STALLED)
        constants = _Constants(
            units=jax.tree.map(lambda v: jnp.where(usable, v, 1), kept.units),
            sides=jnp.where(usable, kept.sides, 0),
            doubtful=solution.success & ~kept.certain,
            on_notice=solution.degenerate,
            sound=jnp.bool_(True),
        )
        return jnp.concatenate([solution.x, solution.y, solution.y_bounds]), constants

    def verify(self, root: Array, constants: _Constants) -> tuple[Array, _Constants]:
        problem = self._problem()
        qp = ScaledQP.of(*problem, constants.units, self.linear_solver)
        problem = problem._replace(Q=qp.solver.Q, A=qp.solver.A)
        x, y = jnp.split(root, [self.q.size])

        def correct(old: _Constants) -> _Constants:
            sizes = measure(problem, old.units)
            weights = active_set.weigh(problem, sizes, kkt.Products.at(problem, x, y))
            sides, settled = active_set.verify(qp, weights, old.sides, x, y)
            return old._replace(sides=sides, sound=settled | old.on_notice)

        def if_doubtful(old: _Constants) -> _Constants:
            return when(old.doubtful, correct, old)

        if isinstance(qp.solver, SmallSolver):
            return root, single_kernel(if_doubtful, constants)
        return root, if_doubtful(constants)

    def condition(self, root: Array, constants: _Constants) -> Array:
        return derivative.condition(self._problem(), root, constants.sides)

    def inverse(self, root: Array, constants: _Constants) -> tuple[Solve, Solve]:
        qp = ScaledQP.of(*self._problem(), constants.units, self.linear_solver)
        on_the_set = derivative.inverse(qp, constants.sides)

        def solve(rhs: Array) -> Array:
            return jnp.where(constants.sound, on_the_set(rhs), jnp.nan)

        return solve, solve

    def outputs(self, root: Array, constants: _Constants) -> dict[str, Any]:
        m, n = self.A.shape
        value = derivative.optimal_value(self._problem(), root, constants.sides)
        return {"x": root[:n], "value": value, "y": root[n : n + m], "y_bounds": root[n + m :]}


def _starting_point(problem: QP, init: Guess | None) -> tuple[Array, Array, Array]:
    """Return `x`, `y`, and whether they come from `init`. A failed solve is not a start."""
    x, y = jnp.zeros_like(problem.q), jnp.zeros_like(problem.lower)
    if init is None:
        return x, y, jnp.bool_(False)
    if init.y is None:
        given = init.x, y
    elif init.y_bounds is None:  # The bounds' multipliers are then whatever balances the rest.
        on_bounds = -(problem.Q.mv(init.x) + problem.q + problem.A.rmv(init.y))
        given = init.x, kkt.signed(problem, jnp.concatenate([init.y, on_bounds]))
    else:
        given = init.x, jnp.concatenate([init.y, init.y_bounds])
    usable = all_finite(*given)
    if init.status is not None:
        usable &= init.status <= int(Status.STALLED)
    return *select(usable, given, (x, y)), usable


def _of_size_one(ray: Array) -> Array:
    return divide(ray, fold([ray])[0])
