"""Runs a solve for a front door: compiled once, interruptible when eager, and differentiable."""

import contextlib
import contextvars
import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from osop_jax.backend.compile import compiled, deferred_ctrl_c, in_place, is_eager, on_any_mesh
from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.tracing.pytree import count_entries, is_traced
from osop_jax.core import implicit, loop, precision, slices
from osop_jax.core.hints import hints_of
from osop_jax.core.loop import Task
from osop_jax.core.options import Options
from osop_jax.core.protocols import Method, Problem
from osop_jax.core.solution import Solution, SolveWarning, Status

Attach = Callable[[Any, Any], Solution]
Listener = Callable[[Problem, Any, Options], bool]

_ATTACH = jax.tree_util.Partial(implicit.attach)
_LISTENER: contextvars.ContextVar[Listener | None] = contextvars.ContextVar(
    "listener", default=None
)

# The kinds and sizes of problem that have needed a fallback, and so have the whole program.
_NEEDED_FALLBACK: set[int] = set()


def run(
    problem: Problem,
    method: Method,
    init: Any,
    options: Options,
    time_limit: float | None,
    attach: Attach = _ATTACH,
) -> Any:
    """Solve the problem, and warn if an eager solve fails."""
    return warned(run_quietly(problem, method, init, options, time_limit, attach), stacklevel=5)


def warned(solution: Any, stacklevel: int = 4) -> Any:
    """The solution, after a warning if it is known to have failed. A front door calls this."""
    if not is_traced(solution.status) and np.asarray(solution.status) != int(Status.SOLVED):
        warnings.warn(solution.message, SolveWarning, stacklevel=stacklevel)  # At the user's call.
    return solution


def run_quietly(
    problem: Problem,
    method: Method,
    init: Any,
    options: Options,
    time_limit: float | None,
    attach: Attach = _ATTACH,
) -> Any:
    """Solve the problem.

    `attach` gives the solution its derivatives. It is a `jax.tree_util.Partial`.
    """
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):
        raise ValueError(f"`time_limit` must be a number of seconds, but is {time_limit!r}.")
    listener = _LISTENER.get()
    if listener is not None and listener(problem, init, options):
        return _blank_solution(problem, method, init, options)
    solve = functools.partial(_solve, time_limit, attach)
    return on_any_mesh(solve, problem, method, init, options)


def _solve(
    time_limit: float | None,
    attach: Attach,
    problem: Problem,
    method: Method,
    init: Any,
    options: Options,
) -> Solution:
    """Iterate on data that has no derivatives, and then give the solution its own."""
    task = loop.task_for(problem, method, init, options)
    eagerly = functools.partial(precision.eagerly, functools.partial(_eagerly, time_limit))
    if is_eager():
        return eagerly(task, init, options, for_attach=False)
    if is_traced((task, init, options)):
        task, init, options = detach((task, init, options))
    elif not is_traced(detach(0)):  # The transformation is of something else.
        return eagerly(task, init, options, for_attach=False)
    # Under `grad` alone even the detached data is concrete, and so the solve can still be eager.
    if not is_traced((detach(0), task, init, options)):
        found = eagerly(task, init, options, for_attach=True)
    elif time_limit is None:
        found = precision.staged(_at_once, task, init, options)
    else:
        raise ValueError(
            "`time_limit` works only in an eager call, since a compiled program has no clock. "
            "Under jit or vmap, use `max_iter`."
        )
    return precision.attached(attach, problem, found, options)


def detach(tree: Any) -> Any:
    """Derivatives bypass the iterations. The barrier stops XLA folding set-up at compile time."""
    return barrier(lax.stop_gradient(tree))


def _eagerly(time_limit: float | None, task: Task, init: Any, options: Options) -> Solution:
    """Try the lean program, which compiles sooner, unless such a problem has needed the whole."""
    hints = hints_of(task.problem)
    lean = hints.has_fallbacks and not options.verbose  # Steps made again would print again.
    if lean and _NEEDED_FALLBACK:
        lean = _signature(task, init, options) not in _NEEDED_FALLBACK

    if not hints.is_brief or time_limit is not None:
        solution, needed_fallback = slices.solve(task, init, options, time_limit, lean=lean)
    else:
        solution = _briefly(task, init, dataclasses.replace(options, lean=lean))
        needed_fallback = lean and np.asarray(solution.status) == loop.DEFERRED
        solution = _briefly(task, init, options) if needed_fallback else solution

    if needed_fallback:
        _NEEDED_FALLBACK.add(_signature(task, init, options))
    return solution


def _signature(task: Task, init: Any, options: Options) -> int:
    leaves, structure = jax.tree.flatten((task, init))
    return hash((structure, count_entries(leaves), options.tol.dtype))


def _briefly(task: Task, init: Any, options: Options) -> Solution:
    """One compiled call, after which any Ctrl-C is delivered."""
    # A tiny solve calls no Python and has no large array, and microseconds count.
    if hints_of(task.problem).is_tiny:
        return _at_once(task, init, options)
    with deferred_ctrl_c():
        solution = _at_once(jax.tree.map(in_place, task), init, options)
        jax.block_until_ready(solution.status)
    return solution


@compiled
def _at_once(task: Task, init: Any, options: Options) -> Solution:
    def solve() -> Solution:
        return loop.complete(task, task.problem.setup(init), options)

    # Only an eager call is lean. A batch may share some of the set-up, which a kernel would repeat.
    return single_kernel(solve) if options.lean and hints_of(task.problem).is_tiny else solve()


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Show each solve to a listener, and skip those at which it says True."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def _blank_solution(problem: Problem, method: Method, init: Any, options: Options) -> Solution:
    """Zeros in the form of the solution."""
    with jax.disable_jit(False):
        shapes = jax.eval_shape(
            functools.partial(_solve, None, _ATTACH), problem, method, init, options
        )
    return jax.tree.map(jnp.zeros_like, shapes)
