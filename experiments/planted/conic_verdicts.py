"""Count the right, missing and false verdicts of `solve_conic` on planted programs.

python -m experiments.planted.conic_verdicts [--seeds 25] [--families second-order power]
"""

import argparse
import itertools
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.planted.conic_families import FAMILIES, KINDS, Planted, planted, stacked

SPREADS = (0.0, 2.0, 4.0)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    parser.add_argument("--no-finish", action="store_true", help="leave out Newton's method")
    parser.add_argument("--inside", type=float, default=0.0, help="scale each cone's inside")
    parser.add_argument("--working-dtype", choices=["float32", "float64"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    method = osop.methods.os_conic_drs(finish=not arguments.no_finish)
    print(f"| Cones | Precision | {' | '.join(KINDS)} | False | Median iterations |")
    print("|---|---|" + "---:|" * (len(KINDS) + 2))
    for name, dtype in itertools.product(arguments.families, arguments.precisions):
        programs, expected = cases(FAMILIES[name], arguments.seeds, arguments.inside)
        solution = solve_all(
            FAMILIES[name], programs, dtype, method=method, working_dtype=arguments.working_dtype
        )
        right, false = judge(programs, expected, solution)
        counts = " | ".join(f"{part.sum()}/{part.size}" for part in np.split(right, len(KINDS)))
        median = np.median(solution.iterations)
        print(f"| {name} | {dtype} | {counts} | {false.sum()} | {median:.0f} |", flush=True)


if __name__ == "__main__":
    main()
