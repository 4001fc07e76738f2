"""The default method for quadratic programs: one factorisation a step, shared by three phases."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from osop_jax.backend.control import when, when_cheap
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import Kept, Problem, Setup
from osop_jax.core.arrays import epsilon
from osop_jax.core.hints import HeadStart, PhasedMethod
from osop_jax.core.options import Options
from osop_jax.core.recipes import storable
from osop_jax.linalg.vectors import fold
from osop_jax.programs import douglas_rachford
from osop_jax.programs.head_start import batches, fixed_admm
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.qp import barrier, newton_system, penalties, regularisation, schedule
from osop_jax.programs.qp.newton_system import Blocks, refined_solve
from osop_jax.programs.qp.regularisation import Magnitudes, Regularisation
from osop_jax.programs.qp.schedule import ADMM, BARRIER, NEWTON
from osop_jax.programs.scaled import Candidate, PrimalDual, Progress, ScaledProgram
from osop_jax.scaling.learner import Learner, make_learner
from osop_jax.scaling.shapes import check_start

_BLOCK = 10  # The iterations of ADMM in an epoch are a multiple of this.
_LEAST_SIZE = 1e-2  # In equilibrated units. It keeps a zero `x` or `y` from setting a scale.
_BARRIER_RTOL = 1.2e-4  # A tighter solve costs a pass, and saves no step.

# If the bounds allow less than this share of the barrier's first step, ADMM was far from the
# solution. The barrier then starts again further out, by at most this factor.
_JAMMED = 0.1
_MOST_WIDENING = 1e3


class _Effort(NamedTuple):
    """What ADMM gets before the barrier may take over, by what a factorisation costs."""

    epochs: int
    blocks: int
    anderson: bool
    spread: float
    """The barrier then starts this share of the iterate's size away from the bounds."""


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
            progress=schedule.Errors(one, one, one, jnp.bool_(False)),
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
        current = state.schedule.phase != ADMM
        dx, dy = (jnp.where(current, part, 0) for part in state.null_vector)
        return Candidate(state.x, state.y, ray=(dx, dy))

    def observe(self, qp: ScaledProgram, state: State, progress: Progress) -> State:
        errors = schedule.Errors(progress.primal, progress.dual, progress.by_norms, progress.passed)
        return state._replace(progress=errors)

    def stage(self, state: State) -> Array:
        upcoming = schedule.advance(state.schedule, state.progress, *state.counts)
        return upcoming.phase if self.finish else jnp.int32(ADMM)

    def may_stop(self, state: State) -> Array | bool:
        """A point that meets the tolerance gets an active-set step, to make it exact."""
        again = schedule.retries(state.schedule, state.progress, *state.counts)
        return (state.schedule.phase == NEWTON) & ~again if self.finish else True

    def first_weights(self, qp: ScaledProgram) -> Array:
        """The first `ρ` of each row of `C`, in the units of the data."""
        return penalties.in_user_units(qp, self._first_penalties(qp))

    def head_start(self, problem: Problem, setup: Setup, options: Options) -> HeadStart | None:
        """A large batch first runs a method that is quicker, but less sure."""
        # A user who watches wants each member's own steps.
        if options.is_watched or not (self.finish and self.learning):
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
        state = self._plan(qp, state)
        in_admm = state.schedule.phase == ADMM
        rho = penalties.rho(qp, state.penalties)
        if not self.finish:
            return _record(*self._epoch(qp, qp.factor(0, rho), rho, state))
        factor = qp.factor(
            *select(in_admm, (jnp.zeros((), rho.dtype), rho), _newton_matrix(qp, state))
        )
        found = state, Outcome(state.x, state.y, state.sides, state.evaluations)
        found = when(in_admm, lambda found: self._epoch(qp, factor, rho, found[0]), found)
        found = _branch(qp)(~in_admm, lambda found: _newton_step(qp, factor, found[0]), found)
        return _record(*found)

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
        blocks = effort.blocks + jnp.minimum(state.schedule.age // 8, 20)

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
        return state._replace(admm=(x, new_z, new_y), penalties=learned), found


def _branch(qp: ScaledProgram) -> Callable[..., Any]:
    """`when`, for a few solves. With a small dense factor they cost a GPU less than a wait."""
    return when_cheap if qp.solver.factors_cheaply else when


def _softness(qp: ScaledProgram, state: State) -> Array:
    smooth = barrier.softness(qp, state.interior)
    return jnp.where(
        state.schedule.phase == BARRIER, smooth, newton_system.softness(qp, state.sides)
    )


def _newton_matrix(qp: ScaledProgram, state: State) -> tuple[Array, Array]:
    """Return `σ` and `ρ` for either Newton phase."""
    on_x, on_y = regularisation.amounts(qp, state.regularisation, state.sizes)
    return on_x, 1 / (_softness(qp, state) + on_y)


def _newton_step(qp: ScaledProgram, factor: Any, state: State) -> tuple[State, Outcome]:
    """Take a Newton step on the barrier's conditions, or on the active set's: one system serves."""
    smooth = state.schedule.phase == BARRIER
    old = state.interior
    sides = state.sides
    eps = epsilon(state.x)
    x, y = select(smooth, (old.x, old.y), (state.x, jnp.where(sides == 0, 0, state.y)))
    Cx = qp.rows(x)
    r = -(qp.hessian(x) + qp.q + qp.adjoint(y))

    def aim(_: Any) -> tuple[Array, Blocks]:
        target, mu = barrier.aim(qp, factor, old, Cx, r, state.regularisation.unresolved)
        residuals = Blocks(*fold([r, Cx - qp.project(Cx)]))
        return target, regularisation.targets(residuals, mu, state.sizes)

    anything = jnp.full((), jnp.inf, x.dtype)
    target, enough = _branch(qp)(smooth, aim, (old.slack, Blocks(anything, anything)))
    t = jnp.where(
        smooth, barrier.distance(qp, old, Cx, target), newton_system.distance(qp, sides, Cx)
    )
    # A barrier step needs under four digits. An active-set step is meant to be the last.
    rtol = jnp.where(smooth, max(eps**0.35, _BARRIER_RTOL), eps**0.75)
    move = refined_solve(qp, factor, _softness(qp, state), r, t, rtol, enough)

    sound = move.error < 2  # A solve that doubles the residual had a broken factor.
    new, length = barrier.advance(
        qp, old, Cx, target, (move.x, move.y), smooth & sound, state.progress.by_norms
    )
    x = x + move.x
    y = jnp.where(sides == 0, 0, y + move.y)
    found = select(
        smooth,
        Outcome(new.x, new.y, barrier.pressed_sides(qp, old, new), move.solves + 1),
        Outcome(x, y, newton_system.revised(qp, sides, x, y), move.solves),
    )
    adapted = regularisation.adapt(state.regularisation, move, enough, state.sizes, sound)
    adapted = select(smooth, adapted, state.regularisation)
    singular = sound & (move.error > 1e-2)  # Refinement left a part that no pass reduces.
    null_vector = jnp.where(singular, move.last[0], 0), jnp.where(singular, move.last[1], 0)
    state = state._replace(interior=new, regularisation=adapted, null_vector=null_vector)
    if x.dtype == jnp.float32:  # It has no digits to spare for a wider start.
        return state, found
    jammed = smooth & sound & (state.schedule.age == 0) & (length < _JAMMED)
    overshoot = Magnitudes(*(jnp.where(jammed, size, 0) for size in fold([move.x, move.y])))
    return state._replace(overshoot=overshoot), found


def _record(state: State, found: Outcome) -> State:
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
        learning: False keeps one penalty for all inequality rows.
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
