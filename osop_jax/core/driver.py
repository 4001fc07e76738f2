"""Runs a solve for a front door: compiled once, interruptible when eager, and differentiable."""

import dataclasses
import functools
import math
import numbers
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from osop_jax.backend.bits import as_bits, from_bits
from osop_jax.backend.compile import compiled, deferred_ctrl_c, is_eager
from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.cpu.placement import in_place, on_device
from osop_jax.backend.meshes import on_any_mesh
from osop_jax.backend.tracing.pytree import count_entries, is_traced, pytree, static
from osop_jax.core import implicit, loop, progress
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.core.protocols import RUNNING, Method, Problem
from osop_jax.core.solution import Solution, SolveWarning, Status

# An eager solve returns to Python about this often, to see the clock and Ctrl-C.
_SLICE_SECONDS = 0.2
# A short slice times its steps poorly, so the next is at most this many times as long.
_SLICE_GROWTH = 8
# Data of one shape can differ in cost, so a first slice is bounded in iterations, and in the
# numbers that they read.
_FIRST_ITERATIONS = 500
_FIRST_READS = 10**9
_NO_PAUSE = np.iinfo(np.int32).max

# From this many numbers on, it pays to copy the data to the device once for all slices.
_COPY_ONCE = 2**16

_Attach = Callable[[Any, Any], Solution]


def run(
    problem: Problem,
    method: Method,
    init: Any,
    options: Options,
    time_limit: float | None,
    attach: _Attach = implicit.attach,
) -> Any:
    """Solve the problem, and warn if an eager solve fails. `attach` gives it its derivatives."""
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):
        raise ValueError(f"`time_limit` must be a number of seconds, but is {time_limit!r}.")
    if not isinstance(method, Method):
        method.intercept(problem, init, options)
    solve = functools.partial(_solve, time_limit, attach)
    solution = on_any_mesh(solve, loop.Task(problem, method), init, options)
    if not is_traced(solution.status) and np.asarray(solution.status) != int(Status.SOLVED):
        warnings.warn(solution.message, SolveWarning, stacklevel=4)
    return solution


def _solve(
    time_limit: float | None, attach: _Attach, task: loop.Task, init: Any, options: Options
) -> Solution:
    problem = task.problem
    task = loop.task_for(problem, task.method, init, options)
    eager = is_eager()
    transformed = not eager and is_traced((task, init, options))
    if transformed:
        task, init, options = detach((task, init, options))
    # Under `grad` alone the detached data is concrete, and so the solve is still eager.
    staged = not eager and is_traced((detach(0), task, init, options))
    if not staged:
        solution = _eagerly(task, init, options, time_limit)
    elif time_limit is None:
        solution = _at_once(task, init, options, _Mode.current())
    else:
        raise ValueError(
            "`time_limit` works only in an eager call, since a compiled program has no clock. "
            "Under jit or vmap, use `max_iter`."
        )
    return attach(problem, solution) if transformed else solution


# The kinds and sizes of problem that have needed a fallback, and so have the whole program.
_NEEDED_FALLBACK: set[int] = set()


def _signature(task: loop.Task, init: Any, options: Options) -> int:
    leaves, structure = jax.tree.flatten((task, init))
    return hash((structure, count_entries(leaves), options.tol.dtype))


def _leanest(task: loop.Task, init: Any, options: Options) -> Options:
    """The options without fallbacks, which are slow to compile, unless they are known to be due."""
    # Steps that are made again would print their progress again.
    lean = hints_of(task.problem).has_fallbacks and not options.verbose
    if not lean or (_NEEDED_FALLBACK and _signature(task, init, options) in _NEEDED_FALLBACK):
        return options
    return dataclasses.replace(options, lean=True)


def _eagerly(task: loop.Task, init: Any, options: Options, time_limit: float | None) -> Solution:
    if not hints_of(task.problem).is_brief or time_limit is not None:
        with deferred_ctrl_c() as deliver_ctrl_c:
            return _in_slices(task, init, options, time_limit, deliver_ctrl_c)
    if hints_of(
        task.problem
    ).is_tiny:  # It calls no Python and has no large array, and microseconds count.
        return _briefly(task, init, options)
    with deferred_ctrl_c():
        solution = _briefly(jax.tree.map(in_place, task), init, options)
        jax.block_until_ready(solution.status)
    return solution


