"""A sum of terms, one step of Condat and Vũ's splitting on it, its curvature and its units."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import count_entries, pytree, select, static
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.functions.entrywise import Zero
from osop_jax.linalg import trees
from osop_jax.linalg.singular import MAX_DIRECT_SIZE
from osop_jax.linalg.vectors import probe_vectors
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
    variable: tuple[jax.ShapeDtypeStruct, ...] = static()  # The leaves of `x`.

    @property
    def entries(self) -> int:
        """Those of `x` and of the multipliers."""
        images = [term.K.output for term in self.terms]
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves((self.variable, images)))

    @property
    def is_small(self) -> bool:
        """Whether a dense matrix over all entries is cheap to factor."""
        return self.entries <= MAX_DIRECT_SIZE

    @property
    def is_picture(self) -> bool:
        """Whether `x` is a large grid. Its entries are taken to share their units."""
        return not self.is_small and any(leaf.ndim > 1 for leaf in self.variable)

    @property
    def is_curved(self) -> bool:
        return self.f is not None or (self.g.smooth and not isinstance(self.g, Zero))

    def pack(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """Something for each of the user's terms, laid out as `terms` is."""
        return tuple(parts)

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


# One probe can miss an entry's sensitivity by chance, but hardly all of these.
PROBES = 4
# Scales within this factor of their geometric mean are alike, and need no correction.
_ALIKE = 4
# A pass of equilibration about halves the error of the logarithms.
_MOST_PASSES = 12
# A Hessian that changes by more than this over a natural move says nothing of the units.
_STEADY = 100

Smooth = Callable[[Any], tuple[Array, Any]]


def hessian_terms(smooth: Smooth, x: Any, sizes: Any) -> Any:
    """About `‖(Hᵢⱼ·sizesⱼ)ⱼ‖` for each row of the Hessian at `x`, from random signs."""
    precision = trees.precision_of(x)

    def add_probe(seed: Array, total: Any) -> Any:
        direction = in_types_of(x, trees.multiply(sizes, probe(x, precision, seed)))
        image = jax.jvp(lambda at: smooth(at)[1], (x,), (direction,))[1]
        return trees.moved(total, 1 / PROBES, jax.tree.map(jnp.abs, image))

    return lax.fori_loop(0, PROBES, add_probe, trees.zeros(sizes))


def over_mean(sizes: Any) -> Any:
    """Each size over their geometric mean. One that is 0 or not finite counts as that mean."""
    counted = jax.tree.map(lambda leaf: (leaf > 0) & (leaf < jnp.inf), sizes)
    logs = jax.tree.map(lambda leaf, ok: jnp.log(jnp.where(ok, leaf, 1)), sizes, counted)
    mean = trees.total(logs) / jnp.maximum(trees.total(counted), 1)
    ratios = jax.tree.map(lambda log, ok: jnp.where(ok, jnp.exp(log - mean), 1), logs, counted)
    return in_types_of(sizes, ratios)


def _are_unlike(ratios: Any, factor: float) -> Array:
    return trees.largest(jax.tree.map(jnp.log, ratios)) > math.log(factor)


def unless_alike(sizes: Any) -> Any:
    """`over_mean` of the sizes, or ones if they differ too little to matter."""
    ratios = over_mean(sizes)
    return select(_are_unlike(ratios, _ALIKE), ratios, jax.tree.map(jnp.ones_like, ratios))


