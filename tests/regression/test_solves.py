"""Every route of the regressions, against optimality conditions and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse as jax_sparse
from scipy.special import expit
from sklearn.linear_model import Lasso

import osop_jax as osop

SOLVE = {"lasso": osop.solve_lasso, "logistic": osop.solve_logistic}

# Rows, columns and density. Between them they take each route of the tuned path.
SHAPES = {
    "tall": (60, 12, 1),
    "wide": (20, 300, 1),
    "support past the working set": (400, 500, 1),
    "sparse and tall": (3000, 100, 0.05),
    "sparse and wide": (500, 4000, 0.01),
    "a sparse working set apart": (1500, 4000, 0.004),
    "sparse in blocks": (3000, 100, 0.22),
}


def problem(m, n, density=1, seed=0):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(m, n)) + 0.5) * (rng.random((m, n)) < density)
    score = A @ (rng.normal(size=n) * (rng.random(n) < 0.6))
    y = np.where(score + rng.normal(size=m) * score.std() / 2 > np.median(score), 1.0, -1.0)
    return (A if density == 1 else scipy.sparse.csr_array(A)), y


def tau_max(loss, A, y):
    return np.abs(A.T @ y).max() / (1 if loss == "lasso" else 2 * len(y))


def assert_optimal(loss, A, y, tau, solution, weights=1, intercept=False, slack=1e-3):
    x = np.asarray(solution.x, float)
    z, weights = A @ x + float(solution.intercept), weights * np.ones(len(y))
    slope = weights * (z - y if loss == "lasso" else -y * expit(-y * z) / weights.sum())
    gradient = A.T @ slope
    error = np.where(x == 0, np.abs(gradient) - tau, np.abs(gradient + tau * np.sign(x)))
    assert solution.success
    assert error.max() <= slack * np.max(tau)
    assert not intercept or abs(slope.sum()) <= slack * np.max(tau)


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
@pytest.mark.parametrize("shape", SHAPES)
def test_weighted_fit_with_an_intercept(shape, loss):
    A, y = problem(*SHAPES[shape])
    weights, tau = np.arange(len(y)) % 3, np.full(A.shape[1], 0.01 * tau_max(loss, A, y))
    tau[0] = 0
    solution = SOLVE[loss](A, y, tau, fit_intercept=True, sample_weight=weights)
    assert_optimal(loss, A, y, tau, solution, weights, intercept=True)


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
@pytest.mark.parametrize("shape", ["tall", "wide", "sparse and wide"])
def test_float32(shape, loss, float32):
    A, y = problem(*SHAPES[shape])
    tau = 0.02 * tau_max(loss, A, y)
    assert_optimal(loss, A, y, tau, SOLVE[loss](A, y, tau), slack=1e-2)


@given(
    st.integers(0, 999), st.floats(-4, 0), st.floats(0, 3), st.sampled_from([(60, 12), (20, 300)])
)
def test_success_certifies_the_objective(seed, log_fraction, decades, shape):
    A, y = problem(*shape, seed=seed)
    A = A * 10 ** np.random.default_rng(seed).uniform(-decades, decades, shape[1])
    A[:, 1] = A[:, 0]
    tau = 10**log_fraction * tau_max("lasso", A, y)
    solution = osop.solve_lasso(A, y, tau)
    residual = A @ np.asarray(solution.x) - y
    value = residual @ residual / 2 + tau * np.abs(solution.x).sum()
    dual = residual / max(1, np.abs(A.T @ residual).max() / tau)
    assert value + dual @ (dual / 2 + y) <= 1.001e-6 * value
    np.testing.assert_allclose(solution.value, value, rtol=1e-12)


@pytest.mark.full
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.coo_matrix,
        jax_sparse.BCOO.fromdense,
        jax_sparse.BCSR.fromdense,
        osop.sparse,
        lambda A: osop.linear_operator(lambda x: A @ x, A.shape),
    ],
    ids=["SciPy", "BCOO", "BCSR", "own", "matrix-free"],
)
def test_each_kind_of_matrix_agrees_with_scikit_learn(form):
    A, y = problem(80, 40, 0.15)
    expected = Lasso(0.01, fit_intercept=False, tol=1e-12).fit(A.toarray(), y).coef_
    np.testing.assert_allclose(osop.solve_lasso(form(A.toarray()), y, 0.8).x, expected, atol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("method", ["os_fbs", "os_drs", "fista", "panoc"])
def test_named_methods(method):
    A, y = problem(60, 12)
    solution = osop.solve_logistic(A, y, 0.01, method=method, fit_intercept=True)
    assert_optimal("logistic", A, y, 0.01, solution, intercept=True)


@pytest.mark.full
def test_repeated_columns_may_crowd_the_working_set():
    A, y = problem(20, 50)
    A = np.tile(A, 6)
    assert_optimal("lasso", A, y, 0.05, osop.solve_lasso(A, y, 0.05))
    assert_optimal("lasso", A, y, 0.05, osop.solve_lasso(A, y, 0.05, init=np.ones(300)))
    np.testing.assert_allclose(A @ osop.solve_lasso(A, y, 0.0).x, y, atol=1e-6)


def test_no_penalty_is_least_squares():
    A, y = problem(60, 12)
    np.testing.assert_allclose(osop.solve_lasso(A, y, 0.0).x, np.linalg.lstsq(A, y)[0], atol=1e-6)


def test_warm_start_from_the_answer_stops_at_once():
    A, y = problem(60, 12)
    first = osop.solve_lasso(A, y, 1.0, fit_intercept=True)
    assert osop.solve_lasso(A, y, 1.0, fit_intercept=True, init=first).iterations == 0


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
def test_path(loss):
    A, y = problem(20, 300)
    taus = tau_max(loss, A, y) * np.geomspace(1.01, 0.01, 8)
    path = getattr(osop, f"{loss}_path")(A, y, taus)
    assert not path.x[0].any()
    for index, tau in enumerate(taus):
        assert_optimal(loss, A, y, tau, jax.tree.map(lambda leaf, i=index: leaf[i], path))


@pytest.mark.full
@pytest.mark.parametrize("shape", ["wide", "sparse and wide"])
def test_nested_batch(shape):
    A, y = problem(*SHAPES[shape])
    targets, taus = np.array([y, -y[::-1]]), tau_max("lasso", A, y) * np.array([0.5, 0.05, 2])
    over_taus = jax.vmap(lambda b, tau: osop.solve_lasso(A, b, tau), (None, 0))
    batch = jax.vmap(over_taus, (0, None))(targets, taus)
    for i, j in np.ndindex(2, 3):
        member = jax.tree.map(lambda leaf, at=(i, j): leaf[at], batch)
        assert_optimal("lasso", A, targets[i], taus[j], member)


@pytest.mark.full
def test_batch_stores_a_shared_matrix_once():
    def room(count):
        solve = jax.jit(
            jax.vmap(lambda A, tau: osop.solve_lasso(A, jnp.ones(2000), tau).x, (None, 0))
        )
        shapes = jax.ShapeDtypeStruct((2000, 1000), float), jax.ShapeDtypeStruct((count,), float)
        return solve.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert room(16) < 16 * (2000 * 1000 * 8)


@pytest.mark.full
@pytest.mark.parametrize(
    ("dtype", "tau"), [(np.float32, 1e-5), (np.float32, 1e-12), (np.float64, 1e-13)]
)
def test_a_penalty_lost_in_rounding_gives_least_squares(dtype, tau):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(400, 20)).astype(dtype), rng.normal(size=400).astype(dtype)
    solution = osop.solve_lasso(A, b, tau)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("tau", [1e-4, 1e-6, 1e-8, 1e-10])
def test_a_tiny_penalty_still_chooses_among_exact_fits(tau):
    solution = osop.solve_lasso(np.array([[1.0, 2.0]]), np.array([4.0]), tau)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 2 - tau / 4], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_a_penalty_too_small_to_certify_still_chooses():
    solution = osop.solve_lasso(np.array([[1.0, 2.0]]), np.array([4.0]), 1e-12)
    np.testing.assert_allclose(solution.x, [0, 2], atol=1e-9)


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
@pytest.mark.parametrize("tau", [1e-20, 1e-40])
def test_a_penalty_too_small_to_choose_stalls(tau):
    solution = osop.solve_lasso(np.array([[1.0, 2.0]]), np.array([4.0]), tau)
    assert solution.status == osop.Status.STALLED


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_of_sparse_working_sets(loss, dtype):
    A, y = problem(*SHAPES["a sparse working set apart"])
    taus = tau_max(loss, A, y) * np.array([2, 0.7, 0.5, 0.1])
    stored = osop.sparse(A.astype(dtype))
    solve = jax.jit(jax.vmap(SOLVE[loss], (None, None, 0)))
    batch = solve(stored, y.astype(dtype), taus.astype(dtype))
    supports = np.count_nonzero(batch.x, axis=1)
    assert supports[0] == 0 < supports[1] < 100 and supports[-1] > 128
    for index, tau in enumerate(taus):
        assert_optimal(loss, A, y, tau, jax.tree.map(lambda leaf, i=index: leaf[i], batch))


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
def test_a_sparse_working_set_with_every_option(loss):
    A, y = problem(*SHAPES["a sparse working set apart"])
    tau = 0.7 * tau_max(loss, A, y)
    options = {
        "fit_intercept": True,
        "sample_weight": np.arange(len(y)) % 3,
        "l2": tau,
        "tol": 1e-9,
    }
    ours, plain = (SOLVE[loss](A, y, tau, method=name, **options) for name in (None, "panoc"))
    assert 0 < np.count_nonzero(ours.x) < 100
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-6)
    with pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        assert SOLVE[loss](A, y, tau, max_iter=5, **options).iterations == 5
