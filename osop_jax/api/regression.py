"""The front doors for sparse regressions."""

import dataclasses
from typing import Any, NamedTuple

from jax.tree_util import Partial

from osop_jax.api.defaults import choose_method, choose_options, choose_working_dtype
from osop_jax.backend.compile import compiled, is_eager, on_any_mesh
from osop_jax.backend.platform import follows_data
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method, driver, implicit, precision
from osop_jax.core.options import Options
from osop_jax.functions.counts import Poisson, Softmax
from osop_jax.functions.smooth import LeastSquares, Logistic
from osop_jax.regression.arguments import Model, make_problem, starting_point
from osop_jax.regression.problem import Regression, RegressionSolution


@follows_data
def solve_lasso(
    A: Any,
    b: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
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

    Args:
        A: The matrix, a row for each sample: dense, sparse or matrix-free.
        b: The targets. With a column for each of `k` tasks, `x` has shape `(features, k)`, and the
            penalty is `τ` times the sum of the 2-norms of its rows.
        tau: The weight τ: a number, or one for each feature or group. Zeros are allowed. Or
            `mcp(tau, gamma)` or `scad(tau, gamma)`, and then `SOLVED` means a stationary point.
        fit_intercept: Whether to add an unpenalised intercept.
        sample_weight: A non-negative factor for each sample's squared error.
        l2: Adds `l2·‖x‖²/2`, which gives the elastic net. A number, or one for each feature.
        groups: A label for each column, or lists of indices that hold each column once. The
            penalty is then `Σ τ_g‖x_g‖₂`, with the `τ_g` in the order of the sorted labels or of
            the lists. Traced labels must be integers from 0 up.
        tol: The bound on the duality gap over the objective, and on the cosine between the
            residual and each unpenalised column. By default 1e-6. For work in float32 the default
            aims for 1e-5, and accepts up to 1e-3 where rounding stops progress.

    Example:
        >>> import osop_jax as osop
        >>> [round(v, 3) for v in osop.solve_lasso([[2, 0], [0, 1]], [3, -1], 0.5).x.tolist()]
        [1.375, -0.5]
    """
    model = Model(LeastSquares, fit_intercept, sample_weight, l2, groups)
    keywords = working_dtype, tol, max_iter, history, verbose
    return driver.run(*_for_a_solve(model, A, b, tau, method, init, time_limit, *keywords))


@follows_data
def solve_logistic(
    A: Any,
    labels: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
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
    model = Model(Logistic, fit_intercept, sample_weight, l2, groups)
    keywords = working_dtype, tol, max_iter, history, verbose
    return driver.run(*_for_a_solve(model, A, labels, tau, method, init, time_limit, *keywords))


@follows_data
def solve_poisson(
    A: Any,
    counts: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """Minimise `mean(exp(aᵢᵀx) − countᵢ·aᵢᵀx) + τ‖x‖₁`.

    The other arguments are those of `solve_logistic`. The gap that `tol` bounds is over the
    objective less its value at a perfect fit, which is half the mean deviance plus the penalty.

    Args:
        counts: Numbers `≥ 0`. They need not be whole.

    Example:
        >>> import osop_jax as osop
        >>> round(float(osop.solve_poisson([[1], [1]], [2, 4], 1.0).x[0]), 3)  # log 2
        0.693
    """
    model = Model(Poisson, fit_intercept, sample_weight, l2, groups)
    keywords = working_dtype, tol, max_iter, history, verbose
    return driver.run(*_for_a_solve(model, A, counts, tau, method, init, time_limit, *keywords))


@follows_data
def solve_multinomial(
    A: Any,
    labels: Any,
    tau: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    l2: Any = None,
    groups: Any = None,
    classes: int | None = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> RegressionSolution:
    """Minimise `mean(log Σₖ exp(aᵢᵀxₖ) − aᵢᵀx_labelᵢ) + τ Σ|xⱼₖ|`, for `x` of shape `(n, classes)`.

    The other arguments are those of `solve_logistic`. A group holds all classes of its features, so
    with `groups=np.arange(n)` the classes use the same ones. The intercepts sum to 0.

    Args:
        labels: Whole numbers from 0 to `classes − 1`.
        classes: Their number; by default, one more than the largest. Traced labels need it.
    """
    model = Model(Softmax, fit_intercept, sample_weight, l2, groups, classes)
    keywords = working_dtype, tol, max_iter, history, verbose
    return driver.run(*_for_a_solve(model, A, labels, tau, method, init, time_limit, *keywords))


class Setting(NamedTuple):
    """A regression with its defaults filled in.

    Attributes:
        widens: Whether its derivative works in float64, though the solve works in float32.
    """

    problem: Regression
    method: Method
    options: Options
    widens: bool

    def attaching(self, attach: driver.Attach) -> driver.Attach:
        """What gives the solution its derivatives, in their own precision."""
        return precision.widened(attach) if self.widens else attach


def pose(
    model: Model, A: Any, target: Any, tau: Any, method: Any, working_dtype: Any, *keywords: Any
) -> Setting:
    """Check the arguments, and fill in the defaults. `keywords` are those of `choose_options`.

    Float32 can certify the gap of a plain Lasso or logistic fit, but not always its support.
    """
    method = choose_method(method, Regression.kind)
    problem = make_problem(model, A, target, tau, method)
    dtype = problem.tau.dtype
    working = surest = choose_working_dtype(working_dtype, "general_regression", dtype, problem)
    if problem.is_plain and model.loss in (LeastSquares, Logistic):
        working = choose_working_dtype(working_dtype, problem.kind, dtype, problem)
    options = choose_options(problem.kind, method, dtype, working, *keywords)
    return Setting(problem, method, options, widens=surest != working)


def _for_a_solve(
    model: Model, A: Any, target: Any, tau: Any, method: Any, init: Any, limit: Any, *keywords: Any
) -> tuple[Any, ...]:
    """The arguments of `driver.run`."""
    setting = pose(model, A, target, tau, method, *keywords)
    problem, method, options, widens = setting
    start = starting_point(problem, init)
    if is_eager():
        return problem, method, start, options, limit
    if options.working is None and not widens and problem.keeps_gram:
        problem = _sharing_gram(problem)
    return problem, method, start, options, limit, setting.attaching(Partial(implicit.attach))


def _sharing_gram(problem: Regression) -> Regression:
    """The problem with its set-up done, so that a derivative can use the solve's Gram matrix."""
    data = driver.detach(problem)
    if not is_traced(data):  # Under `grad` alone, the solve keeps the program of an eager call.
        return problem
    return dataclasses.replace(problem, prepared=on_any_mesh(_prepare, data))


_prepare = compiled(Regression.prepare)
