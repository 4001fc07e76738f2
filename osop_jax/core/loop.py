"""The one loop. It passes between a method and a problem, and owns stopping and the best point."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.batching import staged_while_loop, with_shortcut
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import precision, progress
from osop_jax.core.arrays import epsilon
from osop_jax.core.hints import HeadStart, PhasedMethod, hints_of
from osop_jax.core.optimizers import with_traced_optimizers
from osop_jax.core.options import Options
from osop_jax.core.protocols import (
    RUNNING,
    Budget,
    Ending,
    Method,
    Problem,
    Report,
    Setup,
    Work,
)
from osop_jax.core.solution import History, Solution, Status

DEFERRED = 100
"""The status of a lean program that needed a fallback. No user sees it."""

# Once float32 has given all that it can, a shorter wait for progress will do.
_FLOOR_PATIENCE = 200

# A value must fall by this many roundings to count as progress.
_PROGRESS_ROUNDINGS = 100


@pytree
class Task:
    """A problem, and the method for it.

    Attributes:
        hides_nans: Whether `jax_debug_nans` is on, which rejects a NaN in any result of a compiled
            call. Even a healthy solve marks what is not yet known with NaN. Turning the check off
            for a while will not do: JAX does not turn it on again for cached calls.
    """

    problem: Problem
    method: Method
    hides_nans: bool = static(default=False)


@pytree
class Fixed:
    """What does not change during a solve, and so stays out of the loop's carry.

    Attributes:
        context: The problem's.
        stand_in: What the method made to iterate on, if anything.
    """

    context: Any
    stand_in: Any


class Counts(NamedTuple):
    """The loop's integers.

    Attributes:
        steps: The passes of the loop. One may make several iterations.
        idle: The steps since the last progress.
    """

    status: Any
    fault: Any
    iterations: Any = 0
    evaluations: Any = 0
    steps: Any = 0
    idle: Any = 0

    def packed(self) -> Array:
        """One array, since each array that a compiled call returns costs microseconds."""
        return jnp.stack([jnp.asarray(count, jnp.int32) for count in self])


@pytree
class _Best:
    point: Any
    value: Array
    residual: Array
    merit: Array
    acceptable: Array


@pytree
class Carry:
    """What passes between steps: the method's `state`, the problem's `monitor`, and counts."""

    state: Any
    monitor: Any
    best: _Best
    lowest_value: Array
    packed_counts: Array
    history: History | None

    @property
    def counts(self) -> Counts:
        return Counts(*self.packed_counts)


def begin(task: Task, setup: Setup, options: Options) -> tuple[Fixed, Carry]:
    """Start the method on a problem that is set up."""
    return _begin(task, setup, options, head_start(task, setup, options))


def head_start(task: Task, setup: Setup, options: Options) -> HeadStart | None:
    """What the method does before the loop. On faulty data that is nothing."""
    if not isinstance(task.method, PhasedMethod):
        return None
    limit = jnp.where(setup.fault == 0, options.max_iter, 0)
    return task.method.head_start(task.problem, setup, dataclasses.replace(options, max_iter=limit))


def _begin(
    task: Task, setup: Setup, options: Options, ahead: HeadStart | None
) -> tuple[Fixed, Carry]:
    view = task.problem.view(setup.context, setup.monitor)
    stand_in, state = task.method.setup(view, setup.start)
    fixed = Fixed(setup.context, stand_in)
    carry = first_carry(state, setup, options)
    if options.rows:
        row = jax.eval_shape(lambda: _step_and_row(task, fixed, options, carry)[1])
        carry = dataclasses.replace(carry, history=progress.empty_history(row, options))
    if ahead is None:
        return fixed, carry

    given = _Given(task, fixed, options, None)
    if options.is_watched:  # The first row and line are those of the start.
        carry = _check_only(given, carry)
    counts = carry.counts._replace(
        iterations=ahead.work.iterations, evaluations=ahead.work.evaluations
    )
    assert isinstance(task.method, PhasedMethod)
    state = task.method.take_over(_operand(task, fixed, carry.monitor), state, ahead.found)
    moved = dataclasses.replace(carry, state=state, packed_counts=counts.packed())
    if options.is_watched:
        return fixed, select(counts.status == RUNNING, _check_only(given, moved), carry)
    return fixed, moved


def first_carry(state: Any, setup: Setup, options: Options) -> Carry:
    """The carry before the first step, with no history."""
    infinity = jnp.full((), jnp.inf, options.tol.dtype)
    best = _Best(setup.point, infinity * jnp.nan, infinity, infinity, jnp.asarray(False))
    status = jnp.where(setup.fault == 0, RUNNING, int(Status.INVALID_DATA))
    return Carry(state, setup.monitor, best, infinity, Counts(status, setup.fault).packed(), None)


def advance(
    task: Task, fixed: Fixed, carry: Carry, options: Options, pause: Any = None, reader: Any = None
) -> Carry:
    """Step until the solve ends, or until it has made `pause` iterations.

    If the result is only for a `reader`, what that ignores may be stale.
    """
    given = _Given(task, fixed, options, pause)
    if hints_of(task.problem).in_stages and not options.verbose:
        return staged_while_loop(_stage, step, given, carry, reader)

    def run() -> Carry:
        return lax.while_loop(lambda c: _is_running(given, c), lambda c: step(given, c), carry)

    return single_kernel(run) if hints_of(task.problem).is_tiny else run()


def conclude(task: Task, fixed: Fixed, carry: Carry) -> Solution:
    """The Solution so far. A solve that is still running has reached its time limit."""
    counts = carry.counts
    method = task.method
    operand = _operand(task, fixed, carry.monitor)
    last = method.candidate(operand, carry.state)
    kept = method.keep(operand, carry.state)
    history = carry.history
    if task.hides_nans and history is not None:
        history = progress.padded_with_zeros(history)
    solution = task.problem.finish(
        fixed.context,
        Ending(carry.best.point, last, carry.monitor, kept.memory),
        value=carry.best.value,
        residual=carry.best.residual,
        status=jnp.where(counts.status == RUNNING, int(Status.TIME_LIMIT), counts.status),
        iterations=counts.iterations,
        evaluations=counts.evaluations,
        history=history,
        _fault=counts.fault,
    )
    if solution.preconditioner is not None:  # The problem knows its units better.
        return solution
    return dataclasses.replace(solution, preconditioner=kept.preconditioner)


def complete(task: Task, setup: Setup, options: Options) -> Solution:
    """The whole solve of a problem that is set up."""
    ahead = head_start(task, setup, options)
    arguments = task, setup, options, ahead
    if ahead is None or options.is_watched:
        return complete_from(*arguments)
    return with_shortcut(
        _by_one_check, complete_from, ahead.finished, *arguments, few_fail=ahead.few_fail
    )


def complete_from(task: Task, setup: Setup, options: Options, ahead: HeadStart | None) -> Solution:
    """The rest of a solve, after its head start."""
    fixed, carry = _begin(task, setup, options, ahead)
    solution_at = functools.partial(conclude, task, fixed)
    return solution_at(advance(task, fixed, carry, options, reader=solution_at))


def _by_one_check(
    task: Task, setup: Setup, options: Options, ahead: HeadStart
) -> tuple[Solution, Array]:
    """The Solution after the first check, and whether the solve ends there."""
    fixed, carry = _begin(task, setup, options, ahead)
    carry = _check_only(_Given(task, fixed, options, None), carry)
    return conclude(task, fixed, carry), carry.counts.status != RUNNING


def task_for(problem: Problem, method: Method, init: Any, options: Options) -> Task:
    """The task, with any optimiser of the user's traced afresh, since its captures may change."""
    if method._has_own_optimizer:
        with jax.enable_x64(True) if options.working is not None else contextlib.nullcontext():
            method = with_traced_optimizers(method, _rehearse, problem, init, options)
    return Task(problem, method, bool(jax.config.jax_debug_nans))  # type: ignore[attr-defined]


