"""The default for regressions: Newton steps, on models that pivots or `os_lbfgs` solve."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, same_layout, select, static
from osop_jax.composite.scaled_lbfgs import OSLBFGS, first_logarithm, os_lbfgs
from osop_jax.composite.view import Estimate
from osop_jax.core import Budget, Kept, Method, Start, Work
from osop_jax.core.hints import fallback
from osop_jax.linalg.gram import gram
from osop_jax.regression import continuation, reuse, working_set
from osop_jax.regression.model import Move, Step
from osop_jax.regression.newton import Expansion, Solvers, line_search
from osop_jax.regression.objective import Fit
from osop_jax.regression.problem import Offer
from osop_jax.regression.subproblem import solve_working_set

_PATIENCE = 4  # A Newton step that gains nothing is not followed by one that does.


@pytree
class State:
    """Where the method stands.

    Attributes:
        fit: The last finite point that the problem has examined.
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
    hessian: reuse.KeptHessian | None
    stages: Array | None
    moved: Array
    features: int = static()


@pytree
class ProxNewton(Method):
    """See `os_prox_newton`."""

    inner: OSLBFGS
    pivots: bool = static()
    first_preconditioner: Any = None

    kinds = ("regression",)

    @classmethod
    def around(cls, inner: OSLBFGS, pivots: bool = False) -> Self:
        """A first preconditioner is for all the features, and `inner` sees only some of them."""
        start = inner.first_preconditioner
        return cls(dataclasses.replace(inner, first_preconditioner=None), pivots, start)

    def setup(self, problem: Offer, start: Start) -> tuple[None, State]:
        A = problem.objective.loss.A
        w = start.point
        if working_set.always_fits(problem.objective):
            # A start too dense for the working set is worse than none.
            w = jnp.where(jnp.sum(w != 0) > 2 * working_set.capacity(A), 0, w)
        log_P = first_logarithm(self.first_preconditioner, w[: problem.features])
        learned = self.inner.learner.init(jnp.pad(log_P, (0, w.size - problem.features)))
        saved = reuse.without_hessian(start.memory)
        learned = saved if same_layout(saved, learned) else learned
        hessian = reuse.first_hessian(problem, start.memory)
        infinity = jnp.full((), jnp.inf, w.dtype)
        z = jnp.zeros_like(problem.objective.loss.target)
        fit = Fit(w, z, infinity, 0 * w, 0 * w, infinity, w != 0)
        proposal = Estimate(w, predictions=z, value=infinity)
        stages = continuation.first_count(A, w)
        moved = jnp.bool_(False)
        return None, State(fit, proposal, learned, hessian, stages, moved, problem.features)

    def iterate(self, problem: Offer, state: State, budget: Budget) -> tuple[State, Work]:
        objective, fit = problem.objective, state.fit
        moves = budget.iterations > 0
        aim, left = continuation.eased(objective, fit, state.stages)
        solvers = Solvers(self.inner, self.pivots)
        expansion = Expansion(solvers, state.learned, aim, fit, budget, left > 0)
        idle = Step.none(fit.w, state.learned)

        def searched(step: Step) -> Move:
            w, z, value = line_search(objective, fit, step.w)
            return Move(dataclasses.replace(step, w=w), z, value)

        def on_a_part(_: Move) -> Move:
            return solve_working_set(
                solvers, state.learned, objective, fit, problem.squares, budget
            )

        def on_the_whole(_: Move) -> Move:
            return searched(when(moves, lambda _: expansion.by_products(problem.squares), idle))

        hessian = state.hessian and state.hessian.for_step(problem, expansion, moves)
        deferred = False
        if working_set.is_taken_out(objective):
            fits = moves & working_set.support_fits(objective, fit)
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

    def candidate(self, problem: Offer, state: State) -> Estimate:
        return state.proposal

    def observe(self, problem: Offer, state: State, progress: Fit) -> State:
        stages = state.stages
        if stages is not None:
            worthwhile = continuation.worth_going_on(stages, state.fit, progress)
            stages = jnp.where(state.moved, worthwhile, stages)
        fit = select(jnp.isfinite(progress.value), progress, state.fit)
        return dataclasses.replace(state, fit=fit, stages=stages)

    def preconditioner(self, state: State) -> Array:
        return jnp.exp(state.learned.parameter[: state.features])

    def keep(self, problem: Offer, state: State) -> Kept:
        learned = state.learned
        memory = learned if state.hessian is None else reuse.Handover(learned, state.hessian)
        return Kept(memory, self.preconditioner(state))


def _solve_model(
    problem: Offer, expansion: Expansion, hessian: reuse.KeptHessian | None, idle: Step
) -> tuple[Step, Any]:
    """Solve by the cheapest route, and say if it was deferred. Shapes rule out most routes."""
    objective = problem.objective
    A = objective.loss.A
    budget = expansion.budget
    moves = budget.iterations > 0

    def by_whole_gram(_: Step) -> Step:
        kept = problem.gram if hessian is None else hessian.matrix
        return expansion.by_gram(gram(A, expansion.weights()) if kept is None else kept)

    def by_working_set(_: Step) -> Step:
        if hessian is None:
            return expansion.by_working_set(problem.squares)
        complete = working_set.covers(expansion.objective, expansion.fit, hessian.indices)
        return expansion.by_gram(hessian.matrix, hessian.indices, rough=~complete)

    def by_products(_: Step) -> Step:
        return expansion.by_products(problem.squares)

    if problem.gram is not None or working_set.is_needless(A):
        return when(moves, by_whole_gram, idle), False
    if working_set.capacity(A) == 0:
        return when(moves, by_products, idle), False
    if working_set.always_fits(objective):
        return when(moves, by_working_set, idle), False
    fits = working_set.support_fits(objective, expansion.fit)
    step = when(moves & fits, by_working_set, idle)
    if working_set.usually_fits(objective):
        return fallback(budget, moves & ~fits, by_products, step)
    return when(moves & ~fits, by_products, step), False


def os_prox_newton(
    optimizer: optax.GradientTransformation | None = None,
    memory: int = 20,
    *,
    learning_rate: float | None = None,
    free_set: bool = True,
    preconditioner: ArrayLike | None = None,
    pivots: bool | None = None,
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
    return ProxNewton.around(inner, bool(pivots))
