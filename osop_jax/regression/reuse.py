"""One Hessian for several Newton steps, along a path.

Forming it is the dearest part of a step. From a good guess, a step on an older Hessian ends within
the tolerance all the same. The test of a point does not depend on it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.gram import gram
from osop_jax.regression import working_set
from osop_jax.regression.newton import Expansion
from osop_jax.regression.problem import Offer

# Past this change in the samples' curvatures, a step on the old Hessian gains under one digit.
_MOST_DRIFT = 0.2


@pytree
class KeptHessian:
    """The loss's Hessian in the features at `indices`, by default all.

    Attributes:
        weights: Each sample's curvature when it was formed.
        reused: Whether the last step at this τ used it again. The next then forms a new one, so
            that at least every second step is Newton's own.
    """

    matrix: Array
    indices: Array | None
    weights: Array
    reused: Array

    def for_step(self, problem: Offer, expansion: Expansion, moves: Array) -> "KeptHessian":
        """This one, if a step on it should meet the tolerance, or else a new one."""
        objective, fit = expansion.objective, expansion.fit
        is_needed = moves
        if not working_set.always_fits(objective):
            is_needed &= working_set.support_fits(objective, fit)

        def choose(old: KeptHessian) -> KeptHessian:
            weights = expansion.weights()
            # A step leaves about this share of the residual.
            drift = sum_of(jnp.abs(weights - old.weights)) / jnp.sum(weights)
            is_near = (drift < _MOST_DRIFT) & (drift * fit.residual < expansion.budget.tol)
            serves = is_near & ~old.reused & working_set.covers(objective, fit, old.indices)
            new = when(~serves, lambda _: _formed(problem, expansion, weights), old)
            return dataclasses.replace(new, reused=serves)

        return when(is_needed, choose, self)


def _formed(problem: Offer, expansion: Expansion, weights: Array) -> KeptHessian:
    A = problem.objective.loss.A
    indices = count = None
    if not working_set.is_needless(A):
        indices, count, _ = working_set.choose(expansion.objective, expansion.fit, problem.squares)
    return KeptHessian(gram(A, weights, indices, count), indices, weights, jnp.bool_(False))


@pytree
class Handover:
    """What one point of a path passes to the next. Only `learned` belongs in its Solution."""

    learned: Any
    hessian: KeptHessian


def first_hessian(problem: Offer, memory: Any) -> KeptHessian | None:
    """The one handed over, or one that serves no step. None if the solve has no use for any."""
    if isinstance(memory, Handover):
        return dataclasses.replace(memory.hessian, reused=jnp.bool_(False))
    objective = problem.objective
    A = objective.loss.A
    size = working_set.capacity(A)
    forms_hessians = size and problem.gram is None and not working_set.is_taken_out(objective)
    if not (problem.in_a_path and forms_hessians):
        return None
    indices = None if working_set.is_needless(A) else jnp.zeros(size, jnp.int32)
    weights = jnp.zeros(A.shape[0], A.dtype)
    return KeptHessian(jnp.zeros((size, size), A.dtype), indices, weights, jnp.bool_(False))


def without_hessian(memory: Any) -> Any:
    """What a method keeps, as a single solve would give it."""
    return memory.learned if isinstance(memory, Handover) else memory
