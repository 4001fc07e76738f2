"""Count the wrong solutions and gradients of `solve_conic` on planted programs.

python -m experiments.planted.conic_gradients [--count 5120] [--families mixed] [--modes alone own]
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.planted import conic_runs
from experiments.planted.conic_families import Moving, moving

OUTCOMES = ("right", "undecided", "NaN", "false verdict", "wrong point", "wrong slope")
WRONG = 0.01  # Of the largest entry, in the units that the program had before it was scaled.


def forward(cones: osop.Cones, *data: Any, **keywords: Any) -> Any:
    """From the data and the moves of `q` and `b`, to `x`, the moves of `x` and `y`, the status."""
    Q, q, A, b, dq, db = data

    def of_vectors(q: Any, b: Any) -> Any:
        solution = osop.solve_conic(Q, q, A, b, cones, **keywords)
        return (solution.x, solution.y), solution.status

    (x, _), (dx, dy), status = jax.jvp(of_vectors, (q, b), (dq, db), has_aux=True)
    return x, dx, dy, status


def reverse(cones: osop.Cones, *data: Any) -> Any:
    """The same by a gradient, since the Jacobian of `(x, −y)` in `(q, b)` is symmetric."""
    Q, q, A, b, dq, db = data

    def loss(q: Any, b: Any) -> Any:
        solution = osop.solve_conic(Q, q, A, b, cones)
        return dq @ solution.x - db @ solution.y, (solution.x, solution.status)

    (in_q, in_b), (x, status) = jax.grad(loss, (0, 1), has_aux=True)(q, b)
    return x, in_q, -in_b, status


def outcome(found: Any, program: Moving, reference: Callable[..., Any]) -> str:
    """One of the `OUTCOMES`, for what `forward` or `reverse` found.

    Rounding moves the solution. So for float32 the reference is a solve of the rounded data in
    float64, with its scaling undone.
    """
    x, dx, dy, status = found
    if status != osop.Status.SOLVED:
        return "undecided" if status <= osop.Status.STALLED else "false verdict"
    rows, columns, cost = units = program.units
    expected = columns * program.x, columns * program.dx, rows.T @ program.dy / cost
    if x.dtype != np.float64:
        Q, q, A, b, dq, db = (part.astype(x.dtype) for part in program[:6])
        _, dq, _, db = units.unscaled(Q, dq, A, db)
        expected = reference(*units.unscaled(Q, q, A, b), dq, db)[:3]

    def is_right(ours: Any, exact: Any, rounding: Any = 0) -> bool:
        return bool(np.all(np.abs(ours - exact) <= WRONG * np.abs(exact).max() + rounding))

    if not is_right(columns * x, expected[0]):
        return "wrong point"
    if np.isnan(dx).any() or np.isnan(dy).any():
        return "NaN"
    # Undoing the scaling inside a cone magnifies the rounding of the result.
    rounding = np.finfo(dy.dtype).eps * np.abs(rows.T) @ np.abs(dy) / cost
    are_right = (
        is_right(columns * dx, expected[1]),
        is_right(rows.T @ dy / cost, expected[2], rounding),
    )
    return "right" if all(are_right) else "wrong slope"


def outcomes(run: conic_runs.Run, setting: dict[str, float], count: int) -> Iterator[str]:
    """Those of so many programs."""
    for draws in run.batches(count):
        programs = [moving(run.cones, seed, member=member, **setting) for seed, member in draws]
        found = run.solve([program[:6] for program in programs])
        for result, program in zip(found, programs, strict=True):
            yield outcome(result, program, run.reference)


if __name__ == "__main__":
    conic_runs.main(__doc__, reverse, outcomes, OUTCOMES)
