"""The Lipschitz constant of `∇f`, tracked by power iteration where `f` does not state it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg import trees
from osop_jax.linalg.vectors import probe_vectors
from osop_jax.terms.splitting import Pair, Sum

# Power iteration approaches from below. These steps come within the margin on a flat spectrum.
_FIRST_STEPS = 8
_MARGIN = 1.1
# A secant whose move is fewer roundings of `x` than this shows only noise.
_SECANT_ROUNDINGS = 1000
# The other terms may well raise `f`, but not by this many times its scale.
_LARGEST_RISE = 30


def probe(like: Any, precision: Any, seed: Any = 0) -> Any:
    """A real tree of fixed, irregular entries of about 1."""
    leaves, structure = jax.tree.flatten(like)
    seeds = jnp.asarray(seed) * len(leaves) + jnp.arange(len(leaves))
    return jax.tree.unflatten(
        structure,
        [
            probe_vectors(1, leaf.size, precision, seed=own).reshape(leaf.shape)
            for leaf, own in zip(leaves, seeds, strict=True)
        ],
    )


class Curvature(NamedTuple):
    """A bound on the curvature of `f` near the iterates.

    Attributes:
        direction: The estimate of the Hessian's top eigenvector; None if the bound is known.
        decay: The least share of the bound that an update keeps. Each time the bound proves too
            low this nears 1, so the bound settles.
    """

    bound: Array
    direction: Any = None
    decay: Array | None = None

    @classmethod
    def at(cls, objective: Sum, x: Any, precision: Any) -> "Curvature":
        known = 0 if objective.f is None else objective.f.lipschitz()
        if known is not None:
            return cls(jnp.asarray(known, precision))
        direction = jax.tree.map(lambda v, like: v.astype(like.dtype), probe(x, precision), x)
        first = jnp.zeros((), precision), direction
        top, direction = lax.fori_loop(
            0, _FIRST_STEPS, lambda _, last: _power_step(objective, x, last[1]), first
        )
        return cls(_MARGIN * top, direction, jnp.asarray(0.25, precision))

    @property
    def first_cost(self) -> int:
        """The gradients that `at` took."""
        return 0 if self.direction is None else _FIRST_STEPS

    @property
    def cost(self) -> int:
        """The evaluations that `tested` makes."""
        return 0 if self.direction is None else 4

    def is_exceeded_by(self, later: "Curvature") -> Array:
        """Whether the curvature behind a later bound, less its margin, is above this bound."""
        return later.bound > _MARGIN * self.bound

    def tested(
        self, objective: Sum, start: Pair, end: Pair, steps: Pair, count: Array
    ) -> tuple["Curvature", Array]:
        """The bound after `count` steps from `start`, and whether they proved this one too low."""
        if self.decay is None:
            return self, jnp.asarray(False)
        new = objective.primal_step(end, steps.x)
        change = trees.subtract(objective.gradient(new), objective.gradient(end.x))
        length = trees.norm(trees.subtract(new, end.x))
        secant = divide(trees.norm(change), length)
        is_clear = length > _SECANT_ROUNDINGS * epsilon(length) * trees.norm(new)
        too_low = ~jnp.isfinite(secant) | (is_clear & (secant > _MARGIN * self.bound))
        was_thrown = _was_thrown(objective, start, end, steps, count)
        secant = jnp.where(was_thrown, jnp.inf, secant)
        too_low |= was_thrown

        top, direction = _power_step(objective, new, self.direction)
        followed = jnp.maximum(_MARGIN * top, self.decay * self.bound)
        # A move that overshot into a steep region overstates what the next one will meet.
        capped = jnp.where(self.bound > 0, jnp.fmin(secant, 16 * self.bound), secant)
        raised = jnp.nan_to_num(jnp.maximum(capped, 2 * self.bound), nan=1, posinf=1)
        backed_off = Curvature(raised, self.direction, self.decay**0.75)
        return select(too_low, backed_off, Curvature(followed, direction, self.decay)), too_low


def _was_thrown(objective: Sum, start: Pair, end: Pair, steps: Pair, count: Array) -> Array:
    """Whether `f` rose by far more than the steps could explain.

    A steep wall can throw an iterate far into a flat region, where no secant shows it.
    """
    assert objective.f is not None
    value, gradient = objective.f.value_and_grad(start.x)
    move = trees.subtract(objective.step(start, steps), start)
    one_step = trees.total(jax.tree.map(jnp.divide, trees.squares(move), steps))
    explained = jnp.abs(value) + trees.norm(gradient) * trees.norm(start.x) + count * one_step
    return objective.f(end.x) - value > _LARGEST_RISE * explained


def _power_step(objective: Sum, x: Any, direction: Any) -> tuple[Array, Any]:
    """The Hessian's gain along a direction, and the next one. Where `f` is flat, it stays."""
    image = jax.jvp(objective.gradient, (x,), (direction,))[1]
    size = trees.norm(image)
    usable = jnp.isfinite(size) & (size > 0)
    gain = jnp.where(usable, divide(size, trees.norm(direction)), 0)
    return gain, select(usable, trees.scale(divide(1, size), image), direction)
