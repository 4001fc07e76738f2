"""How far a primal-dual point is from optimal."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax._pytree import when
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import row_norms
from osop_jax.methods.qp import Scaling
from osop_jax.problems.qp.data import QP


class Point(NamedTuple):
    """A primal-dual point in the user's units, and its errors."""

    x: Array
    y: Array
    value: Array
    residual: Array
    """The paper's relative KKT residual."""
    error: Array
    """The largest of `residual` and the tests that do not depend on the user's units."""
    misfit: Array
    """The part of `error` that is not the gap: the errors of feasibility and of stationarity."""
    primal: Any
    dual: Any


def signed(problem: QP, y: Array) -> Array:
    """Return `y` without the entries that push against an infinite bound."""
    return jnp.where(jnp.isinf(jnp.where(y > 0, problem.upper, problem.lower)), 0, y)


def support_terms(problem: QP, y: Array) -> Array:
    """Return the terms of `uᵀy₊ + lᵀy₋`."""
    return y * jnp.where(y > 0, problem.upper, jnp.where(y < 0, problem.lower, 0))


def assess(problem: QP, units: Scaling, x: Array, y: Array, tol: Array) -> Point:
    """Move `x` into its bounds and `y` to valid signs, and measure that point.

    The `1 +` in the paper's denominators lets any point pass on a tiny objective or tiny rows, and
    its norms let a large row hide the violation of a small one. So `error` repeats each test in
    `units`, and measures each row against its own size.
    """
    m = problem.A.shape[0]
    x, y = jnp.clip(x, problem.lower[m:], problem.upper[m:]), signed(problem, y)
    Ax, Qx, pull = problem.A.mv(x), problem.Q.mv(x), problem.A.rmv(y[:m])

    inside = jnp.clip(Ax, problem.lower[:m], problem.upper[:m])
    excess, own_size = jnp.abs(Ax - inside), jnp.abs(inside) + jnp.minimum(1 / units.rows, 1)
    violation, even_violation, own, row_size, borrowed = fold(
        [excess, units.rows * excess, excess / own_size, _larger(Ax, inside)],
        [jnp.abs(y[:m]) * excess],
    )

    imbalance, weight = Qx + problem.q + pull + y[m:], units.cost * units.columns
    forces = _larger(_larger(Qx, problem.q), _larger(pull, y[m:]))
    size, even_size, slope, even_slope, force, even_force, half, linear = fold(
        [x, x / units.columns, imbalance, weight * imbalance, forces, weight * forces],
        [x * Qx / 2, x * problem.q],
    )
    _, support = fold([y], [support_terms(problem, y)])
    gap, level = jnp.abs(2 * half + linear + support), _larger(half + linear, half + support)

    misfit = _larger(violation / (1 + _larger(row_size, size)), slope / (1 + force))
    residual = _larger(misfit, gap / (1 + level))
    primal, dual = even_violation / (1 + even_size), even_slope / (1 + even_force)
    # What `x` gains by violating rows can cancel the rest of the gap, so it is tested apart too.
    even_gap = _larger(gap, borrowed) / (jnp.minimum(1 / units.cost, 1) + level)
    error = _larger(residual, _larger(dual, even_gap))

    def beyond_rounding(_: Array) -> Array:
        """Large terms that cancel in a row leave a violation that no point can avoid."""
        rounding = 8 * jnp.finfo(x.dtype).eps * row_norms(problem.A, x)
        return fold([jnp.maximum(excess - rounding, 0) / own_size])[0]

    own = when((error <= 100 * tol) & (own > tol), beyond_rounding, own)
    misfit = _larger(misfit, _larger(own, dual))
    return Point(x, y, half + linear, residual, _larger(error, own), misfit, primal, dual)


def _larger(a: Array, b: Array) -> Array:
    return jnp.maximum(jnp.abs(a), jnp.abs(b))
