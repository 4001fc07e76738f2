"""The time to compile and to solve a sum of like terms, as their number grows."""

import functools
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.bench import common, harness
from osop_jax import functions as fn

_VARIABLES, _ROWS = 40, 5


def data_for(count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A target, and the matrices of so many terms."""
    rng = np.random.default_rng(0)
    return rng.normal(size=_VARIABLES), list(rng.normal(size=(count, _ROWS, _VARIABLES)) / 30)


def group_fit(b: Any, matrices: list[Any]) -> Any:
    """Minimise `½‖x − b‖² + Σ‖Kᵢx‖`."""
    terms = [(fn.l2(), K) for K in matrices]
    return osop.solve(fn.shifted(fn.squared_l2(), b), None, 0 * b, terms=terms)


def _duality_gap(b: np.ndarray, matrices: list[np.ndarray], solution: Any) -> float:
    x, y = np.asarray(solution.x), np.stack(solution.y)
    y = y / np.maximum(np.linalg.norm(y, axis=1, keepdims=True), 1)
    pull = np.einsum("tmn,tm->n", matrices, y)
    value = np.sum((x - b) ** 2) / 2 + sum(np.linalg.norm(K @ x) for K in matrices)
    return float(1 - (pull @ b - pull @ pull / 2) / value)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[3, 10, 30])
    options = parser.parse_args()
    common.start("like_terms", options)
    rows = []
    for count in options.counts:
        data = data_for(count)
        jax.clear_caches()
        first, warm, solution = harness.timed(functools.partial(group_fit, *data))
        gap = _duality_gap(*data, solution)
        assert solution.success and gap < 1e-5
        rows.append([count, first, 1e3 * warm, int(solution.iterations), f"{gap:.0e}"])
    header = ["Terms", "First call (s)", "Warm (ms)", "Iterations", "Duality gap"]
    print(harness.markdown_table(header, rows))


if __name__ == "__main__":
    main()
