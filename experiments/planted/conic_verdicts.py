"""Count the right, missing and false verdicts of `solve_conic` on planted programs.

python -m experiments.planted.conic_verdicts [--count 5120] [--families mixed] [--modes alone own]
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.planted import conic_runs
from experiments.planted.conic_families import (
    KINDS,
    Planted,
    Units,
    planted,
    planted_with_units,
    stacked,
)

SPREADS = (0.0, 2.0, 4.0)
OUTCOMES = ("right", "undecided", "false verdict")
# A value that is off by this many times the tolerance, at the size of its terms, is wrong.
WRONG = 100


def solve_all(cones: osop.Cones, programs: Planted, dtype: Any, **keywords: Any) -> Any:
    """Solve a batch in one compiled program."""
    data = [part.astype(dtype) for part in programs[:4]]
    solve = jax.jit(jax.vmap(lambda *member: osop.solve_conic(*member, cones, **keywords)))
    return jax.device_get(solve(*data))


def judge(programs: Planted, expected: np.ndarray, solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each member, whether its verdict is right, and whether it is false."""
    tol = 1e-6 if solution.x.dtype == np.float64 else 1e-4
    terms = np.abs(programs.q * programs.x).sum(axis=1) + np.abs(programs.b * programs.y).sum(
        axis=1
    )
    accurate = np.abs(solution.value - programs.value) <= WRONG * tol * terms
    right = (solution.status == expected) & (accurate | (expected != osop.Status.SOLVED))
    undecided = np.isin(solution.status, [osop.Status.MAX_ITERATIONS, osop.Status.STALLED])
    return right, ~right & ~undecided


def cases(cones: osop.Cones, seeds: int, inside: float = 0.0) -> tuple[Planted, np.ndarray]:
    """A batch with every kind at every spread, and the status that each member has."""
    grid = list(itertools.product(KINDS, SPREADS, range(seeds)))
    programs = stacked(
        planted(cones, kind, seed, spread=spread, inside=inside) for kind, spread, seed in grid
    )
    return programs, np.array([KINDS[kind] for kind, _, _ in grid])


def verdict(cones: osop.Cones, Q: Any, q: Any, A: Any, b: Any, **keywords: Any) -> Any:
    """The status and the value."""
    solution = osop.solve_conic(Q, q, A, b, cones, **keywords)
    return solution.status, solution.value


def outcome(
    found: Any, kind: str, program: Planted, units: Units, reference: Callable[..., Any]
) -> str:
    """One of the `OUTCOMES`, for what `verdict` found.

    Rounding can change the answer. So with float32 data, a verdict that is not the planted one must
    be that of a solve in float64 of the rounded data, with its scaling undone.
    """
    status, value = found
    if status in (osop.Status.MAX_ITERATIONS, osop.Status.STALLED):
        return "undecided"
    terms = np.abs(program.q * program.x).sum() + np.abs(program.b * program.y).sum()

    def agrees(true_status: Any, true_value: Any) -> bool:
        is_near = abs(value - true_value) <= WRONG * 1e-6 * max(terms, abs(true_value))
        return status == true_status and (is_near or status != osop.Status.SOLVED)

    if agrees(KINDS[kind], program.value):
        return "right"
    if value.dtype == np.float64:
        return "false verdict"
    rounded = (part.astype(value.dtype) for part in program[:4])
    true_status, true_value = reference(*units.unscaled(*rounded))
    return "right" if agrees(true_status, units.cost * true_value) else "false verdict"


def outcomes(run: conic_runs.Run, setting: dict[str, float], count: int) -> Iterator[str]:
    """Those of so many programs, of all the `KINDS` in equal shares."""
    for kind, draws in itertools.product(KINDS, run.batches(count // len(KINDS))):
        pose = functools.partial(planted_with_units, run.cones, kind, **setting)
        posed = [pose(seed, member=member) for seed, member in draws]
        found = run.solve([program[:4] for program, _ in posed])
        for result, (program, units) in zip(found, posed, strict=True):
            yield outcome(result, kind, program, units, run.reference)


if __name__ == "__main__":
    conic_runs.main(__doc__, verdict, outcomes, OUTCOMES)
