"""The estimators whose loss is half the mean squared error."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import MultiOutputMixin, RegressorMixin

import osop_jax as osop
from osop_jax.core.solution import Solution
from osop_jax.functions.concave import MCP, SCAD, Concave
from osop_jax.interop.fits import fit_positive
from osop_jax.interop.sklearn.base import OneAlpha, check_flag, check_range, check_status


class _Fit(NamedTuple):
    """The fit of one target, or of all together."""

    coef: np.ndarray
    intercept: Any
    gap: float
    solution: Solution


class _LeastSquares(MultiOutputMixin, RegressorMixin, OneAlpha):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and one target or a column of `y` for each of several."""
        options = self._options()
        X, y, weights = self._numeric_data(X, y, sample_weight)
        fits = self._fit_all(X, y, weights, **options)
        for fit in fits:
            check_status(fit.solution)

        def each(values: list) -> Any:
            return values[0] if len(fits) == 1 else np.array(values)

        self.coef_ = each([fit.coef for fit in fits])
        self.intercept_ = each([fit.intercept for fit in fits])
        if y.ndim == 2 and self.fit_intercept:
            self.intercept_ = np.atleast_1d(self.intercept_)
        self.n_iter_ = each([int(fit.solution.iterations) for fit in fits])
        self.dual_gap_ = each([fit.gap for fit in fits])
        return self

    def _fit_all(self, X: Any, y: np.ndarray, weights: Any, **options: Any) -> list[_Fit]:
        targets = y.reshape(len(y), -1).T
        return [
            self._fit_one(X, target, weights, start, **options)
            for target, start in zip(targets, self._starts(len(targets)), strict=True)
        ]

    def _fit_one(self, X: Any, y: np.ndarray, weights: Any, start: Any, **options: Any) -> _Fit:
        return self._penalised(osop.solve_lasso, X, y, weights, self.alpha, start, **options)

    def _penalised(
        self, solve: Any, X: Any, y: np.ndarray, weights: Any, tau: Any, start: Any, **options: Any
    ) -> _Fit:
        """With the mean as the loss."""
        shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
        fit = self._solve(solve, X, y, shares, tau, start, **options)
        intercept = np.array(fit.intercept) if y.ndim == 2 else float(fit.intercept)
        return _Fit(fit.x.T, intercept, float(fit.residual * fit.value), fit)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` in CSR form, with a row for each target."""
        as_array = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if as_array else sparse.csr_matrix)(np.atleast_2d(self.coef_))

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._scores(X)


@dataclasses.dataclass(eq=False, repr=False)
class _ElasticNet(_LeastSquares):
    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    positive: bool = False
    l1_ratio = 1.0

    def _options(self) -> dict[str, Any]:
        check_range(self.l1_ratio, "l1_ratio", 1)
        check_flag(self.positive, "positive")
        return super()._options()

    def _fit_one(self, X: Any, y: np.ndarray, weights: Any, start: Any, **options: Any) -> _Fit:
        l1, l2 = self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)
        if self.positive:
            return _Fit(*fit_positive(X, y, weights, l1, l2, start, **options))
        return self._penalised(osop.solve_lasso, X, y, weights, l1, start, l2=l2, **options)


class Lasso(_ElasticNet):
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
class ElasticNet(_ElasticNet):
    """Minimises `‖y − Xw − c‖² / (2n) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.

    The other arguments and the attributes are those of `Lasso`.
    """

    l1_ratio: float = 0.5


@dataclasses.dataclass(eq=False, repr=False)
class GroupLasso(_LeastSquares):
    """Minimises `‖y − Xw − c‖² / (2n) + alpha·Σ weights_g·‖w_g‖₂`, as skglm's does.

    Args:
        groups: The size of each run of columns, a list of such sizes, or a list of index lists.
        weights: A number `≥ 0` for each group; by default 1.

    The other arguments and the attributes are those of `Lasso`.
    """

    groups: Any = 1
    alpha: float = 1.0
    weights: Any = None

    def _fit_one(self, X: Any, y: np.ndarray, weights: Any, start: Any, **options: Any) -> _Fit:
        groups = self._groups()
        if groups is None:
            raise ValueError("`groups` must be a size, a list of sizes or a list of index lists.")
        count = groups.max() + 1
        factors = np.ones(count) if self.weights is None else np.asarray(self.weights, float)
        if factors.shape != (count,):
            raise ValueError(f"`weights` must have shape ({count},), but has {factors.shape}.")
        tau = self.alpha * factors[groups]
        return self._penalised(osop.solve_lasso, X, y, weights, tau, start, **options)


@dataclasses.dataclass(eq=False, repr=False)
class MultiTaskLasso(_LeastSquares):
    """Minimises `‖Y − XW − c‖² / (2n) + alpha·Σⱼ‖Wⱼ‖₂` over the features, as scikit-learn's does.

    `Y` has a column for each task. The arguments and the attributes are those of `Lasso`.
    """

    alpha: float = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def _fit_all(self, X: Any, y: np.ndarray, weights: Any, **options: Any) -> list[_Fit]:
        if y.ndim != 2:
            raise ValueError("`y` must have a column for each task. For one target, use Lasso.")
        return [self._fit_one(X, y, weights, self._last_fit(y.shape[1]), **options)]


@dataclasses.dataclass(eq=False, repr=False)
class _Concave(_LeastSquares):
    alpha: float = 1.0
    gamma: float = 3.0

    _penalty: ClassVar[type[Concave]]

    def _fit_one(self, X: Any, y: np.ndarray, weights: Any, start: Any, **options: Any) -> _Fit:
        def solve(X: Any, y: np.ndarray, tau: float, **options: Any) -> Solution:
            return osop.solve_lasso(X, y, self._penalty(tau, self.gamma), **options)

        fit = self._penalised(solve, X, y, weights, self.alpha, start, **options)
        return fit._replace(gap=np.nan)


class MCPRegression(_Concave):
    """A stationary point of `‖y − Xw − c‖² / (2n) + mcp(alpha, gamma)(w)`, as in skglm.

    `gamma` should be above 1 for columns of unit variance. The other arguments and the attributes
    are those of `Lasso`, but `tol` bounds the error in stationarity, and `dual_gap_` is NaN.
    """

    _penalty = MCP


@dataclasses.dataclass(eq=False, repr=False)
class SCADRegression(_Concave):
    """As `MCPRegression`, with the penalty `scad(alpha, gamma)`."""

    gamma: float = 3.7

    _penalty = SCAD
