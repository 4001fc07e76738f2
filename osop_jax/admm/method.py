"""The one ADMM iteration, for general problems and for quadratic programs."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.admm.general import TwoBlocks, check_arguments
from osop_jax.admm.problem import Blocks
from osop_jax.admm.rules import (
    Evidence,
    Inertia,
    Momentum,
    NullStep,
    PenaltyRule,
    RowWeights,
    Weighting,
)
from osop_jax.admm.splitting import ADMMSplitting, Point, QPSplitting
from osop_jax.backend.control import rarely
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import Budget, Kept, Work
from osop_jax.core.arrays import epsilon
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.scaled import ScaledProgram
from osop_jax.scaling.learner import Learned
from osop_jax.scaling.online import OnlineScaling

Problem = ADMMSplitting | ScaledProgram

# On a GPU the host waits for each check, so one comes only after this many iterations or at a turn
# of the penalty rule. A block that a turn cuts short is still paid for, so it is not longer.
_BLOCK = 10


@pytree
class Schedule:
    """Where a penalty rule stands: its last point, and the iteration of its next turn."""

    anchor: Point
    iterations: Array
    turn: Array
    natural: Array


@pytree
class State:
    """An ADMM method's state.

    Attributes:
        x, z, y: The paper's output point `(x⁺, z, q)`.
        evaluations: The linear solves so far.
        point: The pair that the next step starts from.
        committed: Under momentum, the last iterate; `point` is then its extrapolation.
    """

    x: Array
    z: Array
    y: Array
    evaluations: Array
    point: Point
    factor: Any
    learned: Learned | None
    null_step: NullStep | None
    schedule: Schedule | None
    inertia: Inertia | None
    committed: Point | None
    weighting: Weighting | None

    @property
    def iterate(self) -> Point:
        """The point that `x`, `z` and `y` come from."""
        return self.point if self.committed is None else self.committed


@pytree
class ADMMMethod(ProgramMethod):
    """A method for `solve_admm` and `solve_qp`: a pure `init`/`step` pair.

    `lax.scan` over its steps can be differentiated in both modes, in the data and in the settings.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> f, method = osop.functions, osop.methods.admm(gamma=1.0)
        >>> problem = method.prepare(f.l1(1.0), f.quadratic(jnp.eye(1), jnp.array([-3.0])), 1)
        >>> state = method.init(problem)
        >>> for _ in range(30):
        ...     state = method.step(problem, state)
        >>> state.x.round(3).tolist()
        [2.0]
    """

    gamma: Any
    relaxation: Any = None
    scaling: OnlineScaling | None = None
    penalty: PenaltyRule | None = None
    momentum: Momentum | None = None
    guarded: bool = static(default=False)
    exact: bool = static(default=False)
    safeguards: bool = static(default=True)
    row_weights: RowWeights | None = None

    @property
    def kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        """The splitting of a quadratic program takes no row weights."""
        return ("qp", "two_block") if self.row_weights is None else ("two_block",)

    def prepare(self, phi: Any, psi: Any, A: Any, B: Any = -1.0, b: Any = 0.0) -> ADMMSplitting:
        """The fixed part of a solve, from the arguments of `solve_admm`."""
        return check_arguments(phi, psi, A, B, b).splitting()

    def init(self, qp: Problem, x: Any = None, y: Any = None, z: Any = None) -> State:
        """The state at what is given of the blocks `x` and `z` and the multiplier `y`."""
        return self.resume(qp, x, y, None, z)

    def step(self, qp: Problem, state: State) -> State:
        """One iteration: the shared step, then the method's own update."""
        problem = _splitting(qp)
        return self._after_any_turn(problem, state.point, self._advance(problem, state))

    def _advance(self, problem: ADMMSplitting, state: State) -> State:
        """An iteration at fixed penalties. It has no branch."""
        start = state.point
        problem = problem.weighted(start.weights)
        x_solves, z_solves = problem.solves
        point, learned = self._probe(problem, state)
        # The exact hypergradient takes one more solve with the z-update's matrix.
        solves = x_solves + z_solves * (2 if self.exact else 1)
        state = replace(state, learned=learned, evaluations=state.evaluations + solves)
        if state.null_step is not None:
            point, null_step = state.null_step.choose(start, point)
            state = replace(state, null_step=null_step)
        elif self.guarded:  # The null step as the paper has it.
            point = select(point.envelope <= start.envelope, point, start)
        state = _arrive(problem, state, point)
        if self.momentum is not None and state.inertia is not None:
            pair, inertia = self.momentum.extrapolate(state.inertia, start, point)
            ahead = problem.x_update(state.factor, point.gamma, pair, point.x)
            state = replace(
                state,
                point=ahead,
                committed=point,
                inertia=inertia,
                evaluations=state.evaluations + x_solves,
            )
        if state.schedule is None:
            return state
        schedule = replace(state.schedule, iterations=state.schedule.iterations + 1)
        if state.weighting is not None:
            epoch = state.weighting.epoch.add(schedule.anchor, point)
            state = replace(state, weighting=replace(state.weighting, epoch=epoch))
        return replace(state, schedule=schedule)

    def _after_any_turn(self, problem: ADMMSplitting, previous: Point, state: State) -> State:
        if state.schedule is None:
            return state
        due = state.schedule.iterations >= state.schedule.turn
        return rarely(_turn, due, (self, problem, previous), state)

    def iterate(self, qp: Problem, state: State, budget: Budget) -> tuple[State, Work]:
        if on_cpu():
            return super().iterate(qp, state, budget)
        problem = _splitting(qp)
        block = _BLOCK if self.penalty is None else min(_BLOCK, self.penalty.period)
        count = jnp.minimum(block, budget.iterations)
        if state.schedule is not None:
            count = jnp.minimum(count, state.schedule.turn - state.schedule.iterations)

        def advance(index: Array, old: tuple[Point, State]) -> tuple[Point, State]:
            _, last = old
            return select(index < count, (last.point, self._advance(problem, last)), old)

        new = self._after_any_turn(problem, *lax.fori_loop(0, block, advance, (state.point, state)))
        # The first check counts the solves that set-up made.
        before = jnp.where(budget.iterations > 0, state.evaluations, 0)
        patience = self.patience(budget.tol.dtype) // block
        return new, Work(count, new.evaluations - before, patience=patience)

    def candidate(self, problem: Problem, state: State) -> Any:
        if isinstance(problem, ScaledProgram):
            return super().candidate(problem, state)
        return Blocks(state.x, state.z, state.y, state.iterate)

    def _probe(self, problem: ADMMSplitting, state: State) -> tuple[Point, Learned | None]:
        """The probe step `λ − P(λ − T(λ))`, and the preconditioner update."""
        point = state.point
        learned = state.learned
        if self.scaling is None or learned is None:
            move = point.residual if self.relaxation is None else self.relaxation * point.residual
            variable = point.variable - move.astype(point.r.dtype)
            return problem.evaluate(state.factor, variable, point), None

        plain = jnp.asarray(False) if state.null_step is None else state.null_step.wants_plain_step
        move = self.scaling.shape.apply(learned.parameter, point.residual)
        variable = point.variable - jnp.where(plain, point.residual, move)
        if self.exact:
            probe, gradient = problem.evaluate_with_gradient(state.factor, variable, point)
        else:
            probe = problem.evaluate(state.factor, variable, point)
            gradient = -probe.r

        # The scaling needs only the envelope's value and gradient at the probe, and both are known.
        def tangent_plane(v: Array) -> tuple[Array, None]:
            return probe.envelope + gradient @ (v - variable), None

        _, updated = self.scaling.step(
            learned,
            tangent_plane,
            point.variable,
            point.residual,
            level=point.envelope,
            gamma=point.gamma,
            halve=self.safeguards,
        )
        return probe, select(plain, learned, updated)

    def patience(self, dtype: Any) -> int:
        """ADMM can cross long plateaus, so only in float32 is one taken for a stall."""
        return 10**9 if jnp.finfo(dtype).bits == 64 else 20_000

    def memory(self, state: State) -> Any:
        """What a Solution keeps: the penalty, `P`, the null step's test, and any row weights."""
        by_residual = None if state.null_step is None else state.null_step.by_residual
        shared = state.point.gamma, state.learned, by_residual
        return shared if state.weighting is None else (*shared, state.weighting.log_weights)

    def resume(self, qp: Problem, x: Any, y: Any, memory: Any, z: Any = None) -> State:
        """As `init`, with the `memory` of an earlier solve. A fixed penalty is not taken over."""
        problem = _splitting(qp)
        natural = problem.natural_penalty()
        gamma = natural if self.gamma is None else jnp.asarray(self.gamma, natural.dtype)
        kept_gamma, learned, by_residual, *kept_weights = memory or (gamma, None, None)
        gamma = gamma if self.penalty is None else kept_gamma
        weighting = None
        if self.row_weights is not None:
            assert isinstance(problem, TwoBlocks)
            log_weights = self.row_weights.first(problem, *kept_weights)
            scales = problem.row_scales()
            problem = problem.weighted(scales * jnp.exp(log_weights.parameter))
        factor = problem.factor(gamma)
        point, solves = problem.start(factor, gamma, x, z, y)
        if self.row_weights is not None:
            weighting = Weighting.at(point, log_weights, scales)

        if self.scaling is not None and learned is None:
            learned = self.scaling.init(point.r)
        null_step = NullStep.first() if self.guarded and self.safeguards else None
        if null_step is not None and by_residual is not None:
            # What the iterates proved holds only for the penalty that they ran at.
            null_step = NullStep(by_residual & (kept_gamma == gamma), jnp.int32(0))
        schedule = None
        if self.penalty is not None:
            schedule = Schedule(point, jnp.int32(0), jnp.int32(self.penalty.period), natural)
        inertia = None if self.momentum is None else self.momentum.init(point)
        # A quadratic program's first check is of the point given, so that a solution passes it.
        given = isinstance(qp, ScaledProgram) and x is not None and y is not None
        if not given:
            x = problem.output(point)
            y = point.multiplier
        return State(
            x=x,
            z=point.z,
            y=y,
            evaluations=jnp.int32(solves),
            point=point,
            factor=factor,
            learned=learned,
            null_step=null_step,
            schedule=schedule,
            inertia=inertia,
            committed=None if inertia is None else point,
            weighting=weighting,
        )

    def preconditioner(self, state: State) -> Array | None:
        """The diagonal of the learned preconditioner, if there is one."""
        if self.scaling is None or state.learned is None:
            return None
        return self.scaling.diagonal(state.learned, state.y.size)

    def keep(self, problem: Problem, state: State) -> Kept:
        return Kept(self.memory(state), None if state.learned is None else state.learned.parameter)


