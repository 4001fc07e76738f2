"""The one loop. It owns stopping, the best point, the history and the progress lines."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.batching import staged_while_loop
from osop_jax.backend.pytree import pytree, select
from osop_jax.core.arrays import epsilon
from osop_jax.core.options import Options
from osop_jax.core.solution import History, Solution, Status

RUNNING = -1
MAX_HISTORY_ENTRIES = 2**28

# Once float32 has given all that it can, a shorter wait for progress will do.
_FLOOR_PATIENCE = 200


@pytree
class Report:
    """What one step of a task found.

    Attributes:
        point: The candidate answer, in any form that the task's `finish` understands.
        status: `RUNNING`, or the `Status` that this point earns.
        iterations, evaluations: The work done in this step alone.
        acceptable: Whether the point is as good as float32 allows. Under the default tolerance of
            float32, a solve that stalls or runs out at such a point counts as solved.
        merit: The best point is the one with the least merit; by default, the least residual.
        envelope, x, preconditioner: Entries for the history, where the task has them.
    """

    point: Any
    value: Array
    residual: Array
    status: Array
    iterations: Any
    evaluations: Any
    acceptable: Any = False
    merit: Array | None = None
    envelope: Array | None = None
    x: Array | None = None
    preconditioner: Array | None = None


@pytree
class Start:
    """What a task sets up.

    Attributes:
        context: All that stays fixed, such as scaled data and factors. It is kept out of the
            loop's carry, so a batch that shares it stores it once.
        state: All that changes.
        point: A finite point in the form of `Report.point`, returned if no better one is found.
        fault: A `Fault` code. Unless it is 0, the solve ends at once with `INVALID_DATA`.
    """

    context: Any
    state: Any
    point: Any
    fault: Any = 0


class Task:
    """A problem together with a method: a pytree that the loop can drive."""

    patience: ClassVar[int] = 200
    """The solve has stalled after this many steps without progress, if they are also half of
    all its steps. Progress is a new least merit or a clearly lower envelope or value."""

    @property
    def is_brief(self) -> bool:
        """Whether a solve always ends so soon that it need not pause for Ctrl-C."""
        return False

    def setup(self, init: Any) -> Start:
        """Scale, factor and check the data, and make the first state from the user's `init`."""
        raise NotImplementedError

    def step(self, context: Any, state: Any, tol: Array, budget: Array) -> tuple[Any, Report]:
        """Make between 1 and `budget` iterations, then check the result.

        The first call has `budget` 0, and checks the starting point.
        """
        raise NotImplementedError

    def stage(self, state: Any) -> Any:
        """The kind of step that comes next. Members of a batch that agree on it step together."""
        return 0

    def finish(self, context: Any, state: Any, point: Any, **fields: Any) -> Solution:
        """Build the Solution at a point. `fields` are all of its fields but `x` and `state`."""
        raise NotImplementedError


@pytree
class _Best:
    point: Any
    value: Array
    residual: Array
    merit: Array
    acceptable: Array


@pytree
class Carry:
    """The loop's state between steps."""

    state: Any
    best: _Best
    lowest_value: Array
    # The status, the fault, and the counts of iterations, evaluations, steps and idle steps. They
    # share an array because each array that a compiled call returns costs microseconds.
    counters: Array
    history: History | None

    @property
    def status(self) -> Array:
        return self.counters[0]

    @property
    def iterations(self) -> Array:
        return self.counters[2]

    @property
    def evaluations(self) -> Array:
        return self.counters[3]


def begin(task: Task, start: Start, options: Options) -> Carry:
    """The carry before the first step."""
    infinity = jnp.full((), jnp.inf, options.tol.dtype)
    best = _Best(start.point, infinity * jnp.nan, infinity, infinity, jnp.asarray(False))
    status = jnp.where(start.fault == 0, RUNNING, int(Status.INVALID_DATA))
    counters = _pack(status, start.fault, 0, 0, 0, 0)
    return Carry(start.state, best, infinity, counters, _empty_history(task, start, options))


def advance(task: Task, context: Any, carry: Carry, options: Options, pause: Any = None) -> Carry:
    """Step until the solve ends, or until it has made `pause` iterations."""
    fixed = task, context, options, pause
    if type(task).stage is Task.stage or options.verbose:
        return lax.while_loop(lambda c: _stage(fixed, c) >= 0, lambda c: _step(fixed, c), carry)
    return staged_while_loop(_stage, _step, fixed, carry)


def _stage(fixed: tuple[Task, Any, Options, Any], carry: Carry) -> Array:
    """The kind of the next step, or −1 if there is none."""
    task, _, _, pause = fixed
    running = carry.status == RUNNING
    running = running if pause is None else running & (carry.iterations < pause)
    return jnp.where(running, task.stage(carry.state), -1)


def _step(fixed: tuple[Task, Any, Options, Any], carry: Carry) -> Carry:
    task, context, options, _ = fixed
    budget = jnp.where(carry.counters[4] == 0, 0, options.max_iter - carry.iterations)
    state, report = task.step(context, carry.state, options.tol, budget)
    carry = _absorb(dataclasses.replace(carry, state=state), report, options, task.patience)
    if options.verbose:
        _announce(carry, report, options.verbose)
    if carry.history is None:
        return carry
    return dataclasses.replace(carry, history=_record(carry.history, carry, report))


