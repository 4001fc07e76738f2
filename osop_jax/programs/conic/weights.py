"""The weight of each row, and the rules that adapt it.

A weight is `ρᵢ = baseᵢ·exp(θ₀ + θᵢ)`. All rows share `θ₀`, the rows of a cone share `θᵢ`, and an
equality has no `θᵢ`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner

_FIRST_WEIGHT = 3.0  # In equilibrated units. Both balancing and learning do better than from 1.
_EQUALITY_WEIGHT = 1e3  # An equality is always active, so it can be stiff. SCS and OSQP agree.
# A weight magnifies the rounding of its multiplier, and slows conjugate gradients.
_MODEST_EQUALITY_WEIGHT = 10.0
_WIDEST = {32: 4.0, 64: 14.0}  # The bound on `θ₀`, by bits. Beyond it the solves lose their digits.
_OWN_BOUND = 2.0  # On a learned `θᵢ`. With much more, some geometric programs stall.
_SCS_BOUND = math.log(1e3)
_WORTH_A_FACTOR = math.log(10) / 2  # The fixed rules leave `θ₀` until it is this far off.


class Memory(NamedTuple):
    """What a solve hands on: `ρ` in the user's units, and the state of the optimiser."""

    weights: Array
    optimizer_state: Any


class Weights(NamedTuple):
    """The weights of one solve.

    Attributes:
        unit: The weights, in the user's units, that are 1 in equilibrated ones.
        base: Its logarithms, in equilibrated units.
        learned: Its parameter is `θ₀` and then each row's `θᵢ`.
    """

    unit: Array
    base: Array
    learned: Learned

    def rows(self) -> Array:
        """`ρ`, in equilibrated units."""
        theta = self.learned.parameter
        return jnp.exp(self.base + theta[0] + theta[1:])

    def memory(self) -> Memory:
        return Memory(self.unit * self.rows(), self.learned.optimizer_state)


class Epoch(NamedTuple):
    """The points at both ends of a stretch at fixed weights."""

    first: Point
    last: Point


def initial(program: ConicForm, learner: Learner, given: Array | None) -> Weights:
    """The weights before any learning. `given` ones are in the user's units."""
    unit = program.scaling.rows**2 / program.scaling.cost
    modest = program.solver.iterative or unit.dtype == jnp.float32
    on_equalities = math.log(_MODEST_EQUALITY_WEIGHT if modest else _EQUALITY_WEIGHT)
    base = jnp.where(program.is_equality, on_equalities, jnp.zeros_like(program.b))
    base += math.log(_FIRST_WEIGHT)
    if given is not None:
        if given.shape != base.shape:
            raise ValueError(
                f"`preconditioner` must have shape {base.shape}, one weight for each row of `A`, "
                f"but has shape {given.shape}. It may come from a problem of another shape."
            )
        wanted = program.geometry.mean(jnp.log(given.astype(base.dtype) / unit))
        base = jnp.where(jnp.isfinite(wanted), wanted, base)
    return Weights(unit, base, learner.init(jnp.zeros(base.size + 1, base.dtype)))


def resumed(program: ConicForm, cold: Weights, memory: Memory) -> Weights:
    """The weights of an earlier solve, within the bounds that this one has."""
    shifts = jnp.log(memory.weights / cold.unit) - cold.base
    counts = ~program.is_equality & jnp.isfinite(shifts)
    common = divide(*fold(sums=[jnp.where(counts, shifts, 0), counts]))
    theta = _bounded(program, common, jnp.where(counts, shifts - common, 0), _OWN_BOUND)
    return cold._replace(learned=Learned(theta, memory.optimizer_state))


def _bounded(program: ConicForm, common: Array, own: Array, bound: float) -> Array:
    """The parameter, with one `θᵢ` for each cone whatever an optimiser did to its rows."""
    widest = _WIDEST[jnp.finfo(own.dtype).bits]
    own = jnp.where(program.is_equality, 0, jnp.clip(program.geometry.mean(own), -bound, bound))
    return jnp.concatenate([jnp.clip(common, -widest, widest)[None], own])


def _moved(weights: Weights, theta: Array) -> Weights:
    theta = jnp.where(jnp.isfinite(theta), theta, weights.learned.parameter)
    return weights._replace(learned=dataclasses.replace(weights.learned, parameter=theta))


def learn(program: ConicForm, learner: Learner, weights: Weights, epoch: Epoch) -> Weights:
    """Take an optimiser's step on how far the slacks and the multipliers moved."""
    mean = program.geometry.mean
    rho = weights.rows()
    dual = jnp.where(program.is_equality, 0, mean((epoch.last.y - epoch.first.y) ** 2) / rho)
    primal = jnp.where(program.is_equality, 0, mean((epoch.last.s - epoch.first.s) ** 2) * rho)
    # `θ₀` hears of all the cones together, and each `θᵢ` of its own.
    moves = (jnp.concatenate([jnp.sum(move)[None], move]) for move in (dual, primal))
    learned = LogWeightLearner(learner, _WIDEST[jnp.finfo(rho.dtype).bits]).update(
        weights.learned, *moves
    )
    theta = _bounded(program, learned.parameter[0], learned.parameter[1:], _OWN_BOUND)
    return _moved(weights._replace(learned=learned), theta)


def _relative(*terms: Array) -> Array:
    """How far the terms are from adding up to zero."""
    error, *sizes = fold([sum(terms[1:], terms[0]), *terms])
    return error / (1 + jnp.max(jnp.stack(sizes)))


def _balanced(program: ConicForm, theta: Array, point: Point) -> Array:
    """The `θ₀` that would make the splitting's two relative residuals equal."""
    primal = _relative(program.A.apply(point.x), point.s, -program.b)
    dual = _relative(program.Q.apply(point.x), program.q, program.A.apply_transpose(point.y))
    change = jnp.log(primal / dual) / 2
    # One residual may be exactly zero, which says little of how far to go.
    change = jnp.clip(change, -4 * _WORTH_A_FACTOR, 4 * _WORTH_A_FACTOR)
    return theta[0] + jnp.where(jnp.abs(change) > _WORTH_A_FACTOR, change, 0)


def balance(program: ConicForm, learner: Learner, weights: Weights, epoch: Epoch) -> Weights:
    """Residual balancing, of one weight for all rows."""
    theta = weights.learned.parameter
    common = _balanced(program, theta, epoch.last)
    return _moved(weights, _bounded(program, common, theta[1:], 0))


def follow_scs(program: ConicForm, learner: Learner, weights: Weights, epoch: Epoch) -> Weights:
    """Balancing, and for each cone the fourth root of its relative residual over the usual one."""
    mean = program.geometry.mean
    theta = weights.learned.parameter
    x, s, _ = epoch.last
    Ax = program.A.apply(x)
    size = jnp.maximum(jnp.maximum(jnp.abs(Ax), jnp.abs(s)), jnp.abs(program.b))
    squares = divide(mean((Ax + s - program.b) ** 2), mean(size**2))
    logarithms = jnp.log(squares + epsilon(x) ** 2) / 2
    usual = divide(
        *fold(sums=[jnp.where(program.is_equality, 0, logarithms), ~program.is_equality])
    )
    own = theta[1:] + (logarithms - usual) / 4
    common = _balanced(program, theta, epoch.last)
    return _moved(weights, _bounded(program, common, own, _SCS_BOUND))


RULES: dict[str, Callable[[ConicForm, Learner, Weights, Epoch], Weights]] = {
    "fixed": lambda program, learner, weights, epoch: weights,
    "balanced": balance,
    "scs": follow_scs,
    "learned": learn,
}
