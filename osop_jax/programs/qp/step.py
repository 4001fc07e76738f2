"""The state of `os_newton_admm`, and the step that its phases share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when, when_cheap
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.douglas_rachford import RELAXATION
from osop_jax.programs.qp import barrier, newton_system, penalties, regularisation, schedule
from osop_jax.programs.qp.newton_system import Blocks, Epoch, refined_solve
from osop_jax.programs.qp.regularisation import Magnitudes, Regularisation
from osop_jax.programs.qp.schedule import ADMM, BARRIER, NEWTON
from osop_jax.programs.scaled import ScaledProgram

_LEAST_SIZE = 1e-2  # In equilibrated units. It keeps a zero `x` or `y` from setting a scale.
_BARRIER_RTOL = 1.2e-4  # A tighter solve costs a pass, and saves no step.

# If the bounds allow less than this share of the barrier's first step, ADMM was far from the
# solution. The barrier then starts again further out.
_JAMMED = 0.1


class Outcome(NamedTuple):
    """What one step of any phase found."""

    x: Array
    y: Array
    sides: Array
    """Its guess of the active set."""
    solves: Array


class State(NamedTuple):
    """The latest point `(x, y)`, and where each phase stands."""

    x: Array
    y: Array
    evaluations: Array
    progress: schedule.Errors
    schedule: schedule.Schedule
    penalties: penalties.Penalties
    admm: tuple[Array, Array, Array]
    """ADMM's own `(x, z, y)`, which a failed finish leaves as it was."""
    interior: barrier.Interior
    sides: Array
    counts: tuple[Array, Array]
    """How many rows of the guess `sides` differ from the one before, and how many are active."""
    sizes: Magnitudes
    """The sizes of `x` and `y`, where ADMM or the barrier last left them."""
    regularisation: Regularisation
    null_vector: tuple[Array, Array]
    """What the last Newton system's refinement drifted along, if it did; else zero."""
    overshoot: Magnitudes
    """The sizes of the barrier's first step, if it has just jammed; else zero."""


def branch(qp: ScaledProgram) -> Callable[..., Any]:
    """`when`, for a few solves. With a small dense factor they cost a GPU less than a wait."""
    return when_cheap if qp.solver.factors_cheaply else when


def _softness(qp: ScaledProgram, state: State) -> Array:
    smooth = barrier.softness(qp, state.interior)
    return jnp.where(
        state.schedule.phase == BARRIER, smooth, newton_system.softness(qp, state.sides)
    )


def newton_matrix(qp: ScaledProgram, state: State) -> tuple[Array, Array]:
    """Return `σ` and `ρ` for either Newton phase."""
    on_x, on_y = regularisation.amounts(qp, state.regularisation, state.sizes)
    return on_x, 1 / (_softness(qp, state) + on_y)


def newton_step(
    qp: ScaledProgram, factor: Any, state: State, plain_admm: tuple[Array, Array] | None = None
) -> tuple[State, Outcome]:
    """Take a Newton step on the barrier's conditions, or on the active set's: one system serves.

    Its refinement serves for `plain_admm` too, given the penalties and the steps of the epoch.
    """
    in_admm = state.schedule.phase == ADMM
    smooth = state.schedule.phase == BARRIER
    old = state.interior
    sides = state.sides
    eps = epsilon(state.x)
    x, y = select(smooth, (old.x, old.y), (state.x, jnp.where(sides == 0, 0, state.y)))
    if plain_admm is not None:
        x, y = select(in_admm, state.admm[::2], (x, y))
    Cx = qp.rows(x)
    r = -(qp.hessian(x) + qp.q + qp.adjoint(y))

    def aim(_: Any) -> tuple[Array, Blocks]:
        target, mu = barrier.aim(qp, factor, old, Cx, r, state.regularisation.unresolved)
        residuals = Blocks(*fold([r, Cx - qp.project(Cx)]))
        return target, regularisation.targets(residuals, mu, state.sizes)

    anything = jnp.full((), jnp.inf, x.dtype)
    target, enough = branch(qp)(smooth, aim, (old.slack, Blocks(anything, anything)))
    t = jnp.where(
        smooth, barrier.distance(qp, old, Cx, target), newton_system.distance(qp, sides, Cx)
    )
    # A barrier step needs under four digits. An active-set step is meant to be the last.
    rtol = jnp.where(smooth, max(eps**0.35, _BARRIER_RTOL), eps**0.75)
    epoch = None
    if plain_admm is not None:
        rho, passes = plain_admm

        def to_projection(dCx: Any, dy: Any) -> Array:
            return RELAXATION * (qp.project(Cx + dCx + (y + dy) / rho) - (Cx + dCx))

        epoch = Epoch(passes, to_projection)
        t = jnp.where(in_admm, to_projection(0, 0), t)
    move = refined_solve(qp, factor, _softness(qp, state), r, t, rtol, enough, epoch)

    sound = move.error < 2  # A solve that doubles the residual had a broken factor.
    new, length = barrier.advance(
        qp, old, Cx, target, (move.x, move.y), smooth & sound, state.progress.by_norms
    )
    x = x + move.x
    y = y + move.y
    Cx = qp.rows(x)
    held = jnp.where(sides == 0, 0, y)
    found = select(
        smooth,
        Outcome(new.x, new.y, barrier.pressed_sides(qp, old, new), move.solves + 1),
        Outcome(x, held, newton_system.revised(qp, sides, Cx, held), move.solves),
    )
    if plain_admm is not None:
        v = Cx + y / rho
        z = qp.project(v)
        y = rho * (v - z)
        found = select(in_admm, Outcome(x, y, newton_system.active_sides(qp, v), passes), found)
        state = state._replace(admm=select(in_admm, (x, z, y), state.admm))
    adapted = regularisation.adapt(state.regularisation, move, enough, state.sizes, sound)
    adapted = select(smooth, adapted, state.regularisation)
    singular = sound & ~in_admm & (move.error > 1e-2)  # No pass reduces what is left.
    null_vector = jnp.where(singular, move.last[0], 0), jnp.where(singular, move.last[1], 0)
    state = state._replace(interior=new, regularisation=adapted, null_vector=null_vector)
    if x.dtype == jnp.float32:  # It has no digits to spare for a wider start.
        return state, found
    jammed = smooth & sound & (state.schedule.age == 0) & (length < _JAMMED)
    overshoot = Magnitudes(*(jnp.where(jammed, size, 0) for size in fold([move.x, move.y])))
    return state._replace(overshoot=overshoot), found


def record(state: State, found: Outcome) -> State:
    """Make what a step found the latest point."""
    x, y, sides, solves = found
    x_size, y_size, changes, active = fold([x, y], [sides != state.sides, sides != 0])
    sizes = Magnitudes(x_size + _LEAST_SIZE, y_size + _LEAST_SIZE)
    is_provisional = (state.schedule.phase == NEWTON) | (state.overshoot.x > 0)
    return state._replace(
        x=x,
        y=y,
        evaluations=state.evaluations + solves,
        sides=sides,
        counts=(changes, active),
        sizes=select(is_provisional, state.sizes, sizes),
    )
