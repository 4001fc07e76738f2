"""A bound on the curvature of a sum of terms, and the units of its variable."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import count_entries, select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.points import in_types_of, probe
from osop_jax.linalg import trees
from osop_jax.terms.splitting import Pair, Sum, Term

# Power iteration approaches from below. These steps come within the margin on a flat spectrum.
_FIRST_STEPS = 8
_MARGIN = 1.1
# A secant whose move is fewer roundings of `x` than this shows only noise.
_SECANT_ROUNDINGS = 1000
# The other terms may well raise `f`, but not by this many times its scale.
_LARGEST_RISE = 30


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
        direction = trees.multiply(sizes, probe(x, precision, seed))
        return trees.moved(total, 1 / PROBES, _hessian_times(smooth, x, direction))

    return lax.fori_loop(0, PROBES, add_probe, trees.zeros(sizes))


def curvature_terms(objective: Sum, x: Any, sizes: Any) -> Any:
    """The same for a sum's smooth part. A ridge's Hessian is diagonal, and needs no probe."""
    measure = hessian_terms if objective.ridge is None else _hessian_times
    return measure(objective.smooth_part, x, sizes)


def _hessian_times(smooth: Smooth, x: Any, direction: Any) -> Any:
    """The modulus of each entry of that product."""
    image = jax.jvp(lambda at: smooth(at)[1], (x,), (in_types_of(x, direction),))[1]
    return jax.tree.map(jnp.abs, image)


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


def equilibrate(excess: Callable[[Any], Any], units: Any, needed: Any = True) -> Any:
    """Divide the units by their `excess`, until that is even. Where it is 0, a unit stays."""

    def divide_once(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        units, passes, _ = carry
        found = excess(units)
        units = jax.tree.map(lambda unit, by: divide(unit, by, unit), units, found)
        return units, passes + 1, _are_unlike(over_mean(found), _ALIKE**0.5)

    first = units, jnp.int32(0), jnp.asarray(needed)
    return lax.while_loop(lambda c: c[2] & (c[1] < _MOST_PASSES), divide_once, first)[0]


def diagonal_units(diagonal: Any) -> Any:
    """Lengths in which a Hessian with this diagonal has ones there; 0 if it has no curvature."""
    return reciprocals(jax.tree.map(jnp.sqrt, diagonal))


def completed_units(known: Any, column_sums: Callable[[Any], Any]) -> Any:
    """The `known` units, and where those are 0, ones that make the columns of a matrix even.

    `column_sums(units)` are the sums of its moduli, once each row has the sum 1 in those units.
    """

    def excess(units: Any) -> Any:
        shares = trees.multiply(units, column_sums(units))
        mean = trees.total(shares) / max(count_entries(units), 1)
        return jax.tree.map(lambda k, s: jnp.where(k > 0, 0, divide(s, mean)), known, shares)

    unknown = jax.tree.map(lambda leaf: ~(leaf > 0), known)
    return equilibrate(excess, over_mean(known), trees.total(unknown) > 0)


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
    ones = trees.filled(x, jnp.ones((), precision))
    ridge = objective.ridge
    is_even = ridge is not None and not any(map(jnp.ndim, jax.tree.leaves(ridge.tau)))
    operators = [term.K for term in objective.samples if term.K.has_magnitude]
    are_telling = any(not (K.is_stencil and objective.is_picture) for K in operators)
    if not are_telling and (is_even or not objective.is_curved):
        return ones

    known = trees.zeros(ones)
    if ridge is not None:
        known = diagonal_units(curvature_terms(objective, x, ones))
    elif objective.is_curved:
        known = curvature_units(objective.smooth_part, x)

    def column_sums(units: Any) -> Any:
        def of_term(term: Term) -> Any:
            if not term.K.has_magnitude:
                return trees.zeros(units)
            return term.K.magnitude_adjoint(reciprocals(term.K.magnitude(units)))

        return trees.add(*objective.over_terms(of_term))

    return unless_alike(completed_units(known, column_sums) if are_telling else known)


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
