"""Judge points and gradients of `solve_qp`, with hard and soft rows, alone and in batches."""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from experiments.planted.qp_families import Units, solve, stack
from experiments.qp_generators import QP
from osop_jax import Status

ROWS, COLUMNS = 12, 8
WAYS = "alone", "own matrices", "shared matrices"
BATCH = 250

_DECADES = 4
_WRONG_POINT, _WRONG_GRADIENT = 1e-3, 1e-2  # Shares of their size, in the planted units.


class Planted(NamedTuple):
    """A problem in its drawn units.

    Attributes:
        columns: Those of the variables. The loss is the sum of `x` in the planted ones.
        sides: For each row and bound, the sign of its multiplier.
        violated: Which rows pay their penalty.
    """

    problem: QP
    penalty: np.ndarray
    columns: np.ndarray
    sides: np.ndarray
    violated: np.ndarray


class Tally(NamedTuple):
    """How many got a false verdict or point, no verdict, a wrong gradient, and NaN."""

    false: int
    undecided: int
    wrong: int
    nan: int


def _draw_matrices(rng: Generator) -> tuple[np.ndarray, np.ndarray, Units]:
    root = rng.standard_normal((COLUMNS, COLUMNS))
    Q = root @ root.T / COLUMNS + 0.1 * np.eye(COLUMNS)
    units = Units(*(10 ** rng.uniform(-_DECADES, _DECADES, size) for size in (ROWS, COLUMNS, ())))
    return Q, rng.standard_normal((ROWS, COLUMNS)), units


def _plant(rng: Generator, Q: np.ndarray, A: np.ndarray, units: Units, soft: bool) -> Planted:
    """The least slack, violation and multiplier lie between 1e-4 and 1e-2."""
    count = ROWS + COLUMNS
    sizes = rng.uniform(0.1, 2, count)
    sizes[rng.integers(count, size=3)] = 10 ** rng.uniform(-4, -2)
    held = rng.permutation(count) < rng.integers(1, COLUMNS)
    violated = ~held & (np.arange(count) < ROWS) & (rng.uniform(size=count) < 0.2 * soft)
    side = rng.choice([-1, 1], count)
    forces = np.select([held, violated], [sizes, 10 ** rng.uniform(-1, 1, count)], 0)
    penalty = forces + np.where(violated, 0, 10 ** rng.uniform(-2, _DECADES, count))

    x = rng.standard_normal(COLUMNS)
    C = np.vstack([A, np.eye(COLUMNS)])
    bounds = C @ x + side * np.select([held, violated], [0, -sizes], sizes)
    lower, upper = np.where(side < 0, bounds, -np.inf), np.where(side > 0, bounds, np.inf)
    q = -Q @ x - (side * forces) @ C
    problem = QP(Q, q, A, lower[:ROWS], upper[:ROWS], lower[ROWS:], upper[ROWS:])
    penalty = units.cost * penalty[:ROWS] / units.rows
    return Planted(units.of(problem), penalty, units.columns, np.sign(side * forces), violated)


def draw(rng: Generator, soft: bool, shared: bool, dtype: Any) -> Planted:
    """A batch, rounded to a precision."""
    common = _draw_matrices(rng)
    members = [
        _plant(rng, *(common if shared else _draw_matrices(rng)), soft) for _ in range(BATCH)
    ]
    return stack(members, dtype)


