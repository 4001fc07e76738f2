"""The default for regressions: proximal Newton steps, and what passes from one to the next."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.control import when
from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.tracing.pytree import pytree, same_layout, select, static
from osop_jax.composite.scaled_lbfgs import OSLBFGS, first_logarithm, os_lbfgs
from osop_jax.composite.splitting import Estimate
from osop_jax.core import Budget, Kept, Method, Start, Work
from osop_jax.core.arrays import as_vector, divide, shaped_like
from osop_jax.core.hints import fallback
from osop_jax.core.recipes import storable
from osop_jax.functions.concave import Concave
from osop_jax.functions.entrywise import L1, ElasticNet
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.regression import subproblem, working_set
from osop_jax.regression.line_search import line_search
from osop_jax.regression.model import Step
from osop_jax.regression.newton import (
    MAX_MODEL_ITERATIONS,
    Expansion,
    Move,
    Solvers,
)
from osop_jax.regression.objective import Fit, Objective
from osop_jax.regression.outputs import Curvature
from osop_jax.regression.problem import Regression, RegressionView

_PATIENCE = 4  # A Newton step that gains nothing is not followed by one that does.

# Stages halve the penalty, so these span a factor of 4,000. A wider span takes longer strides.
_MOST_STAGES = 12
# A stage that gains less of the objective than this has already found the support.
_LEAST_GAIN = 1e-4

# Past this change in the samples' curvatures, a step on the old Hessian gains under one digit.
_MOST_DRIFT = 0.2


@pytree
class KeptHessian:
    """The loss's Hessian in the features at `indices`, by default all, for several steps of a path.

    Forming it is the dearest part of a step. From a good guess, a step on an older Hessian ends
    within the tolerance all the same. The test of a point does not depend on it.

    Attributes:
        weights: Each sample's curvature when it was formed.
        reused: Whether the last step at this τ used it again. The next then forms a new one, so
            that at least every second step is Newton's own.
    """

    matrix: Array
    indices: Array | None
    weights: Array
    reused: Array


@pytree
class PathMemory:
    """What one point of a path passes to the next. Only `learned` belongs in its Solution."""

    learned: Any
    hessian: KeptHessian


@pytree
class State:
    """Where the method stands.

    Attributes:
        fit: The last finite point that has been examined.
        proposal: The point after that, which awaits its check.
        learned: Each feature's entry of the preconditioner, and the optimiser's state for it.
        hessian: The last one formed, if a path keeps it.
        stages: The most stages of continuation left, if the shape has use for any.
        moved: Whether the proposal comes from a step, and is not the start.
        features: Their number, without the intercept.
    """

    fit: Fit
    proposal: Estimate
    learned: Any
    hessian: KeptHessian | None
    stages: Array | None
    moved: Array
    features: int = static()


@pytree
class ProxNewton(Method):
    """See `os_prox_newton`.

    A step proposes a point and then examines it. In a solve the problem's check examines it anyway,
    so there the first half is `iterate` and the second `observe`.

    Example:
        >>> import osop_jax as osop
        >>> f, g = osop.functions.least_squares([[1.0]], [3.0]), osop.functions.l1(1)
        >>> method = osop.methods.os_prox_newton()
        >>> problem = method.prepare(f, g, [0.0])
        >>> state = method.step(problem, method.init(problem, [0.0]))
        >>> method.output(problem, state).round(3).tolist()
        [2.0]
    """

    inner: OSLBFGS
    pivots: bool = static()
    first_preconditioner: Any = None
    parallel: bool | None = static(default=None)

    kinds = ("regression",)

    @solver_settings()
    def prepare(self, f: Any, g: Any, x0: Any) -> RegressionView:
        """The fixed part of a solve of `f + g`, for `init` and `step`."""
        is_loss = isinstance(f, RegressionLoss) and f.target.ndim == 1
        if not (is_loss and isinstance(g, L1 | ElasticNet | Concave)):
            raise TypeError(
                "`os_prox_newton` needs a real `least_squares`, `logistic` or `poisson` loss of a "
                "vector as `f`, and `mcp`, `scad`, `l1` or `elastic_net` as `g`. For other "
                "functions, use `os_lbfgs`."
            )
        as_vector(x0, "x0", f.A.shape[1], f.A.dtype)
        tau, l2 = (
            (g.l1, jnp.asarray(g.l2, f.A.dtype)) if isinstance(g, ElasticNet) else (g.tau, None)
        )
        problem = Regression(
            f.A,
            f.target,
            f.weights,
            jnp.asarray(tau, f.A.dtype),
            l2,
            type(f),
            fit_intercept=False,
            anchor_columns=False,
            concave=g if isinstance(g, Concave) else None,
            second_order=True,
            parallel=self.parallel,
        )
        return problem.view(problem.prepare()[0], None)

    @solver_settings()
    def init(self, problem: RegressionView, x0: Any) -> State:
        """The state at `x0`, with the gradient and the duality gap there."""
        _, state = self.setup(problem, Start(shaped_like(x0, "x0", problem.squares)))
        w = state.fit.w
        z = problem.objective.loss.A.apply(w)
        start = Estimate(w, predictions=z, value=problem.objective.value(w, z))
        return self._examined(problem, dataclasses.replace(state, proposal=start))

    @solver_settings()
    def step(self, problem: RegressionView, state: State) -> State:
        """One Newton step. Its model is solved by a loop, so it has no reverse mode."""
        budget = Budget(jnp.zeros_like(state.fit.value), jnp.int32(MAX_MODEL_ITERATIONS))
        return self._examined(problem, self.iterate(problem, state, budget)[0])

    def output(self, problem: RegressionView, state: State) -> Array:
        return state.fit.w

    def _examined(self, problem: RegressionView, state: State) -> State:
        at: Any = state.proposal
        fit = problem.objective.examine(at.x, at.predictions, at.value, problem.squares)
        return self.observe(problem, state, fit)

    def setup(self, problem: RegressionView, start: Start) -> tuple[None, State]:
        plan = problem.plan
        w = start.point
        if plan.always_fits:
            # A start too dense for the working set is worse than none.
            w = jnp.where(jnp.sum(w != 0) > 2 * plan.size, 0, w)
        log_P = first_logarithm(self.first_preconditioner, w[: problem.features])
        learned = self.inner.learner.init(jnp.pad(log_P, (0, w.size - problem.features)))
        saved = without_hessian(start.memory)
        learned = saved if same_layout(saved, learned) else learned
        hessian = _first_hessian(problem, start.memory)
        infinity = jnp.full((), jnp.inf, w.dtype)
        z = jnp.zeros_like(problem.objective.loss.target)
        fit = Fit(w, z, infinity, 0 * w, 0 * w, infinity, w != 0)
        proposal = Estimate(w, predictions=z, value=infinity)
        stages = jnp.where(jnp.any(w != 0), 0, jnp.int32(_MOST_STAGES)) if plan.in_stages else None
        moved = jnp.bool_(False)
        return None, State(fit, proposal, learned, hessian, stages, moved, problem.features)

    def iterate(self, problem: RegressionView, state: State, budget: Budget) -> tuple[State, Work]:
        plan, fit = problem.plan, state.fit
        objective = problem.objective.tangent_at(fit.w)
        moves = budget.iterations > 0
        aim, left = _next_stage(problem.objective, fit, state.stages)
        solvers = Solvers(self.inner, self.pivots, plan)
        expansion = Expansion(solvers, state.learned, aim.tangent_at(fit.w), fit, budget, left > 0)
        idle = Step.none(fit.w, state.learned)

        def searched(step: Step) -> Move:
            w, z, value = line_search(objective, fit, step.w, plan.parallel)
            return Move(dataclasses.replace(step, w=w), z, value)

        def on_a_part(_: Move) -> Move:
            columns = problem.squares, problem.lengths
            return subproblem.solve(solvers, state.learned, objective, fit, *columns, budget)

        def on_the_whole(_: Move) -> Move:
            return searched(when(moves, lambda _: expansion.by_products(problem.squares), idle))

        hessian = state.hessian and _hessian_for_step(problem, expansion, state.hessian)
        deferred = False
        if plan.stands_alone:
            fits = moves & working_set.support_fits(plan, objective, fit, problem.lengths)
            move = when(fits, on_a_part, Move(idle, fit.z, fit.value))
            move = when(~fits, on_the_whole, move)
        else:
            step, deferred = _solve_model(problem, expansion, hessian, idle)
            move = searched(step)

        step = move.step
        state = dataclasses.replace(
            state,
            proposal=Estimate(step.w, predictions=move.predictions, value=move.value),
            learned=step.memory,
            hessian=hessian,
            stages=None if state.stages is None else jnp.where(moves, left, state.stages),
            moved=moves,
        )
        # The check makes one more pair of products.
        return state, Work(
            step.iterations, step.evaluations + 1, deferred | step.deferred, _PATIENCE
        )

    def candidate(self, problem: RegressionView, state: State) -> Estimate:
        return state.proposal

    def observe(self, problem: RegressionView, state: State, progress: Fit) -> State:
        stages = state.stages
        if stages is not None:
            has_gained = progress.value < (1 - _LEAST_GAIN) * state.fit.value
            stages = jnp.where(state.moved & ~has_gained, 0, stages)
        fit = select(jnp.isfinite(progress.value), progress, state.fit)
        return dataclasses.replace(state, fit=fit, stages=stages)

    def preconditioner(self, state: State) -> Array:
        return jnp.exp(state.learned.parameter[: state.features])

    def keep(self, problem: RegressionView, state: State) -> Kept:
        learned = state.learned
        memory = learned if state.hessian is None else PathMemory(learned, state.hessian)
        return Kept(memory, self.preconditioner(state))


def _solve_model(
    problem: RegressionView, expansion: Expansion, hessian: KeptHessian | None, idle: Step
) -> tuple[Step, Any]:
    """Solve in the cheapest way, and say if that was deferred. Shapes rule out most ways."""
    plan = problem.plan
    A = problem.objective.loss.A
    budget = expansion.budget
    moves = budget.iterations > 0

    def by_whole_gram(_: Step) -> Step:
        kept = problem.gram if hessian is None else hessian.matrix
        return expansion.by_gram(expansion.curvature().gram(A) if kept is None else kept)

    def by_working_set(_: Step) -> Step:
        if hessian is None:
            return expansion.by_working_set(problem.squares)
        complete = working_set.covers(expansion.objective, expansion.fit, hessian.indices)
        return expansion.by_gram(hessian.matrix, hessian.indices, rough=~complete)

    def by_products(_: Step) -> Step:
        return expansion.by_products(problem.squares)

    if problem.gram is not None or plan.covers_all:
        return when(moves, by_whole_gram, idle), False
    if plan.size == 0:
        return when(moves, by_products, idle), False
    if plan.always_fits:
        return when(moves, by_working_set, idle), False
    fits = working_set.support_fits(plan, problem.objective, expansion.fit)
    step = when(moves & fits, by_working_set, idle)
    if plan.usually_fits:
        return fallback(budget, moves & ~fits, by_products, step)
    return when(moves & ~fits, by_products, step), False


def _next_stage(objective: Objective, fit: Fit, left: Array | None) -> tuple[Objective, Any]:
    """The objective at about half the penalty that `fit` suits, and the stages left after it.

    With more features in a model than there are rows, a small τ fits the data on whichever
    features came first. Such a model is singular, and its wrong support is slow to undo. The
    solutions for larger τ lead to the right support through well-conditioned models.
    """
    if left is None:
        return objective, 0
    halvings = jnp.log2(
        jnp.max(divide(objective.blocks.norms(fit.gradient), objective.tau), initial=1)
    )
    left = jnp.maximum(jnp.minimum(left, jnp.floor(halvings)) - 1, 0)
    factor = jnp.where(left > 0, jnp.exp2(halvings * left / (left + 1)), 1)
    return objective.with_tau(factor * objective.tau), left.astype(jnp.int32)


def without_hessian(memory: Any) -> Any:
    """What the method keeps, as a single solve would give it."""
    return memory.learned if isinstance(memory, PathMemory) else memory


def _first_hessian(problem: RegressionView, memory: Any) -> KeptHessian | None:
    """The last point's, or one that serves no step. None if the solve has no use for any."""
    if isinstance(memory, PathMemory):
        return dataclasses.replace(memory.hessian, reused=jnp.bool_(False))
    plan = problem.plan
    if not (problem.in_a_path and plan.reuses_hessian and problem.gram is None):
        return None
    A = problem.objective.loss.A
    matrix = jnp.zeros((plan.order, plan.order), A.dtype)
    indices = None if plan.covers_all else jnp.zeros(plan.size, jnp.int32)
    return KeptHessian(matrix, indices, jnp.zeros(A.shape[0], A.dtype), jnp.bool_(False))


