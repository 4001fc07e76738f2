"""Branches, loops and barriers, in the forms that XLA runs best."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import moving_part, select

Update = Callable[[Any, Any], Any]
T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches and copies what they capture for each member.
    This runs `update` only if some member needs it, and copies nothing. It has no reverse mode.
    """
    program, shapes = jax.make_jaxpr(update, return_shape=True)(value)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # Tied to the flag, or XLA would hoist out all work that depends on the captures alone.
        captures = lax.optimization_barrier((program.consts, carry[0]))[0]
        leaves = jax.core.eval_jaxpr(program.jaxpr, captures, *jax.tree.leaves(carry[1]))
        return jnp.zeros_like(carry[0]), jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return lax.while_loop(lambda carry: carry[0], once, (jnp.asarray(condition), value))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def rarely(update: Update, condition: Array, fixed: Any, value: Any) -> Any:
    """`update(fixed, value)` if the condition holds, else `value`. `update` must capture nothing.

    It is `when`, which spares a batch the work, with the derivatives of `lax.cond`.
    """
    return when(condition, lambda old: update(fixed, old), value)


def _derivative(update: Update, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    rebuild, moving, dots = moving_part(primals[1:], tangents[1:])

    def branch(leaves: list[Any]) -> Any:
        return lax.cond(primals[0], update, lambda _, value: value, *rebuild(leaves))

    return jax.jvp(branch, (moving,), (dots,))


rarely.defjvp(_derivative, symbolic_zeros=True)


def barrier(tree: T) -> T:
    """The same values, worked out in full and at run time.

    XLA neither fuses what made them into what uses them, nor treats them as constants.
    """
    return lax.optimization_barrier(tree)


def while_in_blocks(
    running: Callable[[T], Array], step: Callable[[T], T], value: T, block: int
) -> T:
    """`lax.while_loop(running, step, value)`, for a loop of many cheap steps.

    A GPU waits for the host on each trip of a loop of unknown length. So there a trip is a fixed
    `block` of steps, and those past the end are discarded. `step` should hold no such loop itself.
    """
    if on_cpu():
        return lax.while_loop(running, step, value)

    def guarded(_: Any, old: T) -> T:
        return select(running(old), step(old), old)

    return lax.while_loop(running, lambda old: lax.fori_loop(0, block, guarded, old), value)


def when_cheap(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when`, for an `update` of a few products, which costs a GPU less than a wait would."""
    return when(condition, update, value) if on_cpu() else select(condition, update(value), value)
