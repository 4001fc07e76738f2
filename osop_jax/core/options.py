"""Checks on the keywords that every front door shares, and on the settings of methods."""

import math
import numbers
from typing import Any

import numpy as np

from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_scalar

# Rows for the start, and for ten thousand or a million steps.
DEFAULT_HISTORY_ROWS = 10_001
MAX_HISTORY_ROWS = 1_000_001
_MAX_COUNT = 2**31 - 2**20  # Counts are 32-bit, and a step may overshoot.


@pytree
class Options:
    """How long to iterate, and what to record.

    Attributes:
        tol: The target for the residual. At 0, only `max_iter` or bad data ends the solve.
        lenient: Whether `tol` is the float32 default, which gives way to rounding: see
            `Report.acceptable`.
        rows: The length of the history; 0 for none.
        full: Whether the history holds vectors too.
        verbose: The number of iterations between progress lines; 0 for none, and −1 for lines that
            thin out as the solve goes on.
        working: The precision of the work, if it is not that of the data and of `tol`.
        lean: Whether the program leaves out its fallbacks: see `core.hints.fallback`.
    """

    tol: Any
    max_iter: Any
    lenient: bool = static(default=False)
    rows: int = static(default=0)
    full: bool = static(default=False)
    verbose: int = static(default=0)
    working: Any = static(default=None)
    lean: bool = static(default=False)

    @property
    def is_watched(self) -> bool:
        """Whether the user sees each step, in a history or in progress lines."""
        return bool(self.rows or self.verbose)


def make_options(
    dtype: np.dtype,
    working: np.dtype,
    tol: Any,
    max_iter: Any,
    history: bool | str,
    verbose: bool | int,
    *,
    default_max_iter: int,
    float32_tol: float,
) -> Options:
    """Check the user's keywords and fill in the defaults."""
    lenient = tol is None and working == np.float32
    tol = as_scalar((float32_tol if lenient else 1e-6) if tol is None else tol, "tol", dtype)
    if isinstance(tol, np.ndarray) and not tol >= 0:
        raise ValueError(f"`tol` must be 0 or more, but is {tol}. Leave it out for the default.")
    limit = _iteration_limit(default_max_iter if max_iter is None else max_iter)
    if not isinstance(history, bool | np.bool_ | str | None) or history not in (None, 0, 1, "full"):
        raise ValueError(f'`history` must be False, True or "full", but is {history!r}.')
    if not isinstance(verbose, numbers.Integral) or verbose < 0:
        raise ValueError(f"`verbose` must be a bool or a number of iterations, not {verbose!r}.")
    expected = DEFAULT_HISTORY_ROWS if max_iter is None or is_traced(limit) else 1 + int(limit)
    rows = min(expected, MAX_HISTORY_ROWS) if history else 0
    every = -1 if verbose is True else int(verbose)
    return Options(
        tol, limit, lenient, rows, history == "full", every, None if working == dtype else working
    )


def _iteration_limit(max_iter: Any) -> Any:
    if is_traced(max_iter):
        return as_scalar(max_iter, "max_iter", np.int32)
    count = float(as_scalar(max_iter, "max_iter"))
    if not (count >= 0 and count.is_integer()):
        raise ValueError(f"`max_iter` must be a whole number, 0 or more, but is {max_iter}.")
    return np.int32(min(count, _MAX_COUNT))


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