def _hessian_for_step(
    problem: RegressionView, expansion: Expansion, kept: KeptHessian
) -> KeptHessian:
    """The kept one, if a step on it should meet the tolerance, or else a new one."""
    plan, objective, fit = problem.plan, expansion.objective, expansion.fit
    is_needed = expansion.budget.iterations > 0
    if not plan.always_fits:
        is_needed &= working_set.support_fits(plan, objective, fit)

    def form(curvature: Curvature) -> KeptHessian:
        indices = count = None
        if not plan.covers_all:
            indices, count, _ = working_set.choose(plan, objective, fit, problem.squares)
        matrix = curvature.gram(objective.loss.A, indices, count)
        return KeptHessian(matrix, indices, curvature.weights, jnp.bool_(False))

    def choose(old: KeptHessian) -> KeptHessian:
        curvature = expansion.curvature()
        weights = curvature.weights
        # A step leaves about this share of the residual.
        drift = sum_of(jnp.abs(weights - old.weights)) / jnp.sum(weights)
        is_near = (drift < _MOST_DRIFT) & (drift * fit.residual < expansion.budget.tol)
        serves = is_near & ~old.reused & working_set.covers(objective, fit, old.indices)
        new = when(~serves, lambda _: form(curvature), old)
        return dataclasses.replace(new, reused=serves)

    return when(is_needed, choose, kept)


