"""The choice between a solution's own derivatives and those of a smoothed problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Problem, implicit
from osop_jax.core.arrays import as_scalar
from osop_jax.core.solution import Status


def as_smoothing(value: Any, dtype: np.dtype) -> Any:
    """Check the user's `smoothing`. It is None if that is known to be zero."""
    kappa = as_scalar(0 if value is None else value, "smoothing", dtype)
    if is_traced(kappa):
        return kappa
    if not 0 <= float(kappa) < np.inf:
        raise ValueError(f"`smoothing` must be finite and 0 or more, but is {value}.")
    return np.asarray(kappa) if kappa else None


def attach(smooth: Callable[[Any, Any], Problem], kappa: Any, problem: Any, solution: Any) -> Any:
    """Give a solution the derivatives of `smooth(problem, kappa)`; at zero, those of `problem`."""
    if kappa is None:
        return implicit.attach(problem, solution)
    smoothed = smooth(problem, lax.stop_gradient(kappa))
    if not is_traced(kappa):
        return implicit.attach(smoothed, solution)

    def where_chosen(chosen: Array, source: Problem) -> Any:
        """Elsewhere the solve counts as failed, and so no work is spent on its derivative."""
        status = jnp.where(chosen, solution.status, int(Status.INVALID_DATA))
        return implicit.attach(source, dataclasses.replace(solution, status=status))

    both = where_chosen(kappa == 0, problem), where_chosen(kappa != 0, smoothed)
    names = problem.differentiable
    fields = {name: jnp.where(kappa == 0, *(getattr(s, name) for s in both)) for name in names}
    return dataclasses.replace(solution, **fields)
