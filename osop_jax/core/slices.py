"""An eager solve in slices of a fraction of a second, so that it sees the clock and Ctrl-C.

The slices make the same iterations as one call would.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from osop_jax.backend.compile import compiled, deferred_ctrl_c, on_device, solver_settings
from osop_jax.backend.processes import from_first_process, spans_processes
from osop_jax.backend.tracing.precision import as_bits, from_bits
from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core import loop
from osop_jax.core.loop import Carry, Task
from osop_jax.core.options import Options
from osop_jax.core.protocols import RUNNING
from osop_jax.core.solution import Solution

_SECONDS = 0.2  # A user takes a longer wait after Ctrl-C for a hang.
# A short slice times its steps poorly, so the next is at most this many times as long.
_GROWTH = 8
# Data of one shape can differ in cost, so a first slice is bounded in iterations, and in the
# numbers that they read.
_FIRST_ITERATIONS = 500
_FIRST_READS = 10**9
_NO_PAUSE = np.iinfo(np.int32).max

# From this many numbers on, it pays to copy the data to the device once for all slices.
_COPY_ONCE = 2**16
# From this many numbers in the carry on, a second copy of it matters more than the time to compile.
_HUGE_CARRY = 2**23

_WATCHER: contextvars.ContextVar[Callable[[Solution], None] | None] = contextvars.ContextVar(
    "watcher", default=None
)


@contextlib.contextmanager
def watching(watcher: Callable[[Solution], None]) -> Iterator[None]:
    """Show a watcher the Solution so far at each pause. Unlike `verbose`, it changes no program."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def solve(
    task: Task, init: Any, options: Options, time_limit: float | None, *, lean: bool
) -> tuple[Solution, bool]:
    """The Solution, and whether a `lean` program had to give way to the whole one."""
    leaves, structure = jax.tree.flatten((task, init))
    entries = count_entries(leaves)
    if entries >= _COPY_ONCE:
        task = jax.tree.map(on_device, task)
    pace = _pace_of(structure, entries)
    longest_first = min(_FIRST_ITERATIONS, _FIRST_READS // (entries + 1))
    seconds_left = math.inf if time_limit is None else time_limit
    is_shared = spans_processes(leaves)
    is_compiling = True
    length = 1 if time_limit is not None or is_shared else max(1, min(pace.length, longest_first))
    done = 0

    with deferred_ctrl_c() as deliver_ctrl_c:
        fixed, carry = _begin(task, init, options)
        is_huge = count_entries(carry) >= _HUGE_CARRY
        advance = _advance_in_place if is_huge else _advance
        lean = lean and not is_huge  # A slice that has overwritten its start cannot be made again.
        current = dataclasses.replace(options, lean=lean)
        while True:
            deliver_ctrl_c()
            pause = np.int32(min(done + length, _NO_PAUSE))
            started = time.perf_counter()
            advanced, solution = advance(task, fixed, carry, current, pause)
            dispatched = time.perf_counter()
            counts = loop.Counts(*np.asarray(advanced.packed_counts).tolist())
            now = time.perf_counter()
            seconds_left -= now - (dispatched if is_compiling else started)

            is_compiling = counts.status == loop.DEFERRED
            if is_compiling:  # The whole program makes this slice again.
                current = options
                continue
            per_second = (counts.iterations - done) / max(now - started, 1e-9)
            if is_shared:  # All processes must make the same slices, so they go by one clock.
                per_second, seconds_left = from_first_process(per_second, seconds_left)
            if counts.iterations > done:
                pace.length = int(per_second * _SECONDS)
            if counts.status != RUNNING or seconds_left <= 0:
                return solution, lean and not current.lean

            if watcher := _WATCHER.get():
                watcher(solution)
            del solution  # It need not outlive the next one's making.
            carry = advanced
            done = counts.iterations
            affordable = int(per_second * min(_SECONDS, seconds_left))
            length = max(1, min(affordable, _GROWTH * length))


@dataclasses.dataclass
class _Pace:
    """The iterations that fit in a slice, as last measured. One iteration may take minutes."""

    length: int = 1


@functools.lru_cache(maxsize=256)
def _pace_of(structure: Any, entries: int) -> _Pace:
    """What is known of the speed of one kind and size of problem."""
    return _Pace()


@compiled
def _begin(task: Task, init: Any, options: Options) -> tuple[loop.Fixed, Carry]:
    begun = loop.begin(task, task.problem.setup(init), options)
    return as_bits(begun) if task.hides_nans else begun


def _slice(
    task: Task, fixed: loop.Fixed, carry: Carry, options: Options, pause: Any
) -> tuple[Carry, Solution]:
    fixed, carry = from_bits((fixed, carry))
    carry = loop.advance(task, fixed, carry, options, pause)
    solution = loop.conclude(task, fixed, carry)
    return as_bits(carry) if task.hides_nans else carry, solution


_advance = compiled(_slice)
_advance_in_place = jax.jit(solver_settings()(_slice), donate_argnames="carry")
