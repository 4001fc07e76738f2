"""Douglas-Rachford splitting for conic programs, with adaptive weights and a Newton finish."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, same_layout, select, static
from osop_jax.core import Budget, Kept, Start, Work
from osop_jax.core.hints import PhasedMethod
from osop_jax.programs.conic.scaled import Candidate, Point, Program, Progress
from osop_jax.programs.conic_drs import acceleration, interior, polish, schedule, weights
from osop_jax.programs.conic_drs.interior import Best
from osop_jax.programs.conic_drs.schedule import INTERIOR, POLISH, SPLITTING, Plan, Schedule
from osop_jax.programs.conic_drs.splitting import ConicSplitting, factorise
from osop_jax.scaling.learner import Learner

# An epoch at fixed weights lasts one block, or this share of the iterations so far. So the
# factorisations grow only with the logarithm of the iterations.
_EPOCH_SHARE = 8


class _Splitting(NamedTuple):
    """Where splitting stands.

    Attributes:
        first: The point at which the epoch began.
        epoch_end: The count of iterations at which the weights change next.
        resumes: Whether another phase has run since, or none yet. It then goes on from the best.
    """

    run: acceleration.Run
    weights: weights.Weights
    factor: Any
    first: Point
    epoch_end: Array
    resumes: Array


class State(NamedTuple):
    """The latest candidate with its `progress`, the best point, and where each phase stands."""

    candidate: Candidate
    progress: Progress
    best: Best
    schedule: Schedule
    splitting: _Splitting
    path: interior.Path


@pytree
class ConicDRS(PhasedMethod):
    """See `os_conic_drs` and `conic_drs`.

    Attributes:
        start: The weights to start from, in the user's units.
        rule: A key of `weights.RULES`.
    """

    learner: Learner
    start: Array | None
    rule: str = static()
    anderson: bool | None = static()
    finish: bool = static()

    kinds: ClassVar[tuple[str, ...] | None] = ("conic",)

    def patience(self, dtype: Any) -> int:
        """In checks. Float32 reaches its floor early."""
        return 800 if jnp.finfo(dtype).bits == 64 else 200

    @property
    def adapts(self) -> Array | bool:
        """Whether the weights ever change."""
        return self.rule != "fixed"

    def adapted(
        self, program: Program, old: weights.Weights, epoch: weights.Epoch
    ) -> weights.Weights:
        """The weights after an epoch."""
        return weights.RULES[self.rule](program, self.learner, old, epoch)

    def _plan(self, program: Program) -> Plan:
        return schedule.plan(program) if self.finish else Plan()

    def setup(self, problem: Program, start: Start) -> tuple[None, State]:
        point = start.point
        cold = weights.initial(problem, self.learner, self.start)
        chosen = cold
        if self.rule != "fixed" and same_layout(start.memory, cold.memory()):
            chosen = select(start.usable, weights.resumed(problem, cold, start.memory), cold)
        anderson = not self._plan(problem).cheap if self.anderson is None else self.anderson
        run = acceleration.Run.at(jnp.concatenate([point.x, point.s]), point.s, anderson)
        # The first step factors, so that the program holds that code only once.
        factor = jax.eval_shape(factorise, problem.solver, problem.b)
        unfactored = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), factor)
        one = jnp.ones((), point.x.dtype)
        return None, State(
            candidate=Candidate(point, jax.tree.map(jnp.zeros_like, point)),
            progress=Progress(one, one, one, one),
            best=Best(point, jnp.inf * one),
            schedule=Schedule.first(one, jnp.asarray(start.usable)),
            splitting=_Splitting(run, chosen, unfactored, point, jnp.int32(1), jnp.bool_(True)),
            path=interior.Path.first(one),
        )

    def iterate(self, problem: Program, state: State, budget: Budget) -> tuple[State, Work]:
        plan = self._plan(problem)
        patience = self.patience(budget.tol.dtype)
        iterations = jnp.minimum(budget.iterations, plan.block).astype(jnp.int32)
        if plan.price is None:
            work = Work(iterations, jnp.maximum(iterations, 1), patience=patience)
            return self._split(problem, state, iterations), work

        phase = state.schedule.phase
        state = when(phase == SPLITTING, lambda old: self._split(problem, old, iterations), state)

        def followed(_: Any) -> tuple[Candidate, interior.Path, Array]:
            start = state.best.or_origin(state.schedule.attempts > 1)
            return interior.step(problem, state.path, start, state.candidate.point, budget)

        unmoved = state.candidate, state.path, jnp.bool_(False)
        candidate, path, deferred = when(phase == INTERIOR, followed, unmoved)

        def polished(_: Any) -> tuple[Point, Array]:
            steps = jnp.minimum(budget.iterations, polish.MAX_STEPS)
            return polish.polish(problem, state.best.point, budget.tol, steps, 2 * plan.cheap)

        point = candidate.point
        steps = jnp.int32(1)
        if plan.polishes:
            point, steps = when(phase == POLISH, polished, (point, steps))
        iterations = jnp.where(phase == SPLITTING, iterations, steps)
        solves = jnp.where(phase == INTERIOR, interior.SOLVES, jnp.maximum(iterations, 1))
        state = state._replace(
            candidate=candidate._replace(point=point),
            splitting=state.splitting._replace(resumes=phase != SPLITTING),
            path=path,
        )
        return state, Work(iterations, solves, deferred, patience)

    def _split(self, program: Program, state: State, iterations: Array) -> State:
        """Make a block of iterations, at new weights if an epoch has ended."""
        old = state.splitting
        made = state.schedule.made
        ends = (made >= old.epoch_end) & self.adapts

        def at_weights(splitting: _Splitting) -> ConicSplitting:
            rho = splitting.weights.rows()
            parts = program.solver, program.q, program.b, program.cones
            return ConicSplitting(*parts, rho, splitting.factor)

        def begin_epoch(old: _Splitting) -> _Splitting:
            point = select(old.resumes, state.best.point, state.candidate.point)
            epoch = weights.Epoch(old.first, point, state.progress)
            chosen = select(ends, self.adapted(program, old.weights, epoch), old.weights)
            new = old._replace(weights=chosen, factor=factorise(program.solver, chosen.rows()))
            return new._replace(
                run=old.run.restarted(at_weights(new).variable(*point)),
                first=point,
                epoch_end=made + jnp.maximum(made // _EPOCH_SHARE, 1),
                resumes=jnp.bool_(False),
            )

        new = when(ends | old.resumes, begin_epoch, old)
        splitting = at_weights(new)
        # The first check needs a point of the cones, and so one evaluation that is no iteration.
        run = acceleration.advance(splitting, new.run, jnp.maximum(iterations, 1))
        variable, slack, image = run.accepted
        dx, dv = jnp.split(image - variable, [program.q.size])
        drift = Point(dx, dv, -splitting.weights * dv)
        return state._replace(
            candidate=Candidate(Point(*splitting.point(variable, slack)), drift),
            schedule=state.schedule._replace(made=made + iterations),
            splitting=new._replace(run=run),
        )

    def candidate(self, problem: Program, state: State) -> Candidate:
        return state.candidate

    def observe(self, problem: Program, state: State, progress: Progress) -> State:
        plan = self._plan(problem)
        best = state.best
        if plan.price is not None:
            path = interior.judged(state.path, progress, best.error)
            upcoming = schedule.advance(state.schedule, plan, path, progress, best.error)
            goes_on = state.schedule.phase == INTERIOR
            path = select(goes_on, path, interior.Path.first(jnp.ones_like(best.error)))
            state = state._replace(path=path, schedule=upcoming)
        latest = Best(state.candidate.point, progress.error)
        best = select(latest.error < best.error, latest, best)
        return state._replace(progress=progress, best=best)

    def stage(self, state: State) -> Array:
        return state.schedule.phase

    def may_stop(self, state: State) -> Array:
        """An interior point that meets the tolerance is polished first."""
        return state.schedule.phase != POLISH

    def preconditioner(self, state: State) -> Array:
        return state.splitting.weights.memory().weights

    def keep(self, problem: Program, state: State) -> Kept:
        return Kept(state.splitting.weights.memory(), self.preconditioner(state))
