"""Relaxed Douglas-Rachford splitting of a program, which is ADMM, with a weight `ρ` for each row.

    z = project(v),   (Q + Cᵀρ C) x = Cᵀρ (2z − v) − q,   v ← v + α (Cx − z).

The variable is `v = z + y/ρ`, so a projection recovers both the rows `z` and their multipliers. It
converges for any `ρ > 0` and `0 < α < 2` which are even within each cone. The bound rows of
`C = [A; I]` give every variable a proximal term, so `Q` may be singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from osop_jax.programs.scaled import ScaledProgram
from osop_jax.scaling import anderson
from osop_jax.scaling.anderson import AndersonState

T = TypeVar("T")

RELAXATION = 1.6
"""The customary over-relaxation, and OSQP's default."""

ANDERSON_DEPTH = 10
"""The pairs that Anderson's acceleration keeps, as in SCS."""


def residual(solve: Callable[[Array], tuple[Array, T]], v: Array, z: Array) -> tuple[Array, T]:
    """Return `Cx − z`, which is zero just at a fixed point. A step adds `α` times this to `v`.

    Args:
        solve: The linear step, from the reflection `w` to the gap `Cx − w` and to anything else,
            which is returned too. A stiff row's multiplier is `ρ` times its gap, which `Cx` itself
            would round away.
        z: The projection of `v`.
    """
    gap, other = solve(2 * z - v)
    return gap + (z - v), other


class Evaluation(NamedTuple):
    """What a step found on its way: the `x` of its solve, its `v`, and the slack of any cones."""

    x: Array
    v: Array
    slack: Array | None


def init(program: ScaledProgram, x: Array, v: Array, accelerated: bool) -> AndersonState:
    """The state at `v`. An iterative solver starts from `x`."""
    b = program.region.b
    found = Evaluation(x, v, jnp.zeros_like(b) if b.size else None)
    return anderson.init(v, ANDERSON_DEPTH * accelerated, found)


def step(program: ScaledProgram, factor: Any, rho: Array, state: AndersonState) -> AndersonState:
    """Make one projection and one solve, with `factor = program.factor(0, rho)`."""
    region = program.region
    v = state.trial
    slack = region.slack(v)

    def solve(w: Array) -> tuple[Array, Array]:
        x, force = program.solve(factor, -program.q, w, state.aux.x)
        return force / rho, x

    move, x = residual(solve, v, region.project(v, slack))
    found = Evaluation(x, v, slack)
    # In this norm the plain iteration is nonexpansive.
    return anderson.update(state, v + RELAXATION * move, jnp.sqrt(rho) * move, found)
