"""Sparse products, Gram matrices and solvers as a GPU runs them, against SciPy and NumPy."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax.backend.gpu import sparse as segments
from osop_jax.linalg import Dense, Sparse, as_operator, conjugate_gradients
from osop_jax.linalg import gram as grams
from osop_jax.linalg.gram import WithIntercept
from osop_jax.linalg.solvers import FACTORS, clear_factor_cache, kkt_solver
from osop_jax.operators.bound import bind
from tests.compiling import quick_jit

RNG = np.random.default_rng(0)
M, N = 40, 23
# In no order, with repeats, a long row and a long column, and an empty row and column.
ROWS = np.r_[RNG.integers(1, M, 150), [7] * 300, np.arange(1, M)].astype(np.int32)
COLS = np.r_[RNG.integers(0, N - 1, 450), [3] * (M - 1)].astype(np.int32)
VALUES = RNG.normal(size=ROWS.size)
FULL = sp.coo_array((VALUES, (ROWS, COLS)), (M, N)).toarray()
X, Y = RNG.normal(size=N), RNG.random(M)

each_pattern = pytest.mark.parametrize("place", [np.asarray, jnp.asarray], ids=["known", "traced"])


@pytest.fixture(autouse=True)
def _gpu_route(monkeypatch):
    monkeypatch.setattr(segments, "_FREE_PADDING", 0)  # So that a small matrix has several slices.
    with osop.route_for("gpu"):
        yield


def matrix(values, place):
    return Sparse(values, place(ROWS), place(COLS), (M, N))


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def run_with_no_scatter_or_loop(function, *arguments):
    assert not re.search(r"stablehlo\.(scatter|while)", for_cuda(function, *arguments))
    return quick_jit(function)(*arguments)


@each_pattern
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_and_sums(place, dtype):
    def measure(values, x, y):
        A = matrix(values, place)
        return A.apply(x), A.apply_transpose(jnp.stack([y, -y], 1)), A.column_squares(y)

    given = (v.astype(dtype) for v in (VALUES, X, Y))
    expected = FULL @ X, FULL.T @ np.c_[Y, -Y], np.bincount(COLS, VALUES**2 * Y[ROWS], N)
    for found, right in zip(run_with_no_scatter_or_loop(measure, *given), expected, strict=True):
        assert found.dtype == dtype
        assert_allclose(found, right, atol=1000 * np.finfo(dtype).eps)


@each_pattern
def test_derivatives_and_batches(place):
    def loss(values, x):
        return jnp.sum(matrix(values, place).apply(x) ** 2) / 2

    def measure(values, x):
        batch = jax.vmap(jax.grad(loss, (0, 1)), (0, None))(jnp.stack([values, 2 * values]), x)
        return *batch, jax.hessian(loss, 1)(values, x), jax.jacfwd(loss)(values, x)

    in_values, in_x = (FULL @ X)[ROWS] * X[COLS], FULL.T @ FULL @ X
    expected = [in_values, 2 * in_values], [in_x, 4 * in_x], FULL.T @ FULL, in_values
    for found, right in zip(run_with_no_scatter_or_loop(measure, VALUES, X), expected, strict=True):
        assert_allclose(found, right, atol=1e-10)


def test_a_batch_of_patterns():
    def product(rows):
        return Sparse(VALUES, rows, jnp.asarray(COLS), (M, N)).apply(X)

    found = run_with_no_scatter_or_loop(jax.vmap(product), np.stack([ROWS, M - 1 - ROWS]))
    assert_allclose(found, [FULL @ X, FULL[::-1] @ X], atol=1e-12)


@each_pattern
def test_a_bad_entry_spoils_only_its_row(place):
    values = np.where(ROWS == 7, np.inf, VALUES)
    found = quick_jit(Sparse.apply)(matrix(values, place), X)
    assert not np.isfinite(found[7])
    assert_allclose(np.delete(found, 7), np.delete(FULL @ X, 7), atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
def test_no_entries(shape):
    A = as_operator(sp.csr_array(shape), "A")
    assert A.apply(np.ones(shape[1])).tolist() == [0] * shape[0]
    assert A.todense().tolist() == np.zeros(shape).tolist()


def test_one_long_row_adds_little_padding():
    arrow = sp.vstack([np.ones((1, 5000)), sp.eye_array(5000)])
    layout = as_operator(arrow, "A").layout
    assert sum(table.size for table in layout.rows.tables) <= 1.5 * arrow.nnz


def test_the_layout_is_made_once_and_follows_the_sizes():
    A = as_operator(sp.csr_array(FULL), "A")
    doubled = dataclasses.replace(A, values=2 * A.values)
    assert doubled.layout is A.layout
    assert "stablehlo.sort" not in for_cuda(Sparse.apply_transpose, doubled, Y)
    taller = dataclasses.replace(A, rows=A.rows + 1, size=(M + 1, N))
    assert_allclose(quick_jit(Sparse.apply)(taller, X), np.r_[0, FULL @ X], atol=1e-12)


def test_a_matrix_from_the_cpus_route():
    with osop.route_for("cpu"):
        A = as_operator(sp.csr_array(FULL), "A")
    assert_allclose(run_with_no_scatter_or_loop(Sparse.apply, A, X), FULL @ X, atol=1e-12)


def test_a_function_with_a_sparse_product_is_linear_and_has_a_magnitude():
    A = osop.sparse(FULL)
    K = bind(lambda x: A @ x, jax.ShapeDtypeStruct((N,), float), "term")
    assert_allclose(quick_jit(type(K).magnitude)(K, X), np.abs(FULL) @ X, atol=1e-12)


@each_pattern
@pytest.mark.parametrize("block_entries", [2**27, 64], ids=["whole", "blocks"])
def test_gram_matrices_only_store(place, block_entries, monkeypatch):
    monkeypatch.setitem(grams._BLOCK_ENTRIES, "gpu", block_entries)
    indices = np.array([3, N, 0, 11, N + 1])

    def measure(values, weights):
        A = matrix(values, place)
        return grams.gram(WithIntercept(A, X), weights, indices), A.todense()

    text = for_cuda(measure, VALUES, Y)
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', text, re.DOTALL)
    assert scatters and not any("stablehlo.add" in scatter for scatter in scatters)
    assert ("stablehlo.while" in text) == (block_entries == 64)
    chosen = np.c_[FULL - X, np.ones(M), np.zeros(M)][:, indices]
    found, dense = quick_jit(measure)(VALUES, Y)
    assert_allclose(found, chosen.T * Y @ chosen, atol=1e-10)
    assert_allclose(dense, FULL, atol=1e-12)


def test_conjugate_gradients_seldom_wait():
    diagonal = np.arange(1.0, 41)

    def solve(b):
        return conjugate_gradients(lambda v: diagonal * v, b, tol=0, max_iter=30)[0]

    found, counts = tally(solve, Y)
    with osop.route_for("cpu"):
        expected, stepwise = tally(solve, Y)
    assert (counts.waits, stepwise.waits) == (5, 31)
    assert_allclose(found, expected, rtol=1e-10)


def solve_kkt(solver, factor):
    return jnp.concatenate(solver.solve(factor, X, Y))


SOLUTION = np.linalg.solve(np.block([[2 * np.eye(N), FULL.T], [FULL, -np.eye(M)]]), np.r_[X, Y])


def test_the_small_dense_solver_has_no_loop():
    def solve(A):
        solver = kkt_solver("dense", Dense(jnp.eye(N)), Dense(A))
        return solve_kkt(solver, solver.factor(np.ones(N), np.ones(M)))

    names = set(re.findall(r"= (\w+)", str(jax.make_jaxpr(solve)(FULL))))
    assert "cholesky" in names and not names & {"while", "scan"}
    assert_allclose(quick_jit(solve)(FULL), SOLUTION, atol=1e-9)


def test_the_host_gets_the_matrix_again_only_if_it_lost_the_factor():
    solver = kkt_solver("sparse", as_operator(sp.eye_array(N), "Q"), matrix(VALUES, np.asarray))
    factor = jax.block_until_ready(quick_jit(solver.factor)(np.ones(N), np.ones(M)))
    for calls in 1, 2:
        found, counts = tally(solve_kkt, solver, factor)
        assert counts.host_calls == calls
        assert_allclose(found, SOLUTION, atol=1e-9)
        assert FACTORS.bytes > 0
        clear_factor_cache()
    # The call that is always made takes the token and the right-hand side alone.
    calls = [e for e in jax.make_jaxpr(solve_kkt)(solver, factor).eqns if "callback" in e.params]
    assert [len(call.invars) for call in calls] == [2]


def test_only_a_sparse_factor_needs_qdldl():
    program = """
import sys
sys.modules["qdldl"] = None
import numpy as np, pytest, osop_jax
from osop_jax.linalg import Dense
from osop_jax.linalg.solvers import kkt_solver
one = Dense(np.ones((1, 1)))
assert kkt_solver("dense", one, one).is_definite(np.ones(1))
with pytest.raises(ImportError, match="pip install qdldl"):
    osop_jax.solve_qp(np.eye(2), np.ones(2), linear_solver="sparse")
"""
    subprocess.run([sys.executable, "-c", program], check=True)
