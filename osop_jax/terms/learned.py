"""The default for sums of terms: Condat and Vũ's splitting, with diagonal steps learned online."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import is_traced, pytree, select, static
from osop_jax.core import Budget, Kept, Start, Work
from osop_jax.core.arrays import all_finite, as_array, divide
from osop_jax.core.hints import fallback
from osop_jax.core.options import flag
from osop_jax.core.recipes import storable
from osop_jax.linalg import trees
from osop_jax.scaling.learner import Learner, make_learner
from osop_jax.terms.curvature import Curvature
from osop_jax.terms.extrapolation import Extrapolation, epoch_is_over, extrapolation_at
from osop_jax.terms.method import PrimalDualMethod, first_point, iterations_until_check, patience_in
from osop_jax.terms.metric import (
    Coupling,
    LogSteps,
    Metric,
    SumWithBounds,
    Tuning,
    curvature_weight,
)
from osop_jax.terms.newton import NEWTON_STEPS, error_at, newton
from osop_jax.terms.splitting import ROUND, Pair, Sum, run_round
from osop_jax.terms.stacking import Stacking

_RATE = 1.5  # AdaGrad's first update changes a step by this much in the logarithm.
# More relaxation needs shorter steps on `f`, so with one there is less.
_RELAXATION = 1.7
_RELAXATION_WITH_F = 1.5
# An epoch that ends with a measuring of the loads must be long enough to pay for it.
_LEAST_MEASURED_ROUNDS = 3
# Learning ignores moves within the tolerance. Outside a solve, it takes the default of float64.
_OWN_TOL = 1e-6
# Nearly dependent rows make the iterates crawl, which no diagonal step mends. So a tiny problem
# tries Newton's method after so many iterations, and again as they double. Its point is taken only
# if a step from there is this many times shorter, which the drift of an infeasible one never is.
_FIRST_NEWTON = 1024
_NEWTON_GAIN = 100


class State(NamedTuple):
    """The iterate, the steps, and the epoch under way, which began at `anchor`."""

    point: Pair
    anchor: Pair
    extrapolation: Extrapolation
    log_steps: LogSteps
    tuning: Tuning
    curvature: Curvature
    iterations: Array
    evaluations: Array  # Those not yet reported.
    stacking: Stacking


def relaxation_for(objective: Sum) -> float:
    return _RELAXATION if objective.f is None else _RELAXATION_WITH_F


def floor_for(objective: Sum, x: Any, curvature: Curvature) -> Any:
    """What `f` adds to the reciprocal of each primal step."""
    return curvature.diagonal(x, curvature_weight(relaxation_for(objective)))


@pytree
class OSPrimalDual(PrimalDualMethod):
    """See `os_primal_dual`."""

    learner: Learner
    first_preconditioner: Any
    per_block: bool = static()

    prefers_proxes = True

    def init(self, metric: Metric, x0: Any) -> State:
        """The state at `x0`, with multipliers of 0."""
        with jax.default_matmul_precision("highest"):
            return self._begin(metric, Start(first_point(metric.problem, x0)))[1]

    def step(self, metric: Metric, state: State) -> State:
        """One round of 12 iterations, which is what extrapolation and learning act on."""
        with jax.default_matmul_precision("highest"):
            tol = jnp.asarray(_OWN_TOL, state.curvature.bound.dtype)
            return self._round(metric, state, state.iterations + ROUND, tol)

    def setup(self, problem: SumWithBounds, start: Start) -> tuple[Metric, State]:
        return self._begin(Metric.of(problem, start.point.x, per_block=self.per_block), start)

    def _begin(self, metric: Metric, start: Start) -> tuple[Metric, State]:
        problem = metric.problem
        objective = problem.objective
        point = start.point
        curvature = problem.curvature
        precision = curvature.bound.dtype
        first_steps, is_warm = self._first_steps(metric, start)
        log_steps = LogSteps.near(metric, self.learner, first_steps, is_warm, precision)
        # One for the sums of the rows and the loads.
        evaluations = problem.cost + metric.cost + 1
        floor = floor_for(objective, point.x, curvature)
        metric, steps = metric.calibrated(log_steps.dual_steps(metric), floor)
        return metric, State(
            point=point,
            anchor=point,
            extrapolation=extrapolation_at(point, precision),
            log_steps=log_steps,
            tuning=Tuning(steps, jnp.asarray(relaxation_for(objective), precision)),
            curvature=curvature,
            iterations=jnp.int32(0),
            evaluations=jnp.asarray(evaluations, jnp.int32),
            stacking=objective.stacking,
        )

    def _first_steps(self, metric: Metric, start: Start) -> tuple[Any, Array]:
        """The first dual steps, and whether they were learned before."""
        problem = metric.problem
        bound = problem.curvature.bound
        # With `f`, each term starts with a load like its curvature.
        levels = [jnp.where(bound > 0, divide(bound, norm, 1), 1) for norm in problem.norms]
        steps = tuple(map(trees.scale, levels, metric.unit_steps()))
        is_warm = jnp.asarray(False)
        # Another method may not have made a term of `f`.
        count = metric.objective.stacking.count
        fits = isinstance(start.memory, Tuning) and len(start.memory.steps.y) == count
        earlier = start.memory.steps.y if fits else None
        for given, usable in ((self.first_preconditioner, True), (earlier, start.usable)):
            if given is not None:
                given = _fitted(metric, given, bound.dtype)
                positive = [(leaf > 0) & (leaf < jnp.inf) for leaf in jax.tree.leaves(given)]
                usable = usable & jnp.all(jnp.array([jnp.all(leaf) for leaf in positive], bool))
                steps = select(usable, given, steps)
                is_warm = is_warm | usable
        return steps, is_warm

    def iterate(self, metric: Metric, state: State, budget: Budget) -> tuple[State, Work]:
        count = iterations_until_check(state.iterations, budget.iterations)
        end = state.iterations + count
        state = lax.while_loop(
            lambda at: at.iterations < end,
            lambda at: self._round(metric, at, end, budget.tol),
            state,
        )
        deferred = False
        if metric.objective.is_tiny:
            has_doubled = lax.clz(end) < lax.clz(end - count)
            due = has_doubled & (end >= _FIRST_NEWTON) & (budget.tol > 0)
            state, deferred = fallback(budget, due, lambda old: _try_newton(metric, old), state)
        evaluations = state.evaluations + 1  # The check makes one too.
        work = Work(count, evaluations, deferred, patience=patience_in(budget.tol.dtype))
        return state._replace(evaluations=jnp.int32(0)), work

    def _round(self, metric: Metric, state: State, end: Array, tol: Array) -> State:
        tuning = state.tuning
        count = jnp.minimum(ROUND, end - state.iterations)

        def step(point: Pair) -> Pair:
            return metric.objective.step(point, tuning.steps)

        extrapolation, point = state.extrapolation.after(
            lambda start: run_round(step, start, tuning.relaxation, count),
            state.point,
            tuning.weights,
        )
        state = state._replace(
            point=point,
            extrapolation=extrapolation,
            iterations=state.iterations + count,
            evaluations=state.evaluations + count,
        )
        is_over = epoch_is_over(extrapolation.rounds, state.iterations) & (count == ROUND)
        if metric.is_loose is not None:
            is_over &= ~metric.is_loose | (extrapolation.rounds >= _LEAST_MEASURED_ROUNDS)
        if state.curvature.direction is not None:
            is_over |= ~all_finite(*jax.tree.leaves(point.x))
        return when(is_over, lambda old: self._end_epoch(metric, old, tol), state)

    def _end_epoch(self, metric: Metric, state: State, tol: Array) -> State:
        """Learn from the epoch. If the steps were too long for `f`, take it back instead."""
        objective = metric.objective
        steps = state.tuning.steps
        count = state.extrapolation.rounds * ROUND
        curvature, too_long = state.curvature.tested(
            objective, state.anchor, state.point, steps, count
        )
        log_steps = state.log_steps.after(
            metric, self.learner, steps, state.anchor, state.point, ~too_long, tol
        )
        point, extra = state.extrapolation.conclude(
            lambda start: objective.step(start, steps), state.point, state.tuning.weights
        )
        if curvature.direction is not None:
            point = select(too_long, state.anchor, point)
        steps = metric.steps(log_steps.dual_steps(metric), floor_for(objective, point.x, curvature))
        # The products with `|K|` and its transpose count as one evaluation.
        evaluations = state.evaluations + 1 + extra + metric.cost + curvature.cost
        return State(
            point=point,
            anchor=point,
            extrapolation=extrapolation_at(point, curvature.bound.dtype),
            log_steps=log_steps,
            tuning=Tuning(steps, state.tuning.relaxation),
            curvature=curvature,
            iterations=state.iterations,
            evaluations=evaluations.astype(jnp.int32),
            stacking=state.stacking,
        )

    def keep(self, metric: Metric, state: State) -> Kept:
        tuning = state.tuning.unpacked(state.stacking)
        return Kept(tuning, tuning.steps.y)

    def preconditioner(self, state: State) -> Array:
        return ravel_pytree(state.stacking.unpack(state.tuning.steps.y))[0]


def _try_newton(metric: Metric, state: State) -> State:
    """Begin an epoch at Newton's point, if that is far better."""
    weights = state.tuning.weights

    def step(point: Pair) -> Pair:
        return metric.objective.step(point, state.tuning.steps)

    before = error_at(step, state.point, weights)
    point, after = newton(step, (state.point, before), weights, 0)
    point = step(point)  # It lies in the domains.
    fresh = extrapolation_at(point, before.dtype)
    moved = state._replace(point=point, anchor=point, extrapolation=fresh)
    # Each column of a Jacobian is one evaluation.
    evaluations = state.evaluations + NEWTON_STEPS * (metric.objective.entries + 2)
    return select(_NEWTON_GAIN * after < before, moved, state)._replace(evaluations=evaluations)


