"""What the primal-dual methods share, and the classical ones, whose two steps stay fixed."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import while_in_blocks
from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core import Budget, Kept, Method, Work
from osop_jax.core.arrays import divide
from osop_jax.core.options import number
from osop_jax.core.recipes import storable
from osop_jax.functions.points import as_tree, in_types_of
from osop_jax.linalg import trees
from osop_jax.terms.curvature import Curvature
from osop_jax.terms.metric import SAFETY, SumWithBounds, Tuning, curvature_weight
from osop_jax.terms.problem import check_arguments
from osop_jax.terms.splitting import ROUND, Pair, Sum, in_loop

# Checks every `n` of `k` iterations cost `k/n` checks, and overshoot the end by `n/2`. A check
# takes a few iterations' time, so the sum is least near `n = √(this·k)`.
_SPACING = 4
# A longer wait would delay Ctrl-C and the time limit.
_MOST_ROUNDS = 8

# Steps of the loop without progress before a stall. Residuals have long plateaus, but in float32 a
# plateau is more often rounding.
_PATIENCE = {"float32": 60, "float64": 300}


class PrimalDualMethod(Method):
    """A method for `solve` with `terms`: a pure `init`/`step` pair.

    Its state has the `point`, with `x` and the multipliers `y`, and counts its `iterations`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> f, method, x0 = osop.functions, osop.methods.chambolle_pock(), jnp.zeros(1)
        >>> problem = method.prepare(None, f.shifted(f.squared_l2(), 3.0), x0, [(f.l1(1.0), None)])
        >>> state = method.init(problem, x0)
        >>> for _ in range(30):
        ...     state = method.step(problem, state)
        >>> method.output(problem, state).round(3).tolist()
        [2.0]
    """

    kinds = ("terms",)

    prefers_proxes: ClassVar[bool] = False
    """Whether `f` is to become `g`, or one more term, where that spares its gradient."""

    def prepare(self, f: Any, g: Any, x0: Any, terms: Sequence[tuple[Any, Any]]) -> Any:
        """The fixed part of a solve, from the arguments of `solve`."""
        with jax.default_matmul_precision("highest"):
            problem, guess = check_arguments(
                f, g, x0, terms, None, prefers_proxes=self.prefers_proxes
            )
            setup = problem.setup(guess)
            view = problem.view(setup.context, setup.monitor)
            stand_in, _ = self.setup(view, setup.start)
            return view if stand_in is None else stand_in

    def output(self, problem: Any, state: Any) -> Any:
        """The estimate of the solution, shaped like `x0`."""
        return state.point.x

    def candidate(self, problem: Any, state: Any) -> Pair:
        return state.point


def first_point(problem: SumWithBounds, x0: Any) -> Pair:
    """`x0` with multipliers of 0, unless it is a `Pair` already."""
    if isinstance(x0, Pair):
        return x0
    x = jax.tree.map(jnp.asarray, as_tree(x0, "x0", problem.curvature.bound.dtype))
    return Pair(x, problem.objective.no_multipliers())


def iterations_until_check(done: Array, budget: Array) -> Array:
    """A whole number of rounds, unless the budget ends sooner."""
    rounds = jnp.sqrt(_SPACING * done.astype(jnp.float32)) / ROUND
    return jnp.minimum(ROUND * jnp.clip(rounds.astype(jnp.int32), 1, _MOST_ROUNDS), budget)


def patience_in(dtype: jnp.dtype) -> int:
    """The checks without progress that make a stall."""
    return _PATIENCE[dtype.name]


class State(NamedTuple):
    """`inner` is what the splitting iterates, and `point` what it stands for."""

    point: Pair
    inner: Any
    tuning: Tuning
    curvature: Curvature
    iterations: Array


@pytree
class CondatVu(PrimalDualMethod):
    """See `condat_vu`. Subclasses change the splitting, and the condition on the steps."""

    tau: Any
    sigma: Any
    relaxation: Any

    def lengths(self, gain: Array, floor: Array) -> tuple[Any, Any]:
        """`τ` and `σ`, given `‖K‖²` and what `f` needs of `1/τ`."""
        if self.tau is None:
            sigma = divide(1, jnp.sqrt(gain), 1) if self.sigma is None else self.sigma
            return divide(SAFETY, sigma * gain + floor, 1), sigma
        if self.sigma is None:
            return self.tau, divide(SAFETY / self.tau - floor, gain, 1)
        return self.tau, self.sigma

    def enter(self, objective: Sum, point: Pair, steps: Pair) -> Any:
        """The splitting's own variables at a point."""
        return point

    def split(self, objective: Sum, inner: Any, steps: Pair) -> tuple[Any, Pair]:
        """One step, before relaxation: the next variables, and the point that it passed."""
        point = objective.step(inner, steps)
        return point, point

    def init(self, problem: SumWithBounds, x0: Any) -> State:
        """The state at `x0`, with multipliers of 0."""
        return self._state_at(problem, first_point(problem, x0), problem.curvature, jnp.int32(0))

    def _state_at(
        self, problem: SumWithBounds, point: Pair, curvature: Curvature, done: Array
    ) -> State:
        gain = trees.total(trees.squares((jnp.zeros_like(curvature.bound), problem.norms)))
        floor = curvature_weight(self.relaxation) * curvature.bound
        tau, sigma = (jnp.asarray(length, gain.dtype) for length in self.lengths(gain, floor))
        sigmas = problem.objective.each(lambda term: jax.tree.map(lambda _: sigma, term.K.output))
        steps = Pair(jax.tree.map(lambda _: tau, point.x), sigmas)
        tuning = Tuning(steps, jnp.asarray(self.relaxation, gain.dtype))
        return State(point, self.enter(problem.objective, point, steps), tuning, curvature, done)

    def step(self, problem: SumWithBounds, state: State) -> State:
        """One iteration. `lax.scan` over these can be differentiated in both modes."""
        with jax.default_matmul_precision("highest"):
            return self._guarded(problem, state, self._advance(problem, state))

    def iterate(self, problem: SumWithBounds, state: State, budget: Budget) -> tuple[State, Work]:
        count = iterations_until_check(state.iterations, budget.iterations)

        def advance(moving: tuple[Pair, Any, Array]) -> tuple[Pair, Any, Array]:
            # The steps stay out of the loop's carry.
            point, inner, done = moving
            new = self._advance(problem, state._replace(point=point, inner=inner, iterations=done))
            return new.point, new.inner, new.iterations

        def run() -> tuple[Pair, Any, Array]:
            first = state.point, state.inner, state.iterations
            end = state.iterations + count
            return while_in_blocks(lambda moving: moving[2] < end, advance, first, ROUND)

        point, inner, done = in_loop(run, state.point)
        moved = state._replace(point=point, inner=inner, iterations=done)
        # The check makes one evaluation, and the first comes after the bounds on the norms.
        evaluations = count + 1 + jnp.where(budget.iterations == 0, problem.cost, 0)
        if self.tau is None:
            evaluations += state.curvature.cost
        work = Work(count, evaluations, patience=patience_in(budget.tol.dtype))
        return self._guarded(problem, state, moved), work

    def _advance(self, problem: SumWithBounds, state: State) -> State:
        tuning = state.tuning
        new, point = self.split(problem.objective, state.inner, tuning.steps)
        relaxed = trees.moved(new, tuning.relaxation - 1, trees.subtract(new, state.inner))
        inner, point = in_types_of((state.inner, state.point), (relaxed, point))
        return state._replace(point=point, inner=inner, iterations=state.iterations + 1)

    def _guarded(self, problem: SumWithBounds, old: State, new: State) -> State:
        """If the curvature of `f` was a guess that proves too low, go on with shorter steps."""
        if self.tau is not None or old.curvature.direction is None:
            return new
        count = new.iterations - old.iterations
        curvature, too_long = old.curvature.tested(
            problem.objective, old.point, new.point, old.tuning.steps, count
        )
        # A bound that is only slightly too low passes that test, and the iterates then circle.
        shortens = too_long | old.curvature.is_exceeded_by(curvature)
        point = select(too_long, old.point, new.point)
        return select(shortens, self._state_at(problem, point, curvature, new.iterations), new)

    def keep(self, problem: SumWithBounds, state: State) -> Kept:
        return Kept(state.tuning.unpacked(problem.objective.stacking))


