"""The front doors for Lasso and ℓ1-logistic regression, and for their paths."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from osop_jax.api.defaults import choose_method, choose_options, choose_working_dtype, front_door
from osop_jax.backend.compile import compiled, is_eager, on_any_mesh
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method, driver, implicit, loop, precision
from osop_jax.core.arrays import as_array, as_scalar, as_vector, dtype_for, float_dtype
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.core.solution import Solution, SolveWarning
from osop_jax.functions.smooth import LeastSquares, LinearLoss, Logistic
from osop_jax.linalg import as_operator
from osop_jax.linalg.gram import may_need_anchors
from osop_jax.regression.complex_lasso import ComplexRegression
from osop_jax.regression.method import ProxNewton
from osop_jax.regression.path import at, sweep, sweep_on_data, without_summary
from osop_jax.regression.problem import Regression, RegressionSolution


@front_door
def solve_lasso(
    A: Any,
    b: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """Minimise `½‖Ax − b‖² + τ‖x‖₁`.

    `x`, `intercept` and `value` can be differentiated in all of the data. For `method`, `max_iter`,
    `init`, `history`, `verbose`, `time_limit` and `working_dtype`, see `solve`. The default
    method is `os_prox_newton`. Any method for `f + g` runs on the problem as it stands.

    If `A` or `b` is complex, so are `x` and the intercept, and `‖x‖₁` is the sum of the moduli.
    The default method is then `os_lbfgs`, on columns of unit norm.

    Args:
        A: The matrix, a row for each sample: dense, sparse or matrix-free.
        b: The targets.
        tau: The weight τ: a number, or one for each feature. Zeros are allowed.
        fit_intercept: Whether to add an unpenalised intercept.
        sample_weight: A non-negative factor for each sample's squared error.
        l2: Adds `l2·‖x‖²/2`, which gives the elastic net. A number, or one for each feature.
        tol: The bound on the duality gap over the objective, and on the cosine between the
            residual and each unpenalised column. By default 1e-6. In float32 the default aims
            for 1e-5, and accepts up to 1e-3 where rounding stops progress.

    Example:
        >>> import osop_jax as osop
        >>> [round(v, 3) for v in osop.solve_lasso([[2, 0], [0, 1]], [3, -1], 0.5).x.tolist()]
        [1.375, -0.5]
    """
    problem, chosen = make_problem(
        LeastSquares, A, b, tau, fit_intercept, sample_weight, l2, method
    )
    dtype = problem.tau.dtype
    working = choose_working_dtype(working_dtype, problem.kind, dtype, problem)
    options = choose_options(problem.kind, chosen, dtype, working, tol, max_iter, history, verbose)
    may_share = not is_eager() and options.working is None
    if may_share and isinstance(problem, Regression) and problem.keeps_gram:
        problem = _sharing_gram(problem)
    return driver.run(problem, chosen, starting_point(problem, init), options, time_limit)


@front_door
def solve_logistic(
    A: Any,
    labels: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """Minimise `mean log(1 + exp(−labelᵢ·aᵢᵀx)) + τ‖x‖₁`.

    The other arguments are those of `solve_lasso`.

    Args:
        labels: Numbers with two distinct values, of which the larger is the positive class.
        sample_weight: Makes the mean a weighted one, so only the weights' ratios matter.

    Example:
        >>> import osop_jax as osop
        >>> fit = osop.solve_logistic([[1], [1], [1], [1]], [1, 1, 1, 0], 0.125)
        >>> round(float(fit.x[0]), 3)
        0.511
    """
    problem, chosen = make_problem(
        Logistic, A, labels, tau, fit_intercept, sample_weight, l2, method
    )
    dtype = problem.tau.dtype
    working = choose_working_dtype(working_dtype, problem.kind, dtype, problem)
    options = choose_options(problem.kind, chosen, dtype, working, tol, max_iter, history, verbose)
    return driver.run(problem, chosen, starting_point(problem, init), options, time_limit)


def make_problem(
    loss: type[LinearLoss],
    A: Any,
    target: Any,
    tau: Any,
    fit_intercept: Any,
    sample_weight: Any,
    l2: Any,
    method: Any,
    *,
    for_a_path: bool = False,
) -> tuple[Regression | ComplexRegression, Method]:
    """Check the shapes and types of a regression's arguments, and choose its method."""
    dtype = float_dtype(A, target) if loss is LeastSquares else float_dtype(A)
    field = dtype_for((A, target), dtype) if loss is LeastSquares else dtype
    A = as_operator(A, "A", field)
    m, n = A.shape
    if not (m and n):
        raise ValueError(f"`A` has shape {A.shape}. It needs at least one sample and one feature.")
    if not isinstance(fit_intercept, bool | np.bool_):
        raise TypeError(f"`fit_intercept` must be True or False, but is {fit_intercept!r}.")
    target = (
        as_vector(target, "b", m, field)
        if loss is LeastSquares
        else as_vector(target, "labels", m, None)
    )
    weights: Any = None
    if sample_weight is not None:
        weights = as_vector(sample_weight, "sample_weight", m, dtype)
    tau = as_vector(tau, "tau", n, dtype, scalar=True)
    l2 = None if l2 is None else as_vector(l2, "l2", n, dtype, scalar=True)
    method = choose_method(method, Regression.kind)
    newton = isinstance(method, ProxNewton)
    if field.kind == "c":
        weights = np.ones(m, dtype) if weights is None else weights
        l2 = np.zeros((), dtype) if l2 is None else l2
        lasso = ComplexRegression(A, target, weights, tau, l2, bool(fit_intercept), rescales=newton)
        # Newton's steps rely on fixed signs, so the method that solves their models runs alone.
        return lasso, method.inner if newton else method
    problem = Regression(
        A,
        target,
        weights,
        tau,
        l2,
        loss,
        fit_intercept=bool(fit_intercept),
        anchor_columns=bool(fit_intercept) and may_need_anchors(A),
        second_order=newton,
        parallel=method.parallel if newton else None,
        in_a_path=for_a_path,
    )
    return problem, method


def _sharing_gram(problem: Regression) -> Regression:
    """The problem with its set-up done, so that a derivative can use the solve's Gram matrix."""
    data = driver.detach(problem)
    if not is_traced(data):  # Under `grad` alone, the solve keeps the program of an eager call.
        return problem
    return dataclasses.replace(problem, prepared=on_any_mesh(_prepare, data))


_prepare = compiled(Regression.prepare)


def starting_point(problem: Regression | ComplexRegression, init: Any) -> Any:
    """`init` as coefficients, an intercept and a saved state."""
    if init is None:
        return None
    x = init.x if isinstance(init, Solution) else init
    saved = init.state[0] if isinstance(init, RegressionSolution) and init.state else None
    intercept = as_scalar(getattr(init, "intercept", 0), "init", problem.A.dtype)
    return as_vector(x, "init", problem.A.shape[1], problem.A.dtype), intercept, saved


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
