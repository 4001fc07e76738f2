"""Batches that spend no work on finished members, and do once what their members share.

A batched `lax.while_loop` steps every member until the slowest is done, through every branch that
any member takes. A CPU gains nothing from that width. So this loop gathers a few members that are
at the same stage, steps them while their data is in cache, and scatters them back.
"""

import math
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.cpu.kernel import fits, kernels_available, single_kernel
from osop_jax.backend.platform import is_on, on_one_cpu
from osop_jax.backend.tracing.pytree import count_entries

T = TypeVar("T")

STAGES = 4
# With more data than this, dispatch is a small part of a step, and a kernel uses one core alone.
_KERNEL_ENTRIES = 2**16
# A chunk's data should stay in cache. Its members should be enough to share the cost of dispatch,
# and few enough to be found at one stage.
_CHUNK_ENTRIES = 2**17
_CHUNK_MEMBERS = (4, 64)


def staged_while_loop(
    stage: Callable[[Any, T], Array],
    step: Callable[[Any, T], T],
    fixed: Any,
    carry: T,
    reader: Callable[[T], Any] | None = None,
) -> T:
    """Apply `step(fixed, carry)` while `stage(fixed, carry)`, which is below `STAGES`, is not −1.

    The functions must capture no traced value. A small loop becomes one kernel if it can, which
    takes a batch's members one by one. With several devices it is a plain loop, since gathering
    members would move a sharded batch between them.

    If the result is only for a `reader`, the leaves that it ignores may come back as they went in.
    XLA would compile them, and store them for each member.
    """

    def plain(fixed: Any, carry: T) -> T:
        return lax.while_loop(lambda c: stage(fixed, c) >= 0, lambda c: step(fixed, c), carry)

    if not (is_on() and on_one_cpu()):
        return plain(fixed, carry)
    program = jax.make_jaxpr(plain)(fixed, carry)

    def traced(*arguments: Any) -> T:
        leaves = core.jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(carry), leaves)

    if count_entries(fixed) <= _KERNEL_ENTRIES and fits(program.jaxpr) and kernels_available():
        before, structure = jax.tree.flatten(carry)
        is_read = _leaves_read(reader or (lambda carry: carry), carry)
        after = iter(
            single_kernel(lambda: [*compress(jax.tree.leaves(traced(fixed, carry)), is_read)])
        )
        leaves = (next(after) if read else old for read, old in zip(is_read, before, strict=True))
        return jax.tree.unflatten(structure, leaves)
    return _gathering(traced, stage, step)(fixed, carry)


def _leaves_read(function: Callable[[Any], Any], tree: Any) -> list[bool]:
    """Which leaves of its argument a function's result may depend on."""
    jaxpr = jax.make_jaxpr(function)(tree).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(variable) in needed for variable in jaxpr.invars]


def gathered_while_loop(
    running: Callable[[T], Array], step: Callable[[Any, T], T], fixed: Any, carry: T
) -> T:
    """Apply `step(fixed, carry)` while `running(carry)`, for a step that is quickest in a batch.

    It is `staged_while_loop` with one stage, and never one kernel.
    """

    def plain(fixed: Any, carry: T) -> T:
        return lax.while_loop(running, lambda c: step(fixed, c), carry)

    def stage(_: Any, carry: T) -> Array:
        return jnp.where(running(carry), 0, -1)

    if not (is_on() and on_one_cpu()):
        return plain(fixed, carry)
    return _gathering(plain, stage, step)(fixed, carry)


def _gathering(
    whole_loop: Callable[[Any, T], T],
    stage: Callable[[Any, T], Array],
    step: Callable[[Any, T], T],
) -> Callable[[Any, T], T]:
    """The loop, with a rule for `vmap` that steps a chunk of members at a time."""
    loop = custom_vmap(whole_loop)

    @loop.def_vmap
    @solver_settings()
    def batched(size: int, mapped: list[Any], fixed: Any, carry: T) -> tuple[T, Any]:
        def spread(is_mapped: bool, leaf: Array) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        carry = jax.tree.map(spread, mapped[1], carry)
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped[0]), 0
        own = jax.tree.map(lambda is_mapped, v: v if is_mapped else None, mapped[0], fixed)
        entries = sum(leaf.size for leaf in jax.tree.leaves((own, carry))) // max(size, 1)
        chunk = min(max(_CHUNK_ENTRIES // (entries + 1), _CHUNK_MEMBERS[0]), _CHUNK_MEMBERS[1])
        every = jax.tree.map(lambda _: True, carry)
        if size <= 2 * chunk:
            return jax.vmap(whole_loop, axes)(fixed, carry), every

        def step_chunk(both: tuple[Array, T]) -> tuple[Array, T]:
            members = _choose(both[0], chunk)
            mine = jax.tree.map(lambda m, v: take_members(v, members) if m else v, mapped[0], fixed)
            new = jax.vmap(step, axes)(
                mine, jax.tree.map(lambda v: take_members(v, members), both[1])
            )
            parts = jax.vmap(stage, axes)(mine, new), new
            return jax.tree.map(lambda whole, part: _put(whole, members, part), both, parts)

        start = jax.vmap(stage, axes)(fixed, carry), carry
        return lax.while_loop(lambda both: jnp.any(both[0] >= 0), step_chunk, start)[1], every

    return loop


def _choose(stages: Array, chunk: int) -> Array:
    """Up to `chunk` members at the commonest stage, padded with repeats of the first."""
    waiting = stages == jnp.argmax(jnp.sum(stages == jnp.arange(STAGES)[:, None], axis=1))
    # Not `top_k`, which XLA may turn into a sort of the whole batch.
    places = jnp.where(waiting, jnp.cumsum(waiting) - 1, chunk)
    first = jnp.full(chunk, jnp.argmax(waiting))
    return first.at[places].set(jnp.arange(stages.size), mode="drop")


def take_members(whole: Array, members: Array) -> Array:
    """The entries of a batch at indices that are in range."""
    return jnp.asarray(whole).at[members].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(whole: Array, members: Array, part: Array) -> Array:
    return whole.at[members].set(part, mode="promise_in_bounds", wrap_negative_indices=False)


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