def _rehearse(method: Method, problem: Problem, init: Any, options: Options) -> None:
    """Set up a solve and make one step of the method."""
    task = Task(problem, method)
    if options.working is not None:
        task, init, options = precision.for_work((task, init, options))
    setup = task.problem.setup(init)
    fixed, carry = begin(task, setup, dataclasses.replace(options, rows=0))
    budget = Budget(options.tol, options.max_iter)
    method.iterate(_operand(task, fixed, carry.monitor), carry.state, budget)


class _Given(NamedTuple):
    task: Task
    fixed: Fixed
    options: Options
    pause: Any


def _is_running(given: _Given, carry: Carry) -> Array:
    counts = carry.counts
    running = counts.status == RUNNING
    return running if given.pause is None else running & (counts.iterations < given.pause)


def _stage(given: _Given, carry: Carry) -> Array:
    """The kind of the next step, or −1 if there is none."""
    method = given.task.method
    stage = method.stage(carry.state) if isinstance(method, PhasedMethod) else jnp.int32(0)
    return jnp.where(_is_running(given, carry), stage, -1)


def _operand(task: Task, fixed: Fixed, monitor: Any) -> Any:
    """What the method iterates on."""
    return task.problem.view(fixed.context, monitor) if fixed.stand_in is None else fixed.stand_in


def _check_only(given: _Given, carry: Carry) -> Carry:
    """Check the state as it stands. A check that needs a fallback is left to the loop."""
    task, fixed, options, _ = given
    budget = Budget(options.tol, jnp.zeros_like(carry.counts.steps), lean=True)
    checked = _log(given, carry.counts, *_check(task, fixed, options, carry, budget, Work(0, 0)))
    stands = (carry.counts.status == RUNNING) & (checked.counts.status != DEFERRED)
    return select(stands, checked, carry)


