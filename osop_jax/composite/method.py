"""What the methods for `f + g` share."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, same_layout, select, static
from osop_jax.composite.splitting import CompositeView, Estimate, ForwardBackward, Point, Splitting
from osop_jax.composite.step_size import Growth, adjustment, first_step, shortening
from osop_jax.core import Budget, Kept, Method, Problem, Start, Work
from osop_jax.core.arrays import all_finite
from osop_jax.core.options import number
from osop_jax.functions.base import Function
from osop_jax.functions.flattening import Flat, flatten_problem

# On a GPU the host waits for each check, so one comes only after this many iterations.
_BLOCK = 16


@pytree
class State:
    """A method's state: the current evaluation of `T`, and whatever else the method remembers.

    Without a `growth`, the step size never grows.
    """

    point: Point
    memory: Any
    growth: Growth | None = None

    def growing(self, problem: Splitting) -> "State":
        """This state, with a step size that may grow unless the user fixed it."""
        return State(self.point, self.memory, None if problem.guard is None else Growth.first())


@pytree
class Saved:
    """What a Solution keeps of a composite method: `p(x)`, the step size and the memory."""

    point: Array
    gamma: Array
    memory: Any
    method: type = static()


@pytree
class CompositeMethod(Method):
    """A method for `f + g`: a pure `init`/`step` pair that evaluates `T` once a step.

    A step has no inner loop, so `lax.scan` over steps can be differentiated in both modes. A new
    method is a subclass, made a pytree by `osop.methods.method`, that defines `advance`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> method, x0 = osop.methods.fbs(gamma=1.0), jnp.zeros(1)
        >>> problem = method.prepare(lambda x: jnp.sum((x - 3) ** 2) / 2, osop.functions.l1(1), x0)
        >>> state = method.step(problem, method.init(problem, x0))
        >>> method.output(problem, state).tolist()
        [2.0]
    """

    gamma: Any

    kinds = ("composite", "regression")
    splitting: ClassVar[type[Splitting]] = ForwardBackward

    def prepare(self, f: Any, g: Any, x0: Any) -> Splitting:
        """The fixed part of a solve: the functions, the first step size and any factorisation."""
        x0, f, g = flatten_problem(f, g, x0, "x0")
        with jax.default_matmul_precision("highest"):
            return self._split(f, g, f.layout.flatten(x0))

    def init(self, problem: Splitting, x0: Any, *, preconditioner: Any = None) -> State:
        """The state at `x0`, where `T` is evaluated.

        Args:
            preconditioner: The first `P` of an online-scaled method, in place of `I`: a number, a
                diagonal or a matrix, as the method stores it.
        """
        assert isinstance(problem.f, Flat)
        x = problem.f.layout.flatten(problem.f.layout.conform(x0, "x0"))
        memory = None if preconditioner is None else self._remember_with(x, preconditioner)
        return self.step(problem, self._pending(x, problem.gamma, memory).growing(problem))

    def step(self, problem: Splitting, state: State) -> State:
        """One iteration. If γ changes, the next one only evaluates `T` at the new step size."""
        with jax.default_matmul_precision("highest"):
            return self._step(problem, state)

    def _step(self, problem: Splitting, state: State) -> State:
        point, memory = self.advance(problem, state.point, state.memory)
        memory = select(state.point.is_pending, self.forget(memory), memory)
        if problem.guard is None:
            return State(point, memory)
        x = state.point.x
        growth = state.growth
        if growth is None:
            factor = shortening(problem, state.point, point)
        else:
            factor, growth = adjustment(problem, state.point, point, growth)
            x = jnp.where(factor > 1, problem.restart_from(point, factor * point.gamma), x)
        again = State(Point.pending(x, factor * point.gamma), self.forget(memory), growth)
        return select(factor != 1, again, State(point, memory, growth))

    def output(self, problem: Splitting, state: State) -> Any:
        """The paper's output point `q(x)`, shaped like `x0`."""
        assert isinstance(problem.f, Flat)
        return problem.f.layout.unflatten(state.point.output)

    def advance(self, problem: Splitting, point: Point, memory: Any) -> tuple[Point, Any]:
        """The method itself: call `problem.evaluate` once, and return the next point and memory.

        Given a point whose residual is zero, it must evaluate that point's `x` and keep it.
        """
        raise NotImplementedError

    def remember(self, x: Array) -> Any:
        """The first memory, for flat points like `x`."""
        return None

    def forget(self, memory: Any) -> Any:
        """The memory without what is tied to past points. What was learned stays."""
        return memory

    def preconditioner(self, state: State) -> Array | None:
        """The diagonal of the learned preconditioner, if there is one."""
        return None

    def setup(self, problem: CompositeView, start: Start) -> tuple[Splitting, State]:
        splitting = self._split(problem.f, problem.g, start.point)
        state = self._resume(splitting, start.point, start.memory)
        return splitting, state.growing(splitting) if problem.step_may_grow else state

    def iterate(self, problem: Splitting, state: State, budget: Budget) -> tuple[State, Work]:
        # The first step evaluates `T` at the start, so the program needs no `init`.
        new = self.step(problem, state)
        if on_cpu():
            return new, Work(budget.iterations > 0, evaluations=1)
        # The last iterations of the budget are made one by one, so that none is discarded.
        fills_block = budget.iterations > _BLOCK
        if state.growth is not None:
            # So are those while γ grows, which may take dozens of tries.
            grew = new.point.gamma > state.point.gamma
            fills_block &= ~(grew | (state.point.is_pending & state.growth.has_grown))
        new = when(fills_block, lambda old: self._steps(problem, old, _BLOCK - 1), new)
        steps = jnp.where(fills_block, _BLOCK, 1)
        iterations = jnp.minimum(steps, budget.iterations)
        return new, Work(iterations, steps, patience=Problem.patience // _BLOCK)

    def _steps(self, problem: Splitting, state: State, count: int) -> State:
        """Steps with no branch in them. They may cut γ, but do not try to lengthen it."""

        def with_pause(state: State, paused: bool) -> State:
            growth = state.growth and dataclasses.replace(state.growth, paused=paused)
            return State(state.point, state.memory, growth)

        state = with_pause(state, True)
        state = lax.fori_loop(0, count, lambda _, old: self.step(problem, old), state)
        return with_pause(state, False)

    def candidate(self, problem: Splitting, state: State) -> Estimate:
        return Estimate(state.point.output, problem, state.point)

    def keep(self, problem: Splitting, state: State) -> Kept:
        return Kept(self._saved(state), self.preconditioner(state))

    def _saved(self, state: State) -> Saved:
        point = state.point
        return Saved(point.output + point.residual, point.gamma, state.memory, type(self))

    def _resume(self, splitting: Splitting, x: Array, saved: Any) -> State:
        """The state at `x`, or where the same method left off, if that is finite."""
        cold = self._pending(x, splitting.gamma)
        if saved is None:
            return cold
        memory = None
        if same_layout(saved, self._saved(cold)):
            sound = all_finite(*jax.tree.leaves(saved))
            x, memory = select(sound, (saved.point, saved.memory), (x, cold.memory))
        return self._pending(splitting.variable_for(x), splitting.gamma, memory)

    def _remember_with(self, x: Array, preconditioner: Any) -> Any:
        raise ValueError("This method learns no `preconditioner`. Leave it out.")

    def _split(self, f: Function, g: Function, x: Array) -> Splitting:
        return self.splitting(f, g, *first_step(f, x, self.gamma)).factored()

    def _pending(self, x: Array, gamma: Array, memory: Any = None) -> State:
        memory = self.remember(x) if memory is None else self.forget(memory)
        return State(Point.pending(jnp.asarray(x), gamma), memory)


def step_size(gamma: Any) -> Any:
    """Check a method's `gamma`."""
    return None if gamma is None else number(gamma, "gamma", above=True)
