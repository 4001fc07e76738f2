"""scikit-learn estimators. They compute in float64, and leave JAX's settings as they are."""

import dataclasses
import math
import numbers
import warnings
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

import osop_jax as osop
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.interop.fits import extended, fit_multinomial, fit_positive, padded
from osop_jax.interop.host import FILTERS_LOCK, solve_in_float64
from osop_jax.regression.problem import RegressionSolution

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_scalar
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ImportError(
        'These estimators need scikit-learn. In your clone of osop_jax: pip install ".[sklearn]"'
    ) from error

__all__ = ["ElasticNet", "Lasso", "SparseLogisticRegression"]


class _Fit(NamedTuple):
    """The fit of one target."""

    coef: np.ndarray
    intercept: float
    gap: float
    solution: Solution


class _Fitted(BaseEstimator):
    """What `fit` sets."""

    coef_: np.ndarray
    intercept_: Any


# scikit-learn asks for a constructor that names each parameter and only stores it, as these do.
@dataclasses.dataclass(eq=False, repr=False)
class _LinearModel(_Fitted):
    """The parameters, checks and linear scores that the estimators share."""

    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float = 1e-8
    warm_start: bool = False
    method: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self) -> dict[str, Any]:
        """The solver's keywords, once the parameters are checked."""
        _check_range(self.alpha, "alpha")
        _check_range(self.tol, "tol")
        for name in ("fit_intercept", "warm_start"):
            check_scalar(getattr(self, name), name, (bool, np.bool_))
        options = {name: getattr(self, name) for name in ("method", "tol", "max_iter")}
        return options | {"fit_intercept": bool(self.fit_intercept)}

    def _last_fit(self, outputs: int) -> tuple[np.ndarray, np.ndarray] | None:
        """A row of coefficients and an intercept for each output, if a warm start can use them."""
        coef = np.atleast_2d(getattr(self, "coef_", []))
        if not self.warm_start or coef.shape != (outputs, self.n_features_in_):
            return None
        return coef, np.zeros(outputs) + getattr(self, "intercept_", 0.0)

    def _fit_each(
        self, solve: Any, X: Any, targets: np.ndarray, weights: Any, tau: float, **options: Any
    ) -> list[RegressionSolution]:
        """One solve for each column of `targets`."""
        X, targets, weights = padded(X, targets, weights)
        last = self._last_fit(targets.shape[1])
        fits = []
        for k, target in enumerate(targets.T):
            init = None
            if last:
                coefs, intercepts = last
                init = _start(extended(coefs[k], X.shape[1]), intercepts[k])
            fit = solve_in_float64(
                solve, X, target, tau, sample_weight=weights, init=init, **options
            )
            fits.append(dataclasses.replace(fit, x=fit.x[: self.n_features_in_]))
        return fits

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        with FILTERS_LOCK:  # scikit-learn's checks of the input change the warning filters.
            X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return X @ self.coef_.T + self.intercept_


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _LeastSquares(MultiOutputMixin, RegressorMixin, _LinearModel):
    positive: bool = False
    l1_ratio = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and one target or a column of `y` for each of several."""
        options = self._options()
        _check_range(self.l1_ratio, "l1_ratio", 1)
        check_scalar(self.positive, "positive", (bool, np.bool_))
        with FILTERS_LOCK:
            X, y = validate_data(
                self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
            )
            targets = check_array(y, dtype=np.float64, ensure_2d=False).reshape(X.shape[0], -1)
            weights = _check_weights(sample_weight, X.shape[0])
        fit_all = self._fit_positive if self.positive else self._fit_signed
        l1 = self.alpha * self.l1_ratio
        l2 = self.alpha * (1 - self.l1_ratio)
        fits = fit_all(X, targets, weights, l1, l2, **options)
        for fit in fits:
            _check_status(fit.solution)

        def each(values: list) -> Any:
            return values[0] if len(fits) == 1 else np.array(values)

        self.coef_ = each([fit.coef for fit in fits])
        self.intercept_ = each([fit.intercept for fit in fits])
        if y.ndim == 2 and self.fit_intercept:
            self.intercept_ = np.atleast_1d(self.intercept_)
        self.n_iter_ = each([int(fit.solution.iterations) for fit in fits])
        self.dual_gap_ = each([fit.gap for fit in fits])
        return self

    def _fit_signed(
        self, X: Any, targets: np.ndarray, weights: Any, l1: float, l2: float, **options: Any
    ) -> list[_Fit]:
        total = X.shape[0] if weights is None else weights.sum()
        fits = self._fit_each(
            osop.solve_lasso, X, targets, weights, total * l1, l2=total * l2, **options
        )
        return [
            _Fit(
                np.array(fit.x), float(fit.intercept), float(fit.residual * fit.value / total), fit
            )
            for fit in fits
        ]

    def _fit_positive(
        self, X: Any, targets: np.ndarray, weights: Any, l1: float, l2: float, **options: Any
    ) -> list[_Fit]:
        last = self._last_fit(targets.shape[1])
        starts = [None] * targets.shape[1] if last is None else zip(*last, strict=True)
        return [
            _Fit(*fit_positive(X, target, weights, l1, l2, start, **options))
            for target, start in zip(targets.T, starts, strict=True)
        ]

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` in CSR form, with a row for each target."""
        as_array = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if as_array else sparse.csr_matrix)(np.atleast_2d(self.coef_))

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._scores(X)


