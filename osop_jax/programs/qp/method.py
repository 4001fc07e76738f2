"""The default method for quadratic programs: one factorisation a step, shared by three phases."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from osop_jax.backend.control import when, when_cheap
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import Kept, Problem, Setup
from osop_jax.core.hints import HeadStart, PhasedMethod
from osop_jax.core.options import Options
from osop_jax.core.recipes import storable
from osop_jax.programs import douglas_rachford
from osop_jax.programs.head_start import batches, fixed_admm
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.qp import barrier, newton_system, penalties, regularisation, schedule
from osop_jax.programs.qp.explicit import written_out
from osop_jax.programs.qp.regularisation import Magnitudes
from osop_jax.programs.qp.schedule import ADMM, BARRIER
from osop_jax.programs.qp.step import Outcome, State, branch, newton_matrix, newton_step, record
from osop_jax.programs.scaled import Candidate, PrimalDual, Progress, ScaledProgram
from osop_jax.scaling.learner import Learner, make_learner
from osop_jax.scaling.shapes import check_start

_BLOCK = 10  # The iterations of ADMM in an epoch are a multiple of this.
# Where steps are cheap, the barrier may go on to this share of the tolerance, for a clearer set.
_CLEARER = 1e-3
_MOST_WIDENING = 1e3  # Of the start of a barrier that has jammed.


class _Effort(NamedTuple):
    """What ADMM gets before the barrier may take over, by what a factorisation costs."""

    epochs: int
    blocks: int
    anderson: bool
    spread: float
    """The barrier then starts this share of the iterate's size away from the bounds."""


