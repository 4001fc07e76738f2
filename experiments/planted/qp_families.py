"""Quadratic programs built around a known answer: a solution, or a ray that rules one out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import osop_jax as osop
from experiments.qp_generators import QP

ROWS, COLUMNS = 14, 10

Family = Callable[..., tuple[QP, float]]
"""Draws a problem and its optimal value, which is NaN if there is none."""


def _matrices(rng: Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A root of a `Q` of any rank, and an `A` with zeros in it and sometimes a dependent row."""
    root = rng.standard_normal((n, rng.choice([0, n // 3, n, 2 * n])))
    A = rng.standard_normal((m, n)) * (rng.uniform(size=(m, n)) < rng.uniform(0.3, 1))
    if rng.uniform() < 0.5:
        A[-1] = 2 * A[0] - A[1]
    return root, A


def _bounds_around(rng: Generator, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bounds of every kind that `values` meets, and multipliers that suit them."""
    mix = rng.dirichlet([2, 4, 2, 2, 1])
    kind = rng.choice(["free", "slack", "lower", "upper", "equal"], values.size, p=mix)
    below, above = np.where(rng.uniform(size=(2, values.size)) < 0.5, np.inf, 0.1)
    below, above = (gap + rng.uniform(size=values.size) for gap in (below, above))
    below = np.select([kind == "free", (kind == "lower") | (kind == "equal")], [np.inf, 0], below)
    above = np.select([kind == "free", (kind == "upper") | (kind == "equal")], [np.inf, 0], above)
    sign = np.select([kind == "lower", kind == "upper", kind == "equal"], [-1, 1, -1], 0)
    y = sign * rng.uniform(0.1, 2, values.size) * (rng.uniform(size=values.size) < 0.9)
    return values - below, values + above, y


def _assemble(root: Any, q: Any, A: Any, lower: Any, upper: Any) -> QP:
    m = len(A)
    return QP(root @ root.T, q, A, lower[:m], upper[:m], lower[m:], upper[m:])


def feasible(rng: Generator, m: int = ROWS, n: int = COLUMNS) -> tuple[QP, float]:
    """A problem with a solution, which may be degenerate or not unique."""
    root, A = _matrices(rng, m, n)
    x = rng.standard_normal(n)
    lower, upper, y = _bounds_around(rng, np.r_[A @ x, x])
    q = -root @ (x @ root) - y[:m] @ A - y[m:]
    return _assemble(root, q, A, lower, upper), np.sum((x @ root) ** 2) / 2 + q @ x


def infeasible(rng: Generator, m: int = ROWS, n: int = COLUMNS) -> tuple[QP, float]:
    """A feasible problem with one more row, which contradicts a sum of the others."""
    root, A = _matrices(rng, m - 1, n)
    x = rng.standard_normal(n)
    lower, upper, y = _bounds_around(rng, np.r_[A @ x, x])
    row = y[: m - 1] @ A + y[m - 1 :]
    beyond = row @ x + 10 ** rng.uniform(-2, 1)
    lower = np.insert(lower, m - 1, beyond)
    upper = np.insert(upper, m - 1, np.inf)
    q = -root @ rng.standard_normal(root.shape[1]) - row
    return _assemble(root, q, np.vstack([A, row]), lower, upper), np.nan


def unbounded(rng: Generator, m: int = ROWS, n: int = COLUMNS) -> tuple[QP, float]:
    """A feasible problem with a ray along which the objective falls."""
    root, A = _matrices(rng, m, n)
    x = rng.standard_normal(n)
    ray = rng.standard_normal(n) * ((rng.uniform(size=n) < 0.7) | (np.arange(n) < 2))
    ray /= np.linalg.norm(ray)
    level = (rng.uniform(size=m) < 0.4) & (np.count_nonzero(A * ray, axis=1) > 1)
    root = root - np.outer(ray, ray @ root)
    A = A - np.outer(level * (A @ ray), ray)
    lower, upper, _ = _bounds_around(rng, np.r_[A @ x, x])
    move = np.r_[np.where(level, 0, A @ ray), ray]
    lower = np.where(move < 0, -np.inf, lower)
    upper = np.where(move > 0, np.inf, upper)
    q = rng.standard_normal(n)
    q -= (q @ ray + 10 ** rng.uniform(-2, 0)) * ray
    return _assemble(root, q, A, lower, upper), np.nan


def infeasible_with_ray(rng: Generator, m: int = ROWS, n: int = COLUMNS) -> tuple[QP, float]:
    """An infeasible problem with one more variable, which lowers the objective for ever."""
    (Q, q, A, l, u, lb, ub), _ = infeasible(rng, m, n - 1)
    wider = np.pad(Q, (0, 1)), np.append(q, -1), np.pad(A, ((0, 0), (0, 1)))
    return QP(*wider, l, u, np.append(lb, 0), np.append(ub, np.inf)), np.nan


class Units(NamedTuple):
    """A factor for each row, for each column, and for the objective."""

    rows: np.ndarray
    columns: np.ndarray
    cost: np.ndarray

    def of(self, problem: QP) -> QP:
        """The same problem in these units."""
        Q, q, A, l, u, lb, ub = problem
        rows, columns, cost = self
        objective = cost * columns[:, None] * Q * columns, cost * columns * q
        bounds = rows * l, rows * u, lb / columns, ub / columns
        return QP(*objective, rows[:, None] * A * columns, *bounds)


def draw_with_units(
    family: Family, count: int, decades: float, seed: int = 0, **shape: int
) -> Iterator[tuple[QP, float, Units]]:
    """Problems of size one with their optimal values, and units within `10^±decades` for each."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        problem, value = family(rng, **shape)
        sizes = problem.l.size, problem.q.size, ()
        yield problem, value, Units(*(10 ** rng.uniform(-decades, decades, k) for k in sizes))


def draw(family: Family, count: int, decades: float, seed: int = 0, **shape: int) -> Iterator[Any]:
    """The problems in their drawn units, and then their optimal values."""
    drawn = draw_with_units(family, count, decades, seed, **shape)
    return zip(*((units.of(qp), units.cost * value) for qp, value, units in drawn), strict=True)


def stack(problems: Sequence[Any], dtype: Any = np.float64) -> Any:
    """The problems as one batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *problems)


def solve(problem: QP, **options: Any) -> Any:
    """`solve_qp` on a problem that is one pytree."""
    return osop.solve_qp(*problem[:5], lb=problem.lb, ub=problem.ub, **options)
