"""Runs a task for a front door: compiled once, interruptible when eager, and differentiable."""

import functools
import math
import numbers
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax import lax

from osop_jax import implicit, loop
from osop_jax._compile import compiled, is_eager
from osop_jax._interrupts import deferred_ctrl_c
from osop_jax._meshes import on_any_mesh
from osop_jax._pytree import count_entries, is_traced
from osop_jax.options import Options
from osop_jax.solution import Solution, SolveWarning, Status

# An eager solve returns to Python about this often, to see the clock and Ctrl-C.
_SLICE_SECONDS = 0.2
_NO_PAUSE = np.iinfo(np.int32).max

# From this many numbers on, it pays to copy the data to the device once for all slices.
_COPY_ONCE = 2**16
_HUGE_PAGE_BYTES, _ALIGNMENT = 2**22, 64


def run(
    task: implicit.DifferentiableTask, init: Any, options: Options, time_limit: float | None
) -> Solution:
    """Solve the task, and warn if an eager solve fails."""
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):
        raise ValueError(f"`time_limit` must be a number of seconds, but is {time_limit!r}.")
    solve = functools.partial(_solve, time_limit)
    solution = on_any_mesh(solve, task, init, options)
    if not is_traced(solution.status) and np.asarray(solution.status) != int(Status.SOLVED):
        warnings.warn(solution.message, SolveWarning, stacklevel=3)
    return solution


def _solve(
    time_limit: float | None, task: implicit.DifferentiableTask, init: Any, options: Options
) -> Solution:
    eager = is_eager()
    transformed = not eager and is_traced((task, init, options))
    data, init, options = detach((task, init, options)) if transformed else (task, init, options)
    # Under `grad` alone the detached data is concrete, and so the solve is still eager.
    staged = not eager and is_traced((detach(0), data, init, options))
    if staged and time_limit is not None:
        raise ValueError(
            "`time_limit` works only in an eager call, since a compiled program has no clock. "
            "Under jit or vmap, use `max_iter`."
        )
    if staged or (task.is_brief and time_limit is None):
        solution = _at_once(data, init, options)
    else:
        solution = _in_slices(data, init, options, time_limit)
    return implicit.attach(task, solution) if transformed else solution


def detach(tree: Any) -> Any:
    """Derivatives bypass the iterations. The barrier stops XLA folding set-up at compile time."""
    return lax.optimization_barrier(lax.stop_gradient(tree))


@compiled
def _at_once(task: loop.Task, init: Any, options: Options) -> Solution:
    return loop.complete(task, task.setup(init), options)


@compiled
def _begin(task: loop.Task, init: Any, options: Options) -> tuple[Any, loop.Carry]:
    start = task.setup(init)
    return start.context, loop.begin(task, start, options)


@compiled
def _advance(
    task: loop.Task, context: Any, carry: loop.Carry, options: Options, pause: Any
) -> tuple[loop.Carry, Solution]:
    carry = loop.advance(task, context, carry, options, pause)
    return carry, loop.conclude(task, context, carry)


def _in_slices(task: loop.Task, init: Any, options: Options, time_limit: float | None) -> Solution:
    """The same iterations as one call would make, in slices of a fraction of a second."""
    entries = count_entries(task)
    if entries >= _COPY_ONCE:
        task = jax.tree.map(_on_device, task)
    with deferred_ctrl_c():
        context, carry = _begin(task, init, options)
    length = max(1, min(500, 10**9 // (entries + 1))) if time_limit is None else 1
    left = math.inf if time_limit is None else time_limit
    done, clock = 0, None
    while True:
        pause = np.int32(min(done + length, _NO_PAUSE))
        with deferred_ctrl_c():
            carry, solution = _advance(task, context, carry, options, pause)
            clock = clock or time.perf_counter()  # Started here, so that compiling is not counted.
            status, _, done = np.asarray(carry.counters)[:3].tolist()
        elapsed = time.perf_counter() - clock
        clock, left = clock + elapsed, left - elapsed
        if status != loop.RUNNING or left <= 0:
            return solution
        length = max(1, int(length * min(8, min(_SLICE_SECONDS, left) / (elapsed + 1e-9))))


def _on_device(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray) or leaf.size <= 4096:
        return leaf
    large = leaf.nbytes >= _HUGE_PAGE_BYTES and leaf.flags.c_contiguous
    return jax.device_put(_aligned(leaf) if large and jax.default_backend() == "cpu" else leaf)


def _aligned(array: np.ndarray) -> np.ndarray:
    """The array at an address that XLA can use in place. NumPy copies into huge pages, and XLA
    into small ones, which is several times slower."""
    if array.ctypes.data % _ALIGNMENT == 0:
        return array
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy
