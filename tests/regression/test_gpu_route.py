"""The GPU's route gives the CPU's answers and gradients, and seldom waits for the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax.regression import subproblem, working_set
from tests.compiling import quick_jit
from tests.regression.test_solves import SOLVE, assert_optimal, problem, tau_max

full = functools.partial(pytest.param, marks=pytest.mark.full)
README = np.random.default_rng(0).normal(size=(100, 300)), np.ones(100)

# Rows, columns and density.
SHAPES = {
    "all columns": (60, 12, 1),
    "a working set": (20, 300, 1),
    "sparse": (200, 40, 0.2),
    "a sparse working set": (300, 1500, 0.02),
}


def on_both_routes(function, *arguments):
    results = []
    for route in ("cpu", "gpu"):
        with osop.route_for(route):
            results.append(jax.device_get(quick_jit(function)(*arguments)))
    return results


def tally_on_gpu(function, *arguments):
    with osop.route_for("gpu"):
        return tally(function, *arguments)


@pytest.mark.parametrize(
    ("loss", "shape", "dtype"),
    [
        ("lasso", "all columns", np.float32),
        full("lasso", "a working set", np.float64),
        full("lasso", "sparse", np.float64),
        full("lasso", "a sparse working set", np.float32),
        full("logistic", "all columns", np.float64),
        full("logistic", "a working set", np.float32),
        full("logistic", "sparse", np.float32),
        full("logistic", "a sparse working set", np.float64),
    ],
)
def test_a_weighted_batch_with_intercepts_and_its_gradients(loss, shape, dtype):
    A, y = problem(*SHAPES[shape])
    weights = (1 + np.arange(len(y)) % 3).astype(dtype) / 2
    taus = (tau_max(loss, A, y) * np.array([0.5, 0.3, 0.1])).astype(dtype)
    stored = (osop.sparse if scipy.sparse.issparse(A) else np.asarray)(A.astype(dtype))

    def size(tau, weights):
        fit = SOLVE[loss](stored, y.astype(dtype), tau, fit_intercept=True, sample_weight=weights)
        return jnp.sum(fit.x**2) + fit.intercept, fit

    batch = jax.vmap(jax.grad(size, (0, 1), has_aux=True), (0, None))
    (expected, on_cpu), (found, on_gpu) = on_both_routes(batch, taus, weights)
    for index, tau in enumerate(taus):
        member = jax.tree.map(lambda leaf, i=index: leaf[i], on_gpu)
        assert_optimal(loss, A, y, tau, member, weights, intercept=True)
    error = 1e-3 if dtype == np.float32 else 1e-5
    assert on_gpu.x.dtype == dtype
    assert np.all(on_gpu.iterations != on_cpu.iterations)
    np.testing.assert_allclose(on_gpu.x, on_cpu.x, atol=error)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=error * np.abs(theirs).max(), equal_nan=False)


@pytest.mark.parametrize("method", [None, full("os_prox_newton")])
def test_a_lasso_waits_a_few_times(method):
    solution, counts = tally_on_gpu(
        lambda A, b: osop.solve_lasso(A, b, 5.0, method=method), *README
    )
    assert_optimal("lasso", *README, 5.0, solution, slack=1e-5)
    assert counts.waits <= 15
    assert counts.host_calls == 0


@pytest.mark.full
def test_a_path_waits_a_few_times_for_each_point():
    taus = tau_max("lasso", *README) * np.geomspace(1, 0.01, 50)
    path, counts = tally_on_gpu(osop.lasso_path, *README, taus)
    for index, tau in enumerate(taus):
        assert_optimal("lasso", *README, tau, jax.tree.map(lambda leaf, i=index: leaf[i], path))
    assert counts.waits <= 15 * taus.size


@pytest.mark.full
@pytest.mark.parametrize("shape", ["a working set", "sparse"])
def test_a_logistic_path(shape):
    A, y = problem(*SHAPES[shape])
    taus = tau_max("logistic", A, y) * np.geomspace(1, 0.03, 10)
    path, counts = tally_on_gpu(lambda y: osop.logistic_path(A, y, taus, fit_intercept=True), y)
    for index, tau in enumerate(taus):
        point = jax.tree.map(lambda leaf, i=index: leaf[i], path)
        assert_optimal("logistic", A, y, tau, point, intercept=True)
    assert counts.waits <= 40 * taus.size


@pytest.mark.full
@pytest.mark.parametrize("shape", [(50, 100, 1), (700, 90, 0.3), (500, 1100, 1)])
def test_a_batch_and_its_gradient_take_no_member_in_turn(shape):
    A, y = problem(*shape)
    tau = 0.3 * tau_max("logistic", A, y)

    def size(tau):
        return jnp.sum(jnp.abs(osop.solve_logistic(A, y, tau).x))

    few, many = (tally_on_gpu(jax.vmap(jax.grad(size)), np.full(n, tau))[1] for n in (2, 6))
    assert few.waits <= 100
    assert many.waits == few.waits
    assert many.operations < 1.1 * few.operations


@pytest.mark.parametrize("dtype", [np.float64, full(np.float32)])
def test_badly_conditioned_models_in_one_batch(dtype):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(40, 80))
    chain = np.cumsum(noise, axis=1)
    scaled = noise * 10 ** rng.uniform(-2, 2, 80)
    matrices = np.array([chain, noise + 10, np.tile(noise[:, :20], 4), scaled, 0 * noise], dtype)
    b = rng.normal(size=40).astype(dtype)
    taus = (0.01 * np.abs(b @ (matrices - matrices.mean(1, keepdims=True))).max(1)).astype(dtype)
    with osop.route_for("gpu"):
        batch = quick_jit(jax.vmap(osop.solve_lasso, (0, None, 0)))(matrices, b, taus)
    slack = 1e-2 if dtype == np.float32 else 1e-5
    for index, (A, tau) in enumerate(zip(matrices, taus, strict=True)):
        member = jax.tree.map(lambda leaf, i=index: leaf[i], batch)
        assert_optimal("lasso", np.float64(A), b, tau, member, slack=slack)
    assert batch.iterations.max() < (500 if dtype == np.float64 else 3000)


@pytest.mark.full
def test_max_iter_may_end_a_block():
    with osop.route_for("gpu"), pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        short, longer = (osop.solve_lasso(*README, 0.5, max_iter=limit) for limit in (5, 70))
    assert (short.iterations, longer.iterations) == (5, 70)


@pytest.mark.full
@pytest.mark.parametrize("loss", SOLVE)
def test_an_operator_with_uncentred_and_unpenalised_columns(loss):
    A, y = problem(150, 60)
    A += 3
    tau = np.r_[0, 0, np.full(58, 0.05 * tau_max(loss, A - A.mean(0), y))]
    operator = osop.linear_operator(lambda x: A @ x, A.shape)
    solution, counts = tally_on_gpu(lambda y: SOLVE[loss](operator, y, tau), y)
    assert_optimal(loss, A, y, tau, solution)
    assert counts.waits < 60 + solution.iterations / 4


@pytest.mark.full
@pytest.mark.parametrize(("loss", "dtype"), [("lasso", np.float32), ("logistic", np.float64)])
def test_a_working_set_of_copied_entries(loss, dtype, monkeypatch):
    """The last support outgrows the copy, and the first column alone is a tenth of its room."""
    monkeypatch.setattr(working_set, "_WORTH_COPYING", 0)
    monkeypatch.setattr(working_set, "_PARALLEL_WIDTH", 32)
    A, y = problem(900, 2000, 0.01)
    A = scipy.sparse.hstack([(y * (np.arange(900) % 4 == 0))[:, None] / 20, A], format="csr")
    taus = tau_max(loss, A, y) * np.array([0.6, 0.35, 0.05])
    weights = 1 + np.arange(len(y)) % 2 / 4
    steps, take_step = [], subproblem.solve

    def counted(*arguments):
        move = take_step(*arguments)
        jax.debug.callback(steps.append, move.step.iterations)
        return move

    def fit(tau):
        data = A.astype(dtype), y.astype(dtype), tau
        return SOLVE[loss](*data, fit_intercept=True, sample_weight=weights)

    monkeypatch.setattr(subproblem, "solve", counted)
    with osop.route_for("gpu"):
        batch = jax.device_get(quick_jit(jax.vmap(fit))(taus.astype(dtype)))
    assert sum(steps) > 0
    supports = np.count_nonzero(batch.x, axis=1)
    assert 0 < supports[0] < supports[1] < 250 < supports[2]
    for index, tau in enumerate(taus):
        member = jax.tree.map(lambda leaf, i=index: leaf[i], batch)
        assert_optimal(loss, A, y, tau, member, weights, intercept=True)


def test_the_line_search_is_not_misled_by_rounding():
    """With a small τ the gap is still large when float32's values no longer tell steps apart."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(300, 40, 3)) * [1, 30, 100]).astype("f4")
    labels = rng.choice([-1, 1], (300, 40))
    with osop.route_for("gpu"):
        batch = quick_jit(jax.vmap(osop.solve_logistic, (0, 0, None)))(A, labels, np.float32(0.02))
    assert batch.success.all()
