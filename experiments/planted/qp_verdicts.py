"""Count the false verdicts of `solve_qp` on planted problems in bad units."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.bench.qp_checks import kkt_residual
from experiments.planted import qp_families as families
from osop_jax import Status

TRUTH = {
    families.feasible: Status.SOLVED,
    families.infeasible: Status.PRIMAL_INFEASIBLE,
    families.unbounded: Status.DUAL_INFEASIBLE,
    families.infeasible_with_ray: Status.PRIMAL_INFEASIBLE,
}
DECADES = {np.float64: 8, np.float32: 4}

# A `SOLVED` point is false if it misses the planted problem, in units of size one, by this much.
# That is a hundred times the default tolerance, and allows for rounding the data to float32.
_WRONG = {np.float64: 1e-4, np.float32: 1e-3}
_NO_VERDICT = Status.MAX_ITERATIONS, Status.STALLED

solve_batch = jax.jit(jax.vmap(families.solve))


class Tally(NamedTuple):
    """The indices of the problems with a false verdict, and of those with none."""

    false: list[int]
    undecided: list[int]


def tally(
    family: families.Family,
    count: int,
    dtype: Any,
    seed: int = 0,
    solve: Callable[..., Any] = solve_batch,
    **shape: int,
) -> Tally:
    """Solve `count` problems of a family, and judge each status outside the solver."""
    drawn = list(families.draw_with_units(family, count, DECADES[dtype], seed, **shape))
    found = jax.device_get(solve(families.stack([units.of(qp) for qp, _, units in drawn], dtype)))
    result = Tally([], [])
    for index, (problem, value, (rows, columns, cost)) in enumerate(drawn):
        status = found.status[index]
        if status in _NO_VERDICT:
            result.undecided.append(index)
        elif status != TRUTH[family]:
            result.false.append(index)
        elif status == Status.SOLVED:
            x = columns * found.x[index]
            y = rows * found.y[index] / cost
            y_bounds = found.y_bounds[index] / (cost * columns)
            miss = abs(found.value[index] / cost - value) / (1 + abs(value))
            if not max(miss, kkt_residual(problem, x, y, y_bounds)) <= _WRONG[dtype]:
                result.false.append(index)
    return result


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each family in each precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="problems in each row")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=12)
    parser.add_argument("--columns", type=int, default=16)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print("| Family | Precision | False verdicts | No verdict |\n|---|---|---:|---:|")
    for dtype in DECADES:
        for family in TRUTH:
            shape = {"m": options.rows, "n": options.columns}
            false, undecided = tally(family, options.count, dtype, options.seed, **shape)
            share = len(undecided) / options.count
            print(
                f"| {family.__name__} | {dtype.__name__} | {len(false)} | {share:.2%} |", flush=True
            )


if __name__ == "__main__":
    main()
