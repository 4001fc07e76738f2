"""Epochs of ADMM at fixed penalties, as a head start for a method that can finish any problem."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.batching import gathered_while_loop, when_shared
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.core import Problem, Setup
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.condensed import SmallSolver
from osop_jax.linalg.vectors import fold
from osop_jax.programs import douglas_rachford
from osop_jax.programs.data import Region
from osop_jax.programs.douglas_rachford import RELAXATION
from osop_jax.programs.head_start.linear_step import (
    Explicit,
    Factored,
    LinearStep,
    Settings,
    for_a_batch,
)

EPOCH = 10
"""The steps between two looks at the error."""

FACTORS = 2.5 ** np.arange(-1, 7)
"""The multiples of the `typical` penalties that are worth a trial. The more rows are active, the
larger the best one."""

# A row's stiffness may take its penalty this far from the one that its units suggest.
_REACH = 100
# An equality's penalty over its stiffness, by the bits of a float. More would magnify rounding.
_RIGID = {32: 100, 64: 1000}
# The first epochs look for the active set, and need not reduce the error.
_GRACE = 3
# The tests of a point judge each row at its own size, and ask a margin for the objective.
_SAFETY = 2e-3
# The share of the digits that rounding in the linear step leaves.
_DIGITS = 0.8
# From a point with this error, a method does better to go on than to start again.
_NEAR = 1e-3
# A solve with a member's own factors costs about a shared epoch for each variable, within these.
_EPOCH_LIMITS = 20, 100


class Member(NamedTuple):
    """One problem's vectors, and its start `(Cx, y)`.

    Attributes:
        row_units, force_units: The factors that equilibrate `Cx` and `y`.
    """

    q: Array
    region: Region
    Cx: Array
    y: Array
    row_units: Array
    force_units: Array

    def first_iterate(self, settings: Settings) -> Array:
        """Return the `v` of the start."""
        return self.region.project(self.Cx) + self.y / settings.rho

    def weights(self, settings: Settings) -> Array:
        """Return what turns `Cx − z` into the larger of the equilibrated errors in `z` and `y`."""
        # An equality's multiplier may have either sign, so it takes up its own error.
        forces = jnp.where(self.region.equalities, 0, settings.rho * self.force_units)
        return jnp.maximum(self.row_units, forces)


class Unscaled(NamedTuple):
    """A program in the units of its data, with the penalties `rho` that suit its own scale."""

    solver: KKTSolver
    member: Member
    rho: Array


def unscaled(problem: Problem, setup: Setup, method: Any) -> Unscaled:
    """Undo a program's equilibration. The `method` gives its `first_weights`."""
    program = problem.view(setup.context, setup.monitor)
    x, y, *_ = setup.start.point
    columns, _, cost = program.scaling
    stacked = program.scaling.stacked
    member = Member(
        q=program.q / (cost * columns),
        region=Region(program.lower / stacked, program.upper / stacked, program.cones),
        Cx=program.rows(x) / stacked,
        y=y * stacked / cost,
        row_units=stacked,
        force_units=cost / stacked,
    )
    return Unscaled(program.solver, member, method.first_weights(program))


class Goal(NamedTuple):
    """The error to reach, and the most epochs to spend on it."""

    error: Array
    epochs: Array


class Result(NamedTuple):
    """Where the epochs ended.

    Attributes:
        z, y: The rows `Cx`, within their region, and their multipliers, in the units of the data.
        error: In equilibrated units.
        finished: Whether that meets the goal.
    """

    z: Array
    y: Array
    error: Array
    epochs: Array
    finished: Array

    @property
    def solves(self) -> Array:
        """The linear solves that it took."""
        return jnp.where(self.epochs > 0, EPOCH * self.epochs + 1, 0)

    @property
    def is_near(self) -> Array:
        """Whether the point should take the place of the start."""
        return (self.epochs > 0) & (self.error < _NEAR)


def error_for(tol: Array) -> Array:
    """Return the error at which a point nearly always passes the tests at `tol`."""
    return jnp.maximum(_SAFETY * tol, epsilon(tol) ** _DIGITS)


def worthwhile_epochs(variables: int) -> int:
    """Return how many shared epochs cost as much as a solve with a member's own factors."""
    return int(np.clip(variables, *_EPOCH_LIMITS))