def _splitting(problem: Problem) -> ADMMSplitting:
    return QPSplitting(problem) if isinstance(problem, ScaledProgram) else problem


def _arrive(problem: ADMMSplitting, state: State, point: Point) -> State:
    return replace(state, x=problem.output(point), z=point.z, y=point.multiplier, point=point)


def _turn(fixed: tuple[ADMMMethod, Any, Point], state: State) -> State:
    """A turn of the penalty rule, which also ends an epoch of the row weights."""
    method, problem, previous = fixed
    rule = method.penalty
    schedule = state.schedule
    assert rule is not None and schedule is not None
    state, restarted = _restart_if_better(method, problem, state)
    point = state.point
    metric = method.preconditioner(state)
    natural = schedule.natural
    unit = natural if method.gamma is None else jnp.ones_like(natural)
    evidence = Evidence(schedule.anchor, previous, point, 1.0 if metric is None else metric, unit)
    gamma = rule.propose(problem, evidence).astype(natural.dtype)
    if method.safeguards:
        gamma = _within_reach(gamma, point.gamma, natural)
    changed = gamma != point.gamma

    weights = None
    if method.row_weights is not None and state.weighting is not None:
        weighting = method.row_weights.learn(problem, state.weighting, schedule.anchor, point)
        state = replace(state, weighting=weighting)
        weights = weighting.scales * jnp.exp(weighting.log_weights.parameter)
        changed |= restarted | jnp.any(weights != point.weights)

    turn = schedule.iterations + rule.wait(schedule.iterations)
    state = replace(state, schedule=replace(schedule, anchor=point, turn=turn))
    return rarely(_change_penalties, changed, (problem, gamma, weights), state)


