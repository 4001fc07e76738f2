import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from sklearn import linear_model
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from osop_jax.interop import fits
from osop_jax.interop import sklearn as estimators
from osop_jax.interop.sklearn import (
    ElasticNet,
    GroupLasso,
    Lasso,
    LassoCV,
    MCPRegression,
    MultiTaskLasso,
    SCADRegression,
    SparseLogisticRegression,
    SparsePoissonRegression,
)

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 8)) * (RNG.random((60, 8)) < np.linspace(0.2, 1, 8))
Y = X @ [2, 0, 0, -1, 0, 0.5, 0, 1] + 3 + RNG.normal(size=60)
WEIGHTS = RNG.random(60) * 3
TWO = np.where(Y > 3, "yes", "no")
THREE = np.array(["low", "mid", "top"])[np.digitize(Y, [2.3, 3.7])]
EXACT = {"tol": 1e-10, "max_iter": 100_000}
# scikit-learn 1.8 took `l1_ratio` in place of `penalty`.
L1_PENALTY = (
    {"penalty": "l1"}
    if linear_model.LogisticRegression().get_params().get("penalty") == "l2"
    else {"l1_ratio": 1}
)
FITS = [(Lasso, Y), (SparseLogisticRegression, TWO), (SparseLogisticRegression, THREE)]
FIT_NAMES = ["lasso", "binary", "multinomial"]


@pytest.fixture(params=["dense", "sparse"])
def container(request, monkeypatch):
    """Sparse input is kept from being padded, so that it reaches the solver as large data does."""
    if request.param == "dense":
        return np.asarray
    monkeypatch.setattr(fits, "MAX_PADDED_ENTRIES", 0)
    return sparse.csc_array


@pytest.mark.full
@pytest.mark.parametrize("name", estimators.__all__)
def test_every_check_of_scikit_learn_passes(name):
    results = check_estimator(getattr(estimators, name)(), on_skip=None)
    # scikit-learn skips its array API check unless SciPy was imported with that API on.
    others = {result["check_name"] for result in results if result["status"] != "passed"}
    assert len(results) > 50 and others <= {"check_array_api_input"}


@pytest.mark.parametrize(("weights", "intercept"), [(None, False), (WEIGHTS, True)])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_regression_agrees_with_scikit_learn(container, weights, intercept, l1_ratio):
    ours = Lasso() if l1_ratio == 1 else ElasticNet(l1_ratio=l1_ratio)
    theirs = linear_model.ElasticNet(l1_ratio=l1_ratio, **EXACT)
    for model in (ours, theirs):
        model.set_params(alpha=0.1, fit_intercept=intercept).fit(container(X), Y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(container(X)), theirs.predict(X), atol=1e-6)
    np.testing.assert_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.coef_.dtype == np.float64 and not jax.config.jax_enable_x64


@pytest.mark.full
@pytest.mark.parametrize(("weights", "intercept"), [(None, False), (WEIGHTS, True)])
@pytest.mark.parametrize("labels", [TWO, THREE], ids=["binary", "multinomial"])
def test_classification_agrees_with_scikit_learn(container, weights, intercept, labels):
    class_weight = "balanced" if intercept else None
    ours = SparseLogisticRegression(0.02, fit_intercept=intercept, class_weight=class_weight)
    ours.fit(container(X), labels, weights)
    if class_weight:
        # Each class gets the same total. SAGA's step size ignores the weights, so they are small.
        index = np.unique(labels, return_inverse=True)[1]
        weights = 4 * weights / np.bincount(index, weights)[index]
    C = 1 / (0.02 * (60 if weights is None else weights.sum()))
    theirs = linear_model.LogisticRegression(
        C=C, fit_intercept=intercept, solver="saga", random_state=0, **L1_PENALTY, **EXACT
    ).fit(X, labels, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(container(X)), theirs.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.full
def test_multinomial_is_optimal_on_badly_scaled_columns(container):
    data, labels = load_wine(return_X_y=True)
    data = np.column_stack([data * np.logspace(-2, 3, 13), 2000 + labels % 2, np.full(178, 0.1)])
    model = SparseLogisticRegression(0.01).fit(container(data), labels)
    errors = special.softmax(model.decision_function(data), axis=1) - np.eye(3)[labels]
    gradient = errors.T @ (data - data.mean(axis=0)) / 178
    nearest = np.where(
        model.coef_ == 0, np.clip(gradient, -0.01, 0.01), -0.01 * np.sign(model.coef_)
    )
    assert np.all(np.abs(gradient - nearest) <= 1e-8 * data.std(axis=0) + 1e-12)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("container", [pd.DataFrame, sparse.csr_array])
def test_a_searched_pipeline_agrees_with_scikit_learn(container):
    def search(model):
        pipeline = make_pipeline(StandardScaler(with_mean=False), model)
        return GridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.1, 1]}, cv=2).fit(container(X), Y)

    ours, theirs = search(Lasso()), search(linear_model.Lasso(**EXACT))
    scores = [found.cv_results_["mean_test_score"] for found in (ours, theirs)]
    np.testing.assert_allclose(*scores, atol=1e-6)
    np.testing.assert_allclose(*(s.best_estimator_[-1].coef_ for s in (ours, theirs)), atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize(("estimator", "y"), FITS, ids=FIT_NAMES)
def test_another_alpha_or_small_shape_compiles_nothing(estimator, y, caplog):
    def compilations(data, alphas):
        caplog.clear()
        with jax.log_compiles():
            folds = [(np.arange(40), np.arange(40, 60)), (np.arange(20, 60), np.arange(20))]
            GridSearchCV(estimator(), {"alpha": alphas}, cv=folds, refit=False).fit(data, y)
        return caplog.text.count("Compiling")

    assert compilations(np.tile(X, 9), [0.1]) > 0
    assert compilations(sparse.csr_array(np.tile(X, 10)), [0.01, np.float32(0.03), 1]) == 0


@pytest.mark.full
@pytest.mark.parametrize(("estimator", "y"), FITS, ids=FIT_NAMES)
def test_a_limit_warns_and_a_warm_start_saves_work(estimator, y):
    model = estimator(0.02, warm_start=True)
    cold = model.fit(X, y, WEIGHTS).n_iter_
    assert model.fit(X, y, WEIGHTS).n_iter_ <= 1 < cold
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=1, warm_start=False).fit(X, y, WEIGHTS)


