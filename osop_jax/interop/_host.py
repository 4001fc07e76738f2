"""Solves for callers that work in NumPy and report a failure in their own way."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from osop_jax.solution import SolveWarning


def solve_in_float64(solve: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The Solution with NumPy leaves, and no `SolveWarning`. JAX's settings stay as they were."""
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        return jax.device_get(solve(*args, **options))
