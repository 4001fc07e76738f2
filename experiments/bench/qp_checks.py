"""Checks of a quadratic program's answer, in NumPy and apart from every solver."""

from typing import Any

import numpy as np

from experiments.qp_generators import QP

ACCURACY = 1e-6


def _peak(*vectors: Any) -> float:
    return float(np.abs(np.concatenate(vectors)).max(initial=0))


def _bounds(problem: QP) -> tuple[np.ndarray, np.ndarray]:
    return np.r_[problem.l, problem.lb], np.r_[problem.u, problem.ub]


def _empty_rows(problem: QP) -> np.ndarray:
    return abs(problem.A) @ np.ones(problem.q.size) == 0


def _support(problem: QP, y: np.ndarray) -> float:
    lower, upper = _bounds(problem)
    return float(upper[y > 0] @ y[y > 0] + lower[y < 0] @ y[y < 0])


def kkt_residual(problem: QP, x: Any, y: Any, y_bounds: Any) -> float:
    """The paper's relative KKT residual; infinite if the point is not finite.

    A multiplier that pushes against an infinite bound counts as zero.
    """
    x, both = np.asarray(x, float), np.r_[y, y_bounds].astype(float)
    if not np.isfinite(np.r_[x, both]).all():
        return np.inf
    lower, upper = _bounds(problem)
    both[np.isinf(np.where(both > 0, upper, lower))] = 0
    y, y_bounds = np.split(both, [problem.l.size])
    Cx, Qx, pull = np.r_[problem.A @ x, x], problem.Q @ x, problem.A.T @ y
    inside = np.clip(Cx, lower, upper)
    value, bound = x @ Qx / 2 + problem.q @ x, -x @ Qx / 2 - _support(problem, both)
    return max(
        _peak(Cx - inside) / (1 + _peak(Cx, inside)),
        _peak(Qx + problem.q + pull + y_bounds) / (1 + _peak(Qx, problem.q, pull, y_bounds)),
        float(abs(value - bound) / (1 + max(abs(value), abs(bound)))),
    )


def proves_infeasible(problem: QP, y: Any, y_bounds: Any, tol: float = ACCURACY) -> bool:
    """Whether `Aᵀy + y_bounds` vanishes against its terms while the support is negative."""
    y, y_bounds = np.asarray(y, float), np.asarray(y_bounds, float)
    size = _peak(abs(problem.A).T @ np.abs(y), y_bounds, y * _empty_rows(problem))
    misfit = _peak(problem.A.T @ y + y_bounds)
    return misfit <= tol * size and _support(problem, np.r_[y, y_bounds]) < -misfit


def proves_unbounded(problem: QP, ray: Any, tol: float = ACCURACY) -> bool:
    """Whether the objective falls linearly along `ray`, and no bound stops it."""
    ray = np.asarray(ray, float)
    lower, upper = (np.where(np.isinf(bound), bound, 0) for bound in _bounds(problem))
    move = np.r_[problem.A @ ray, ray]
    size = _peak(ray) * np.r_[abs(problem.A) @ np.ones(ray.size), np.ones(ray.size)]
    free = np.all(np.abs(move - np.clip(move, lower, upper)) <= tol * size)
    flat = _peak(problem.Q @ ray) <= tol * _peak(ray) * abs(problem.Q).max()
    return bool(free and flat and problem.q @ ray < 0)