def test_several_targets_and_feature_names():
    frame, targets = pd.DataFrame(X, columns=list("abcdefgh")), np.column_stack([Y, X[:, 7]])
    ours = Lasso(0.1, fit_intercept=False).fit(frame, targets)
    theirs = linear_model.Lasso(0.1, fit_intercept=False, **EXACT).fit(frame, targets)
    np.testing.assert_allclose(ours.predict(frame), theirs.predict(frame), atol=1e-6)
    assert list(ours.feature_names_in_) == list("abcdefgh")


@pytest.mark.parametrize(
    "parameters",
    [{"alpha": -1}, {"alpha": np.nan}, {"l1_ratio": 2}, {"tol": "1"}, {"method": "newton"}],
)
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        ElasticNet(**parameters).fit(X, Y)


@pytest.mark.full
@pytest.mark.parametrize(("weights", "intercept"), [(None, False), (WEIGHTS, True)])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_positive_coefficients_agree_with_scikit_learn(container, weights, intercept, l1_ratio):
    data, targets = X * np.logspace(-1, 2, 8), np.column_stack([Y, -100 * Y])
    shared = {"l1_ratio": l1_ratio, "fit_intercept": intercept, "positive": True}
    ours = ElasticNet(0.01, warm_start=True, **shared).fit(container(data), targets, weights)
    theirs = linear_model.ElasticNet(0.01, **shared, **EXACT).fit(data, targets, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-6)
    np.testing.assert_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert np.all(ours.dual_gap_ < 1e-4 * targets.var(axis=0))
    cold = ours.n_iter_.sum()
    assert ours.fit(container(data), targets, weights).n_iter_.sum() < cold


def test_non_negative_least_squares():
    found = Lasso(0, positive=True, fit_intercept=False).fit(X, Y - 3).coef_
    np.testing.assert_allclose(found, optimize.nnls(X, Y - 3)[0], atol=1e-6)


@pytest.mark.parametrize("y", [Y, Y[:, None], np.column_stack([Y, -Y])], ids=["flat", "one", "two"])
def test_attributes_have_the_shapes_of_scikit_learn(y):
    ours, theirs = Lasso(0.1).fit(X, y), linear_model.Lasso(0.1, **EXACT).fit(X, y)
    for name in ("coef_", "intercept_", "dual_gap_", "n_iter_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert type(ours.sparse_coef_) is type(theirs.sparse_coef_)
    np.testing.assert_allclose(
        ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), atol=1e-6
    )


@pytest.mark.parametrize(("estimator", "y"), FITS, ids=FIT_NAMES)
def test_selection_keeps_every_non_zero(estimator, y):
    selector = SelectFromModel(estimator(0.02)).fit(X, y)
    used = np.atleast_2d(selector.estimator_.coef_).any(axis=0)
    np.testing.assert_array_equal(selector.get_support(), used)


def test_threaded_fits_leave_the_warning_filters_alone():
    Lasso(0.1).fit(X, Y)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda alpha: Lasso(alpha).fit(X, Y).predict(X), np.linspace(0.01, 1, 200)))
    assert warnings.filters == before


