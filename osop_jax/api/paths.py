"""The front doors for the regressions' paths."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from osop_jax.api.regression import Setting, pose
from osop_jax.backend.compile import is_eager, on_any_mesh
from osop_jax.backend.platform import follows_data
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method, driver, implicit, loop, precision
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.core.solution import SolveWarning
from osop_jax.functions.counts import Poisson, Softmax
from osop_jax.functions.smooth import LeastSquares, Logistic
from osop_jax.regression.arguments import Model
from osop_jax.regression.path import at, sweep, sweep_on_data, without_summary
from osop_jax.regression.problem import RegressionSolution


@follows_data
def lasso_path(
    A: Any,
    b: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_lasso` at each τ in turn, each solve starting from a guess by the last ones.

    The solution is zero from `τ = max|Aᴴb|` up, so a path usually falls from there.

    Args:
        taus: Shape `(k,)`, or with a column for each feature or group. Falling order is fastest.
            Or `mcp(taus, gamma)` or `scad(taus, gamma)`.

    Returns:
        One Solution whose fields have a leading axis of length `k`. `max_iter` is for each τ.

    Example:
        >>> import osop_jax as osop
        >>> osop.lasso_path([[1.0]], [3.0], [4.0, 2.0, 1.0]).x.round(3).tolist()
        [[0.0], [1.0], [2.0]]
    """
    model = Model(LeastSquares, fit_intercept, sample_weight, l2, groups)
    return _path(model, A, b, taus, method, working_dtype, tol, max_iter)


@follows_data
def logistic_path(
    A: Any,
    labels: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_logistic` at each τ in turn, as `lasso_path` does for the Lasso.

    With labels ±1 and no intercept, the solution is zero from `τ = max|Aᵀlabels| / (2·samples)` up.
    """
    model = Model(Logistic, fit_intercept, sample_weight, l2, groups)
    return _path(model, A, labels, taus, method, working_dtype, tol, max_iter)


@follows_data
def poisson_path(
    A: Any,
    counts: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_poisson` at each τ in turn, as `lasso_path` does for the Lasso.

    With an intercept, the solution is zero from `τ = max|Aᵀ(counts − their mean)| / samples` up.
    """
    model = Model(Poisson, fit_intercept, sample_weight, l2, groups)
    return _path(model, A, counts, taus, method, working_dtype, tol, max_iter)


@follows_data
def multinomial_path(
    A: Any,
    labels: Any,
    taus: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    classes: int | None = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """`solve_multinomial` at each τ in turn, as `lasso_path` does for the Lasso.

    With an intercept, the solution is zero from `τ = max|Aᵀ(Y − its columns' means)| / samples` up,
    where each row of `Y` has a 1 for its sample's class.
    """
    model = Model(Softmax, fit_intercept, sample_weight, l2, groups, classes)
    return _path(model, A, labels, taus, method, working_dtype, tol, max_iter)


def _path(model: Model, *arguments: Any) -> RegressionSolution:
    """The arguments are those of `pose`."""
    setting = pose(model._replace(in_a_path=True), *arguments)
    problem, method, options, _ = setting
    taus = problem.tau
    problem = at(problem, np.zeros((), taus.dtype))
    task = loop.task_for(problem, method, None, options)
    path = without_summary(on_any_mesh(partial(_with_derivatives, setting), task, taus, options))
    if is_traced(path.status):
        return path
    failed = np.flatnonzero(np.asarray(path.status))
    if failed.size:
        first = jax.tree.map(lambda leaf: leaf[failed[0]], path)
        where = f"{failed.size} of {len(taus)} points of the path failed, first taus[{failed[0]}]."
        warnings.warn(f"{where} {first.message}", SolveWarning, stacklevel=4)
    return path


def _with_derivatives(
    setting: Setting, task: loop.Task, taus: Array, options: Options
) -> RegressionSolution:
    if is_eager():
        return precision.eagerly(_lean_first, task, taus, options, for_attach=False)
    found = precision.staged(sweep, *driver.detach((task, taus, options)))
    attach = setting.attaching(jax.tree_util.Partial(_attach_each, taus))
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
