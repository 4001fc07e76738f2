"""Quadratic programs built around a known answer: a solution, or a ray that rules one out."""

import jax
import numpy as np

import osop_jax as osop
from experiments.qp_generators import QP

ROWS, COLUMNS = 14, 10


def _matrices(rng, m, n):
    """A `Q` of any rank, and an `A` with zeros in it and sometimes a dependent row."""
    root = rng.standard_normal((n, rng.choice([0, n // 3, n, 2 * n])))
    A = rng.standard_normal((m, n)) * (rng.uniform(size=(m, n)) < rng.uniform(0.3, 1))
    if rng.uniform() < 0.5:
        A[-1] = 2 * A[0] - A[1]
    return root, A


def _bounds_around(rng, values):
    """Bounds of every kind that `values` meets, and multipliers that suit them."""
    kind = rng.choice(["free", "slack", "lower", "upper", "equal"], values.size, p=_mix(rng))
    below, above = np.where(rng.uniform(size=(2, values.size)) < 0.5, np.inf, 0.1)
    below, above = (gap + rng.uniform(size=values.size) for gap in (below, above))
    below = np.select([kind == "free", (kind == "lower") | (kind == "equal")], [np.inf, 0], below)
    above = np.select([kind == "free", (kind == "upper") | (kind == "equal")], [np.inf, 0], above)
    sign = np.select([kind == "lower", kind == "upper", kind == "equal"], [-1, 1, -1], 0)
    y = sign * rng.uniform(0.1, 2, values.size) * (rng.uniform(size=values.size) < 0.9)
    return values - below, values + above, y


def _mix(rng):
    return rng.dirichlet([2, 4, 2, 2, 1])


def _assemble(root, q, A, lower, upper):
    m = len(A)
    return QP(root @ root.T, q, A, lower[:m], upper[:m], lower[m:], upper[m:])


def feasible(rng, m=ROWS, n=COLUMNS):
    """A problem and its optimal value."""
    (root, A), x = _matrices(rng, m, n), rng.standard_normal(n)
    lower, upper, y = _bounds_around(rng, np.r_[A @ x, x])
    q = -root @ (x @ root) - y[:m] @ A - y[m:]
    return _assemble(root, q, A, lower, upper), np.sum((x @ root) ** 2) / 2 + q @ x


def infeasible(rng, m=ROWS, n=COLUMNS):
    """A feasible problem with one more row, which contradicts a sum of the others."""
    (root, A), x = _matrices(rng, m - 1, n), rng.standard_normal(n)
    lower, upper, y = _bounds_around(rng, np.r_[A @ x, x])
    row = y[: m - 1] @ A + y[m - 1 :]
    beyond = row @ x + 10 ** rng.uniform(-2, 1)
    lower, upper = np.insert(lower, m - 1, beyond), np.insert(upper, m - 1, np.inf)
    q = -root @ rng.standard_normal(root.shape[1]) - row
    return _assemble(root, q, np.vstack([A, row]), lower, upper), np.nan


def unbounded(rng, m=ROWS, n=COLUMNS):
    """A feasible problem with a ray along which the objective falls."""
    (root, A), x = _matrices(rng, m, n), rng.standard_normal(n)
    ray = rng.standard_normal(n) * ((rng.uniform(size=n) < 0.7) | (np.arange(n) < 2))
    ray /= np.linalg.norm(ray)
    level = (rng.uniform(size=m) < 0.4) & (np.count_nonzero(A * ray, axis=1) > 1)
    root, A = root - np.outer(ray, ray @ root), A - np.outer(level * (A @ ray), ray)
    lower, upper, _ = _bounds_around(rng, np.r_[A @ x, x])
    move, q = np.r_[np.where(level, 0, A @ ray), ray], rng.standard_normal(n)
    lower, upper = np.where(move < 0, -np.inf, lower), np.where(move > 0, np.inf, upper)
    return _assemble(root, q - (q @ ray + 10 ** rng.uniform(-2, 0)) * ray, A, lower, upper), np.nan


def rescaled(rng, problem, value, decades):
    """The same problem in other units: each row, column and the cost within `10^±decades`."""
    Q, q, A, l, u, lb, ub = problem
    rows, columns, cost = (10 ** rng.uniform(-decades, decades, k) for k in (l.size, q.size, ()))
    objective = cost * columns[:, None] * Q * columns, cost * columns * q
    bounds = rows * l, rows * u, lb / columns, ub / columns
    return QP(*objective, rows[:, None] * A * columns, *bounds), cost * value


def draw(kind, count, decades, seed=0, **shape):
    """A list of problems, and their optimal values."""
    rng = np.random.default_rng(seed)
    return zip(*(rescaled(rng, *kind(rng, **shape), decades) for _ in range(count)), strict=True)


def stack(problems, dtype=np.float64):
    """The problems as one batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *problems)


def solve(problem, **options):
    """`solve_qp` on a problem that is one pytree."""
    return osop.solve_qp(*problem[:5], lb=problem.lb, ub=problem.ub, **options)
