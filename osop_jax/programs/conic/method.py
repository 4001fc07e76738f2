"""Douglas-Rachford splitting for conic programs, with adaptive weights and a Newton finish."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.control import when, while_in_blocks
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import Budget, Method, Start, Work
from osop_jax.core.hints import PhasedMethod, fallback
from osop_jax.core.options import flag
from osop_jax.core.recipes import storable
from osop_jax.linalg.solvers.condensed import DenseSolver
from osop_jax.programs import douglas_rachford
from osop_jax.programs.conic import polish, rays, schedule, weights
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.conic.schedule import INTERIOR, POLISH, SPLITTING, Best, Path, Plan, Schedule
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.scaled import Candidate, Progress, ScaledProgram
from osop_jax.scaling import anderson
from osop_jax.scaling.anderson import AndersonState
from osop_jax.scaling.learner import Learner, make_learner
from osop_jax.scaling.shapes import check_start

_LEARNING_RATE = 0.5  # At 1, the weights of geometric programs swing about.
_FIXED_RULES = ("fixed", "balanced", "scs")

# An epoch at fixed weights lasts one block, or this share of the iterations so far. So the
# factorisations grow only with the logarithm of the iterations.
_EPOCH_SHARE = 8

# The weight of `x`, for equilibrated data. It only has to keep the matrix definite.
_PROXIMAL = 1e-6


class _Splitting(NamedTuple):
    """Where splitting stands.

    Attributes:
        first: The point at which the epoch began.
        epoch_end: The count of iterations at which the weights change next.
        resumes: Whether another phase has run since, or none yet. It then goes on from the best.
    """

    run: AndersonState
    weights: weights.Weights
    factor: Any
    first: Point
    epoch_end: Array
    resumes: Array


class State(NamedTuple):
    """The latest point with its `progress`, the best point, and where each phase stands.

    Attributes:
        drift: What the point would run off along, if the program has no solution.
        has_proof: Whether that is near a certificate.
    """

    point: Point
    drift: Point
    has_proof: Array
    progress: Progress
    best: Best
    schedule: Schedule
    splitting: _Splitting
    path: Path


@pytree
class ConicDRS(ProgramMethod, PhasedMethod):
    """See `os_conic_drs` and `conic_drs`.

    Attributes:
        start: The weights to start from, in the user's units.
        rule: A key of `weights.RULES`.
    """

    learner: Learner
    start: Array | None
    rule: str = static()
    anderson: bool | None = static()
    finish: bool = static()

    kinds: ClassVar[tuple[str, ...] | None] = ("conic",)

    def patience(self, dtype: Any) -> int:
        """In checks. Float32 reaches its floor early."""
        return 800 if jnp.finfo(dtype).bits == 64 else 200

    @property
    def adapts(self) -> Array | bool:
        """Whether the weights ever change."""
        return self.rule != "fixed"

    def adapted(
        self, program: ConicForm, old: weights.Weights, epoch: weights.Epoch
    ) -> weights.Weights:
        """The weights after an epoch."""
        return weights.RULES[self.rule](program, self.learner, old, epoch)

    def cold_weights(self, program: ScaledProgram) -> weights.Weights:
        """The weights before any learning."""
        return weights.initial(ConicForm.of_view(program), self.learner, self.start)

    def init(  # type: ignore[override]
        self, program: ScaledProgram, x: Array, y: Array, slack: Array | None = None
    ) -> State:
        form = ConicForm.of_view(program)
        point = form.point(x, y, slack)
        plan = self._plan(form)
        if plan.cheap and not plan.polishes:  # No phase then brings the start into the cones.
            point = polish.projected(form, point.x, point.s - point.y)
        accelerated = not plan.cheap if self.anderson is None else self.anderson
        run = douglas_rachford.init(form, x, jnp.zeros_like(y), accelerated)
        # The first step factors, so that the program holds that code only once.
        factor = jax.eval_shape(lambda: form.factor(0, form.upper))
        unfactored = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), factor)
        chosen = self.cold_weights(form)
        one = jnp.ones((), x.dtype)
        return State(
            point=point,
            drift=jax.tree.map(jnp.zeros_like, point),
            has_proof=jnp.bool_(False),
            progress=Progress.unknown(x),
            best=Best.unchecked(point),
            schedule=Schedule.first(plan, one),
            splitting=_Splitting(run, chosen, unfactored, point, jnp.int32(1), jnp.bool_(True)),
            path=Path.first(one),
        )

    def memory(self, state: State) -> weights.Memory:
        return state.splitting.weights.memory()

    def resume(
        self, program: ScaledProgram, x: Array, y: Array, memory: Any, slack: Array | None = None
    ) -> State:
        state = self.init(program, x, y, slack)
        if self.rule == "fixed":
            return state
        chosen = weights.resumed(ConicForm.of_view(program), state.splitting.weights, memory)
        return state._replace(splitting=state.splitting._replace(weights=chosen))

    def setup(self, problem: ScaledProgram, start: Start) -> tuple[None, State]:
        _, state = super().setup(problem, start)
        return None, state._replace(
            schedule=state.schedule._replace(warm=jnp.asarray(start.usable))
        )

    def step(self, program: ScaledProgram, state: State) -> State:
        """A block of splitting, or the Newton steps that `observe` has chosen in its place."""
        phase = jnp.where(state.best.rank < jnp.inf, state.schedule.phase, SPLITTING)
        state = state._replace(schedule=state.schedule._replace(phase=phase))
        whole_block = Budget(state.progress.tol, jnp.int32(schedule.BLOCK))
        return self.iterate(program, state, whole_block)[0]

    def iterate(self, problem: ScaledProgram, state: State, budget: Budget) -> tuple[State, Work]:
        form = ConicForm.of_view(problem)
        plan = self._plan(form)
        patience = self.patience(budget.tol.dtype)
        block = jnp.minimum(budget.iterations, schedule.BLOCK).astype(jnp.int32)
        phase = state.schedule.phase
        splits = phase == SPLITTING

        def split(old: State) -> State:
            return self._split(form, old, block)

        def followed(old: State) -> State:
            start = old.best.or_origin(old.schedule.attempts == schedule.last_attempt(plan))
            point, path = schedule.interior_step(form, old.path, start, old.point, budget.tol)
            # With no solution, the point itself runs off.
            return old._replace(point=point, drift=point, path=path)

        deferred: Any = False
        if plan.price is None:
            state = split(state)
        elif plan.cheap:
            state, deferred = fallback(budget, splits, split, state)
        else:
            state = when(splits, split, state)
        if plan.price is not None:
            state = when(phase == INTERIOR, followed, state)

        near = rays.nearness(form, state.point, state.drift, state.progress.by_norms)
        # In its first block, splitting is still on its way to wherever the solution is.
        is_telling = jnp.where(splits, state.schedule.made > schedule.BLOCK, phase == INTERIOR)
        has_proof = is_telling & (near.in_x | near.in_y)
        of_ray = has_proof & (budget.tol > 0)
        state = state._replace(
            has_proof=has_proof, splitting=state.splitting._replace(resumes=~splits)
        )
        iterations = jnp.where(splits, block, phase == INTERIOR)
        solves = jnp.where(splits, block, schedule.INTERIOR_SOLVES * iterations)
        if budget.lean:
            deferred |= of_ray
        elif not plan.cheap:
            state = when(of_ray & splits, lambda old: _split_for_ray(form, old, near), state)
            solves += rays.ITERATIONS * (of_ray & splits)
        if plan.polishes or (plan.price is not None and not budget.lean):
            state, steps = _polished(form, plan, state, budget, near, of_ray & ~splits)
            iterations += jnp.where(phase == POLISH, steps, 0)
            solves += steps
        return state, Work(iterations, jnp.maximum(solves, 1), deferred, patience)

    def output(self, program: ScaledProgram, state: State) -> Point:
        return state.point

    def candidate(self, problem: ScaledProgram, state: State) -> Candidate:
        form = ConicForm.of_view(problem)
        x, s, y = state.point
        ray = state.drift.x, form.stacked(state.drift.y)
        slack = s if s.size else None
        return Candidate(x, form.stacked(y), slack, ray, state.has_proof)

    def observe(self, problem: ScaledProgram, state: State, progress: Progress) -> State:
        plan = self._plan(ConicForm.of_view(problem))
        best = state.best
        if plan.price is not None:
            path = schedule.judged(state.path, progress, best)
            upcoming = schedule.advance(state.schedule, plan, path, progress, best.error)
            goes_on = state.schedule.phase == INTERIOR
            path = path._replace(steps=jnp.where(goes_on, path.steps, 0))
            state = state._replace(path=path, schedule=upcoming)
        latest = Best(state.point, progress.error, progress.rank)
        return state._replace(progress=progress, best=select(latest.rank < best.rank, latest, best))

    def stage(self, state: State) -> Array:
        return state.schedule.phase

    def may_stop(self, state: State) -> Array:
        """An interior point that meets the tolerance is polished first."""
        return state.schedule.phase == SPLITTING

    def preconditioner(self, state: State) -> Array:
        return self.memory(state).weights

    def _plan(self, program: ConicForm) -> Plan:
        return schedule.plan(program) if self.finish else Plan()

    def _split(self, program: ConicForm, state: State, iterations: Array) -> State:
        """Make a block of iterations, at new weights if an epoch has ended."""
        old = state.splitting
        made = state.schedule.made
        ends = (made >= old.epoch_end) & self.adapts
        m = program.cones.size

        def begin_epoch(old: _Splitting) -> _Splitting:
            point = select(old.resumes, state.best.point, state.point)
            adapted = self.adapted(program, old.weights, weights.Epoch(old.first, point))
            chosen = select(ends, adapted, old.weights)
            v = jnp.concatenate([program.b - point.s + point.y / chosen.rows(), point.x])
            return _Splitting(
                run=anderson.restart(old.run, v),
                weights=chosen,
                factor=program.factor(0, _stacked(program, chosen)),
                first=point,
                epoch_end=made + jnp.maximum(made // _EPOCH_SHARE, 1),
                resumes=jnp.bool_(False),
            )

        new = when(ends | old.resumes, begin_epoch, old)
        rho = _stacked(program, new.weights)
        # The first check needs a point of the cones, and so one evaluation that is no iteration.
        last = new.run.age + jnp.maximum(iterations, 1)
        run = while_in_blocks(
            lambda run: run.age < last,
            lambda run: douglas_rachford.step(program, new.factor, rho, run),
            new.run,
            # A step past the end is wasted, and with any other solver it waits for the host itself.
            schedule.BLOCK if isinstance(program.solver, DenseSolver) else 1,
        )
        _, v, slack = run.aux
        y = rho * program.region.normal(v, slack)
        dv = run.image - v
        return state._replace(
            point=Point(v[m:], program.b if slack is None else slack, y[:m]),
            drift=Point(dv[m:], -dv[:m], (rho * dv)[:m]),
            schedule=state.schedule._replace(made=made + iterations),
            splitting=new._replace(run=run),
        )


def _stacked(program: ConicForm, chosen: weights.Weights) -> Array:
    """The weights of all the rows of `C`."""
    return jnp.concatenate([chosen.rows(), jnp.full_like(program.q, _PROXIMAL)])


def _split_for_ray(program: ConicForm, state: State, near: rays.Near) -> State:
    rho = _stacked(program, state.splitting.weights)
    ray = rays.by_splitting(program, state.splitting.factor, rho, state.drift, near)
    return state._replace(drift=ray)


def _polished(
    program: ConicForm, plan: Plan, state: State, budget: Budget, near: rays.Near, of_ray: Array
) -> tuple[State, Array]:
    """Polish the best point if that is due, or else the drift if it is `of_ray`.

    Also return the number of Newton steps. One call serves both, so that the program holds that
    code only once.
    """
    of_point = (state.schedule.phase == POLISH) & plan.polishes
    # A start is checked before any step is made from it.
    is_checked = state.best.rank < jnp.inf
    most = jnp.where(is_checked, jnp.minimum(budget.iterations, polish.MAX_STEPS), 0)
    for_point = polish.Task(program, state.best.point, budget.tol, most, 2 * plan.cheap)

    def run(_: Any) -> tuple[Point, Array]:
        task = for_point
        if not budget.lean:
            task = select(of_point, task, rays.polishing_task(program, state.drift, near))
        found, _, made = polish.polish(task)
        return found, made

    found, steps = when(of_point | of_ray, run, (state.drift, jnp.int32(0)))
    point, drift = select(of_point, (found, state.drift), (state.point, found))
    return state._replace(point=point, drift=drift), steps


@storable
def os_conic_drs(
    *,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    preconditioner: Any = None,
    anderson: bool | None = None,
    finish: bool = True,
) -> Method:
    """The default of `solve_conic`: Douglas-Rachford splitting with learned weights.

    Each cone has a weight `ρ`. After each epoch, `optimizer` takes a step in `log ρ` on the
    feedback `log(‖Δy‖²/ρ + ρ‖Δs‖²)`, where `Δy` and `Δs` are that cone's moves. Once splitting
    looks set to cost more than Newton's method, an interior-point method takes over from its best
    point, and semismooth Newton steps polish the result. If those fail, splitting goes on.

    Args:
        optimizer: Learns the weights. By default AdaGrad.
        learning_rate: The rate of that AdaGrad; by default 0.5.
        preconditioner: The weights to start from, one for each row, such as an earlier
            `Solution.preconditioner`. The rows of one cone get their geometric mean.
        anderson: Whether to use safeguarded Anderson acceleration. By default it is off only for
            dense problems of up to 100 variables, which begin with the interior-point method.
        finish: False leaves out both kinds of Newton step.

    Example:
        >>> import osop_jax as osop
        >>> method = osop.methods.os_conic_drs(finish=False)
        >>> solution = osop.solve_conic([[2.0]], [-6.0], [[1.0]], [1.0], {"l": 1}, method=method)
        >>> round(float(solution.x[0]), 3)
        1.0
    """
    return ConicDRS(
        learner=make_learner(optimizer, learning_rate, _LEARNING_RATE),
        start=None if preconditioner is None else check_start(preconditioner),
        rule="learned",
        anderson=None if anderson is None else flag(anderson, "anderson"),
        finish=flag(finish, "finish"),
    )


@storable
def conic_drs(
    *, weights: str = "fixed", preconditioner: Any = None, anderson: bool = False
) -> Method:
    """Plain Douglas-Rachford splitting for conic programs, which is ADMM, relaxed by 1.6.

    Args:
        weights: "fixed" keeps them. "balanced" moves one common weight, to balance the primal
            and dual residuals. "scs" also multiplies each cone's weight by the fourth root of its
            relative residual over the geometric mean of all, as SCS does.
        preconditioner: The weights to start from, as for `os_conic_drs`.
        anderson: Whether to use safeguarded Anderson acceleration.
    """
    if not isinstance(weights, str) or weights not in _FIXED_RULES:
        raise ValueError(
            f"`weights` must be one of {_FIXED_RULES}, but is {weights!r}. For values, pass "
            "`preconditioner`."
        )
    return ConicDRS(
        learner=make_learner(None, None, _LEARNING_RATE),
        start=None if preconditioner is None else check_start(preconditioner),
        rule=weights,
        anderson=flag(anderson, "anderson"),
        finish=False,
    )
