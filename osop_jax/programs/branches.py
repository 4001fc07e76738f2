"""A branch whose best form differs between a CPU and a GPU."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import select

T = TypeVar("T")


def when_cheap(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when`, for an `update` of a few products, which costs a GPU less than a wait would."""
    return when(condition, update, value) if on_cpu() else select(condition, update(value), value)
