"""The default method for quadratic programs: one factorisation a step, shared by three phases."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from osop_jax._arrays import all_finite, max_abs
from osop_jax._pytree import ByValue, pytree, select, static, when
from osop_jax.methods.newton_admm import active_set, barrier, epoch, penalties, schedule
from osop_jax.methods.newton_admm.schedule import ADMM, BARRIER, DONE, NEWTON
from osop_jax.methods.qp import Progress, QPMethod, ScaledQP
from osop_jax.scaling.learner import Learner, make_learner

_SPREAD = 0.3
_BLOCKS = 2


class State(NamedTuple):
    """The latest point `(x, y)`, and where each phase stands."""

    x: Array
    y: Array
    evaluations: Array
    schedule: schedule.Schedule
    penalties: penalties.Penalties
    admm: tuple[Array, Array, Array]
    """ADMM's own `(x, z, y)`, which a failed finish leaves as it was."""
    interior: barrier.Interior
    sides: Array
    """The latest guess of the active set."""
    changes: Array
    """How many rows of that guess differ from the one before."""
    caution: Array
    """The factor on the regularisation, which grows when a factorisation breaks down."""


@pytree
class NewtonADMM(ByValue, QPMethod):
    """See `os_newton_admm`."""

    learner: Learner
    learning: bool = static()
    anderson: bool = static()
    finish: bool = static()

    ruiz_passes: ClassVar[int] = 10
    default_max_iter: ClassVar[int] = 2000

    def patience(self, dtype: Any) -> int:
        return 200 if jnp.finfo(dtype).bits == 64 else 50

    def init(self, qp: ScaledQP, x: Array, y: Array) -> State:
        Cx, ones = qp.rows(x), jnp.ones((2, y.size), y.dtype)
        return State(
            x=x,
            y=y,
            evaluations=jnp.int32(0),
            schedule=schedule.initial(x, 20 if qp.solver.iterative else 2),
            penalties=penalties.initial(qp, self.learner),
            admm=(x, qp.project(Cx), y),
            interior=barrier.Interior(x, ones, ones, y),
            sides=active_set.active_sides(qp, Cx + y),
            changes=jnp.int32(y.size),
            caution=jnp.ones((), x.dtype),
        )

    def memory(self, state: State) -> penalties.Penalties:
        return state.penalties

    def resume(self, qp: ScaledQP, x: Array, y: Array, memory: penalties.Penalties) -> State:
        state = self.init(qp, x, y)._replace(penalties=memory)
        return state._replace(schedule=schedule.warm(state.schedule)) if self.finish else state

    def preconditioner(self, state: State) -> Array:
        return jnp.exp(state.penalties.theta.parameter)

    def step(self, qp: ScaledQP, state: State) -> State:
        phase, rho = state.schedule.phase, penalties.rho(qp, state.penalties)
        if not self.finish:
            return self._epoch(qp, qp.factor(0, rho), rho, state)
        factor = qp.factor(*select(phase == ADMM, (0, rho), _newton_matrix(qp, state)))
        state = when(phase == ADMM, lambda s: self._epoch(qp, factor, rho, s), state)
        state = when(phase == NEWTON, lambda s: _active_set_step(qp, factor, s), state)
        return when(phase == BARRIER, lambda s: _barrier_step(qp, factor, s), state)

    def _epoch(self, qp: ScaledQP, factor: Any, rho: Array, state: State) -> State:
        """Run ADMM at fixed penalties, then learn from how far each row moved."""
        x, z, y = state.admm
        blocks = _BLOCKS + jnp.minimum(state.schedule.age // 8, 20)
        x, v = epoch.run(qp, factor, rho, x, z + y / rho, blocks, self.anderson)
        new_z = qp.project(v)
        new_y = rho * (v - new_z)
        learned = state.penalties
        if self.learning:
            learned = penalties.learn(qp, learned, self.learner, new_z - z, new_y - y)
        new = state._replace(admm=(x, new_z, new_y), penalties=learned)
        new = select(all_finite(v), new, state)
        return _moved(new, x, new_y, active_set.active_sides(qp, v), blocks * epoch.BLOCK)

    def observe(self, qp: ScaledQP, state: State, progress: Progress) -> State:
        old, active = state.schedule, jnp.sum(state.sides != 0)
        balanced = penalties.balance(state.penalties, progress)
        state = state._replace(penalties=select(old.phase == ADMM, balanced, state.penalties))
        if not self.finish:
            return state._replace(schedule=old._replace(age=old.age + 1))
        hopeful = (state.changes > 0) & (state.changes <= 2 + active // 5)
        new = select(
            old.phase == NEWTON,
            schedule.after_newton_step(old, progress, hopeful),
            schedule.after_home_step(old, progress, settled=state.changes <= active // 100),
        )
        entering = (old.home == ADMM) & (new.home == BARRIER)
        interior = when(entering, lambda _: _entry(qp, state), state.interior)
        return state._replace(schedule=new, interior=interior)

    def may_stop(self, state: State) -> Array | bool:
        return state.schedule.phase == DONE if self.finish else True


def _size(v: Array) -> Array:
    return max_abs(v) + 1e-2


def _entry(qp: ScaledQP, state: State) -> barrier.Interior:
    x, _, y = state.admm
    return barrier.enter(qp, x, y, _SPREAD * _size(x), _SPREAD * _size(y))


def _newton_matrix(qp: ScaledQP, state: State) -> tuple[Array, Array]:
    """Return `σ` and `ρ` for either Newton phase, regularised in the units of the iterate."""
    interior = state.interior
    softness, x, y = select(
        state.schedule.phase == NEWTON,
        (active_set.softness(qp, state.sides), state.x, state.y),
        (barrier.softness(qp, interior), interior.x, interior.y),
    )
    balance = jnp.clip(_size(y) / _size(x), 1e-4, 1e4)
    primal, dual = qp.solver.regularisation
    return state.caution * primal * balance, 1 / (softness + state.caution * dual / balance)


def _moved(state: State, x: Array, y: Array, sides: Array, solves: Array) -> State:
    changes = jnp.sum(sides != state.sides, dtype=jnp.int32)
    evaluations = state.evaluations + solves
    return state._replace(x=x, y=y, sides=sides, changes=changes, evaluations=evaluations)


def _active_set_step(qp: ScaledQP, factor: Any, state: State) -> State:
    x, y, _, solves = active_set.step(qp, factor, state.sides, state.x, state.y)
    return _moved(state, x, y, active_set.revised(qp, state.sides, x, y), solves)


def _barrier_step(qp: ScaledQP, factor: Any, state: State) -> State:
    point, move = barrier.step(qp, factor, state.interior)
    sound = (move.error < 1) & all_finite(point.x, point.y, point.slack)
    point = select(sound, point, state.interior)
    caution = jnp.clip(state.caution * jnp.where(sound, 1 / 3, 100), 1, 1e6)
    sides = barrier.pressed_sides(qp, state.interior, point)
    state = state._replace(interior=point, caution=caution)
    return _moved(state, point.x, point.y, sides, move.solves)


def os_newton_admm(
    *,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    learning: bool = True,
    anderson: bool = True,
    finish: bool = True,
) -> QPMethod:
    """The default of `solve_qp`: ADMM with learned row penalties, finished by Newton's method.

    One iteration is one factorisation of `Q + σI + Cᵀ diag(ρ) C`, where `C = [A; I]`, and then
    one of three things:

    - an epoch of ADMM with safeguarded Anderson acceleration, after which `optimizer` takes a step
      in `log ρᵢ` on the feedback `log(Δyᵢ²/ρᵢ + ρᵢΔzᵢ²)`;
    - a Newton step on the active set, which is exact once that set is right;
    - a Newton step on the barrier-smoothed conditions, once ADMM's observed rate is slow.

    Args:
        optimizer: Learns the row penalties. By default AdaGrad.
        learning_rate: The rate of that AdaGrad; by default 2.
        learning: False keeps one penalty for all inequality rows.
        anderson: False runs plain over-relaxed ADMM in each epoch.
        finish: False leaves out both kinds of Newton step.

    Example:
        >>> import osop_jax as osop
        >>> method = osop.methods.os_newton_admm(finish=False)
        >>> bool(osop.solve_qp([[2.0]], [-6.0], ub=1.0, method=method).success)
        True
    """
    learner = make_learner(optimizer, learning_rate, 2.0)
    return NewtonADMM(learner, bool(learning), bool(anderson), bool(finish))
