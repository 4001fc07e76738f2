"""PDLP's relative KKT error, and the work that PDHG needs to bring it within a tolerance."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import osop_jax as osop
from experiments.program_generators import Arguments, solve
from osop_jax.backend.compile import compiled
from osop_jax.core import driver, loop
from osop_jax.programs.pdhg import BLOCK


def _sizes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.max(np.nan_to_num(np.abs([lower, upper]), posinf=0), axis=0)


def _support(y: np.ndarray, lower: Any, upper: Any) -> tuple[float, np.ndarray]:
    """That of a box at `y`, and the part of `y` that pushes against no bound."""
    bounds = np.where(y > 0, upper, lower)
    is_finite = np.isfinite(bounds)
    return float(y @ np.where(is_finite, bounds, 0)), np.where(is_finite, 0, y)


def _outside_cones(v: np.ndarray, cones: osop.Cones, *, dual: bool) -> float:
    """The distance from zero, non-negative and second-order cones, or from their duals."""
    first = cones.zero + cones.nonnegative
    parts = [v[: 0 if dual else cones.zero], np.minimum(v[cones.zero : first], 0)]
    if cones.second_order:
        starts = np.cumsum([0, *cones.second_order[:-1]])
        heads = v[first + starts]
        squares = v[first:] ** 2
        squares[starts] = 0
        tails = np.sqrt(np.add.reduceat(squares, starts))
        to_side = np.maximum(tails - heads, 0) / np.sqrt(2)
        parts.append(np.where(tails <= -heads, np.hypot(heads, tails), to_side))
    return float(np.linalg.norm(np.concatenate(parts)))


def kkt_error(program: Arguments, x: np.ndarray, y: np.ndarray) -> float:
    """PDLP's relative KKT error, in NumPy. `y` holds the multipliers of the rows of `A`."""
    q, A = program["q"], program["A"]
    Qx = 0 * x if program["Q"] is None else program["Q"] @ x
    Ax = A @ x
    force = -(Qx + q + A.T @ y)
    if "cones" in program:
        b = program["b"]
        violation = _outside_cones(b - Ax, program["cones"], dual=False)
        stray = _outside_cones(y, program["cones"], dual=True)
        support, imbalance = b @ y, np.r_[force, stray]
    else:
        l, u = (np.broadcast_to(program[key], Ax.shape) for key in "lu")
        box = program["lb"], program["ub"]
        b = _sizes(l, u)
        violation = np.linalg.norm(np.r_[Ax - np.clip(Ax, l, u), x - np.clip(x, *box)])
        (on_rows, stray), (on_bounds, unmet) = _support(y, l, u), _support(force, *box)
        support, imbalance = on_rows + on_bounds, np.r_[unmet, stray]
    primal, dual = x @ (Qx / 2 + q), -x @ Qx / 2 - support
    return max(
        violation / (1 + np.linalg.norm(b)),
        np.linalg.norm(imbalance) / (1 + np.linalg.norm(q)),
        abs(primal - dual) / (1 + abs(primal) + abs(dual)),
    )


@compiled
def _begin(task: loop.Task, options: Any) -> tuple[loop.Fixed, loop.Carry]:
    return loop.begin(task, task.problem.setup(None), options)


@compiled
def _advance(
    task: loop.Task, fixed: loop.Fixed, carry: loop.Carry, options: Any, pause: Any
) -> Any:
    carry = loop.advance(task, fixed, carry, options, pause)
    columns, rows, cost = fixed.context.program.scaling
    x, y = task.method.output(None, carry.state)
    return carry, columns * x, rows * y / cost


class Check(NamedTuple):
    """The work up to one of PDHG's checks, with set-up and without compiling, and the error."""

    products: int
    seconds: float
    error: float


class _Posed(Exception):
    """Ends a solve before it compiles."""


def checks(program: Arguments, method: Any, cap: int) -> Iterator[Check]:
    """Each check within `cap` pairs of products, which include those for learning and checks."""
    calls = []

    def listen(*call: Any) -> bool:
        calls.append(call)
        raise _Posed

    def begun() -> tuple[Any, ...]:
        with driver.listening(listen), contextlib.suppress(_Posed):
            solve(program, method=method, tol=0, max_iter=cap)
        problem, _, options = calls.pop()
        task = jax.device_put(loop.Task(problem, method))
        return task, *_begin(task, options), options

    jax.block_until_ready(_advance(*begun(), np.int32(0)))
    seconds = 0.0
    started = time.perf_counter()
    task, fixed, carry, options = begun()
    for pause in range(BLOCK, cap + 1, BLOCK):
        carry, *point = _advance(task, fixed, carry, options, np.int32(pause))
        products = int(loop.Counts(*np.asarray(carry.packed_counts)).evaluations)
        seconds += time.perf_counter() - started
        if products > cap:
            return
        yield Check(products, seconds, kkt_error(program, *map(np.asarray, point)))
        started = time.perf_counter()


def products_needed(program: Arguments, method: Any, cap: int, tol: float = 1e-6) -> int | None:
    """The pairs of products until a check's point first passes, or None if that is over `cap`."""
    return next((c.products for c in checks(program, method, cap) if c.error <= tol), None)
