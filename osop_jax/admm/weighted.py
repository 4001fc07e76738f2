"""ADMM that learns a penalty for each row once it crawls.

Near the solution of a polyhedral problem, ADMM is a slow rotation. Two things stop it. Weights that
are large on the rows where `Bz` has settled, and small where the multiplier has, widen its angle.
And the mean of an epoch's iterates lies near its centre.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.method import ADMMMethod, State, within_reach
from osop_jax.admm.named import Optimizer, os_secant_admm
from osop_jax.admm.penalties import Evidence
from osop_jax.admm.splitting import Point
from osop_jax.backend.control import rarely
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core.arrays import divide, max_abs
from osop_jax.core.settings import flag, number
from osop_jax.functions.kinks import norm
from osop_jax.scaling import Preconditioner
from osop_jax.scaling.learner import Learned, Learner
from osop_jax.scaling.log_weights import LogWeightLearner

# A solve crawls if its residual falls by less than this factor in a window of iterations.
_GOOD_PROGRESS = 10
_WINDOW = 50
# Weights stay within e to this power of 1. Their spread adds to the subproblems' condition number.
_LOG_WEIGHT_BOUND = 4.0


@pytree
class Epoch:
    """The sums of `λ` and of `r` over the `length` iterations since the last turn."""

    variables: Array
    violations: Array
    length: Array

    @classmethod
    def empty(cls, like: Array) -> "Epoch":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def add(self, point: Point, anchor: Point) -> "Epoch":
        # The sum is of offsets from the epoch's start, which keeps its rounding small.
        offset = (point.nu - anchor.nu) - point.penalties * (point.Bz - anchor.Bz)
        return Epoch(self.variables + offset, self.violations + point.r, self.length + 1)


@pytree
class Pace:
    """The iteration and the residual at the start of a window, and whether a window was slow."""

    start: Array
    residual: Array
    crawls: Array

    def judged(self, iterations: Array, residual: Array) -> "Pace":
        slow = residual > self.residual / _GOOD_PROGRESS
        ended = iterations >= self.start + _WINDOW
        return select(ended, Pace(iterations, residual, self.crawls | slow), self)


@pytree
class WeightedState(State):
    """A `State` with the logarithms of the weights, and what learning them needs."""

    log_weights: Learned
    epoch: Epoch
    pace: Pace


@pytree
class WeightedADMM(ADMMMethod):
    """See `os_weighted_admm`."""

    weight_rate: Any = 1.0
    restarts: bool = static(default=True)

    kinds = ("two_block",)  # type: ignore[assignment]

    @property
    def weight_learner(self) -> LogWeightLearner:
        return LogWeightLearner(Learner(self.weight_rate, None), _LOG_WEIGHT_BOUND)

    def memory(self, state: Any) -> Any:
        return *super().memory(state), state.log_weights

    def resume(self, qp: Any, x: Any, y: Any, memory: Any, z: Any = None) -> WeightedState:
        shared = None
        log_weights = self.weight_learner.init(jnp.zeros_like(qp.b))
        if memory is not None:
            *shared, kept = memory
            # They may come from a problem whose proxes couple other rows.
            log_weights = replace(kept, parameter=qp.pool_rows(kept.parameter, "mean"))
        state = super().resume(qp.weighted(jnp.exp(log_weights.parameter)), x, y, shared, z)
        point = state.point
        pace = Pace(jnp.int32(0), _residual(point), jnp.any(log_weights.parameter != 0))
        epoch = Epoch.empty(point.r)
        return WeightedState(**vars(state), log_weights=log_weights, epoch=epoch, pace=pace)

    def step(self, qp: Any, state: Any) -> WeightedState:
        """One step of `os_secant_admm` with the weights, and now and then a turn to learn them."""
        point, learned = self._probe(qp.weighted(state.point.weights), state)
        schedule = replace(state.schedule, iterations=state.schedule.iterations + 1)
        state = replace(
            _at(point, state),
            evaluations=state.evaluations + sum(qp.solves),
            learned=learned,
            schedule=schedule,
            epoch=state.epoch.add(point, schedule.anchor),
        )
        return rarely(_turn, schedule.iterations >= schedule.turn, (self, qp), state)


def _at(point: Point, state: WeightedState) -> WeightedState:
    return replace(state, x=point.x, z=point.z, y=point.multiplier, point=point)


def _residual(point: Point) -> Array:
    """The length of `λ − T(λ)` in the metric in which `T` does not expand."""
    return norm(jnp.sqrt(point.penalties) * point.r)


def _turn(fixed: tuple[WeightedADMM, TwoBlocks], state: WeightedState) -> WeightedState:
    """End an epoch: go to its mean if that is better, then adapt the penalty and the weights."""
    method, problem = fixed
    schedule = state.schedule
    rule = method.penalty
    assert schedule is not None and rule is not None
    pace = state.pace.judged(schedule.iterations, _residual(state.point))
    state = replace(state, pace=pace)

    restart = jnp.asarray(False)
    if method.restarts:
        # Where `T` is affine, the mean of the residuals is the residual at the mean.
        mean = replace(state.point, r=state.epoch.violations / state.epoch.length)
        restart = pace.crawls & (_residual(mean) < _residual(state.point))
        state = rarely(_go_to_mean, restart, problem, state)

    point = state.point
    evidence = Evidence(schedule.anchor, point, point, 1.0, schedule.natural)
    gamma = within_reach(rule.propose(problem, evidence), point.gamma, schedule.natural)
    log_weights = _learn(method.weight_learner, problem, state, schedule.anchor)
    weights = jnp.exp(log_weights.parameter)
    changed = restart | (gamma != point.gamma) | jnp.any(weights != point.weights)
    state = rarely(_refactor, changed, (problem, gamma, weights), state)

    # The penalty rule judges progress from the violation before the change.
    anchor = replace(state.point, r=point.r)
    turn = schedule.iterations + rule.wait(schedule.iterations)
    schedule = replace(schedule, anchor=anchor, turn=turn)
    return replace(state, schedule=schedule, log_weights=log_weights, epoch=Epoch.empty(point.r))


def _go_to_mean(problem: TwoBlocks, state: Any) -> WeightedState:
    """The pair at the epoch's mean. `_refactor` makes its x-update."""
    point = state.point
    variable = state.schedule.anchor.variable + state.epoch.variables / state.epoch.length
    pair = problem.weighted(point.weights).z_update(state.factor, point.gamma, variable, point.z)
    _, z_solves = problem.solves
    point = replace(point, z=pair.z, Bz=pair.Bz, nu=pair.nu)
    return replace(state, point=point, evaluations=state.evaluations + z_solves)


