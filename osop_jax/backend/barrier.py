"""Points in a program that XLA may not optimise across."""

from typing import TypeVar

from jax import lax

T = TypeVar("T")


def barrier(tree: T) -> T:
    """The same values, worked out in full and at run time.

    XLA neither fuses what made them into what uses them, nor treats them as constants.
    """
    return lax.optimization_barrier(tree)
