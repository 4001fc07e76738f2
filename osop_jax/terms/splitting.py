"""A sum of terms, and one step of Condat and Vũ's splitting on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import count_entries, pytree, select
from osop_jax.functions.base import Function
from osop_jax.linalg import trees
from osop_jax.operators.bound import Bound

T = TypeVar("T")

ROUND = 12
"""The iterations in a round. Fewer give a noisy feedback, and more delay the learning."""

# A kernel runs on one core, so above this size XLA's own threads gain more.
_MOST_IN_KERNEL = 2**16


@pytree
class Pair:
    """Something for the variable, and something for the multiplier of each term.

    It holds a point, or its steps: `τ` in `x`, and each `σᵢ` in `y`.
    """

    x: Any
    y: tuple[Any, ...]


class Term(NamedTuple):
    """`h(Kx)`."""

    h: Function
    K: Bound


@pytree
class Sum:
    """`f(x) + g(x) + Σ hᵢ(Kᵢx)`, where `f` is smooth or None."""

    f: Function | None
    g: Function
    terms: tuple[Term, ...]

    def gradient(self, x: Any) -> Any:
        """`∇f(x)`."""
        if self.f is None:
            return trees.zeros(x)
        return in_types_of(x, self.f.value_and_grad(x)[1])

    def images(self, x: Any) -> tuple[Any, ...]:
        """Each `Kᵢx`."""
        return tuple(term.K.apply(x) for term in self.terms)

    def pulls(self, y: tuple[Any, ...]) -> tuple[Any, ...]:
        """Each `Kᵢᴴyᵢ`."""
        return tuple(term.K.adjoint(part) for term, part in zip(self.terms, y, strict=True))

    def slope(self, point: Pair) -> Any:
        """`∇f(x) + Σ Kᵢᴴyᵢ`, the gradient in `x` of the Lagrangian's smooth part."""
        return trees.add(self.gradient(point.x), *self.pulls(point.y))

    def prox(self, v: Any, steps: Any) -> Any:
        """The prox of `g`."""
        return in_types_of(v, self.g.diagonal_prox(v, steps))

    def dual_prox(self, v: tuple[Any, ...], steps: tuple[Any, ...]) -> tuple[Any, ...]:
        """The prox of each conjugate `hᵢ*`."""
        parts = zip(self.terms, v, steps, strict=True)
        return in_types_of(v, tuple(term.h.conjugate_prox(u, step) for term, u, step in parts))

    def primal_step(self, point: Pair, steps: Any) -> Any:
        """A forward-backward step in `x`, with the multipliers held."""
        descent = trees.multiply(steps, self.slope(point))
        return self.prox(trees.subtract(point.x, descent), steps)

    def step(self, point: Pair, steps: Pair) -> Pair:
        """`T(x, y)`. Without `f` it is Chambolle and Pock's step."""
        x = self.primal_step(point, steps.x)
        reflected = trees.moved(x, 1, trees.subtract(x, point.x))
        ascent = trees.multiply(steps.y, self.images(reflected))
        return Pair(x, self.dual_prox(trees.add(point.y, ascent), steps.y))


def in_types_of(like: Any, tree: Any) -> Any:
    """The tree in the types of another, whatever a user's function promoted it to."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), like, tree)


def run_round(
    step: Callable[[Pair], Pair], point: Pair, relaxation: Any, count: Any = ROUND
) -> Pair:
    """Make up to `ROUND` steps. All but the last are relaxed, so the result is in the domains."""

    def advance(index: Array, old: Pair) -> Pair:
        new = step(old)
        beyond = (relaxation - 1) * (index < count - 1)
        return in_types_of(old, trees.moved(new, beyond, trees.subtract(new, old)))

    if on_cpu():
        return in_loop(lambda: lax.fori_loop(0, count, advance, point), point)
    # A GPU waits for the host on each trip of a loop whose length is not fixed.
    return lax.fori_loop(0, ROUND, lambda i, old: select(i < count, advance(i, old), old), point)


def in_loop(loop: Callable[[], T], point: Any) -> T:
    """Run a loop, as one kernel if the point is so small that dispatch would dominate."""
    return single_kernel(loop) if count_entries(point) <= _MOST_IN_KERNEL else loop()
