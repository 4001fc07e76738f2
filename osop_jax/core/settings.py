"""Checks on the settings of methods. A traced setting passes, so that it can be learned."""

import math
import numbers
from typing import Any

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_scalar


def number(
    value: Any, name: str, low: float = 0, high: float = math.inf, *, above: bool = False
) -> Any:
    """A float in `[low, high]`. With `above` it must be finite, and exceed `low`."""
    array = as_scalar(value, name)
    if is_traced(array):
        return array
    value = float(array)
    if not low <= value <= high or (above and value in (low, math.inf)):
        interval = f"{'(' if above else '['}{low:g}, {high:g}{')' if high == math.inf else ']'}"
        raise ValueError(f"`{name}` must lie in {interval}, but is {value:g}.")
    return value


def count(value: Any, name: str, low: int = 1, high: int = 1000) -> int:
    """A whole number in `[low, high]`, which fixes the shape of arrays and so cannot be traced."""
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise ValueError(f"`{name}` must be an integer from {low} to {high}, but is {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False, which chooses what is compiled and so cannot be traced."""
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False, but is {value!r}.")
    return value
