"""Work that can tell what the members of a batch have in common, and so do it once."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.cpu.batching import take_members
from osop_jax.backend.platform import is_on, on_one_cpu

T = TypeVar("T")

_SHORTCUT_CHUNK = 128  # The temporaries of so many members stay in cache.
_WHOLE_CHUNK = 256  # Enough for a staged loop to find members at the same stage.


def when_shared(
    together: Callable[[Any, Any], T], alone: Callable[[Any, Any], T], shared: Any, own: Any
) -> T:
    """`alone(shared, own)`. Under a `vmap` that maps no leaf of `shared`, `together(shared, own)`.

    There each leaf of `own`, and of the result, has the batch as its first axis. The functions must
    capture no traced value. There is no reverse mode.
    """
    function = custom_vmap(alone)

    @function.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[Any], shared: Any, own: Any) -> tuple[T, Any]:
        if _any(mapped[0]):
            return _all_mapped(jax.vmap(alone, _axes(tuple(mapped)))(shared, own))
        return _all_mapped(together(shared, _spread(size, mapped[1], own)))

    return function(shared, own)


def if_shared(update: Callable[[Any, Any], T], shared: Any, own: Any, value: T, least: int) -> T:
    """`value`. In a batch of at least `least` that shares `shared`, `update(shared, own)`.

    The arguments are as in `when_shared`. Elsewhere `update` is not even traced.
    """

    def rule(size: int, mapped: list[Any], shared: Any, own: Any) -> T | None:
        return None if _any(mapped[0]) else update(shared, _spread(size, mapped[1], own))

    return _in_a_batch(rule, least)(shared, own, value)


def unless_shared(update: Callable[[Any, Any], T], data: Any, own: Any, value: T, least: int) -> T:
    """`value`. In such a batch that does not share `data`, each member's `update(data, own)`."""

    def rule(size: int, mapped: list[Any], data: Any, own: Any) -> T | None:
        return jax.vmap(update, _axes(tuple(mapped)))(data, own) if _any(mapped[0]) else None

    return _in_a_batch(rule, least)(data, own, value)


def _in_a_batch(rule: Callable[..., T | None], least: int) -> Callable[[Any, Any, T], T]:
    """A function that gives its last argument, unless the rule has a result for a large batch."""
    function = custom_vmap(lambda data, own, value: value)

    @function.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[Any], data: Any, own: Any, value: T) -> tuple[T, Any]:
        result = rule(size, mapped[:2], data, own) if size >= least else None
        return (value, mapped[2]) if result is None else _all_mapped(result)

    return function


def with_shortcut(
    shortcut: Callable[..., tuple[T, Array]],
    whole: Callable[..., T],
    hopeful: Array,
    *given: Any,
    few_fail: bool,
) -> T:
    """`whole(*given)`. In a batch, the `hopeful` members first try `shortcut(*given)`.

    That returns a result, and whether it is the one that `whole` would give. Only the other members
    are gathered for `whole`, so the rest need neither its time nor its memory. If `few_fail`, they
    go one by one, since a chunk would be mostly padding.
    """
    if not (is_on() and on_one_cpu()):
        return whole(*given)
    traced = jax.jit(lambda *given: whole(*given), inline=True)  # It is traced once, for all uses.
    shapes = jax.eval_shape(traced, *given)
    function = custom_vmap(lambda hopeful, given: traced(*given))

    @function.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[Any], hopeful: Array, given: Any) -> tuple[T, Any]:
        if not (mapped[0] and size):
            return _all_mapped(jax.vmap(traced, _axes(mapped[1]))(*given))
        blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
        untried = blank, jnp.zeros(size, bool)
        results, done = _for_some(shortcut, hopeful, mapped[1], given, untried, _SHORTCUT_CHUNK)
        most = 1 if few_fail else _WHOLE_CHUNK
        return _all_mapped(_for_some(traced, ~done, mapped[1], given, results, most))

    return function(hopeful, given)


def _for_some(
    function: Callable[..., T], wanted: Array, mapped: Any, given: Any, results: T, most: int
) -> T:
    """A batch's `results`, with `function(*given)` for the `wanted` members, `most` at a time.

    Other members fill the last chunk, and keep the results that they have.
    """
    chunk = math.ceil(wanted.size / math.ceil(wanted.size / most))
    order = jnp.argsort(~wanted)

    # A lone member needs no `vmap`, and so takes only its own branches.
    apply = function if most == 1 else jax.vmap(function, _axes(mapped))

    def next_chunk(number: Array, results: T) -> T:
        members = lax.dynamic_slice_in_dim(order, number * chunk, chunk)
        members = members[0] if most == 1 else members
        mine = jax.tree.map(lambda m, v: take_members(v, members) if m else v, mapped, given)
        places = jnp.where(take_members(wanted, members), members, wanted.size)
        return jax.tree.map(
            lambda old, part: old.at[places].set(part, mode="drop"), results, apply(*mine)
        )

    return lax.fori_loop(0, (jnp.sum(wanted) + chunk - 1) // chunk, next_chunk, results)


def _any(mapped: Any) -> bool:
    return any(jax.tree.leaves(mapped))


def _axes(mapped: Any) -> Any:
    return jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped)


def _all_mapped(result: T) -> tuple[T, Any]:
    return result, jax.tree.map(lambda _: True, result)


def _spread(size: int, mapped: Any, tree: T) -> T:
    def spread(is_mapped: bool, leaf: Any) -> Any:
        return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(spread, mapped, tree)
