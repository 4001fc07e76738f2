"""Solves for callers that work in NumPy and report a failure in their own way."""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from osop_jax.core.solution import SolveWarning

FILTERS_LOCK = threading.RLock()
"""Held while the warning filters change. All threads share them, so two that each save and restore
them, as `warnings.catch_warnings` does, can leave one's changes behind."""

_OWN_WARNINGS: Any = ("ignore", None, SolveWarning, re.compile(r"osop_jax\.interop\."), 0)


def solve_in_float64(solve: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The Solution with NumPy leaves, and no `SolveWarning`. JAX's settings stay as they were."""
    with jax.enable_x64(True), _without_own_warnings():
        return jax.device_get(solve(*args, **options))


@contextlib.contextmanager
def _without_own_warnings() -> Iterator[None]:
    """Add one filter and take that one out again, so that solves may overlap in any order."""
    with FILTERS_LOCK:
        filters: Any = warnings.filters
        filters.insert(0, _OWN_WARNINGS)
    try:
        yield
    finally:
        with FILTERS_LOCK, contextlib.suppress(ValueError):  # Someone may have reset the filters.
            filters.remove(_OWN_WARNINGS)
