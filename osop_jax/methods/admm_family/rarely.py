"""Costly work that few iterations need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from osop_jax._pytree import moving_part, when

Update = Callable[[Any, Any], Any]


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
