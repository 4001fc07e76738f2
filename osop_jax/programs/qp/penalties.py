"""Row penalties `ρᵢ = γ·baseᵢ·exp(θᵢ)`, with `θ` learned online."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide
from osop_jax.programs.qp.schedule import Errors
from osop_jax.programs.scaled import ScaledProgram
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner
from osop_jax.scaling.shapes import start_like

# A row's penalty stays within a factor of 1000 of γ, which bounds the factor's conditioning.
_RANGE = math.log(1e3)
# The problem is equilibrated, so a penalty of order 1 suits it.
_FIRST_GAMMA = 0.3
# One epoch's residuals are a noisy guide, so γ changes by about a factor of 3 at most.
_GAMMA_FACTORS = (0.3, 3.0)
# A residual that never falls, as on an infeasible problem, must not drive γ to 0 or ∞.
_GAMMA_BOUNDS = (1e-6, 1e6)


class Penalties(NamedTuple):
    """The common penalty, and the learned logarithm of each row's share of it."""

    gamma: Array
    theta: Learned


def initial(qp: ScaledProgram, learner: Learner) -> Penalties:
    """Return the penalties before any learning."""
    theta = jnp.zeros_like(qp.lower)
    return Penalties(jnp.full((), _FIRST_GAMMA, theta.dtype), learner.init(theta))


def _unlearned(qp: ScaledProgram) -> Array:
    """Equalities and free rows follow γ alone."""
    return qp.region.free_rows | qp.region.equalities


def rho(qp: ScaledProgram, penalties: Penalties) -> Array:
    """Return each row's penalty: stiff on equalities, and only a proximal term on free rows."""
    single = jnp.finfo(qp.q.dtype).bits < 64
    # float32 has too few digits for a factor with the wider spread.
    stiff = 1e2 if single else 1e3
    loose = 1e-3 if single else 1e-6
    learned = jnp.where(qp.region.free_rows, loose, jnp.exp(penalties.theta.parameter))
    return penalties.gamma * jnp.where(qp.lower == qp.upper, stiff, learned)


def in_user_units(qp: ScaledProgram, penalties: Penalties) -> Array:
    """Return each row's penalty for the problem as it was given."""
    return rho(qp, penalties) * qp.scaling.stacked / qp.scaling.cost * qp.scaling.stacked


def from_user_units(qp: ScaledProgram, learner: Learner, given: Any) -> Penalties:
    """Return the penalties that are nearest to `given`, which is like `in_user_units`."""
    first = initial(qp, learner)
    default = in_user_units(qp, first)
    logs = jnp.log(start_like(given, default) / default)
    # The rows that follow γ set it, as far as the others' range allows.
    fixed = _unlearned(qp)
    common = divide(jnp.sum(logs, where=fixed), jnp.sum(fixed), jnp.mean(logs))
    lowest = jnp.max(logs, where=~fixed, initial=-jnp.inf) - _RANGE
    highest = jnp.min(logs, where=~fixed, initial=jnp.inf) + _RANGE
    common = jnp.clip(common, lowest, highest).astype(logs.dtype)
    gamma = jnp.clip(first.gamma * jnp.exp(common), *_GAMMA_BOUNDS)
    theta = jnp.where(fixed, 0, logs - common)
    return Penalties(gamma, LogWeightLearner(learner, _RANGE).init(theta))


def learn(
    qp: ScaledProgram, penalties: Penalties, learner: Learner, dz: Array, dy: Array
) -> Penalties:
    """Take one online step on the convex feedback `Σᵢ log(Δyᵢ²/ρᵢ + ρᵢΔzᵢ²)`.

    That is the logarithm of the distance which each row travelled in ADMM's own norm. A row whose
    multiplier moved gets stiffer, and a row whose value moved gets looser.
    """
    current = rho(qp, penalties)
    fixed = _unlearned(qp)
    dual = jnp.where(fixed, 0, dy**2 / current)
    primal = jnp.where(fixed, 0, current * dz**2)
    theta = LogWeightLearner(learner, _RANGE).update(penalties.theta, dual, primal)
    return penalties._replace(theta=theta)


def balance(penalties: Penalties, progress: Errors) -> Penalties:
    """Move the common penalty towards equal primal and dual residuals."""
    eps = jnp.finfo(penalties.gamma.dtype).eps
    imbalance = (progress.primal + eps) / (progress.dual + eps)
    # OSQP's rule takes the square root. The fourth root goes half as far, in logarithm.
    factor = jnp.sqrt(jnp.sqrt(imbalance))
    factor = jnp.clip(jnp.nan_to_num(factor, nan=1.0), *_GAMMA_FACTORS)
    gamma = jnp.clip(penalties.gamma * factor, *_GAMMA_BOUNDS)
    return penalties._replace(gamma=gamma)
