"""A while loop that, under `vmap` on one CPU, spends no work on members that have finished.

A batched `lax.while_loop` steps every member until the slowest is done, through every branch that
any member takes. A CPU gains nothing from that width. So this loop gathers a few members that are
at the same stage, steps them while their data is in cache, and scatters them back.
"""

from collections.abc import Callable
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
    stage: Callable[[Any, T], Array], step: Callable[[Any, T], T], fixed: Any, carry: T
) -> T:
    """Apply `step(fixed, carry)` while `stage(fixed, carry)`, which is below `STAGES`, is not −1.

    The functions must capture no traced value. A small loop becomes one kernel if it can, which
    takes a batch's members one by one. With several devices it is a plain loop, since gathering
    members would move a sharded batch between them.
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
        return single_kernel(traced, fixed, carry)
    return _gathering(traced, stage, step)(fixed, carry)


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