def typical(solver: KKTSolver, regions: Region, rho: Array, most_rows: int) -> Settings:
    """Return one choice for a batch, from the geometric mean of its `rho` where that is sound.

    Up to `most_rows` rows of `C`, a dense factorisation then measures what each row needs.
    """
    sound = jnp.isfinite(rho) & (rho > 0)
    mean = jnp.exp(jnp.mean(jnp.log(rho), axis=0, where=sound))
    kinds = jax.vmap(lambda region: (region.equalities, region.free_rows))(regions)
    equality, free = (2 * jnp.sum(kind, axis=0) > len(rho) for kind in kinds)
    # Over-relaxation makes an equality or a free row swing about its solution.
    settings = Settings(mean, jnp.where(equality | free, 1, RELAXATION).astype(rho.dtype))
    if mean.size > most_rows:
        return settings

    # An inequality converges best at the stiffness that the rest of the problem sets against it.
    faint = settings._replace(rho=jnp.where(equality | free, mean, mean / _REACH))
    stiffness = jnp.nan_to_num(Explicit.of(solver, faint).stiffness())
    wanted = jnp.where(equality, _RIGID[jnp.finfo(rho.dtype).bits] * stiffness, stiffness)
    wanted = jnp.clip(wanted, mean / _REACH, mean * _REACH)
    return settings._replace(rho=jnp.where(free, mean, wanted))


def residual_at(linear: LinearStep, q: Array, region: Region, v: Array) -> Array:
    """Return `Cx − z`."""
    return douglas_rachford.residual(lambda w: (linear.gap(q, w), None), v, region.project(v))[0]


class _Given(NamedTuple):
    linear: LinearStep
    q: Array
    region: Region
    weights: Array
    goal: Goal


class _Run(NamedTuple):
    v: Array
    residual: Array
    error: Array
    epochs: Array
    goes_on: Array


def _look(given: _Given, v: Array, epochs: Array) -> _Run:
    """Go on only while the error keeps the pace that would take it from 1 to the goal in time."""
    goal = given.goal
    residual = residual_at(given.linear, given.q, given.region, v)
    (error,) = fold([given.weights * residual])
    elapsed = (epochs - _GRACE).astype(error.dtype) / goal.epochs
    on_pace = (epochs < _GRACE) | (error <= goal.error**elapsed)
    return _Run(v, residual, error, epochs, (error > goal.error) & on_pace & (epochs < goal.epochs))


def _epoch(given: _Given, run: _Run) -> _Run:
    """The steps work on the change of `v`, so what they round off shrinks with the residual."""
    linear = given.linear
    project = given.region.around(run.v, linear.precision)
    relaxation = linear.settings.relaxation.astype(linear.precision)
    first = run.residual.astype(linear.precision)

    def solve(dw: Array) -> tuple[Array, None]:
        return first + linear.change(dw), None

    def step(_: Array, dv: Array) -> Array:
        return dv + relaxation * douglas_rachford.residual(solve, dv, project(dv))[0]

    v = run.v + lax.fori_loop(1, EPOCH, step, relaxation * first)
    return _look(given, v, run.epochs + 1)


def _plain_loop(running: Callable[[_Run], Array], step: Any, given: _Given, run: _Run) -> _Run:
    return lax.while_loop(running, lambda run: step(given, run), run)


def run_with(linear: LinearStep, member: Member, goal: Goal, loop: Any = _plain_loop) -> Result:
    """Iterate with a linear step that is ready. `loop` is called as `gathered_while_loop` is."""
    settings = linear.settings
    given = _Given(linear, member.q, member.region, member.weights(settings), goal)
    run = _look(given, member.first_iterate(settings), jnp.int32(0))
    run = loop(lambda run: run.goes_on, _epoch, given, run)
    v = run.v + run.residual  # The last solve gives one more step.
    z = member.region.project(v)
    # In this order the sum keeps the digits of a stiff equality's multiplier.
    outside = jnp.where(member.region.equalities, (run.v - z) + run.residual, v - z)
    return Result(z, settings.rho * outside, run.error, run.epochs, run.error <= goal.error)


def run_batch(solver: KKTSolver, settings: Settings, members: Member, goals: Goal) -> Result:
    """Iterate on a batch that shares the matrices. A member that has ended costs no more."""
    linear = for_a_batch(solver, settings)
    return jax.vmap(functools.partial(run_with, linear, loop=gathered_while_loop))(members, goals)


def nothing(like: Array) -> Result:
    """Return the result of no epoch, for as many rows as `like` has."""
    zeros = jnp.zeros(like.shape, like.dtype)
    return Result(zeros, zeros, jnp.ones((), like.dtype), jnp.int32(0), jnp.bool_(False))


def run(
    solver: KKTSolver, settings: Settings, member: Member, goal: Goal, even_alone: Any
) -> Result:
    """Iterate until the goal is met, or is out of reach.

    A member that would need a factor of its own does so only if `even_alone` holds.
    """

    def alone(shared: tuple[KKTSolver, Settings], own: tuple[Member, Goal, Array]) -> Result:
        member, goal, wanted = own

        def solve(_: Result) -> Result:
            return run_with(Factored.of(*shared), member, goal)

        def if_wanted() -> Result:
            return when(wanted & (goal.epochs > 0), solve, nothing(member.y))

        return single_kernel(if_wanted) if isinstance(shared[0], SmallSolver) else if_wanted()

    def together(shared: tuple[KKTSolver, Settings], own: tuple[Member, Goal, Array]) -> Result:
        return run_batch(*shared, *own[:2])

    return when_shared(together, alone, (solver, settings), (member, goal, even_alone))