def conclude(task: Task, context: Any, carry: Carry) -> Solution:
    """The Solution so far. A solve that is still running has reached its time limit."""
    return task.finish(
        context,
        carry.state,
        carry.best.point,
        value=carry.best.value,
        residual=carry.best.residual,
        status=jnp.where(carry.status == RUNNING, int(Status.TIME_LIMIT), carry.status),
        iterations=carry.iterations,
        evaluations=carry.evaluations,
        history=carry.history,
        _fault=carry.counters[1],
    )


def complete(task: Task, start: Start, options: Options) -> Solution:
    """The whole solve, from the start that the task set up."""
    carry = advance(task, start.context, begin(task, start, options), options)
    return conclude(task, start.context, carry)


def _pack(*counters: Any) -> Array:
    return jnp.stack([jnp.asarray(counter, jnp.int32) for counter in counters])


def _absorb(carry: Carry, report: Report, options: Options, patience: int) -> Carry:
    """Update the best point and the counts, and decide whether to stop."""
    _, fault, iterations, evaluations, steps, idle = carry.counters
    merit = report.residual if report.merit is None else report.merit
    finite = jnp.isfinite(merit) & jnp.isfinite(report.value)
    improved = finite & (merit < carry.best.merit)
    level = report.value if report.envelope is None else report.envelope
    lower = finite & (level + 100 * epsilon(merit) * jnp.abs(level) < carry.lowest_value)
    idle = jnp.where(improved | lower, 0, idle + 1)
    iterations, steps = iterations + report.iterations, steps + 1

    fixed_length = options.tol == 0
    solved = finite & (report.status == int(Status.SOLVED))
    at_floor = carry.best.acceptable & options.lenient & (idle >= min(patience, _FLOOR_PATIENCE))
    stuck = (idle >= steps // 5) & at_floor | (idle >= steps // 2) & (idle >= patience)
    stalled = stuck | (report.status == int(Status.STALLED))
    verdict = report.status > int(Status.STALLED)
    out_of_steps = (iterations >= options.max_iter) | (idle - patience >= options.max_iter)

    new = _Best(report.point, report.value, report.residual, merit, jnp.asarray(report.acceptable))
    best = select(improved | solved | verdict | (fixed_length & finite), new, carry.best)
    status = jnp.where(stalled & ~fixed_length, int(Status.STALLED), RUNNING)
    status = jnp.where(out_of_steps, int(Status.MAX_ITERATIONS), status)
    if options.lenient:
        status = jnp.where((status != RUNNING) & best.acceptable, int(Status.SOLVED), status)
    status = jnp.where(solved & (out_of_steps | ~fixed_length), int(Status.SOLVED), status)
    status = jnp.where(verdict, report.status, status)
    counters = _pack(status, fault, iterations, evaluations + report.evaluations, steps, idle)
    lowest_value = jnp.where(lower, level, carry.lowest_value)
    return Carry(carry.state, best, lowest_value, counters, carry.history)


def _row(iterations: Array, evaluations: Array, report: Report, full: bool) -> dict[str, Any]:
    return {
        "iterations": iterations,
        "evaluations": evaluations,
        "value": report.value,
        "residual": report.residual,
        "envelope": report.envelope,
        "x": report.x if full else None,
        "preconditioner": report.preconditioner if full else None,
    }


def _empty_history(task: Task, start: Start, options: Options) -> History | None:
    if not options.rows:
        return None
    zero = jnp.int32(0)
    report = jax.eval_shape(lambda: task.step(start.context, start.state, options.tol, zero)[1])
    row = _row(zero, zero, report, options.full)
    entries = options.rows * sum(leaf.size for leaf in jax.tree.leaves(row))
    if entries > MAX_HISTORY_ENTRIES:
        raise ValueError(
            f'`history="full"` would hold {entries:,} numbers, and the limit is '
            f"{MAX_HISTORY_ENTRIES:,}. Lower `max_iter`, or pass history=True."
        )

    def blank(like: Any) -> Array:
        filler = jnp.nan if jnp.issubdtype(like.dtype, jnp.floating) else -1
        return jnp.full((options.rows, *like.shape), filler, like.dtype)

    return History(size=zero, **jax.tree.map(blank, row))


def _record(history: History, carry: Carry, report: Report) -> History:
    index = jnp.minimum(history.size, history.value.shape[0] - 1)
    row = _row(carry.iterations, carry.evaluations, report, full=True)
    columns = {
        name: column.at[index].set(entry)
        for name, entry in row.items()
        if (column := getattr(history, name)) is not None
    }
    return History(size=index + 1, **columns)


def _announce(carry: Carry, report: Report, every: int) -> None:
    """Print a line at the start, at the end, and each time a round count is passed."""
    now, before = carry.iterations, carry.iterations - report.iterations
    powers = 10 ** jnp.arange(9, dtype=jnp.int32)
    stride = every if every > 0 else jnp.max(jnp.where(powers <= now, powers, 1))
    first = carry.counters[4] == 1
    due = first | (now // stride > before // stride) | (carry.status != RUNNING)
    line = due, first, carry.status, now, carry.evaluations, report.value, report.residual
    lax.cond(due, lambda: jax.debug.callback(_print_line, *line), lambda: None)


def _print_line(
    due: Any, first: Any, status: Any, iterations: Any, evaluations: Any, value: Any, residual: Any
) -> None:
    if not due:  # Under vmap the condition above does not filter.
        return
    if first:
        print(f"{'iteration':>10} {'evaluations':>12} {'value':>16} {'residual':>10}")
    ending = "" if status == RUNNING else f"  {Status(int(status)).name}"
    counts = f"{int(iterations):>10} {int(evaluations):>12}"
    print(f"{counts} {float(value):>16.8e} {float(residual):>10.2e}{ending}", flush=True)