def equilibrate(excess: Callable[[Any], Any], units: Any) -> Any:
    """Divide the units by their `excess`, until that is even. Where it is 0, a unit stays."""

    def divide_once(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        units, passes, _ = carry
        found = excess(units)
        units = jax.tree.map(lambda unit, by: divide(unit, by, unit), units, found)
        return units, passes + 1, _are_unlike(over_mean(found), _ALIKE**0.5)

    first = units, jnp.int32(0), jnp.asarray(True)
    return lax.while_loop(lambda c: c[2] & (c[1] < _MOST_PASSES), divide_once, first)[0]


def curvature_units(smooth: Smooth, x: Any) -> Any:
    """Lengths in which each row of the Hessian has the size 1, by Ruiz's method; 0 if unknown."""
    precision = trees.precision_of(x)

    def rows(units: Any, at: Any = x) -> Any:
        return trees.multiply(units, hessian_terms(smooth, at, units))

    ones = trees.filled(x, jnp.ones((), precision))
    units = equilibrate(lambda units: jax.tree.map(jnp.sqrt, rows(units)), ones)
    # A move of this length changes the function by about its own size.
    length = jnp.sqrt(jnp.abs(smooth(x)[0]) / max(count_entries(x), 1))
    moved = in_types_of(x, trees.moved(x, length, trees.multiply(units, probe(x, precision))))
    return jax.tree.map(
        lambda unit, row: jnp.where((row > 1 / _STEADY) & (row < _STEADY), unit, 0),
        units,
        rows(units, moved),
    )


def column_units(objective: Sum, x: Any, precision: Any) -> Any:
    """A length for each entry of `x`, up to one factor. They are ones if those are alike.

    The curvature gives them where it can, and the others make the columns of `|K|` even.
    """
    known = trees.filled(x, jnp.zeros((), precision))
    if objective.is_curved:
        known = curvature_units(objective.smooth_part, x)
    operators = [term.K for term in objective.terms if term.K.has_magnitude]

    def excess(units: Any) -> Any:
        sums = [K.magnitude_adjoint(reciprocals(K.magnitude(units))) for K in operators]
        shares = trees.multiply(units, trees.add(*sums))
        mean = trees.total(shares) / max(count_entries(x), 1)
        return jax.tree.map(
            lambda k, share: jnp.where(k > 0, 0, divide(share, mean)), known, shares
        )

    units = over_mean(known)
    return unless_alike(equilibrate(excess, units) if operators else units)


def reciprocals(sizes: Any) -> Any:
    """The reciprocal of each entry, or 0 for 0."""
    return jax.tree.map(lambda leaf: divide(1, leaf), sizes)


class Curvature(NamedTuple):
    """A bound on the curvature of `f` near the iterates.

    Attributes:
        direction: The estimate of the Hessian's top eigenvector; None if the bound is known.
        decay: The least share of the bound that an update keeps. Each time the bound proves too
            low this nears 1, so the bound settles.
        units: If there are any, the bound is on the curvature in `x / units`.
    """

    bound: Array
    direction: Any = None
    decay: Array | None = None
    units: Any = None

    @classmethod
    def at(cls, objective: Sum, x: Any, precision: Any, units: Any = None) -> "Curvature":
        if objective.f is None:
            return cls(jnp.zeros((), precision))
        if units is None and (known := objective.f.lipschitz()) is not None:
            return cls(jnp.asarray(known, precision))
        direction = jax.tree.map(lambda v, like: v.astype(like.dtype), probe(x, precision), x)
        first = jnp.zeros((), precision), direction
        top, direction = lax.fori_loop(
            0, _FIRST_STEPS, lambda _, last: _power_step(objective, x, last[1], units), first
        )
        return cls(_MARGIN * top, direction, jnp.asarray(0.25, precision), units)

    @property
    def first_cost(self) -> int:
        """The gradients that `at` took."""
        return 0 if self.direction is None else _FIRST_STEPS

    @property
    def cost(self) -> int:
        """The evaluations that `tested` makes."""
        return 0 if self.direction is None else 4

    def diagonal(self, x: Any, factor: Any) -> Any:
        """The factor times a diagonal that bounds the Hessian."""
        return per_unit(per_unit(trees.filled(x, factor * self.bound), self.units), self.units)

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
        length = trees.norm(per_unit(trees.subtract(new, end.x), self.units))
        secant = divide(trees.norm(times_units(change, self.units)), length)
        size = trees.norm(per_unit(new, self.units))
        is_clear = length > _SECANT_ROUNDINGS * epsilon(length) * size
        too_low = ~jnp.isfinite(secant) | (is_clear & (secant > _MARGIN * self.bound))
        was_thrown = _was_thrown(objective, start, end, steps, count)
        secant = jnp.where(was_thrown, jnp.inf, secant)
        too_low |= was_thrown

        top, direction = _power_step(objective, new, self.direction, self.units)
        followed = jnp.maximum(_MARGIN * top, self.decay * self.bound)
        # A move that overshot into a steep region overstates what the next one will meet.
        capped = jnp.where(self.bound > 0, jnp.fmin(secant, 16 * self.bound), secant)
        raised = jnp.nan_to_num(jnp.maximum(capped, 2 * self.bound), nan=1, posinf=1)
        backed_off = self._replace(bound=raised, decay=self.decay**0.75)
        updated = self._replace(bound=followed, direction=direction)
        return select(too_low, backed_off, updated), too_low


def times_units(tree: Any, units: Any) -> Any:
    """Each entry times its unit, if there are any."""
    return tree if units is None else trees.multiply(tree, units)


def per_unit(tree: Any, units: Any) -> Any:
    """Each entry over its unit, if there are any."""
    return tree if units is None else jax.tree.map(jnp.divide, tree, units)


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


def _power_step(objective: Sum, x: Any, direction: Any, units: Any) -> tuple[Array, Any]:
    """The Hessian's gain along a direction, and the next one. Where `f` is flat, it stays."""
    image = jax.jvp(objective.gradient, (x,), (times_units(direction, units),))[1]
    image = times_units(image, units)
    size = trees.norm(image)
    usable = jnp.isfinite(size) & (size > 0)
    gain = jnp.where(usable, divide(size, trees.norm(direction)), 0)
    return gain, select(usable, trees.scale(divide(1, size), image), direction)
