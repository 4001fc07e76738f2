"""Functions whose prox is an isotonic regression.

Pooling adjacent violators finds the runs of entries that share a value, in linear time. Given the
runs, each value is a mean of the input, and that formula carries the derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.flat import Homogeneous, Set, is_within
from osop_jax.functions.kinks import is_pinned, magnitude, phase, products, run_means
from osop_jax.functions.points import array_shape, count_of, is_weight, number_or_vector, shape_of
from osop_jax.functions.slices import along, one_axis


class _Pooling(NamedTuple):
    """The runs of the first `taken` entries, each as its mean and its length.

    `depth` of them lie on the stack, with `previous` on top, and `last` follows them.
    """

    taken: Array
    depth: Array
    previous: Array
    last: Array
    stack: Array


def _runs(v: Array, violates: Callable[[Array, Array], Array]) -> Array:
    """The run of each entry, once no two neighbouring means violate the order.

    A step pools two runs or takes in one entry, so `2n` steps suffice. A fixed count keeps the
    time linear under `vmap` too.
    """
    n = v.size
    entries = jnp.stack([lax.stop_gradient(v), jnp.ones_like(v)], axis=1)

    def step(_: Array, at: _Pooling) -> _Pooling:
        pools = (at.depth > 0) & violates(at.previous[0], at.last[0])
        takes = ~pools & (at.taken < n)
        length = at.previous[1] + at.last[1]
        mean = at.previous[0] + (at.last[0] - at.previous[0]) * (at.last[1] / length)
        last = jnp.where(takes, entries[jnp.minimum(at.taken, n - 1)], at.last)
        last = jnp.where(pools, jnp.stack([mean, length]), last)
        # The last run is always written, just above the top. It counts only if the stack grows.
        stack = at.stack.at[at.depth].set(at.last, mode="promise_in_bounds")
        depth = at.depth + takes - pools
        return _Pooling(at.taken + takes, depth, stack[jnp.maximum(depth - 1, 0)], last, stack)

    start = _Pooling(jnp.int32(1), jnp.int32(0), entries[0], entries[0], jnp.zeros_like(entries))
    end = lax.fori_loop(0, 2 * n, step, start)
    starts = jnp.cumsum(end.stack[:, 1].astype(jnp.int32))
    starts = jnp.where(jnp.arange(n) < end.depth, starts, n)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[starts].set(1, mode="drop"))


@pytree
class MonotoneCone(Set, Homogeneous):
    """The vectors that never fall if `increasing`, and else those that never rise."""

    increasing: bool = static()

    def _contains(self, x: Array) -> Array:
        rises = jnp.diff(x)
        return is_within(-rises if self.increasing else rises, max_abs(x))

    def _project(self, v: Array) -> Array:
        return run_means(v, _runs(v, jnp.greater_equal if self.increasing else jnp.less_equal))

    def bind(self, x: Any) -> Function:
        array_shape(x, self._name, "with at least one axis", bool)
        return super().bind(x)


@pytree
class SortedL1(Homogeneous):
    """`Σₖ tauₖ |x|₍ₖ₎`, where `|x|₍ₖ₎` is the `k`th largest modulus."""

    tau: Any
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
        runs = _runs(ranked - thresholds, jnp.less)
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


def monotone_cone(*, increasing: bool = True, axis: int = -1) -> Function:
    """The set `x₁ ≤ x₂ ≤ … ≤ xₙ`. Its projection is the isotonic regression, in linear time.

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
    """`Σₖ τₖ|x|₍ₖ₎`, where `|x|₍ₖ₎` is the `k`th largest modulus: the penalty of SLOPE.

    Args:
        tau: `τ₁ ≥ τ₂ ≥ … ≥ 0`, one for each entry that is sorted. A number gives `l1`.
        axis: An axis or a tuple of them, to sort each slice by itself and add up the values.
    """
    return along(SortedL1(number_or_vector(tau, "tau")), axis)