def reference(planted: Planted) -> tuple[np.ndarray, np.ndarray, float] | None:
    """`x` and the loss's gradient in `q` for the data as rounded, and the size of `Q`.

    The first two are in the planted units, with a `Q` of size one. It is None if rounding
    has changed the active set.
    """
    (Q, q, A, l, u, lb, ub), penalty, columns, sides, violated = jax.tree.map(np.float64, planted)
    Q, q = (Q + Q.T) / (2 * np.outer(columns, columns)), q / columns
    C = np.vstack([A, np.eye(COLUMNS)]) / columns
    cost, norms = np.trace(Q), np.linalg.norm(C, axis=1)
    C, lower, upper = C / norms[:, None], np.r_[l, lb] / norms, np.r_[u, ub] / norms
    limits = np.r_[penalty, np.full(COLUMNS, np.inf)] * norms / cost
    held, violated = (sides != 0) & (violated == 0), violated != 0
    pull = q / cost + (sides[violated] * limits[violated]) @ C[violated]

    system = np.block([[Q / cost, C[held].T], [C[held], np.zeros((held.sum(),) * 2)]])
    root = np.linalg.solve(system, np.r_[-pull, np.where(sides > 0, upper, lower)[held]])
    x, forces = root[:COLUMNS], sides[held] * root[COLUMNS:]
    outside = (C @ x < lower) | (C @ x > upper)
    if (outside != violated)[~held].any() or (forces < 0).any() or (forces > limits[held]).any():
        return None
    slope = np.linalg.solve(system, -1.0 * (np.arange(len(system)) < COLUMNS))[:COLUMNS]
    return x, slope, cost


def _differentiate(soft: bool, planted: Planted) -> tuple[Any, Any]:
    def loss(q: Any) -> tuple[Any, Any]:
        solution = solve(planted.problem._replace(q=q), penalty=planted.penalty if soft else None)
        return jnp.sum(planted.columns * solution.x), (solution.x, solution.status)

    return jax.grad(loss, has_aux=True)(planted.problem.q)


@functools.cache
def _runner(soft: bool, way: str, jit: Callable[..., Any]) -> Callable[[Planted], Any]:
    one = functools.partial(_differentiate, soft)

    def with_shared_matrices(batch: Planted) -> Any:
        Q, _, A, *_ = batch.problem
        return jax.vmap(lambda p: one(p._replace(problem=p.problem._replace(Q=Q[0], A=A[0]))))(
            batch
        )

    runners = functools.partial(jax.lax.map, one), jax.vmap(one), with_shared_matrices
    return jit(runners[WAYS.index(way)])


def tally(
    soft: bool, way: str, dtype: Any, count: int, seed: int = 0, jit: Callable[..., Any] = jax.jit
) -> Tally:
    """Solve and differentiate `count` problems, in whole batches."""
    rng = np.random.default_rng(seed)
    counts = np.zeros(4, int)
    for _ in range(-(-count // BATCH)):
        batch = draw(rng, soft, way == "shared matrices", dtype)
        gradients, (points, statuses) = jax.device_get(_runner(soft, way, jit)(batch))
        for k, status in enumerate(statuses):
            planted = jax.tree.map(lambda leaf, k=k: leaf[k], batch)
            counts += _judge(planted, status, points[k], gradients[k])
    return Tally(*counts.tolist())


def _judge(planted: Planted, status: int, x: np.ndarray, gradient: np.ndarray) -> Tally:
    if status != Status.SOLVED:
        is_undecided = status in (Status.STALLED, Status.MAX_ITERATIONS)
        return Tally(not is_undecided, is_undecided, 0, 0)
    expected = reference(planted)
    if expected is None:
        return Tally(0, 0, 0, 0)
    right_x, right_slope, cost = expected
    columns = planted.columns.astype(float)
    is_false = not _miss(columns * x, right_x) <= _WRONG_POINT
    miss = _miss(cost * columns * gradient, right_slope)
    return Tally(is_false, 0, miss > _WRONG_GRADIENT, np.isnan(miss))


def _miss(found: np.ndarray, expected: np.ndarray) -> float:
    return np.abs(found - expected).max() / np.abs(expected).max(initial=1)


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each kind of row, way of solving and precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000, help="problems in each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    print("| Rows | Way | Data | False | No verdict | Wrong gradient | NaN |")
    print("|---|---|---|---:|---:|---:|---:|")
    for soft, way, dtype in itertools.product((False, True), WAYS, (np.float32, np.float64)):
        with jax.enable_x64(dtype == np.float64):
            counts = tally(soft, way, dtype, options.count, options.seed)
        names = "Soft" if soft else "Hard", way, dtype.__name__
        print("|", " | ".join(map(str, (*names, *counts))), "|", flush=True)


if __name__ == "__main__":
    main()