def step(given: _Given, carry: Carry) -> Carry:
    """One pass of the loop, with its progress line and its row of the history."""
    return _log(given, carry.counts, *_step_and_row(given.task, given.fixed, given.options, carry))


def _log(given: _Given, before: Counts, carry: Carry, row: progress.Row) -> Carry:
    if given.options.verbose:
        first = before.steps == 0
        progress.announce(row, before.iterations, first, carry.counts.status, given.options.verbose)
    if carry.history is None:
        return carry
    return dataclasses.replace(carry, history=progress.record(carry.history, row))


def _step_and_row(
    task: Task, fixed: Fixed, options: Options, carry: Carry
) -> tuple[Carry, progress.Row]:
    counts = carry.counts
    left = jnp.where(counts.steps == 0, 0, options.max_iter - counts.iterations)
    budget = Budget(options.tol, left, options.lean)
    state, work = task.method.iterate(_operand(task, fixed, carry.monitor), carry.state, budget)
    return _check(task, fixed, options, dataclasses.replace(carry, state=state), budget, work)


def _check(
    task: Task, fixed: Fixed, options: Options, carry: Carry, budget: Budget, work: Work
) -> tuple[Carry, progress.Row]:
    problem = task.problem
    method = task.method
    operand = _operand(task, fixed, carry.monitor)
    state = carry.state
    candidate = method.candidate(operand, state)
    monitor, report = problem.check(fixed.context, carry.monitor, candidate, budget, work)
    state = method.observe(operand, state, report.progress)
    # A start that meets the tolerance is returned as it came, as is one with no budget left.
    counts = carry.counts
    unmoved = (counts.steps == 0) & (counts.evaluations == 0)
    is_done = method.may_stop(state) if isinstance(method, PhasedMethod) else True
    may_stop = is_done | unmoved | (options.max_iter - counts.iterations <= 1)
    learned = method.preconditioner(state)
    if report.restart is not None:
        needed, start = report.restart
        view = problem.view(fixed.context, monitor)
        state = when(needed, lambda _: method.setup(view, start)[1], state)

    patience = min(problem.patience, work.patience)
    carry = dataclasses.replace(carry, state=state, monitor=monitor)
    carry = _absorb(carry, report, work, may_stop, options, patience)
    return carry, progress.Row.of(report, carry.counts, learned, options)


def _absorb(
    carry: Carry, report: Report, work: Work, may_stop: Array, options: Options, patience: int
) -> Carry:
    """Update the best point and the counts, and decide whether to stop."""
    counts = carry.counts
    merit = report.residual if report.merit is None else report.merit
    finite = jnp.isfinite(merit) & jnp.isfinite(report.value)
    improved = finite & (merit < carry.best.merit)
    level = report.value if report.envelope is None else report.envelope
    lower = finite & (
        level + _PROGRESS_ROUNDINGS * epsilon(merit) * jnp.abs(level) < carry.lowest_value
    )
    counts = counts._replace(
        iterations=counts.iterations + work.iterations,
        evaluations=counts.evaluations + work.evaluations,
        steps=counts.steps + 1,
        idle=jnp.where(improved | lower, 0, counts.idle + 1),
    )

    solved = finite & (report.status == int(Status.SOLVED)) & may_stop
    verdict = report.status > int(Status.STALLED)
    fixed_length = options.tol == 0
    new = _Best(report.point, report.value, report.residual, merit, jnp.asarray(report.acceptable))
    best = select(improved | solved | verdict | (fixed_length & finite), new, carry.best)

    at_floor = carry.best.acceptable & options.lenient
    stalled = _is_stuck(counts, patience, at_floor) | (report.status == int(Status.STALLED))
    # A step may make no iteration, so idle steps have a limit too.
    spent = (counts.iterations >= options.max_iter) | (counts.idle - patience >= options.max_iter)
    gives_up = spent | (stalled & ~fixed_length)
    # The first that holds decides.
    endings = [
        (report.deferred | work.deferred, DEFERRED),
        (verdict, report.status),
        (solved & (spent | ~fixed_length), int(Status.SOLVED)),
        (options.lenient and gives_up & best.acceptable, int(Status.SOLVED)),
        (spent, int(Status.MAX_ITERATIONS)),
        (gives_up, int(Status.STALLED)),
    ]
    status: Any = RUNNING
    for holds, ending in reversed(endings):
        status = status if holds is False else jnp.where(holds, ending, status)

    return dataclasses.replace(
        carry,
        best=best,
        lowest_value=jnp.where(lower, level, carry.lowest_value),
        packed_counts=counts._replace(status=status).packed(),
    )


def _is_stuck(counts: Counts, patience: int, at_floor: Array) -> Array:
    """A long solve has long plateaus, so the wait must also be a share of all its steps."""
    long_wait = (counts.idle >= patience) & (counts.idle >= counts.steps // 2)
    short_wait = (counts.idle >= min(patience, _FLOOR_PATIENCE)) & (
        counts.idle >= counts.steps // 5
    )
    return long_wait | (at_floor & short_wait)