def _fitted(metric: Metric, given: Any, precision: Any) -> tuple[Any, ...]:
    """Packed dual steps with one entry for each block. It raises if they do not fit the terms."""
    stacking = metric.objective.stacking
    if len(given) != stacking.count:
        raise ValueError(
            f"`preconditioner` holds steps for {len(given)} terms, but there are {stacking.count}. "
            "An `f` that is least squares through an operator counts as the last."
        )
    spread = list(given)
    for group, term in zip(stacking.groups, metric.objective.samples, strict=True):
        for index in group:
            spread[index] = _spread(given[index], term.K.output, index, precision)
    return metric.each(Coupling.pooled, stacking.pack(spread))


def _spread(steps: Any, output: Any, index: int, precision: Any) -> Any:
    """The steps of one term, in the shapes of its `output`."""
    steps = jax.tree.map(lambda leaf: jnp.asarray(leaf, precision), steps)
    if isinstance(steps, Array) and not steps.ndim:
        return trees.filled(output, steps)
    try:
        return jax.tree.map(lambda leaf, like: jnp.broadcast_to(leaf, like.shape), steps, output)
    except (TypeError, ValueError) as error:
        found, wanted = (jax.tree.map(np.shape, tree) for tree in (steps, output))
        raise ValueError(
            f"`preconditioner[{index}]` has shape {found}, which does not fit the shape "
            f"{wanted} of `terms[{index}]`. It was made for a problem of another shape."
        ) from error