def _learn(
    learner: LogWeightLearner, problem: TwoBlocks, state: WeightedState, anchor: Point
) -> Learned:
    """One step towards weights under which each row's two halves of `λ` move alike."""
    point = state.point
    moves = jnp.stack([point.nu - anchor.nu, point.gamma * (point.Bz - anchor.Bz)])
    # The feedback has no units, and the squares must neither overflow nor vanish.
    squares = divide(moves, max_abs(moves)) ** 2
    dual_move, primal_move = (problem.pool_rows(square, "mean") for square in squares)
    falling = dual_move / point.weights
    rising = primal_move * point.weights
    # Where all rows want the same change, the penalty does its job.
    balance = divide(rising - falling, rising + falling)
    differ = jnp.any(balance != balance[0])
    return learner.update(state.log_weights, falling, rising, state.pace.crawls & differ)


def _refactor(fixed: tuple[TwoBlocks, Array, Array], state: WeightedState) -> WeightedState:
    """The pair stays, and its x-update is made again at the new penalties."""
    problem, gamma, weights = fixed
    problem = problem.weighted(weights)
    factor = lax.stop_gradient(problem).factor(lax.stop_gradient(gamma))
    point = problem.x_update(factor, gamma, state.point.pair, state.point.x)
    x_solves, _ = problem.solves
    return replace(_at(point, state), factor=factor, evaluations=state.evaluations + x_solves)


def os_weighted_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    learning_rate: float | None = None,
    weight_rate: float = 1.0,
    restarts: bool = True,
) -> ADMMMethod:
    """The default of `solve_admm`: `os_secant_admm`, which learns row weights once it crawls.

    It crawls when its residual falls less than tenfold in 50 iterations. From then on row `i` has
    the penalty `ρᵢ = γ·exp(θᵢ)`, with `|θᵢ| ≤ 4`, and at each turn of the penalty rule AdaGrad
    descends `log(Δνᵢ²/ρᵢ + ρᵢ(BΔz)ᵢ²)` in `θᵢ`. Rows that a prox couples share a weight.

    Args:
        optimizer, preconditioner, gamma, beta, learning_rate: As for `os_secant_admm`.
        weight_rate: The rate of AdaGrad on `θ`. With 0, no weights are learned.
        restarts: Whether a solve that crawls goes to the mean of its iterates since the last turn,
            when the residual is smaller there.
    """
    plain = os_secant_admm(optimizer, preconditioner, gamma, beta, learning_rate=learning_rate)
    return WeightedADMM(
        **vars(plain),
        weight_rate=number(weight_rate, "weight_rate"),
        restarts=flag(restarts, "restarts"),
    )
