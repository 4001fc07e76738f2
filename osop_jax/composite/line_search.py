"""Fast directions under the envelope's safeguard: PANOC and Anderson acceleration."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.composite.method import CompositeMethod, step_size
from osop_jax.composite.splitting import Point, Splitting, envelope_change
from osop_jax.composite.step_size import is_overshoot
from osop_jax.core.arrays import all_finite
from osop_jax.core.options import count, number
from osop_jax.core.recipes import storable
from osop_jax.scaling.anderson import direction as anderson_direction
from osop_jax.scaling.secants import Secants, lbfgs_direction

# What a plain step at γ = 0.9/L is sure to gain, in units of ‖r‖²/γ.
_PLAIN_DECREASE = 0.05


@pytree
class Search:
    """The pairs, the weight `t` of the fast direction in the next probe, and anything learned."""

    pairs: Secants
    t: Array
    learned: Any = None


@pytree
class LineSearch(CompositeMethod):
    """Probe `x − (1 − t)r − t·d`, and shrink `t` until the envelope falls enough.

    Each probe is one step, so the search needs no loop of its own.
    """

    memory: int = static()
    shrink: Any
    decrease: Any

    # Below this weight, a probe is hardly more than the plain step.
    shortest: ClassVar[float] = 2.0**-10

    def direction(self, problem: Splitting, point: Point, search: Search) -> Array:
        raise NotImplementedError

    def learn(self, problem: Splitting, old: Point, probe: Point, search: Search) -> Any:
        return search.learned

    def confine(self, problem: Splitting, point: Point, target: Array) -> Array:
        return target

    def advance(self, problem: Splitting, point: Point, memory: Search) -> tuple[Point, Search]:
        r = point.residual
        t = memory.t
        direction = self.direction(problem, point, memory)
        detour = jnp.where(all_finite(direction), t * (direction - r), 0)
        target = self.confine(problem, point, point.output - detour)
        probe = problem.evaluate(target, point.gamma)

        wanted = self.decrease * _PLAIN_DECREASE * (r @ r) / point.gamma
        falls = envelope_change(point, probe) <= -wanted
        falls &= jnp.logical_not(is_overshoot(problem, point, probe))
        # The plain step ends the search, so it need not pass the test.
        plain = (t == 0) & ~probe.is_pending
        kept = falls | plain
        shorter = jnp.where(self.gives_up(t, detour, r), 0, t * self.shrink)
        t = jnp.where(kept, 1, shorter)
        pairs = memory.pairs.push(probe.x - point.x, probe.residual - r, kept)
        learned = select(kept, self.learn(problem, point, probe, memory), memory.learned)
        return select(kept, probe, point), Search(pairs, t, learned)

    def gives_up(self, t: Array, detour: Array, r: Array) -> Array:
        """Whether a rejected probe is to be followed by the plain step."""
        return t * self.shrink < self.shortest

    def remember(self, x: Array) -> Search:
        return Search(Secants.empty(self.memory, x), jnp.ones((), x.dtype))

    def forget(self, memory: Search) -> Search:
        return dataclasses.replace(memory, pairs=memory.pairs.cleared(), t=jnp.ones_like(memory.t))


@pytree
class PANOC(LineSearch):
    def direction(self, problem: Splitting, point: Point, search: Search) -> Array:
        return lbfgs_direction(search.pairs, point.residual)


@pytree
class Anderson(LineSearch):
    regularization: Any

    # At the default `shrink`, this allows two damped probes before the plain step.
    shortest = 0.05

    def direction(self, problem: Splitting, point: Point, search: Search) -> Array:
        return anderson_direction(search.pairs, point.residual, self.regularization)


def _shrink(shrink: Any) -> Any:
    """At 1, a rejected probe would be repeated for ever."""
    return number(shrink, "shrink", 0, 0.99)


@storable
def panoc(
    memory: int = 10, gamma: float | None = None, *, shrink: float = 0.5, decrease: float = 0.5
) -> CompositeMethod:
    """PANOC, of Stella, Themelis, Sopasakis and Patrinos: L-BFGS on the residual `x − T(x)`.

    A line search on the forward-backward envelope works its way back to the plain step. Each of
    its probes counts as an iteration.

    Args:
        memory: The number of pairs kept.
        gamma: The step size; by default 0.9/L.
        shrink: The factor by which a rejected probe is drawn towards the plain step.
        decrease: The share of the plain step's guaranteed decrease that a probe must achieve.
    """
    share = number(decrease, "decrease", 0, 1)
    return PANOC(step_size(gamma), count(memory, "memory"), _shrink(shrink), share)


@storable
def anderson(
    memory: int = 5,
    gamma: float | None = None,
    *,
    shrink: float = 0.25,
    regularization: float = 1e-10,
) -> CompositeMethod:
    """Type-II Anderson acceleration of forward-backward splitting.

    A step that does not lower the envelope enough is damped, and then replaced by the plain step.

    Args:
        memory: The number of pairs kept.
        gamma: The step size; by default 0.9/L.
        shrink: The factor by which a rejected step is damped. At 0 the plain step follows at once.
        regularization: The ridge on the least-squares problem, whose columns have unit length.
    """
    shrink = _shrink(shrink)
    ridge = number(regularization, "regularization")
    decrease = 0.5  # PANOC's default.
    return Anderson(step_size(gamma), count(memory, "memory"), shrink, decrease, ridge)
