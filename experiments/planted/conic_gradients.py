"""Count the wrong solutions and derivatives of `solve_conic` on planted programs.

python -m experiments.planted.conic_gradients [--seeds 50] [--families second-order power]
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.planted.conic_families import FAMILIES, Moving, moving

SETTINGS: dict[str, dict[str, float]] = {
    "plain": {},
    "spread 4": {"spread": 4},
    "margin 1e-4": {"margin": 1e-4},
    "inside 1": {"inside": 1},
    "inside 2": {"inside": 2},
    "inside 4": {"inside": 4},
    "all": {"spread": 2, "inside": 2, "margin": 1e-4},
}
OUTCOMES = ("right", "undecided", "NaN", "false verdict", "wrong point", "wrong slope")
WRONG = 0.01  # Of the largest entry, in the units that the program had before it was scaled.


def with_slope(cones: osop.Cones, **keywords: Any) -> Callable[..., Any]:
    """From the data and the moves of `q` and `b`, to `x`, its move and the status."""

    def solve(Q: Any, q: Any, A: Any, b: Any, dq: Any, db: Any) -> Any:
        def of_vectors(q: Any, b: Any) -> Any:
            solution = osop.solve_conic(Q, q, A, b, cones, **keywords)
            return solution.x, solution.status

        return jax.jvp(of_vectors, (q, b), (dq, db), has_aux=True)

    return solve


def outcome(solve: Callable[..., Any], program: Moving, dtype: Any) -> str:
    """One of the `OUTCOMES`, for a compiled `with_slope`.

    Rounding moves the solution. So for float32 the reference is a solve of the rounded data in
    float64, with its scaling undone.
    """
    given = [part.astype(dtype) for part in (*program[:4], program.dq, program.db)]
    with jax.enable_x64(dtype == np.float64):
        *found, status = jax.device_get(solve(*given))
    columns = program.columns
    expected = [columns * program.x, columns * program.dx]
    if dtype != np.float64:
        Q, q, A, b, dq, db = given
        A, b, db = (np.linalg.solve(program.rows, part) for part in (A / columns, b, db))
        plain = Q / columns / columns[:, None], q / columns, A, b, dq / columns, db
        expected = jax.device_get(solve(*plain))[:2]
    if status != osop.Status.SOLVED:
        return "undecided" if status <= osop.Status.STALLED else "false verdict"
    point, slope = (
        np.abs(columns * ours - exact).max() / np.abs(exact).max()
        for ours, exact in zip(found, expected, strict=True)
    )
    if not point <= WRONG:
        return "wrong point"
    return "NaN" if np.isnan(slope) else "right" if slope <= WRONG else "wrong slope"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = {name: jax.jit(with_slope(FAMILIES[name])) for name in arguments.families}
    print(f"| Data | Scaling | {' | '.join(OUTCOMES)} |")
    print("|---|---|" + "---:|" * len(OUTCOMES))
    for dtype, setting in itertools.product((np.float64, np.float32), SETTINGS):
        counts = Counter(
            outcome(solve, moving(FAMILIES[name], seed, **SETTINGS[setting]), dtype)
            for name, solve in solvers.items()
            for seed in range(arguments.seeds)
        )
        cells = " | ".join(str(counts[name]) for name in OUTCOMES)
        print(f"| {dtype.__name__} | {setting} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
