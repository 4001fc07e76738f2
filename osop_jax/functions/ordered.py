"""Functions of the order of the entries, whose proxes give runs of them one value."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import is_pinned, magnitude, phase, products
from osop_jax.functions.points import (
    array_shape,
    as_rows,
    count_of,
    is_weight,
    number_or_vector,
    shape_of,
)
from osop_jax.functions.runs import denoise, isotonic_runs, run_means
from osop_jax.functions.slices import Sliced, along, one_axis, pool_slices
from osop_jax.functions.templates import Homogeneous, Set, is_within


@pytree
class TotalVariation(Homogeneous):
    """`Σₖ tauₖ |xₖ₊₁ − xₖ|` along the last axis."""

    tau: Any
    length_fields = ("tau",)

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        return as_rows(x, math.prod(shape_of(x)[:-1]))

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.asarray(self.tau, x.dtype) * magnitude(jnp.diff(x)))

    def _prox(self, v: Array, gamma: Array) -> Array:
        if v.shape[1] < 2:
            return v
        t = gamma * jnp.asarray(self.tau, v.dtype)
        t = jnp.broadcast_to(t, (v.shape[1] - 1,))
        if len(v) == 1:
            return denoise(v[0], t)[None]
        return jax.vmap(denoise, (0, None))(v, t)

    def pool(self, values: Any, how: str) -> Any:
        return pool_slices(values, how, (-1,))

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return Sliced(self, (-1,)).diagonal_prox(v, steps)

    def valid(self) -> Array:
        return is_weight(self.tau)

    def bind(self, x: Any) -> Function:
        n = array_shape(x, "total_variation", "with at least one axis", bool)[-1]
        if shape_of(self.tau) not in ((), (n - 1,)):
            raise ValueError(
                f"`tau` has shape {shape_of(self.tau)}, but the point has {n - 1} differences. "
                "Give one number, or one for each difference."
            )
        return super().bind(x)


@pytree
class MonotoneCone(Set, Homogeneous):
    """The vectors that never fall if `increasing`, and else those that never rise."""

    increasing: bool = static()
    length_fields = ()

    def _contains(self, x: Array) -> Array:
        rises = jnp.diff(x)
        return is_within(-rises if self.increasing else rises, max_abs(x))

    def _project(self, v: Array) -> Array:
        return run_means(v, isotonic_runs(v, increasing=self.increasing, pools_ties=True))

    def bind(self, x: Any) -> Function:
        array_shape(x, self._name, "with at least one axis", bool)
        return super().bind(x)


@pytree
class SortedL1(Homogeneous):
    """`Σₖ tauₖ |x|₍ₖ₎`, where `|x|₍ₖ₎` is the modulus of rank `k`."""

    tau: Any
    length_fields = ("tau",)
    takes_complex = True

    def _weights(self, x: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.tau, x.real.dtype), x.shape)

    def _value(self, x: Array) -> Array:
        return self._weights(x) @ jnp.sort(magnitude(x), descending=True)

    def _split(self, v: Array, gamma: Any) -> tuple[Array, Array]:
        """The prox and what it takes away from `v`, neither found by subtracting the other."""
        signs = jnp.where(v == 0, 1, phase(v))
        sizes = products(signs, v)
        order = jnp.argsort(sizes, descending=True)
        ranked = sizes[order]
        thresholds = gamma * self._weights(v)
        # Ties stay apart, since equal entries under equal weights are no kink.
        runs = isotonic_runs(ranked - thresholds, increasing=False, pools_ties=False)
        level = run_means(ranked, runs)
        pull = run_means(thresholds, runs)
        pinned = is_pinned(level, pull)
        kept = jnp.where(pinned, 0, level - pull)
        removed = jnp.where(pinned, ranked, (ranked - level) + pull)
        places = jnp.argsort(order)
        return signs * kept[places], signs * removed[places]

    def _prox(self, v: Array, gamma: Array) -> Array:
        return self._split(v, gamma)[0]

    def _onto_dual_ball(self, v: Array) -> Array:
        return self._split(v, 1)[1]

    def _free(self, point: Array) -> Array:
        return (point != 0) | jnp.any(self._weights(point) == 0)

    def valid(self) -> Array:
        return is_weight(self.tau) & jnp.all(jnp.diff(jnp.atleast_1d(self.tau)) <= 0)

    def bind(self, x: Any) -> Function:
        if shape_of(self.tau) not in ((), (count_of(x),)):
            raise ValueError(
                f"`tau` has shape {shape_of(self.tau)}, but there are {count_of(x)} entries to "
                "sort. Give one weight for each."
            )
        return self


def total_variation(tau: Any = 1.0, *, axis: int = -1) -> Function:
    """`Σₖ τₖ|xₖ₊₁ − xₖ|`, along one axis of an array. The prox is exact.

    Args:
        tau: `τ ≥ 0`: a number, or one for each difference.
        axis: The axis along which neighbours are compared. For a picture's variation along two
            axes, pass `l1` or `group_l2` of `operators.gradient` as a term of `solve`.
    """
    f = TotalVariation(number_or_vector(tau, "tau"))
    axes = one_axis(axis)
    return f if axes == (-1,) else Sliced(f, axes)


def monotone_cone(*, increasing: bool = True, axis: int = -1) -> Function:
    """The set `x₁ ≤ x₂ ≤ … ≤ xₙ`. Its projection is the isotonic regression.

    Args:
        increasing: False for the set `x₁ ≥ x₂ ≥ … ≥ xₙ`.
        axis: The axis along which each slice of the point is in order.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> osop.functions.monotone_cone().prox(jnp.array([1.0, 4.0, 2.0]), 1.0).tolist()
        [1.0, 3.0, 3.0]
    """
    if increasing not in (True, False):
        raise TypeError(f"`increasing` must be True or False, but is {increasing!r}.")
    return along(MonotoneCone(bool(increasing)), one_axis(axis))


def sorted_l1(tau: Any = 1.0, *, axis: Any = None) -> Function:
    """`Σₖ τₖ|x|₍ₖ₎`, where `|x|₍ₖ₎` is the modulus of rank `k`: the penalty of SLOPE.

    Args:
        tau: `τ₁ ≥ τ₂ ≥ … ≥ 0`, one for each entry that is sorted. A number gives `l1`.
        axis: An axis or a tuple of them, to sort each slice by itself and add up the values.
    """
    return along(SortedL1(number_or_vector(tau, "tau")), axis)
