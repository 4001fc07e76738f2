"""Proofs that a conic program has no solution.

A ray must prove its claim far beyond the problem's own size. That alone would condemn a program
whose solution is merely huge, as the exponential of a modest number is. So each equation of a ray
must also hold against its own terms, which does not depend on any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.cones.psd import length_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.programs.conic.scaled import Point, Program

# A slope must exceed this many roundings of its terms.
_ROUNDINGS = 32
# Equilibrated entries are of about one, so a multiplier within this factor of the leak is no more.
_LEAK_MULTIPLE = 10


class Certificate(NamedTuple):
    """A ray of largest entry 1 that proves the status. The parts that prove nothing are zero.

    Attributes:
        x, s: For `DUAL_INFEASIBLE`: `Qx = 0`, `qᵀx < 0`, `Ax + s = 0` and `s ∈ K`.
        y: For `PRIMAL_INFEASIBLE`: `Aᵀy = 0`, `bᵀy < 0` and `y ∈ K*`.
    """

    x: Array
    s: Array
    y: Array


class Findings(NamedTuple):
    """Whether `ray.y` proves infeasibility, and whether the cost falls along `ray.x`."""

    infeasible: Array
    falls: Array
    ray: Point


def _reach(like: Array) -> float:
    """How far a proof must hold, in equilibrated units: 1e7, and 1,300 in float32."""
    return epsilon(like) ** -0.45


def is_promising(program: Program, drift: Point) -> Array:
    """Whether a drift is near enough to a proof to be worth projecting."""
    blocked, support = fold([program.A.mv(drift.x) + drift.s], [program.b * drift.y])
    pull, bend, slope = fold([program.A.rmv(drift.y), program.Q.mv(drift.x)], [program.q * drift.x])
    near = _reach(slope) / 10
    return (near * pull < -support) | (near * (blocked + bend) < -slope)


def _cleaned(ray: Array, noise: float | Array) -> Array:
    """The ray at size one, without its noise. What is left is then tested as it stands."""
    ray = divide(ray, fold([ray])[0])
    return jnp.where(jnp.abs(ray) > noise, ray, 0)


def examine(program: Program, drift: Point) -> Findings:
    """Make rays of a drift, and test them."""
    A = program.A
    cones = program.cones
    eps = epsilon(drift.x)
    x = _cleaned(drift.x, eps**0.6)
    # Parts of the program that have no share in the conflict keep multipliers the size of the leak.
    first_leak = divide(*fold([A.rmv(drift.y)]), *fold([drift.y]))
    y = _cleaned(drift.y, jnp.clip(_LEAK_MULTIPLE * first_leak, eps**0.6, eps**0.4))
    Ax = A.mv(x)
    s, outside = jax.vmap(cones.project)(jnp.stack([-Ax, -y]))
    # An eigendecomposition leaves rounding in the entries that were zero.
    row = jnp.arange(y.size) - (cones.zero + cones.nonnegative + sum(cones.second_order))
    is_matrix = (row >= 0) & (row < sum(map(length_of, cones.psd)))
    # Where the drift points away from the cone, the sum is all rounding, and in no cone.
    rounding = _ROUNDINGS * eps * jnp.where(is_matrix, 1, jnp.abs(y))
    y_terms = jnp.abs(program.b * y)
    y = jnp.where(jnp.abs(y + outside) > rounding, y + outside, 0)
    exact = eps**0.3  # The share of its own terms that an equation may miss by.

    pull = A.rmv(y)
    misfit, leak = fold([divide(pull, column_norms(A, y)), pull])
    infeasible = (misfit <= exact) & _proves(program.b * y, y_terms, leak)

    mean = program.geometry.mean
    Qx = program.Q.mv(x)
    excess = Ax + s
    violation, blocked = fold([divide(mean(excess**2), mean(row_norms(A, x) ** 2)), excess])
    bends = row_norms(program.Q, x)
    bend, lift, curvature, curvature_terms = fold(
        [divide(Qx, bends), Qx], [x * Qx, jnp.abs(x) * bends]
    )
    # The curvature is of second order in the ray's error, so it shows a small eigenvalue best.
    flat = (bend <= exact) & (curvature <= _ROUNDINGS * eps * curvature_terms)
    falls = flat & (violation <= exact**2) & _proves(program.q * x, program.q * x, blocked + lift)
    return Findings(infeasible, falls, Point(x, s, y))


def _proves(terms: Array, sizes: Array, leak: Array) -> Array:
    """Whether the terms add up to a slope that neither rounding nor the ray's leak explains.

    Args:
        sizes: What each term was computed from, which sets its rounding.
    """
    slope, size = fold(sums=[terms, jnp.abs(terms) + jnp.abs(sizes)])
    eps = epsilon(slope)
    # Entries of the data as small as rounding mean zero.
    return slope < -(_reach(slope) * leak + _ROUNDINGS * eps * size + eps)