def _restart_if_better(method: ADMMMethod, problem: Any, state: State) -> tuple[State, Any]:
    """Judge whether a weighted solve crawls. If so, go to its epoch's mean where that is better."""
    if method.row_weights is None or state.weighting is None or state.schedule is None:
        return state, False
    window = state.weighting.window.judged(state.schedule.iterations, state.point)
    epoch = state.weighting.epoch
    state = replace(state, weighting=replace(state.weighting, window=window))
    if not method.row_weights.restarts:
        return state, False
    restart = window.crawls & epoch.mean_is_better(state.point)
    return rarely(_go_to_mean, restart, problem, state), restart


def _go_to_mean(problem: ADMMSplitting, state: State) -> State:
    """The pair at the epoch's mean. `_change_penalties` makes its x-update."""
    assert state.weighting is not None and state.schedule is not None
    point = state.point
    variable = state.weighting.epoch.mean(state.schedule.anchor, point)
    pair = problem.weighted(point.weights).z_update(state.factor, point.gamma, variable, point.z)
    _, z_solves = problem.solves
    point = replace(point, z=pair.z, Bz=pair.Bz, nu=pair.nu)
    return replace(state, point=point, evaluations=state.evaluations + z_solves)


def _within_reach(gamma: Array, current: Array, natural: Array) -> Array:
    """A new penalty, kept from moving where rounding would leave too little of the subproblems."""
    reach = epsilon(natural) ** -0.75
    low = jnp.minimum(natural / reach, current)
    high = jnp.maximum(natural * reach, current)
    return jnp.clip(gamma, low, high)


def _change_penalties(fixed: tuple[ADMMSplitting, Array, Array | None], state: State) -> State:
    """The pair stays, and its x-update is made again at the new penalty and weights."""
    problem, gamma, weights = fixed
    problem = problem.weighted(weights)
    factor = lax.stop_gradient(problem).factor(lax.stop_gradient(gamma))
    x_solves, _ = problem.solves
    state = replace(state, factor=factor, evaluations=state.evaluations + x_solves)
    point = problem.x_update(factor, gamma, state.point.pair, state.point.x)
    return _arrive(problem, state, point)