def _briefly(task: loop.Task, init: Any, options: Options) -> Solution:
    leanest = _leanest(task, init, options)
    mode = _Mode.current()
    solution = _at_once(task, init, leanest, mode)
    if leanest.lean and np.asarray(solution.status) == loop.DEFERRED:
        _NEEDED_FALLBACK.add(_signature(task, init, options))
        return _at_once(task, init, options, mode)
    return solution


def detach(tree: Any) -> Any:
    """Derivatives bypass the iterations. The barrier stops XLA folding set-up at compile time."""
    return barrier(lax.stop_gradient(tree))


@pytree
class _Mode:
    """Whether `jax_debug_nans` is on, which rejects a NaN in any result of a compiled call.

    Even a healthy solve marks what is not yet known with NaN, so it then has to hide those. Turning
    the check off for a while will not do: JAX does not turn it on again for cached calls.
    """

    checks_nans: bool = static()

    @staticmethod
    def current() -> "_Mode":
        return _Mode(bool(jax.config.jax_debug_nans))  # type: ignore[attr-defined]

    def hide(self, internal: Any) -> Any:
        return as_bits(internal) if self.checks_nans else internal

    def show(self, solution: Solution) -> Solution:
        if not self.checks_nans or solution.history is None:
            return solution
        return dataclasses.replace(solution, history=progress.padded_with_zeros(solution.history))


@compiled
def _at_once(task: loop.Task, init: Any, options: Options, mode: _Mode) -> Solution:
    def solve() -> Solution:
        return loop.complete(task, task.problem.setup(init), options)

    # Only an eager call is lean. A batch may share some of the set-up, which a kernel would repeat.
    return mode.show(
        single_kernel(solve) if options.lean and hints_of(task.problem).is_tiny else solve()
    )


@compiled
def _begin(task: loop.Task, init: Any, options: Options, mode: _Mode) -> tuple[Any, loop.Carry]:
    return mode.hide(loop.begin(task, task.problem.setup(init), options))


@compiled
def _advance(
    task: loop.Task, fixed: Any, carry: loop.Carry, options: Options, pause: Any, mode: _Mode
) -> tuple[loop.Carry, Solution]:
    fixed, carry = from_bits((fixed, carry))
    carry = loop.advance(task, fixed, carry, options, pause)
    return mode.hide(carry), mode.show(loop.conclude(task, fixed, carry))


@dataclasses.dataclass
class _Pace:
    """The iterations that fit in a slice, as last measured. One iteration may take minutes."""

    length: int = 1


@functools.lru_cache(maxsize=256)
def _pace_of(structure: Any, entries: int) -> _Pace:
    """What is known of the speed of one kind and size of problem."""
    return _Pace()


def _in_slices(
    task: loop.Task,
    init: Any,
    options: Options,
    time_limit: float | None,
    deliver_ctrl_c: Callable[[], None],
) -> Solution:
    """The same iterations as one call would make, in slices of a fraction of a second."""
    leaves, structure = jax.tree.flatten((task, init))
    entries = count_entries(leaves)
    if entries >= _COPY_ONCE:
        task = jax.tree.map(on_device, task)
    mode = _Mode.current()
    fixed, carry = _begin(task, init, options, mode)
    pace = _pace_of(structure, entries)
    longest_first = min(_FIRST_ITERATIONS, _FIRST_READS // (entries + 1))
    length = max(1, min(pace.length, longest_first)) if time_limit is None else 1
    left = math.inf if time_limit is None else time_limit
    leanest = _leanest(task, init, options)
    compiling = True
    done = 0
    while True:
        deliver_ctrl_c()
        pause = np.int32(min(done + length, _NO_PAUSE))
        started = time.perf_counter()
        advanced, solution = _advance(task, fixed, carry, leanest, pause, mode)
        dispatched = time.perf_counter()
        counts = loop.Counts(*np.asarray(advanced.packed_counts).tolist())
        now = time.perf_counter()
        left -= now - (dispatched if compiling else started)
        compiling = counts.status == loop.DEFERRED
        if compiling:  # The whole program makes this slice again.
            _NEEDED_FALLBACK.add(_signature(task, init, options))
            leanest = options
            continue
        per_second = (counts.iterations - done) / max(now - started, 1e-9)
        if counts.iterations > done:
            pace.length = int(per_second * _SLICE_SECONDS)
        if counts.status != RUNNING or left <= 0:
            return solution
        carry = advanced
        done = counts.iterations
        affordable = int(per_second * min(_SLICE_SECONDS, left))
        length = max(1, min(affordable, _SLICE_GROWTH * length))