@storable
def os_prox_newton(
    optimizer: optax.GradientTransformation | None = None,
    memory: int = 20,
    *,
    learning_rate: float | None = None,
    free_set: bool = True,
    preconditioner: ArrayLike | None = None,
    pivots: bool | None = None,
    parallel: bool | None = None,
) -> Method:
    """The default of the regressions: proximal Newton steps, with pivots and `os_lbfgs`.

    This is our extension, and not in the paper. Each model is the loss's second-order expansion on
    a working set of features, plus the penalty. The preconditioner that `os_lbfgs` learns on one
    model is carried to the next. The other arguments are those of `os_lbfgs`, and `iterations`
    counts its iterations and the pivots that change the support.

    Args:
        pivots: Whether an active-set method takes each stored model first. It solves one whose
            support is small exactly, and then nothing is learned. So by default it is left out if
            an optimiser, a rate or a preconditioner is given.
        parallel: Whether to take the form that is made for an accelerator; by default, on its
            route. Working sets are then larger, and fixed blocks of Douglas-Rachford steps, which
            change the whole support at once, stand in for the pivots. Each step is an iteration.
    """
    inner = os_lbfgs(
        optimizer,
        memory,
        learning_rate=learning_rate,
        free_set=free_set,
        preconditioner=preconditioner,
    )
    assert isinstance(inner, OSLBFGS)
    if pivots is None:
        pivots = optimizer is None and learning_rate is None and preconditioner is None
    # A first preconditioner is for all the features, and `inner` sees only some of them.
    start = inner.first_preconditioner
    inner = dataclasses.replace(inner, first_preconditioner=None)
    return ProxNewton(inner, bool(pivots), start, None if parallel is None else bool(parallel))