@pytree
class NewtonADMM(ProgramMethod, PhasedMethod):
    """See `os_newton_admm`."""

    learner: Learner
    learning: bool = static()
    anderson: bool | None = static()
    finish: bool = static()
    first_preconditioner: Any = None

    kinds: ClassVar[tuple[str, ...] | None] = ("qp",)
    equilibrates: ClassVar[bool] = True
    differentiates_products: ClassVar[bool] = False
    default_max_iter: ClassVar[int] = 2000

    @property
    def margin(self) -> float:
        """Newton's steps remove a violation long before they close the gap, so this is cheap."""
        return 100.0 if self.finish else 1.0

    def patience(self, dtype: Any) -> int:
        return 200 if jnp.finfo(dtype).bits == 64 else 50

    def init(self, qp: ScaledProgram, x: Array, y: Array) -> State:  # type: ignore[override]
        Cx = qp.rows(x)
        one = jnp.ones((), x.dtype)
        ones = jnp.ones((2, y.size), y.dtype)
        return State(
            x=x,
            y=y,
            evaluations=jnp.int32(0),
            progress=schedule.Errors(one, one, one, jnp.bool_(False), one),
            schedule=schedule.initial(x, self._effort(qp).epochs),
            penalties=self._first_penalties(qp),
            admm=(x, qp.project(Cx), y),
            interior=barrier.Interior(x, ones, ones, y),
            sides=newton_system.active_sides(qp, Cx + y),
            counts=(one, one),
            sizes=Magnitudes(one, one),
            regularisation=regularisation.initial(x),
            null_vector=(jnp.zeros_like(x), jnp.zeros_like(y)),
            overshoot=Magnitudes(0 * one, 0 * one),
        )

    def memory(self, state: State) -> penalties.Penalties:
        return state.penalties

    def resume(self, qp: ScaledProgram, x: Array, y: Array, memory: penalties.Penalties) -> State:
        state = self.init(qp, x, y)._replace(penalties=memory)
        return state._replace(schedule=schedule.warm(state.schedule)) if self.finish else state

    def preconditioner(self, state: State) -> Array:
        return jnp.exp(state.penalties.theta.parameter)

    def keep(self, problem: ScaledProgram, state: State) -> Kept:
        return Kept(state.penalties, penalties.in_user_units(problem, state.penalties))

    def candidate(self, problem: ScaledProgram, state: State) -> Candidate:
        return Candidate(state.x, state.y, ray=state.null_vector)

    def observe(self, qp: ScaledProgram, state: State, progress: Progress) -> State:
        can_spare = qp.solver.factors_cheaply and state.x.dtype == jnp.float64
        enough = _CLEARER * progress.tol if can_spare else jnp.full_like(progress.tol, jnp.inf)
        return state._replace(progress=schedule.Errors(*progress[:3], progress.passed, enough))

    def stage(self, state: State) -> Array:
        upcoming = schedule.advance(state.schedule, state.progress, *state.counts)
        return upcoming.phase if self.finish else jnp.int32(ADMM)

    def may_stop(self, state: State) -> Array | bool:
        """A point that meets the tolerance gets an active-set step, to make it exact."""
        return not self.finish or schedule.is_finished(
            state.schedule, state.progress, *state.counts
        )

    def first_weights(self, qp: ScaledProgram) -> Array:
        """The first `ρ` of each row of `C`, in the units of the data."""
        return penalties.in_user_units(qp, self._first_penalties(qp))

    def head_start(self, problem: Problem, setup: Setup, options: Options) -> HeadStart | None:
        """A large batch first runs a method that is quicker, but less sure."""
        # A user who watches wants each member's own steps.
        if options.is_watched or not self.finish:
            return None
        is_cold = ~jnp.asarray(setup.start.usable)
        return batches.head_start(fixed_admm.unscaled(problem, setup, self), is_cold, options)

    def take_over(self, qp: ScaledProgram, state: State, found: fixed_admm.Result) -> State:
        near = found.is_near
        point = qp.scaling.to_scaled(PrimalDual(found.z[-qp.q.size :], found.y))
        x, y = select(near, (point.x, point.y), (state.x, state.y))
        handed = schedule.handed_over(state.schedule, found.finished)
        changes, active = state.counts
        return self.init(qp, x, y)._replace(
            penalties=state.penalties,
            schedule=select(near, handed, state.schedule),
            counts=(jnp.where(near & (handed.phase == ADMM), 0, changes), active),
        )

    def step(self, qp: ScaledProgram, state: State) -> State:
        qp = written_out(qp)
        state = self._plan(qp, state)
        in_admm = state.schedule.phase == ADMM
        rho = penalties.rho(qp, state.penalties)
        if not self.finish:
            return record(*self._epoch(qp, qp.factor(0, rho), rho, state))
        factor = qp.factor(
            *select(in_admm, (jnp.zeros((), rho.dtype), rho), newton_matrix(qp, state))
        )
        if not (self.learning or self._effort(qp).anderson):
            # With no learning to speed it, ADMM needs longer epochs each time that it resumes.
            blocks = jnp.maximum(self._blocks(qp, state), state.schedule.patience)
            passes = jnp.where(in_admm, _BLOCK * blocks, 0)
            return record(*newton_step(qp, factor, state, (rho, passes)))
        found = state, Outcome(state.x, state.y, state.sides, state.evaluations)
        found = when(in_admm, lambda found: self._epoch(qp, factor, rho, found[0]), found)
        found = branch(qp)(~in_admm, lambda found: newton_step(qp, factor, found[0]), found)
        return record(*found)

    def _first_penalties(self, qp: ScaledProgram) -> penalties.Penalties:
        if self.first_preconditioner is None:
            return penalties.initial(qp, self.learner)
        return penalties.from_user_units(qp, self.learner, self.first_preconditioner)

    def _effort(self, qp: ScaledProgram) -> _Effort:
        if self.finish and qp.solver.factors_cheaply:
            return _Effort(epochs=1, blocks=1, anderson=bool(self.anderson), spread=0.1)
        anderson = self.anderson is not False
        if self.finish and qp.solver.factor_cost <= _BLOCK:
            return _Effort(epochs=2, blocks=1, anderson=anderson, spread=0.15)
        return _Effort(20 if qp.solver.iterative else 2, blocks=2, anderson=anderson, spread=0.3)

    def _blocks(self, qp: ScaledProgram, state: State) -> Array:
        """Epochs grow longer as ADMM goes on."""
        return self._effort(qp).blocks + jnp.minimum(state.schedule.age // 8, 20)

    def _plan(self, qp: ScaledProgram, state: State) -> State:
        """Act on the last step's progress: balance the common penalty, and choose a phase."""
        old = state.schedule
        learned = state.penalties
        learned = select(old.phase == ADMM, penalties.balance(learned, state.progress), learned)
        if not self.finish:
            new = old._replace(phase=old.home, age=old.age + 1)
            return state._replace(penalties=learned, schedule=new)
        new = schedule.advance(old, state.progress, *state.counts)
        usual = [self._effort(qp).spread * size for size in state.sizes]
        spreads = [
            jnp.clip(wanted, least, _MOST_WIDENING * least)
            for wanted, least in zip(state.overshoot, usual, strict=True)
        ]
        entering = (new.home == BARRIER) & ((old.home == ADMM) | (state.overshoot.x > 0))
        interior = when_cheap(
            entering, lambda _: barrier.enter(qp, *state.admm, *spreads), state.interior
        )
        amounts = select(entering, regularisation.initial(state.x), state.regularisation)
        return state._replace(
            penalties=learned, schedule=new, interior=interior, regularisation=amounts
        )

    def _epoch(
        self, qp: ScaledProgram, factor: Any, rho: Array, state: State
    ) -> tuple[State, Outcome]:
        """Run ADMM at fixed penalties, then learn from how far each row moved."""
        x, z, y = state.admm
        effort = self._effort(qp)
        blocks = self._blocks(qp, state)

        def block(_: Array, run: Any) -> Any:
            return lax.fori_loop(
                0, _BLOCK, lambda _, old: douglas_rachford.step(qp, factor, rho, old), run
            )

        run = douglas_rachford.init(qp, x, z + y / rho, effort.anderson)
        run = lax.fori_loop(0, blocks, block, run)
        x = run.aux.x
        v = run.image
        new_z = qp.project(v)
        new_y = rho * (v - new_z)
        learned = state.penalties
        if self.learning:
            learned = penalties.learn(qp, learned, self.learner, new_z - z, new_y - y)
        found = Outcome(x, new_y, newton_system.active_sides(qp, v), blocks * _BLOCK)
        none = jnp.zeros_like(x), jnp.zeros_like(y)
        return state._replace(admm=(x, new_z, new_y), penalties=learned, null_vector=none), found


@storable
def os_newton_admm(
    *,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    learning: bool = True,
    anderson: bool | None = None,
    finish: bool = True,
    preconditioner: ArrayLike | None = None,
) -> ProgramMethod:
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
        learning: False keeps one penalty for all inequality rows. `solve_qp` chooses that for dense
            problems of up to 100 variables, which seldom make a second epoch.
        anderson: False runs plain over-relaxed ADMM in each epoch. By default it is off only for
            dense problems of up to 100 variables, where a Newton step costs less than it saves.
        finish: False leaves out both kinds of Newton step.
        preconditioner: The first `ρ`, for the rows and then the bounds, in the units of the data:
            a `Solution.preconditioner`.

    Example:
        >>> import osop_jax as osop
        >>> method = osop.methods.os_newton_admm(finish=False)
        >>> bool(osop.solve_qp([[2.0]], [-6.0], ub=1.0, method=method).success)
        True
    """
    learner = make_learner(optimizer, learning_rate, 2.0)
    anderson = None if anderson is None else bool(anderson)
    start = None if preconditioner is None else check_start(preconditioner)
    return NewtonADMM(learner, bool(learning), anderson, bool(finish), start)