class _ThreeOperator(NamedTuple):
    """PD3O's variables: `x` is the prox of `z`, and `pull` is `Σ Kᵢᴴyᵢ`."""

    z: Any
    y: tuple[Any, ...]
    pull: Any


@pytree
class PD3O(CondatVu):
    """See `pd3o`."""

    def lengths(self, gain: Array, floor: Array) -> tuple[Any, Any]:
        tau = self.tau
        if tau is None and self.sigma is None:
            tau = divide(SAFETY, jnp.maximum(jnp.sqrt(gain), floor), 1)
        elif tau is None:
            tau = divide(SAFETY, jnp.maximum(self.sigma * gain, floor), 1)
        return tau, divide(SAFETY, tau * gain, 1) if self.sigma is None else self.sigma

    def enter(self, objective: Sum, point: Pair, steps: Pair) -> _ThreeOperator:
        pull = trees.add(trees.zeros(point.x), *objective.pulls(point.y))
        descent = trees.multiply(steps.x, trees.add(objective.gradient(point.x), pull))
        return _ThreeOperator(trees.subtract(point.x, descent), point.y, pull)

    def split(self, objective: Sum, inner: Any, steps: Pair) -> tuple[Any, Pair]:
        x = objective.prox(inner.z, steps.x)
        forward = trees.subtract(x, trees.multiply(steps.x, objective.gradient(x)))
        predicted = trees.subtract(forward, trees.multiply(steps.x, inner.pull))
        reflected = trees.add(predicted, trees.subtract(x, inner.z))
        ascent = trees.multiply(steps.y, objective.images(reflected))
        y = objective.dual_prox(trees.add(inner.y, ascent), steps.y)
        pull = trees.add(trees.zeros(x), *objective.pulls(y))
        z = trees.subtract(forward, trees.multiply(steps.x, pull))
        return _ThreeOperator(z, y, pull), Pair(x, y)

    def keep(self, problem: SumWithBounds, state: State) -> Kept:
        """Steps for Condat and Vũ's splitting, which has to leave room for `f`."""
        steps = state.tuning.steps
        floor = curvature_weight(self.relaxation) * state.curvature.bound
        shorter = jax.tree.map(lambda tau: SAFETY * tau / (1 + tau * floor), steps.x)
        tuning = Tuning(in_types_of(steps, Pair(shorter, steps.y)), state.tuning.relaxation)
        return Kept(tuning.unpacked(problem.objective.stacking))


