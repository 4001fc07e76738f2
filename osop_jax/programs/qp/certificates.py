"""Proofs that a quadratic program has no solution.

On such a problem the iterates run away along a ray, so the change between two of them is the
candidate. Each equation of a ray must hold to near the rounding of its own terms, which does not
depend on any units. And the ray must still prove its claim far beyond the problem's own size.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.programs.qp.data import QP
from osop_jax.programs.qp.kkt import pressed_bounds, signed
from osop_jax.programs.qp.scaled import Scaling

# A slope must exceed this many roundings of its terms.
_ROUNDINGS = 32


class Certificate(NamedTuple):
    """A ray of largest entry 1 that proves the status. The parts that prove nothing are zero.

    Attributes:
        x: For `DUAL_INFEASIBLE`: `Qx = 0`, `qᵀx < 0`, and no bound stops a move along `x`.
        y, y_bounds: For `PRIMAL_INFEASIBLE`: `Aᵀy + y_bounds = 0`, and `uᵀy₊ + lᵀy₋`, summed over
            rows and bounds, is negative.
    """

    x: Array
    y: Array
    y_bounds: Array


def exactness(like: Array, iterative: bool) -> float:
    """Return the share of its terms that an equation of a ray may miss by.

    It is the least that a regularised linear solve reliably gives.
    """
    if like.dtype == jnp.float32:
        return 1e-5
    return 1e-8 if iterative else 1e-11


def _cleaned(ray: Array, units: Array, exact: float) -> Array:
    """Return the ray at size one in those units, without the entries that are only noise.

    What is left is tested as it stands, so dropping too much can only lose a proof.
    """
    (size,) = fold([ray / units])
    ray = divide(ray, size)
    return jnp.where(jnp.abs(ray) > exact * units, ray, 0)


def _proves(fits: Array, slope: Array, leak: Array, terms: Array) -> Array:
    """Judge a ray that `fits` its equations by its `slope`, against all that could explain it.

    `leak` is what its residual is worth over a unit distance, and `terms` the size of the terms in
    `slope`.
    """
    eps = epsilon(slope)
    far = eps**-0.4  # 2e6 units, and 600 in float32, whose rays are no better than that.
    return fits & (slope < -(far * leak + _ROUNDINGS * eps * terms))


def infeasibility(
    problem: QP, units: Scaling, dy: Array, x: Array, exact: float
) -> tuple[Array, Array]:
    """Return whether `dy` gives a ray `y` with `Cᵀy = 0` and `uᵀy₊ + lᵀy₋ < 0`, and that ray."""
    m = problem.A.shape[0]
    rows = _cleaned(signed(problem, dy)[:m], units.rows, exact)
    pull = problem.A.rmv(rows)
    pulls = column_norms(problem.A, rows)
    y = signed(problem, jnp.concatenate([rows, -pull]))
    residual = jnp.abs(pull + y[m:])
    support = y * pressed_bounds(problem, y)
    misfit, slope, terms, noise, leak = fold(
        [divide(residual, pulls)],
        [
            support,
            jnp.abs(support),
            jnp.abs(rows) * jnp.minimum(1 / units.rows, 1),  # Bounds of 1e-16 mean zero.
            residual * (units.columns + jnp.abs(x) / 100),
        ],
    )
    return _proves(misfit <= exact, slope, leak, terms + 10 * noise), y


def unboundedness(problem: QP, units: Scaling, dx: Array, exact: float) -> tuple[Array, Array]:
    """Return whether `dx` gives a feasible ray `d` with `Qd = 0` and `qᵀd < 0`, and that ray."""
    m = problem.A.shape[0]
    lower = jnp.where(jnp.isinf(problem.lower), -jnp.inf, 0)
    upper = jnp.where(jnp.isinf(problem.upper), jnp.inf, 0)
    d = _cleaned(jnp.clip(dx, lower[m:], upper[m:]), units.columns, exact)
    Ad = problem.A.mv(d)
    excess = jnp.abs(Ad - jnp.clip(Ad, lower[:m], upper[:m]))
    Qd = problem.Q.mv(d)
    bends = row_norms(problem.Q, d)
    violation, blocked = fold([divide(excess, row_norms(problem.A, d))], [units.rows * excess])
    costs = problem.q * d
    bend, slope, terms, lift, curvature, curvature_terms = fold(
        [divide(Qd, bends)],
        [costs, jnp.abs(costs), units.columns * jnp.abs(Qd), d * Qd, jnp.abs(d) * bends],
    )
    # The curvature is of second order in the ray's error, so it shows a small eigenvalue best.
    flat = curvature <= _ROUNDINGS * epsilon(d) * curvature_terms
    leak = blocked / units.cost + lift
    return flat & _proves(jnp.maximum(violation, bend) <= exact, slope, leak, terms), d