def _checked_steps(given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple):
        raise TypeError(
            "`preconditioner` must be a tuple with the dual steps of each term, such as "
            f"`Solution.preconditioner`, but is {type(given).__name__}."
        )
    steps = jax.tree.map(lambda leaf: as_array(leaf, "preconditioner"), tuple(given))
    for leaf in jax.tree.leaves(steps):
        if not is_traced(leaf) and not np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)):
            raise ValueError("The steps in `preconditioner` must be positive and finite.")
    return steps


@storable
def os_primal_dual(
    *,
    optimizer: Any = None,
    learning_rate: float | None = None,
    per_block: bool = True,
    preconditioner: Any = None,
) -> PrimalDualMethod:
    """Primal-dual splitting that learns its diagonal steps. The default of `solve` with `terms`.

    It is the relaxed iteration of `condat_vu`, with a dual step `σ` for each block of rows that a
    prox couples, such as the two differences at a pixel. After each epoch, Optax lowers
    `log(‖Δy‖²/σ + σ·|K|Δx²)` in each `log σ`. The primal steps follow from the dual ones, so that
    any values converge. Small problems add Anderson's acceleration, and large ones restart from
    an average. A solve of a tiny one that crawls also tries Newton's method.

    Its `step` is a round of 12 iterations, and has no reverse mode.

    Args:
        optimizer: Any Optax optimiser; by default AdaGrad.
        learning_rate: The rate of that default, 1.5 unless given. With 0 nothing is learned.
        per_block: False to learn just one step for each term.
        preconditioner: The dual steps to start from, one entry for each term: a number, or what
            `Solution.preconditioner` holds.
    """
    learner = make_learner(optimizer, learning_rate, _RATE)
    return OSPrimalDual(learner, _checked_steps(preconditioner), flag(per_block, "per_block"))
