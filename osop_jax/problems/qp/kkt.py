"""How far a primal-dual point is from optimal."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import max_abs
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
    primal: Array
    dual: Array


def signed(problem: QP, y: Array) -> Array:
    """Return `y` without the entries that push against an infinite bound."""
    return jnp.where(jnp.isinf(jnp.where(y > 0, problem.upper, problem.lower)), 0, y)


def support_terms(problem: QP, y: Array) -> Array:
    """Return the terms of `uᵀy₊ + lᵀy₋`."""
    return y * jnp.where(y > 0, problem.upper, jnp.where(y < 0, problem.lower, 0))


def assess(problem: QP, units: Scaling, x: Array, y: Array) -> Point:
    """Move `x` into its bounds and `y` to valid signs, and measure that point.

    The `1 +` in the paper's denominators lets any point pass on a tiny objective or tiny rows, and
    its norms let a large row hide the violation of a small one. So `error` repeats each test in
    `units`, and measures each row against its own size.
    """
    m, rounding = problem.A.shape[0], 8 * jnp.finfo(x.dtype).eps
    x, y = jnp.clip(x, problem.lower[m:], problem.upper[m:]), signed(problem, y)
    Ax, Qx, pull = problem.A.mv(x), problem.Q.mv(x), problem.A.rmv(y[:m])

    inside = jnp.clip(Ax, problem.lower[:m], problem.upper[:m])
    violation = jnp.abs(Ax - inside)
    size = jnp.maximum(jnp.maximum(max_abs(Ax), max_abs(inside)), max_abs(x))
    beyond_rounding = jnp.maximum(violation - rounding * row_norms(problem.A, x), 0)
    own = max_abs(beyond_rounding / (jnp.abs(inside) + jnp.minimum(1 / units.rows, 1)))
    primal = max_abs(units.rows * violation) / (1 + max_abs(x / units.columns))

    imbalance = Qx + problem.q + pull + y[m:]
    gradient, forces = (
        jnp.maximum(jnp.abs(Qx), jnp.abs(problem.q)),
        jnp.maximum(jnp.abs(pull), jnp.abs(y[m:])),
    )
    weight = units.cost * units.columns
    dual = max_abs(weight * imbalance) / (1 + max_abs(weight * jnp.maximum(gradient, forces)))

    half, support = x @ Qx / 2, jnp.sum(support_terms(problem, y))
    value = half + problem.q @ x
    gap, level = (
        jnp.abs(value + half + support),
        jnp.maximum(jnp.abs(value), jnp.abs(half + support)),
    )

    paper = [
        max_abs(violation) / (1 + size),
        max_abs(imbalance) / (1 + max_abs(jnp.maximum(gradient, forces))),
        gap / (1 + level),
    ]
    residual = jnp.max(jnp.stack(paper))
    error = jnp.max(jnp.stack([residual, own, dual, gap / (1 / units.cost + level)]))
    return Point(x, y, value, residual, error, primal, dual)
