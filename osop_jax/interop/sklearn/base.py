"""What the scikit-learn estimators share: their parameters, their checks and their one solve."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.interop.fits import extended, padded
from osop_jax.interop.host import FILTERS_LOCK, solve_in_float64
from osop_jax.regression.arguments import group_ids
from osop_jax.regression.problem import RegressionSolution


class _Fitted(BaseEstimator):
    """What `fit` sets."""

    coef_: np.ndarray
    intercept_: Any
    alpha: float


# scikit-learn asks for a constructor that names each parameter and only stores it, as these do.
@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(_Fitted):
    """The parameters, checks and linear scores of every estimator."""

    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float = 1e-8
    method: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self) -> dict[str, Any]:
        """The solver's keywords, once the parameters are checked."""
        check_range(self.tol, "tol")
        check_flag(self.fit_intercept, "fit_intercept")
        options = {name: getattr(self, name) for name in ("method", "tol", "max_iter")}
        return options | {"fit_intercept": bool(self.fit_intercept)}

    def _numeric_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Any]:
        """`X`, `y` and the weights of a regressor, checked and in float64."""
        several = self.__sklearn_tags__().target_tags.multi_output
        with FILTERS_LOCK:  # scikit-learn's checks of the input change the warning filters.
            X, y = validate_data(
                self,
                X,
                y,
                accept_sparse="csr",
                dtype=np.float64,
                multi_output=several,
                y_numeric=True,
            )
            y = check_array(y, dtype=np.float64, ensure_2d=False)
            return X, y, check_weights(sample_weight, len(y))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        with FILTERS_LOCK:
            X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return X @ self.coef_.T + self.intercept_


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class OneAlpha(LinearModel):
    """An estimator that is fitted at its own `alpha`, and may have `groups`."""

    warm_start: bool = False

    def _options(self) -> dict[str, Any]:
        check_range(self.alpha, "alpha")
        check_flag(self.warm_start, "warm_start")
        return super()._options()

    def _last_fit(self, outputs: int) -> tuple[np.ndarray, np.ndarray] | None:
        """A column of coefficients and an intercept for each output, if a warm start has them."""
        coef = np.atleast_2d(getattr(self, "coef_", []))
        if not self.warm_start or coef.shape != (outputs, self.n_features_in_):
            return None
        return coef.T, np.zeros(outputs) + getattr(self, "intercept_", 0.0)

    def _starts(self, outputs: int) -> list[Any]:
        """The same, for one output at a time."""
        last = self._last_fit(outputs)
        return [None] * outputs if last is None else list(zip(last[0].T, last[1], strict=True))

    def _groups(self) -> np.ndarray | None:
        """Each feature's group, from skglm's forms: one size, a list of sizes, or index lists."""
        groups, n = getattr(self, "groups", None), self.n_features_in_
        if groups is None:
            return None
        if isinstance(groups, numbers.Integral):
            if int(groups) < 1 or n % int(groups):
                raise ValueError(f"`groups` of size {groups} do not cover the {n} columns.")
            return np.arange(n) // int(groups)
        if any(np.ndim(group) for group in groups):
            return group_ids(list(groups), n)[0]
        if sum(groups) != n or min(groups) < 1:
            raise ValueError(f"The sizes in `groups` must be positive, and cover the {n} columns.")
        return np.repeat(np.arange(len(groups)), groups)

    def _solve(
        self, solve: Callable, X: Any, y: Any, weights: Any, tau: Any, start: Any, **options: Any
    ) -> RegressionSolution:
        """One solve on padded data. `tau` is a number, or one for each feature."""
        n = self.n_features_in_
        X, y, weights = padded(X, y, weights)
        size = X.shape[1]
        groups = self._groups()
        # A new column is a group by itself. It has a penalty, since one with none costs a check.
        tau = np.append(tau, np.ones(size - n)) if np.ndim(tau) else tau
        if groups is not None:
            labels = np.append(groups, groups.max() + 1 + np.arange(size - n))
            options["groups"] = labels
            tau = tau[np.unique(labels, return_index=True)[1]] if np.ndim(tau) else tau
        init = start and _start(extended(start[0], size), start[1])
        fit = solve_in_float64(solve, X, y, tau, sample_weight=weights, init=init, **options)
        return dataclasses.replace(fit, x=np.array(fit.x[:n]))


def check_flag(value: Any, name: str) -> None:
    check_scalar(value, name, (bool, np.bool_))


def check_range(value: Any, name: str, largest: float = math.inf) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= largest and value < math.inf):
        allowed = "0 or more" if largest == math.inf else f"from 0 to {largest}"
        raise ValueError(f"`{name}` must be a finite number, {allowed}, but is {value!r}.")


def check_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(
        sample_weight,
        dtype=np.float64,
        ensure_2d=False,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (count,):
        raise ValueError(f"`sample_weight` must have shape ({count},), but has {weights.shape}.")
    if not weights.any():
        raise ValueError("`sample_weight` must hold at least one non-zero weight.")
    return weights


def _start(x: np.ndarray, intercept: Any) -> RegressionSolution:
    """An `init`. Only a Solution can carry an intercept."""
    blank: Any = {field.name: None for field in dataclasses.fields(RegressionSolution)}
    return RegressionSolution(**blank | {"x": x, "intercept": intercept})


def check_status(solution: Solution) -> None:
    """Raise for bad data, and warn if the solve fell short of the tolerance."""
    status = Status(int(solution.status))
    if status == Status.INVALID_DATA:
        raise ValueError(solution.message)
    if status != Status.SOLVED:
        mend = "Raise max_iter or tol" if status == Status.MAX_ITERATIONS else "Raise tol"
        if solution._fault == Fault.NO_MINIMISER:
            mend = "The targets are separable, so raise alpha above 0"
        warnings.warn(
            f"The fit did not converge: {status.name} after {solution.iterations} iterations, "
            f"with a residual of {solution.residual:.1e}. {mend}.",
            ConvergenceWarning,
            stacklevel=3,
        )
