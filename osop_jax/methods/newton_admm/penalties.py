"""Row penalties `ρᵢ = γ·baseᵢ·exp(θᵢ)`, with `θ` learned online."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.problems.qp.scaled import Progress, ScaledQP
from osop_jax.scaling.learner import Learned, Learner

_RANGE = math.log(1e3)


class Penalties(NamedTuple):
    """The common penalty, and the learned logarithm of each row's share of it."""

    gamma: Array
    theta: Learned


def initial(qp: ScaledQP, learner: Learner) -> Penalties:
    """Return the penalties before any learning."""
    theta = jnp.zeros_like(qp.lower)
    return Penalties(jnp.full((), 0.3, theta.dtype), learner.init(theta))


def _free(qp: ScaledQP) -> Array:
    return jnp.isinf(qp.lower) & jnp.isinf(qp.upper)


def rho(qp: ScaledQP, penalties: Penalties) -> Array:
    """Return each row's penalty: stiff on equalities, and only a proximal term on free rows."""
    single = jnp.finfo(qp.q.dtype).bits < 64
    stiff, loose = (1e2, 1e-3) if single else (1e3, 1e-6)
    learned = jnp.where(_free(qp), loose, jnp.exp(penalties.theta.parameter))
    return penalties.gamma * jnp.where(qp.lower == qp.upper, stiff, learned)


def learn(qp: ScaledQP, penalties: Penalties, learner: Learner, dz: Array, dy: Array) -> Penalties:
    """Take one online step on the convex feedback `Σᵢ log(Δyᵢ²/ρᵢ + ρᵢΔzᵢ²)`.

    That is the logarithm of the distance which each row travelled in ADMM's own norm. A row whose
    multiplier moved gets stiffer, and a row whose value moved gets looser.
    """
    current = rho(qp, penalties)
    dual, primal = dy**2 / current, current * dz**2
    travel = primal + dual + jnp.finfo(dz.dtype).tiny
    fixed = _free(qp) | (qp.lower == qp.upper)
    gradient = jnp.where(fixed, 0, (primal - dual) / travel)
    theta = learner.update(penalties.theta, gradient, value=jnp.sum(jnp.log(travel)))
    clipped = jnp.clip(theta.parameter, -_RANGE, _RANGE)
    return Penalties(penalties.gamma, Learned(clipped, theta.optimizer_state))


def balance(penalties: Penalties, progress: Progress) -> Penalties:
    """Move the common penalty towards equal primal and dual residuals."""
    eps = jnp.finfo(penalties.gamma.dtype).eps
    ratio = jnp.sqrt(jnp.sqrt((progress.primal + eps) / (progress.dual + eps)))
    gamma = penalties.gamma * jnp.clip(jnp.nan_to_num(ratio, nan=1.0), 0.3, 3.0)
    return penalties._replace(gamma=jnp.clip(gamma, 1e-6, 1e6))
