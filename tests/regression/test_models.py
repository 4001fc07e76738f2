"""Counts, classes, groups, tasks and concave penalties, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit

M, N = 40, 12
RNG = np.random.default_rng(0)
A = (RNG.normal(size=(M, N)) + 0.5) * (RNG.random((M, N)) < 0.7)
SCORES = A[:, :4] @ RNG.normal(size=(4, 3)) + RNG.normal(size=(M, 3))
COUNTS = RNG.poisson(np.exp(SCORES[:, 0] / 3))
CLASSES = SCORES.argmax(axis=1)
WEIGHTS = RNG.uniform(0.5, 2, M)
LABELS = np.array([7, 7, 3, 3, 9, 7, 9, 1, 1, 1, 4, 3])
full = pytest.mark.full

# The loss, its targets, τ and the groups.
MODELS = {
    "poisson": ("poisson", COUNTS, 0.1, None),
    "multinomial": ("multinomial", CLASSES, 0.04, None),
    "tasks": ("lasso", SCORES + 100, 18.0, None),
    "groups": ("lasso", SCORES[:, 0], np.array([30.0, 9, 0, 4, 25]), LABELS),
    "groups of tasks": ("lasso", SCORES, 35.0, LABELS),
    "groups of counts": ("poisson", COUNTS, 0.2, LABELS),
    "groups of two classes": ("logistic", np.sign(SCORES[:, 0]), 0.1, LABELS),
    "groups of classes": ("multinomial", CLASSES, 0.13, LABELS),
}


def reference(A, loss, target, tau, groups, weights, l2=0.0):
    """The least value and the coefficients, with an intercept."""
    m, n = A.shape
    y = np.eye(target.max() + 1)[target] if loss == "multinomial" else target.reshape(m, -1)
    x, intercept = cp.Variable((n, y.shape[1])), cp.Variable((1, y.shape[1]))
    z = A @ x + np.ones((m, 1)) @ intercept
    terms = {
        "lasso": lambda: cp.sum(cp.square(z - y), axis=1) * weights.sum() / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(y, z))[:, 0],
        "poisson": lambda: (cp.exp(z) - cp.multiply(y, z))[:, 0],
        "multinomial": lambda: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(y, z), axis=1),
    }[loss]()
    if groups is not None:
        norms = cp.hstack([cp.norm(x[groups == label], "fro") for label in np.unique(groups)])
    else:
        norms = cp.norm(x, 2, axis=1) if loss == "lasso" else cp.abs(x)
    penalty = cp.sum(cp.multiply(tau, norms)) + l2 * cp.sum_squares(x) / 2
    problem = cp.Problem(cp.Minimize(weights / weights.sum() @ terms + penalty))
    value = problem.solve(cp.CLARABEL, tol_gap_rel=1e-10 if loss == "lasso" else 1e-8)
    return value, np.squeeze(x.value)


def assert_matches(fit, value, x):
    assert np.all(fit.success)
    assert_allclose(fit.value, value, rtol=2e-6)
    assert_allclose(fit.x, x, atol=2e-3)
    assert np.array_equal(fit.x == 0, np.abs(x) < 1e-5) and 0 < np.count_nonzero(fit.x) < x.size


def solve(name, matrix=A, **options):
    loss, target, tau, groups = MODELS[name]
    options |= {"groups": groups, "fit_intercept": True, "sample_weight": WEIGHTS}
    return getattr(osop, f"solve_{loss}")(matrix, target, tau, **options)


@pytest.mark.parametrize(
    "name", [name if i < 4 else pytest.param(name, marks=full) for i, name in enumerate(MODELS)]
)
def test_each_model_matches_an_interior_point_solver(name):
    assert_matches(solve(name), *reference(A, *MODELS[name], WEIGHTS))


@full
@pytest.mark.parametrize("name", ["multinomial", "groups of tasks"])
def test_sparse_data_and_a_ridge(name):
    fit = solve(name, scipy.sparse.csr_array(A), l2=0.05)
    assert_matches(fit, *reference(A, *MODELS[name], WEIGHTS, l2=0.05))


@full
@pytest.mark.parametrize(("name", "method"), [("poisson", "os_lbfgs"), ("groups", "fista")])
def test_a_method_for_two_terms(name, method):
    assert_matches(solve(name, method=method), *reference(A, *MODELS[name], WEIGHTS))


@full
@pytest.mark.parametrize("name", ["multinomial", "groups"])
def test_the_route_of_a_gpu(name):
    with osop.route_for("gpu"):
        assert_matches(solve(name), *reference(A, *MODELS[name], WEIGHTS))


@full
@pytest.mark.parametrize("name", ["multinomial", "tasks", "groups"])
def test_a_path_on_working_sets_of_wide_data(name):
    loss, target, tau, groups = MODELS[name]
    wide = np.column_stack([A, np.random.default_rng(1).normal(size=(M, 288))])
    groups = None if groups is None else np.arange(300) % 50
    taus = np.mean(tau) * np.geomspace(3, 0.5, 6)
    options = {"groups": groups, "fit_intercept": True, "sample_weight": WEIGHTS, "tol": 1e-8}
    path = getattr(osop, f"{loss}_path")(wide, target, taus, **options)
    last = jax.tree.map(lambda leaf: leaf[-1], path)
    assert np.all(path.success)
    assert_matches(last, *reference(wide, loss, target, taus[-1], groups, WEIGHTS))


@full
def test_the_value_of_a_poisson_path_has_its_derivatives_at_counts_of_zero(float32):
    @quick_jit
    def path(counts):
        def value(counts):
            found = osop.poisson_path(A, counts, [0.3, 0.1], fit_intercept=True)
            return found.value[1], found

        return jax.grad(value, has_aux=True)(counts)

    slopes, found = path(np.float32(COUNTS))
    assert COUNTS.min() == 0 and found.x.dtype == np.float32
    assert_allclose(slopes, -(A @ found.x[1] + found.intercept[1]) / M, atol=1e-6)


def test_a_feature_without_a_penalty_that_picks_out_zero_counts_has_no_minimiser():
    tau = np.append(np.full(N - 1, 0.1), 0)
    options = {"fit_intercept": True, "sample_weight": WEIGHTS}
    picks = np.cumsum(COUNTS == 0) * (COUNTS == 0) == 1
    with pytest.warns(osop.SolveWarning, match="no minimiser"):
        osop.solve_poisson(np.column_stack([A[:, 1:], picks]), COUNTS, tau, **options)
    picks[COUNTS.argmax()] = True
    assert osop.solve_poisson(np.column_stack([A[:, 1:], picks]), COUNTS, tau, **options).success


@pytest.mark.parametrize(
    ("loss", "target", "cause"),
    [
        ("poisson", COUNTS - 1, "counts.*negative"),
        ("multinomial", CLASSES**2 - CLASSES * 1.5 + 1, "labels"),
    ],
)
def test_bad_targets_are_named(loss, target, cause):
    with pytest.warns(osop.SolveWarning, match=f"INVALID_DATA.*{cause}"):
        fit = getattr(osop, f"solve_{loss}")(
            A, target, 0.1, fit_intercept=True, sample_weight=WEIGHTS
        )
    assert np.isfinite(fit.x).all()


@pytest.mark.parametrize(
    ("tau", "groups", "message"),
    [
        (1, LABELS[1:], "`groups` must cover the 12 columns"),
        (1, [range(5), range(6, N)], "do not cover the columns: column 5"),
        (1, [range(5), range(5, N - 1)], "do not cover the columns: column 11"),
        (1, [range(5), range(5, N + 1)], "`groups` must cover the 12 columns"),
        (1, [range(6), range(5, N)], "`groups` overlap"),
        (np.ones(N), LABELS, r"`tau`.*\(5,\), with one for each group"),
    ],
)
def test_bad_groups_are_named(tau, groups, message):
    with pytest.raises(ValueError, match=message):
        osop.solve_lasso(A, SCORES[:, 0], tau, groups=groups)


@full
def test_traced_labels_of_groups_are_checked():
    solved = quick_jit(
        lambda groups: osop.solve_lasso(np.eye(3), [3, 4, 1], [2.5, 2], groups=groups)
    )
    assert_allclose(solved(jnp.array([0, 0, 1])).x, [1.5, 2, 0], atol=1e-5)
    assert "`groups`" in solved(jnp.array([0, 0, 2])).message


def test_labels_that_cannot_give_the_number_of_classes_are_refused():
    with pytest.raises(ValueError, match="`labels` reach 2002"):
        osop.solve_multinomial(A, CLASSES + 2000, 0.1)
    with pytest.raises(TypeError, match="Pass `classes`"):
        jax.eval_shape(lambda labels: osop.solve_multinomial(A, labels, 0.1), CLASSES)


def test_a_weight_of_zero_has_its_one_sided_derivative():
    slope = quick_jit(jax.grad(lambda tau: osop.solve_lasso([[2.0]], [3.0], tau).x[0]))(0.0)
    assert_allclose(slope, -0.25)


def assert_stationary(x, gradient, tau, gamma):
    """For MCP."""
    slopes = np.maximum(tau - np.abs(x) / gamma, 0)
    errors = np.where(x == 0, np.abs(gradient) - tau, np.abs(gradient + slopes * np.sign(x)))
    assert errors.max() < 1e-4 * tau
    assert np.any(slopes == 0) and np.any(x == 0)


@full
def test_a_concave_path_on_wide_data_is_stationary():
    wide = np.column_stack([A, np.random.default_rng(1).normal(size=(M, 288))]) / np.sqrt(M)
    b = wide[:, :5] @ [9, -7, 2, 1, -1] + RNG.normal(size=M) / 5
    taus = np.geomspace(2, 0.3, 5)
    path = osop.lasso_path(wide, b, fn.mcp(taus, 3.0))
    assert np.all(path.success)
    for x, tau in zip(np.asarray(path.x), taus, strict=True):
        assert_stationary(x, wide.T @ (wide @ x - b), tau, 3.0)


@full
def test_a_concave_penalty_on_a_logistic_loss_is_stationary_unless_the_classes_separate():
    labels = np.sign(SCORES[:, 0] + 2 * RNG.normal(size=M))
    fit = osop.solve_logistic(A, labels, fn.mcp(0.08, 5.0))
    x = np.asarray(fit.x)
    assert fit.success
    assert_stationary(x, -A.T @ (labels / (1 + np.exp(labels * (A @ x)))) / M, 0.08, 5.0)
    with pytest.warns(osop.SolveWarning, match="no minimiser"):
        osop.solve_logistic(A, np.sign(A[:, 0] + 1e-9), fn.mcp(0.08, 5.0))


def test_other_penalties_and_methods_are_refused():
    with pytest.raises(TypeError, match="`tau` must be numbers, mcp or scad"):
        osop.solve_lasso(A, COUNTS, fn.l2())
    with pytest.raises(TypeError, match="`method` must be os_prox_newton"):
        osop.solve_lasso(A, COUNTS, fn.mcp(), method="fista")
