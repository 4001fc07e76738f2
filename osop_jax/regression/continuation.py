"""Lowering the penalty in stages, on wide data.

With more features in a model than there are rows, a small τ fits the data on whichever
features came first. Such a model is singular, and its wrong support is slow to undo. The
solutions for larger τ lead to the right support through well-conditioned models.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide
from osop_jax.linalg import Operator
from osop_jax.regression.objective import Fit, Objective
from osop_jax.regression.working_set import capacity

# Stages halve the penalty, so these span a factor of 4,000. A wider span takes longer strides.
_MOST_STAGES = 12
# A stage that gains less of the objective than this has already found the support.
_LEAST_GAIN = 1e-4


def first_count(A: Operator, w: Array) -> Array | None:
    """The most stages that a solve from `w` may take, or None if the shape has no use for any."""
    if A.shape[0] >= capacity(A):
        return None
    return jnp.where(jnp.any(w != 0), 0, jnp.int32(_MOST_STAGES))


def eased(objective: Objective, fit: Fit, left: Array | None) -> tuple[Objective, Any]:
    """The next stage, at about half the penalty that `fit` suits, and the count left after it."""
    if left is None:
        return objective, 0
    halvings = jnp.log2(jnp.max(divide(jnp.abs(fit.gradient), objective.tau), initial=1))
    left = jnp.maximum(jnp.minimum(left, jnp.floor(halvings)) - 1, 0)
    factor = jnp.where(left > 0, jnp.exp2(halvings * left / (left + 1)), 1)
    return dataclasses.replace(objective, tau=factor * objective.tau), left.astype(jnp.int32)


def worth_going_on(left: Array, old: Fit, new: Fit) -> Array:
    """The count left, or 0 after a stage that barely lowered the true objective."""
    return jnp.where(new.value < (1 - _LEAST_GAIN) * old.value, left, 0)