@pytest.mark.full
def test_separable_classes_without_a_penalty_warn():
    with pytest.warns(ConvergenceWarning, match="separable"):
        SparseLogisticRegression(0).fit(X, X[:, 7] > 0)


@pytest.mark.full
def test_the_multi_task_lasso_agrees_with_scikit_learn():
    targets = np.column_stack([Y, X[:, 7] - Y, X[:, 3]])
    ours = MultiTaskLasso(0.2, warm_start=True).fit(X, targets, WEIGHTS)
    theirs = linear_model.MultiTaskLasso(0.2, **EXACT).fit(X, targets, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
    assert 0 < ours.coef_.any(axis=0).sum() < 8


@pytest.mark.full
@pytest.mark.parametrize("groups", [2, [2, 2, 2, 2], [[0, 1], [3, 2], [4, 5], [6, 7]]])
def test_the_group_lasso_is_optimal_in_each_form_of_groups(groups):
    factors = np.array([1, 0, 9, 0.5])
    model = GroupLasso(groups, 0.1, factors).fit(X, Y)
    pull = (X.T @ (Y - model.predict(X)) / 60).reshape(4, 2)
    coef = model.coef_.reshape(4, 2)
    sizes = np.linalg.norm(coef, axis=1)
    used = sizes > 0
    assert used.tolist() == [True, True, False, True]
    np.testing.assert_allclose(
        pull[used], 0.1 * (factors * coef.T).T[used] / sizes[used, None], atol=1e-6
    )
    assert np.linalg.norm(pull[2]) < 0.9


@pytest.mark.parametrize("groups", [3, [4, 3], [[0, 1], [2, 3, 4, 5, 7]]])
def test_groups_that_do_not_cover_the_columns_are_refused(groups):
    with pytest.raises(ValueError, match=r"`groups`.*cover"):
        GroupLasso(groups).fit(X, Y)


@pytest.mark.full
@pytest.mark.parametrize("estimator", [MCPRegression, SCADRegression])
def test_a_concave_penalty_leaves_large_coefficients_unbiased(estimator):
    signal = X[:, 4:6] @ [5, -4] + (Y - Y.mean()) / 10
    expected = linear_model.LinearRegression().fit(X[:, 4:6], signal)
    model = estimator(0.3).fit(X, signal)
    np.testing.assert_allclose(model.coef_, np.pad(expected.coef_, (4, 2)), atol=1e-6)
    with pytest.raises(ValueError, match="gamma"):
        estimator(0.3, gamma=0).fit(X, signal)


@pytest.mark.full
def test_poisson_regression_agrees_with_scikit_learn_and_refuses_negative_counts():
    counts = np.round(np.exp(Y / 2))
    ours = SparsePoissonRegression(0).fit(X, counts, WEIGHTS)
    theirs = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(
        ours.predict(X), theirs.fit(X, counts, WEIGHTS).predict(X), rtol=1e-6
    )
    with pytest.raises(ValueError, match="counts"):
        SparsePoissonRegression().fit(X, counts - 2)


@pytest.mark.full
def test_cross_validation_agrees_with_scikit_learn_and_compiles_once(caplog):
    with jax.log_compiles():
        ours = LassoCV(alphas=17, cv=7).fit(X, Y, WEIGHTS)
    assert caplog.text.count("Compiling jit(sweep") == 1
    theirs = linear_model.LassoCV(alphas=ours.alphas_, cv=7, **EXACT).fit(X, Y, WEIGHTS)
    assert ours.alpha_ == theirs.alpha_ and ours.alphas_[-1] < ours.alpha_ < ours.alphas_[0]
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    for share, is_zero in (1.001, True), (0.999, False):
        edge = linear_model.Lasso(share * ours.alphas_[0], **EXACT).fit(X, Y, WEIGHTS)
        assert is_zero != edge.coef_.any()


@pytest.mark.full
def test_a_class_with_no_weight_is_never_predicted():
    model = SparseLogisticRegression(class_weight={"mid": 0}).fit(X, THREE)
    assert model.predict_proba(X)[:, 1].max() < 1e-5


@pytest.mark.parametrize("density", [1, 0.02])
def test_large_data_of_similar_shapes_is_padded_alike(density):
    forms = set()
    for m, n in (4200, 130), (4300, 140), (4250, 133):
        data = sparse.random_array(
            (m, n), density=density * 4200 * 130 / (m * n), random_state=RNG
        ).tocsr()
        data = data.toarray() if density == 1 else data
        whole, y, weights = fits.padded(data, np.arange(m), None)
        forms.add((whole.shape, whole.size))
        assert abs(whole[:m, :n] - data).sum() == 0 == abs(whole[:, n:]).sum()
        assert abs(whole[:, :n] - data[y]).sum() == 0 and weights.sum() == weights[:m].sum() == m
    assert len(forms) == 1
