"""The estimators of classes and of counts."""

import dataclasses
from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

import osop_jax as osop
from osop_jax.core.solution import Fault
from osop_jax.interop.fits import standardised
from osop_jax.interop.host import FILTERS_LOCK
from osop_jax.interop.sklearn.base import OneAlpha, check_status, check_weights
from osop_jax.regression.problem import RegressionSolution


@dataclasses.dataclass(eq=False, repr=False)
class SparseLogisticRegression(ClassifierMixin, OneAlpha):
    """Minimises the mean log loss plus `alpha·‖w‖₁`: binary, or multinomial for more classes.

    This is scikit-learn's `LogisticRegression(l1_ratio=1, C=1 / (alpha·n))`, where `n` is the
    number of samples, or the sum of their weights.

    Args:
        class_weight: `"balanced"`, or a dictionary from labels to weights.
        groups: As in `GroupLasso`. A group holds all classes of its features.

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
    groups: Any = None
    tol: float = 1e-10

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and labels `y` of any type."""
        options = self._options()
        with FILTERS_LOCK:
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
            check_classification_targets(y)
            weights = check_weights(sample_weight, y.size)
        classes, labels = np.unique(y, return_inverse=True)
        if self.class_weight is not None:
            factors = _class_factors(self.class_weight, classes, labels, weights)
            weights = factors[labels] * (1.0 if weights is None else weights)
        weighted_classes = np.count_nonzero(np.bincount(labels, weights))
        if weighted_classes < 2:
            raise ValueError("Two or more classes need samples with weight, but y has one class.")

        if classes.size == 2:
            (start,) = self._starts(1)
            fit = self._solve(osop.solve_logistic, X, labels, weights, self.alpha, start, **options)
        else:
            fit = self._fit_multinomial(X, labels, weights, classes=classes.size, **options)
        # The intercept of a class with no weight falls for ever, which does no harm.
        if weighted_classes == classes.size or fit._fault != Fault.NO_MINIMISER:
            check_status(fit)
        self.n_iter_ = np.array([fit.iterations])
        self.classes_ = classes
        self.coef_ = np.atleast_2d(fit.x.T)
        self.intercept_ = np.array(fit.intercept, ndmin=1)
        return self

    def _fit_multinomial(
        self, X: Any, labels: np.ndarray, weights: Any, **options: Any
    ) -> RegressionSolution:
        """A first-order `method` gets columns of unit spread, unless they are in groups."""
        scale = np.ones(X.shape[1])
        if self.method is not None and self.groups is None:
            scale = standardised(X, np.full(labels.size, 1 / labels.size), self.fit_intercept)[2]
            X = X @ sparse.diags_array(1 / scale)
        last = self._last_fit(options["classes"])
        start = last and (scale[:, None] * last[0], last[1])
        tau = self.alpha / scale
        fit = self._solve(osop.solve_multinomial, X, labels, weights, tau, start, **options)
        return dataclasses.replace(fit, x=fit.x / scale[:, None])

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


def _class_factors(
    class_weight: Any, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """A weight for each class. Before version 1.7, scikit-learn balances by counts alone."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(labels, weights)
        return totals.sum() / (classes.size * np.where(totals > 0, totals, np.inf))
    with FILTERS_LOCK:
        return compute_class_weight(class_weight, classes=classes, y=classes[labels])


@dataclasses.dataclass(eq=False, repr=False)
class SparsePoissonRegression(RegressorMixin, OneAlpha):
    """Minimises the mean of `exp(zᵢ) − yᵢzᵢ` for `z = Xw + c`, plus `alpha·‖w‖₁`.

    That is scikit-learn's `PoissonRegressor`, with an ℓ1 penalty in place of its ridge. `groups` is
    as in `GroupLasso`. The other arguments and the attributes are those of `Lasso`, less the gap.
    """

    penalty = "l1"

    alpha: float = 0.01
    _: dataclasses.KW_ONLY
    groups: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and counts `y ≥ 0`."""
        options = self._options()
        X, y, weights = self._numeric_data(X, y, sample_weight)
        (start,) = self._starts(1)
        fit = self._solve(osop.solve_poisson, X, y, weights, self.alpha, start, **options)
        check_status(fit)
        self.coef_ = fit.x
        self.intercept_ = float(fit.intercept)
        self.n_iter_ = int(fit.iterations)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected counts."""
        return np.exp(self._scores(X))
