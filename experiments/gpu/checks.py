"""Every default on the accelerator, beside a float64 answer from the CPU.

Each problem depends on one number `t`. The reference slope in `t` is a central difference, so it
owes nothing to the derivative rule.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import osop_jax as osop
from experiments.bench.harness import Row
from experiments.gpu.runner import Case, Quiet, failure, on_the_cpu
from osop_jax import functions as fn
from osop_jax import operators as op

Solve = Callable[..., osop.Solution]

_POINTS = (1.0, 0.9, 1.2)
_DIFFERENCE = 1e-5
_REFERENCE_TOL = 1e-11
# The relative errors that pass, in `x` and in the slope. Default tolerances leave about a tenth.
_ALLOWED = {"float32": (5e-3, 3e-2), "float64": (5e-4, 5e-3)}


def _normal(*shape: int, seed: int = 0) -> np.ndarray:
    """Numbers that both precisions hold exactly, in the current one."""
    numbers = np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)
    return numbers.astype(jnp.result_type(float))


def _sparse(rows: int, columns: int, share: float) -> scipy.sparse.csr_array:
    kept = np.random.default_rng(1).random((rows, columns)) < share
    return scipy.sparse.csr_array(_normal(rows, columns) * kept)


def _lasso(t: Any, **options: Any) -> osop.Solution:
    return osop.solve_lasso(_normal(100, 300), _normal(100), 10 * t, fit_intercept=True, **options)


def _sparse_logistic(t: Any, **options: Any) -> osop.Solution:
    return osop.solve_logistic(_sparse(600, 400, 0.05), _normal(600) > 0, 0.006 * t, **options)


def _lasso_path(t: Any, **options: Any) -> osop.Solution:
    taus = t * np.array([8.0, 5.0, 3.0], np.float32)
    return osop.lasso_path(_sparse(200, 150, 0.1), _normal(200), taus, **options)


def _logistic_path(t: Any, **options: Any) -> osop.Solution:
    taus = t * np.array([0.06, 0.03, 0.015], np.float32)
    return osop.logistic_path(_normal(200, 30), _normal(200) > 0, taus, **options)


def _fused_lasso(t: Any, **options: Any) -> osop.Solution:
    misfit = fn.least_squares(_normal(120, 60), _normal(120))
    return osop.solve(misfit, fn.total_variation(4 * t), jnp.zeros(60), **options)


def _denoising(t: Any, **options: Any) -> osop.Solution:
    noisy = _normal(16, 16)
    variation = fn.group_l2(0.2 * t, axis=0), op.gradient(noisy.shape)
    return osop.solve(None, fn.shifted(fn.squared_l2(), noisy), noisy, terms=[variation], **options)


def _two_blocks(t: Any, **options: Any) -> osop.Solution:
    misfit = fn.least_squares(_normal(60, 20), _normal(60))
    return osop.solve_admm(misfit, fn.l1(t), _normal(15, 20), **options)


def _dense_qp(t: Any, **options: Any) -> osop.Solution:
    root = _normal(40, 30)
    return osop.solve_qp(root.T @ root, 10 * _normal(30), _normal(60, 30), u=t, **options)


def _wide_lp(t: Any, **options: Any) -> osop.Solution:
    A = _normal(20, 600)
    return osop.solve_qp(None, abs(_normal(600)) + 1, A, *[t * _normal(20)] * 2, lb=0, **options)


def _sparse_qp(t: Any, **options: Any) -> osop.Solution:
    Q = scipy.sparse.eye_array(300, dtype=jnp.result_type(float))
    return osop.solve_qp(Q, _normal(300), _sparse(200, 300, 0.02), u=t, **options)


def _matrix_free_qp(t: Any, **options: Any) -> osop.Solution:
    Q = osop.linear_operator(lambda x: 3 * x - jnp.roll(x, 1) - jnp.roll(x, -1), (1200, 1200))
    return osop.solve_qp(Q, 3 * _normal(1200), lb=-t, ub=t, **options)


def _conic(t: Any, **options: Any) -> osop.Solution:
    """The nearest point of a product of all kinds of cone."""
    cones = osop.Cones(nonnegative=3, second_order=[4], psd=[3], exponential=2, power=[0.3])
    identity = jnp.eye(cones.size)
    q = _normal(cones.size) + t * _normal(cones.size, seed=1)
    return osop.solve_conic(identity, q, -identity, jnp.zeros(cones.size), cones, **options)


PROBLEMS: dict[str, Solve] = {
    "lasso": _lasso,
    "sparse-logistic": _sparse_logistic,
    "lasso-path": _lasso_path,
    "logistic-path": _logistic_path,
    "fused-lasso": _fused_lasso,
    "denoising": _denoising,
    "two-blocks": _two_blocks,
    "dense-qp": _dense_qp,
    "wide-lp": _wide_lp,
    "sparse-qp": _sparse_qp,
    "matrix-free-qp": _matrix_free_qp,
    "conic": _conic,
}


def _size(x: Any) -> Any:
    return (x**2).sum()


def _reference(solve: Solve) -> tuple[np.ndarray, np.ndarray]:
    """`x` and the slope of its size, at each point."""

    def at(t: float) -> np.ndarray:
        return np.asarray(solve(np.float64(t), tol=_REFERENCE_TOL).x)

    with jax.enable_x64(True), on_the_cpu():
        rises = [_size(at(t + _DIFFERENCE)) - _size(at(t - _DIFFERENCE)) for t in _POINTS]
        return np.stack([at(t) for t in _POINTS]), np.array(rises) / (2 * _DIFFERENCE)


def _alone(solve: Solve, points: np.ndarray) -> tuple[Any, osop.Solution]:
    """Eager calls, as a user first makes them."""
    found = [_slope_and_solution(solve, t) for t in points]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _in_a_batch(solve: Solve, points: np.ndarray) -> tuple[Any, osop.Solution]:
    batch = jax.vmap(functools.partial(_slope_and_solution, solve))
    return jax.jit(batch)(points)


def _slope_and_solution(solve: Solve, t: Any) -> tuple[Any, osop.Solution]:
    def size(t: Any) -> tuple[Any, osop.Solution]:
        solution = solve(t)
        return _size(solution.x), solution

    return jax.grad(size, has_aux=True)(t)


def _relative_error(found: Any, right: np.ndarray) -> float:
    return float(np.max(np.abs(found - right)) / np.max(np.abs(right)))


def check(solve: Solve, quiet: Quiet | None = None) -> Iterator[Row]:
    """A row for each precision, alone and in a batch."""
    x, slopes = _reference(solve)
    for precision, (allowed, allowed_in_slope) in _ALLOWED.items():
        for mode, run in {"eager grad": _alone, "jit vmap grad": _in_a_batch}.items():
            row: Row = {"precision": precision, "mode": mode}
            try:
                with jax.enable_x64(precision == "float64"):
                    found_slopes, solutions = run(solve, np.array(_POINTS, precision))
            except Exception as error:
                yield row | {"verdict": failure(error), "is_fault": True}
                continue
            row["error"] = _relative_error(np.asarray(solutions.x), x)
            row["slope_error"] = _relative_error(np.asarray(found_slopes), slopes)
            status = osop.Status(int(np.max(solutions.status)))
            is_close = row["error"] <= allowed and row["slope_error"] <= allowed_in_slope
            verdict = status.name if status else "right" if is_close else "WRONG"
            yield row | {"verdict": verdict, "is_fault": verdict != "right"}


CASES: dict[str, Case] = {
    f"checks/{name}": functools.partial(check, solve) for name, solve in PROBLEMS.items()
}
