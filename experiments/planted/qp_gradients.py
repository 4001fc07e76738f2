"""Count the wrong gradients of `solve_qp` on planted problems with small margins."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from numpy.random import Generator

from experiments.planted import qp_families as families
from experiments.qp_generators import QP

MARGINS = 1e-2, 1e-3, 1e-4

# A gradient is wrong if it misses by this share of its size, or of 1. A wrong active set typically
# misses by a tenth.
_WRONG = {np.float64: 1e-6, np.float32: 1e-2}


def strictly_complementary(rng: Generator, margin: float, m: int, n: int) -> QP:
    """A problem whose least slack and multiplier are `margin`."""
    root, A = rng.standard_normal((n, n)), rng.standard_normal((m, n))
    Q = root @ root.T / n + 0.1 * np.eye(n)
    x = rng.standard_normal(n)
    C = np.vstack([A, np.eye(n)])

    order, count = rng.permutation(m + n), rng.integers(1, n + 1)
    active, inactive = order[:count], order[count:]
    sizes = rng.uniform(0.1, 2, m + n)
    sizes[active[: rng.integers(1, 3)]] = margin
    sizes[inactive[: rng.integers(1, 3)]] = margin
    side = rng.choice([-1, 1], m + n)
    y, slack = np.zeros(m + n), sizes.copy()
    y[active] = (side * sizes)[active]
    slack[active] = 0
    lower = np.where(side < 0, C @ x - slack, -np.inf)
    upper = np.where(side > 0, C @ x + slack, np.inf)
    return QP(Q, -Q @ x - y @ C, A, lower[:m], upper[:m], lower[m:], upper[m:])


def reference(problem: QP) -> tuple[np.ndarray, np.ndarray]:
    """`x` and the gradient of `Σx` in `q`, for a definite `Q` and inequalities alone.

    It is Lawson and Hanson's least-distance programming, by SciPy's non-negative least squares.
    """
    Q, q, A, l, u, lb, ub = (np.asarray(part, float) for part in problem)
    C = np.vstack([A, np.eye(q.size)])
    limits = np.r_[u, ub, -l, -lb]
    G, h = np.vstack([C, -C])[np.isfinite(limits)], limits[np.isfinite(limits)]
    root = np.linalg.cholesky(Q)
    normals, centre = np.linalg.solve(root, G.T), np.linalg.solve(root, q)
    system, target = -np.vstack([normals, h + centre @ normals]), np.eye(q.size + 1)[-1]
    forces, _ = scipy.optimize.nnls(system, target)
    residual = system @ forces - target
    x = np.linalg.solve(root.T, -residual[:-1] / residual[-1] - centre)
    free = np.linalg.svd(G[forces > 0])[2][np.count_nonzero(forces) :]
    return x, -np.linalg.solve(free @ Q @ free.T, free.sum(axis=1)) @ free


def gradient_and_solution(problem: QP, **options: Any) -> tuple[Any, Any]:
    """The gradient of `Σx` in `q`, and the Solution."""

    def total(q: Any) -> tuple[Any, Any]:
        solution = families.solve(problem._replace(q=q), **options)
        return solution.x.sum(), solution

    return jax.grad(total, has_aux=True)(problem.q)


differentiate_batch = jax.jit(jax.vmap(gradient_and_solution))


class Tally(NamedTuple):
    """How many gradients were wrong or NaN, wrong without notice, given with notice, and NaN."""

    wrong: int
    silent: int
    on_notice: int
    nan: int


def tally(
    margin: float,
    count: int,
    dtype: Any,
    seed: int = 0,
    differentiate: Callable[..., Any] = differentiate_batch,
    m: int = 12,
    n: int = 8,
) -> Tally:
    """Judge on the data as rounded. A notice is a failed status, `degenerate` or NaN."""
    rng = np.random.default_rng(seed)
    problems = [strictly_complementary(rng, margin, m, n) for _ in range(count)]
    expected = [reference(jax.tree.map(dtype, problem))[1] for problem in problems]
    found, solution = jax.device_get(differentiate(families.stack(problems, dtype)))
    miss = np.abs(found - np.array(expected)).max(axis=1) / np.abs(expected).max(axis=1, initial=1)
    wrong = ~(miss <= _WRONG[dtype])
    on_notice = ~solution.success | solution.degenerate | np.isnan(miss)
    kinds = wrong, wrong & ~on_notice, on_notice, np.isnan(miss)
    return Tally(*(int(kind.sum()) for kind in kinds))


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each margin in each precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="problems in each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print("| Margin | Precision | Wrong or NaN | Wrong without notice | With notice | NaN |")
    print("|---|---|---:|---:|---:|---:|")
    for dtype in _WRONG:
        for margin in MARGINS:
            counts = tally(margin, options.count, dtype, options.seed)
            print(f"| {margin:g} | {dtype.__name__} |", *(f"{count} |" for count in counts))


if __name__ == "__main__":
    main()
