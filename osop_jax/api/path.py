"""Regularisation paths: the front doors to a sweep over τ in one compiled call."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from osop_jax.api.defaults import choose_options, choose_working_dtype, front_door
from osop_jax.api.regression import make_problem
from osop_jax.backend.compile import is_eager
from osop_jax.backend.meshes import on_any_mesh
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method, driver, implicit, loop, precision
from osop_jax.core.arrays import as_array
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.core.solution import SolveWarning
from osop_jax.functions.smooth import LeastSquares, LinearLoss, Logistic
from osop_jax.regression.path import at, sweep, sweep_on_data, without_summary
from osop_jax.regression.problem import RegressionSolution


@front_door
def lasso_path(
    A: Any,
    b: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_lasso` at each τ in turn, each solve starting from a guess by the last ones.

    The solution is zero from `τ = max|Aᴴb|` up, so a path usually falls from there.

    Args:
        taus: Shape `(k,)`, or `(k, features)`. Falling order is fastest.

    Returns:
        One Solution whose fields have a leading axis of length `k`. `max_iter` is for each τ.

    Example:
        >>> import osop_jax as osop
        >>> osop.lasso_path([[1.0]], [3.0], [4.0, 2.0, 1.0]).x.round(3).tolist()
        [[0.0], [1.0], [2.0]]
    """
    return _path(
        LeastSquares,
        A,
        b,
        taus,
        (fit_intercept, sample_weight, l2, method),
        tol,
        max_iter,
        working_dtype,
    )


@front_door
def logistic_path(
    A: Any,
    labels: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_logistic` at each τ in turn, as `lasso_path` does for the Lasso.

    With labels ±1 and no intercept, the solution is zero from `τ = max|Aᵀlabels| / (2·samples)` up.
    """
    return _path(
        Logistic,
        A,
        labels,
        taus,
        (fit_intercept, sample_weight, l2, method),
        tol,
        max_iter,
        working_dtype,
    )


def _path(
    loss: type[LinearLoss],
    A: Any,
    target: Any,
    taus: Any,
    rest: tuple[Any, ...],
    tol: Any,
    max_iter: Any,
    working_dtype: Any,
) -> RegressionSolution:
    problem, method = make_problem(loss, A, target, 0, *rest, for_a_path=True)
    taus = as_array(taus, "taus", problem.tau.dtype)
    if not taus.ndim or taus.shape[1:] not in ((), problem.A.shape[1:]):
        raise ValueError(
            f"`taus` must have shape (k,) or (k, {problem.A.shape[1]}), but has shape {taus.shape}."
        )
    dtype = problem.tau.dtype
    working = choose_working_dtype(working_dtype, problem.kind, dtype, problem)
    options = choose_options(problem.kind, method, dtype, working, tol, max_iter)
    task = loop.task_for(problem, method, None, options)
    path = without_summary(on_any_mesh(_with_derivatives, task, taus, options))
    if is_traced(path.status):
        return path
    failed = np.flatnonzero(np.asarray(path.status))
    if failed.size:
        first = jax.tree.map(lambda leaf: leaf[failed[0]], path)
        where = f"{failed.size} of {len(taus)} points of the path failed, first taus[{failed[0]}]."
        warnings.warn(f"{where} {first.message}", SolveWarning, stacklevel=5)
    return path


def _with_derivatives(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    if is_eager():
        return precision.eagerly(_lean_first, task, taus, options, for_attach=False)
    found = precision.staged(sweep, *driver.detach((task, taus, options)))
    attach = jax.tree_util.Partial(_attach_each, taus)
    return precision.attached(attach, task.problem, found, options)


def _attach_each(taus: Array, problem: Any, path: RegressionSolution) -> Any:
    return jax.vmap(lambda tau, solution: implicit.attach(at(problem, tau), solution))(taus, path)


def _lean_first(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    """An eager call tries the lean program first, if that may do."""
    if hints_of(at(task.problem, taus)).has_fallbacks:
        path = sweep(task, taus, dataclasses.replace(options, lean=True))
        if not np.any(np.asarray(path.status) == loop.DEFERRED):
            return path
    return sweep_on_data(task, taus, options)
