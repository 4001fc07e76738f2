"""Points in a program that XLA may not optimise across."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def barrier(tree: T) -> T:
    """The same values, worked out in full and at run time.

    XLA neither fuses what made them into what uses them, nor treats them as constants.
    """
    return lax.optimization_barrier(tree)


def formed_apart(terms: Array) -> Array:
    """The terms of a sum, with the negative ones at zero. NaN stays.

    On the CPU, XLA hands a long sum to a library, with all the arithmetic that leads up to it,
    which then takes three times as long. A `barrier` does not stop that, but a selection does.
    """
    return jnp.where(terms < 0, 0, terms)