class Lasso(_LeastSquares):
    """Minimises `‖y − Xw − c‖² / (2n) + alpha·‖w‖₁` over `n` samples, as scikit-learn's does.

    Args:
        alpha: The weight of the penalty.
        fit_intercept: Whether to fit `c`, which is not penalised.
        max_iter: The limit on iterations; by default that of `osop_jax.solve_lasso`.
        tol: The target for the duality gap over the objective.
        warm_start: Whether `fit` starts from `coef_`.
        positive: Whether to keep `w ≥ 0`. Then `tol` bounds the residual of `osop_jax.solve`, on
            data scaled to unit spread.
        method: A method from `osop_jax.methods`, or its name.

    Attributes:
        coef_, sparse_coef_, intercept_, n_iter_, dual_gap_, n_features_in_, feature_names_in_: As
            in scikit-learn.

    Example:
        >>> Lasso(alpha=0.5).fit([[0], [0], [2], [2]], [1, 1, 5, 5]).coef_.round(4)
        array([1.5])
    """


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_LeastSquares):
    """Minimises `‖y − Xw − c‖² / (2n) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.

    The other arguments and the attributes are those of `Lasso`.
    """

    l1_ratio: float = 0.5


@dataclasses.dataclass(eq=False, repr=False)
class SparseLogisticRegression(ClassifierMixin, _LinearModel):
    """Minimises the mean log loss plus `alpha·‖w‖₁`: binary, or multinomial for more classes.

    This is scikit-learn's `LogisticRegression(l1_ratio=1, C=1 / (alpha·n))`, where `n` is the
    number of samples, or the sum of their weights.

    Args:
        tol: The target for the duality gap over the objective. With more than two classes, for the
            residual of `osop_jax.solve` on columns scaled to unit spread.
        class_weight: `"balanced"`, or a dictionary from labels to weights.

    The other arguments are those of `Lasso`.

    Attributes:
        classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_: As in
            scikit-learn.
    """

    # `SelectFromModel` reads this, and then keeps the non-zeros and not those above the mean.
    penalty = "l1"

    alpha: float = 0.01
    _: dataclasses.KW_ONLY
    class_weight: Any = None
    tol: float = 1e-10

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and labels `y` of any type."""
        options = self._options()
        with FILTERS_LOCK:
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
            check_classification_targets(y)
            weights = _check_weights(sample_weight, y.size)
        classes, labels = np.unique(y, return_inverse=True)
        if self.class_weight is not None:
            factors = _class_factors(self.class_weight, classes, labels, weights)
            weights = factors[labels] * (1.0 if weights is None else weights)
        if np.count_nonzero(np.bincount(labels, weights)) < 2:
            raise ValueError("Two or more classes need samples with weight, but y has one class.")

        fit: Any
        if classes.size == 2:
            targets = labels[:, None]
            (fit,) = self._fit_each(osop.solve_logistic, X, targets, weights, self.alpha, **options)
            coef = np.array([fit.x])
            intercept = np.array([fit.intercept])
        else:
            last = self._last_fit(classes.size)
            coef, intercept, fit = fit_multinomial(X, labels, weights, self.alpha, last, **options)
        _check_status(fit)
        self.n_iter_ = np.array([fit.iterations])
        self.classes_ = classes
        self.coef_ = coef
        self.intercept_ = intercept
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two classes, the log odds of the second."""
        scores = self._scores(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of each class's probability, in the order of `classes_`."""
        scores = self._scores(X)
        if self.classes_.size == 2:
            return special.log_expit(np.hstack([-scores, scores]))
        return special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]


def _check_range(value: Any, name: str, largest: float = math.inf) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= largest and value < math.inf):
        allowed = "0 or more" if largest == math.inf else f"from 0 to {largest}"
        raise ValueError(f"`{name}` must be a finite number, {allowed}, but is {value!r}.")


def _check_weights(sample_weight: Any, count: int) -> np.ndarray | None:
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


def _class_factors(
    class_weight: Any, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """A weight for each class. Before version 1.7, scikit-learn balances by counts alone."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(labels, weights)
        return totals.sum() / (classes.size * np.where(totals > 0, totals, np.inf))
    with FILTERS_LOCK:
        return compute_class_weight(class_weight, classes=classes, y=classes[labels])


def _start(x: np.ndarray, intercept: float) -> RegressionSolution:
    """An `init`. Only a Solution can carry an intercept."""
    blank: Any = {field.name: None for field in dataclasses.fields(RegressionSolution)}
    return RegressionSolution(**blank | {"x": x, "intercept": intercept})


def _check_status(solution: Solution) -> None:
    """Raise for bad data, and warn if the solve fell short of the tolerance."""
    status = Status(int(solution.status))
    if status == Status.INVALID_DATA:
        raise ValueError(solution.message)
    if status != Status.SOLVED:
        mend = "Raise max_iter or tol" if status == Status.MAX_ITERATIONS else "Raise tol"
        if solution._fault == Fault.NO_MINIMISER:
            mend = "The classes are separable, so raise alpha above 0"
        warnings.warn(
            f"The fit did not converge: {status.name} after {solution.iterations} iterations, "
            f"with a residual of {solution.residual:.1e}. {mend}.",
            ConvergenceWarning,
            stacklevel=3,
        )
