"""A sum of terms, and one step of Condat and Vũ's splitting on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import count_entries, pytree, select, static
from osop_jax.functions.base import Function
from osop_jax.functions.entrywise import SquaredL2, Zero
from osop_jax.functions.flattening import innermost, is_finite_everywhere
from osop_jax.functions.points import in_types_of
from osop_jax.functions.templates import Set
from osop_jax.linalg import trees
from osop_jax.linalg.singular import MAX_DIRECT_SIZE
from osop_jax.operators.bound import Bound
from osop_jax.terms.stacking import Stacking

T = TypeVar("T")

ROUND = 12
"""The iterations in a round. Fewer give a noisy feedback, and more delay the learning."""

# A kernel runs on one core, so above this size XLA's own threads gain more.
_MOST_IN_KERNEL = 2**16
_MOST_IF_TINY = 128  # The matrix then takes 128 KiB.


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
    """`f(x) + g(x) + Σ hᵢ(Kᵢx)`, where `f` is smooth or None.

    `terms` is packed as `stacking` says, and so is all that the methods take or give for each term.
    """

    f: Function | None
    g: Function
    terms: tuple[Term, ...]
    variable: tuple[jax.ShapeDtypeStruct, ...] = static()  # The leaves of `x`.
    stacking: Stacking

    def stacked(self) -> "Sum":
        """The sum as the user gave it, with its like terms together."""
        stacking = Stacking.of(self.terms)
        return replace(self, terms=stacking.pack(self.terms, axis=0), stacking=stacking)

    def each(self, function: Callable[..., Any], *parts: Any) -> tuple[Any, ...]:
        """`function(term, *its parts)` for every term."""
        return self.stacking.map(function, self.terms, *parts)

    def over_terms(self, function: Callable[..., Any], *parts: Any) -> tuple[Any, ...]:
        """The same, as trees that add up to the sum over all terms."""
        return self.stacking.summed(self.each(function, *parts))

    @property
    def samples(self) -> tuple[Term, ...]:
        """One member of each stack, to ask about shapes and kinds."""
        return tuple(
            jax.tree.map(lambda leaf: leaf[0], term) if len(group) > 1 else term
            for term, group in zip(self.terms, self.stacking.groups, strict=True)
        )

    def no_multipliers(self) -> tuple[Any, ...]:
        """Zeros shaped like each `Kᵢx`."""
        return self.each(lambda term: trees.zeros(term.K.output))

    @property
    def entries(self) -> int:
        """Those of `x` and of the multipliers."""
        stacks = zip(self.samples, self.stacking.groups, strict=True)
        return count_entries(self.variable) + sum(
            len(group) * count_entries(term.K.output) for term, group in stacks
        )

    @property
    def is_small(self) -> bool:
        """Whether a dense matrix over all entries is cheap to factor."""
        return self.entries <= MAX_DIRECT_SIZE

    @property
    def is_tiny(self) -> bool:
        """Whether even each member of a batch can hold such a matrix."""
        return self.entries <= _MOST_IF_TINY

    @property
    def is_picture(self) -> bool:
        """Whether `x` is a large grid. Its entries are taken to share their units."""
        return not self.is_small and any(leaf.ndim > 1 for leaf in self.variable)

    @property
    def is_curved(self) -> bool:
        return self.f is not None or (self.g.smooth and not isinstance(self.g, Zero))

    @property
    def has_constraints(self) -> bool:
        """Whether some term may be infinite, so that the domains could miss each other."""
        return not all(is_finite_everywhere(term.h) for term in self.terms)

    @property
    def has_only_sets(self) -> bool:
        """Whether there is no objective, so that 0 is a multiplier of any feasible point."""
        functions = [self.g, *(term.h for term in self.terms)]
        return self.f is None and all(isinstance(innermost(h), Set | Zero) for h in functions)

    @property
    def ridge(self) -> SquaredL2 | None:
        """The weighted sum of squares that has all the curvature, if one has."""
        inner = innermost(self.g)
        return inner if self.f is None and isinstance(inner, SquaredL2) else None

    def pack(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """Something for each of the user's terms, laid out as `terms` is."""
        return self.stacking.pack(parts)

    def smooth_part(self, x: Any) -> tuple[Array, Any]:
        """The value and the gradient of `f`, and of `g` if that is smooth too."""
        smooth = [part for part in (self.f, self.g) if part is not None and part.smooth]
        value, gradient = trees.add((0, trees.zeros(x)), *(p.value_and_grad(x) for p in smooth))
        return value, in_types_of(x, gradient)

    def gradient(self, x: Any) -> Any:
        """`∇f(x)`."""
        if self.f is None:
            return trees.zeros(x)
        return in_types_of(x, self.f.value_and_grad(x)[1])

    def images(self, x: Any) -> tuple[Any, ...]:
        """Each `Kᵢx`."""
        return self.each(lambda term: term.K.apply(x))

    def pulls(self, y: tuple[Any, ...]) -> tuple[Any, ...]:
        """Trees that add up to `Σ Kᵢᴴyᵢ`."""
        return self.over_terms(lambda term, part: term.K.adjoint(part), y)

    def slope(self, point: Pair) -> Any:
        """`∇f(x) + Σ Kᵢᴴyᵢ`, the gradient in `x` of the Lagrangian's smooth part."""
        return trees.add(self.gradient(point.x), *self.pulls(point.y))

    def prox(self, v: Any, steps: Any) -> Any:
        """The prox of `g`."""
        return in_types_of(v, self.g.diagonal_prox(v, steps))

    def dual_prox(self, v: tuple[Any, ...], steps: tuple[Any, ...]) -> tuple[Any, ...]:
        """The prox of each conjugate `hᵢ*`."""
        return in_types_of(v, self.each(lambda term, *at: term.h.conjugate_prox(*at), v, steps))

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