@pytree
class DavisYin(PD3O):
    """See `davis_yin`."""

    def lengths(self, gain: Array, floor: Array) -> tuple[Any, Any]:
        # Half of the longest step is `1/L` without relaxation.
        tau = divide(1, 2 * floor, 1) if self.tau is None else self.tau
        return tau, divide(1, tau * gain, 1)

    def init(self, problem: SumWithBounds, x0: Any) -> State:
        objective = problem.objective
        for (index, *_), term in zip(objective.stacking.groups, objective.terms, strict=True):
            if not term.K.is_identity:
                raise ValueError(
                    f"davis_yin needs `None` as the operator of each term, but `terms[{index}]` "
                    "has another. Use pd3o, which extends it to operators."
                )
        return super().init(problem, x0)


def _step(value: Any, name: str) -> Any:
    return None if value is None else number(value, name, above=True)


def _relaxation(value: Any) -> Any:
    relaxation = number(value, "relaxation", above=True)
    if isinstance(relaxation, float) and relaxation >= 2:
        raise ValueError(f"`relaxation` must lie in (0, 2), but is {relaxation:g}.")
    return relaxation


@storable
def condat_vu(
    tau: float | None = None, sigma: float | None = None, relaxation: float = 1.0
) -> PrimalDualMethod:
    """The primal-dual method of Condat (2013) and Vũ (2013), for `solve` with `terms`.

    `x⁺ = prox_τg(x − τ∇f(x) − τKᴴy)`, and then `y⁺ = prox_σh*(y + σK(2x⁺ − x))`. It converges if
    `1/τ − σ‖K‖² > L / (2(2 − relaxation))`.

    Args:
        tau, sigma: The primal and the dual step. One that is left out is as long as the other
            allows. With neither, `σ = 1/‖K‖`.
        relaxation: How far to go towards and beyond the new point, below 2.
    """
    return CondatVu(_step(tau, "tau"), _step(sigma, "sigma"), _relaxation(relaxation))


@storable
def chambolle_pock(
    tau: float | None = None, sigma: float | None = None, relaxation: float = 1.0
) -> PrimalDualMethod:
    """The primal-dual hybrid gradient method of Chambolle and Pock (2011), for `terms`.

    It converges if `τσ‖K‖² < 1`. A smooth `f` gets a gradient step, which makes it `condat_vu`, and
    it has the same arguments.
    """
    return CondatVu(_step(tau, "tau"), _step(sigma, "sigma"), _relaxation(relaxation))


@storable
def pd3o(
    tau: float | None = None, sigma: float | None = None, relaxation: float = 1.0
) -> PrimalDualMethod:
    """Yan's primal-dual three-operator splitting (2018), for `solve` with `terms`.

    Its arguments are those of `condat_vu`, but it allows longer steps: `τσ‖K‖² < 1` and
    `τL < 2(2 − relaxation)`.
    """
    return PD3O(_step(tau, "tau"), _step(sigma, "sigma"), _relaxation(relaxation))


@storable
def davis_yin(gamma: float | None = None, relaxation: float = 1.0) -> PrimalDualMethod:
    """The three-operator splitting of Davis and Yin (2017), for `terms` with no operators.

    With `x = prox_γg(z)`, it moves `z` by `prox_γh(2x − z − γ∇f(x)) − x`. Several terms are
    handled as in `pd3o`.

    Args:
        gamma: The step, below `2(2 − relaxation)/L`; by default half of that, or 1 without `f`.
        relaxation: The factor on that move, below 2.
    """
    return DavisYin(_step(gamma, "gamma"), None, _relaxation(relaxation))
