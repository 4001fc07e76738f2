"""The default for programs: the methods that take turns, each from the point of the last."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from osop_jax.api.defaults import defaults_for, factor_fits, route
from osop_jax.backend.compile import is_eager
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.solution import Solution, Status
from osop_jax.linalg import Matrix
from osop_jax.programs.data import is_empty

S = TypeVar("S", bound=Solution)

Attempt = Callable[[Any, Any, Any, float | None], S]
"""A solve that does not warn, given `method`, `init`, `max_iter` and `time_limit`."""

# PDHG solves nearly all large public LPs within the first count of iterations. After a method that
# has made its point nearly right, it needs fewer.
_FIRST_TURN = 50_000
_SHORT_TURN = 20_000
# Newton's steps finish a point soon or not at all, since a barrier is slow to leave the boundary.
_FINISHING_TURN = 20
# Enough for a whole PSD block's Newton steps, which may reach further than those on its cliques.
_WHOLE_BLOCK_TURN = 1000

# No other method mends a stall at a residual of so few roundings.
_FLOOR_ROUNDINGS = 10


class Request(NamedTuple):
    """The arguments of a front door that decide which methods run."""

    method: Any
    linear_solver: Any
    init: Any
    max_iter: Any
    time_limit: float | None
    verbose: Any


class _Turn(NamedTuple):
    """A method, with what `verbose` says of it.

    Attributes:
        max_iter: If None, the method's own default.
        is_spare: Whether its result counts only if it is a verdict.
        is_fresh: Whether it begins at the user's start, and not at the best point.
    """

    method: Any
    note: str | None
    max_iter: int | None = None
    is_spare: bool = False
    is_fresh: bool = False


def solve(
    attempt: Attempt[S],
    request: Request,
    kind: str,
    Q: Matrix,
    A: Matrix,
    is_curved: bool = False,
    has_cliques: bool = False,
) -> S:
    """Run the user's method, or else the defaults in turn while their statuses can be read."""
    method, solver, init, max_iter, time_limit, verbose = request
    if method is not None or not (isinstance(solver, str) and solver == "auto"):
        return attempt(method, init, max_iter, time_limit)
    started = time.perf_counter()
    turns = _turns(kind, Q, A, is_curved, has_cliques, may_try=max_iter is None and is_eager())
    turn = _announced(next(turns), verbose)
    found = attempt(turn.method, init, turn.max_iter or max_iter, time_limit)

    while _gave_up(found, max_iter) and (following := next(turns, None)):
        turn = _announced(following, verbose)
        most = turn.max_iter
        if max_iter is not None:
            most = min(int(max_iter) - int(found.iterations), most or int(max_iter))
        spent = time.perf_counter() - started
        seconds = None if time_limit is None else max(time_limit - spent, 0)
        later = attempt(turn.method, init if turn.is_fresh else found, most, seconds)
        found = dataclasses.replace(
            found if turn.is_spare and not _is_verdict(later) else later,
            iterations=found.iterations + later.iterations,
            evaluations=found.evaluations + later.evaluations,
        )
    return found


def _turns(
    kind: str, Q: Matrix, A: Matrix, is_curved: bool, has_cliques: bool, may_try: bool
) -> Iterator[_Turn]:
    """They are made as they are needed, since it takes time to predict a factor's work."""
    limits = route().factor
    factoring = defaults_for(kind).method
    assert factoring is not None
    is_linear = is_empty(Q) and not is_curved
    tries_first = may_try and is_linear and not factor_fits(Q, A, limits.quick)
    if tries_first:
        yield _Turn(limits.method, "A factorisation would be slow, so os_pdhg starts.", _FIRST_TURN)
    if not factor_fits(Q, A, limits.linear if is_linear else limits.curved):
        yield _Turn(limits.method, "A factorisation would cost too much, so the method is os_pdhg.")
        return
    if has_cliques:  # With no method named, the attempt decomposes.
        yield _Turn(None, "A sparse PSD block is decomposed into its cliques.")
        note = "That gave up, so the whole block goes on from the best point."
        yield _Turn(factoring, note, _WHOLE_BLOCK_TURN, is_spare=True)
        return
    name = factoring._factory
    if tries_first:
        note = f"{name} goes on from the best point."
        yield _Turn(factoring, note, _FINISHING_TURN, is_spare=True)
    yield _Turn(factoring, f"{name} starts afresh." if tries_first else None, is_fresh=True)
    note = f"{name} gave up, so os_pdhg goes on from its best point."
    yield _Turn(limits.method, note, _SHORT_TURN, is_spare=True)


def _announced(turn: _Turn, verbose: Any) -> _Turn:
    if turn.note:
        logging.getLogger(__name__).info(turn.note)
        if verbose:
            print(turn.note, flush=True)
    return turn


def _gave_up(solution: Solution, max_iter: Any) -> bool:
    """Whether it stalled, or met a limit that the user did not set, with room to do better."""
    if is_traced(solution.status):
        return False
    status = int(np.asarray(solution.status))
    if status == Status.STALLED or (status == Status.MAX_ITERATIONS and max_iter is None):
        return bool(solution.residual > _FLOOR_ROUNDINGS * np.finfo(float).eps)
    return False


def _is_verdict(solution: Solution) -> bool:
    return int(solution.status) in (Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
