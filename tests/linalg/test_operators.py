"""Each kind of matrix, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

import osop_jax as osop
from osop_jax.linalg import as_operator, squared_norm
from osop_jax.linalg.gram import Columns, WithIntercept, gram
from osop_jax.linalg.krylov import lanczos, largest_eigenvalue
from osop_jax.linalg.singular import solve_semidefinite
from osop_jax.linalg.vectors import probe_vectors
from tests.compiling import quick_jit

RNG = np.random.default_rng(5)
A = RNG.normal(size=(9, 6)) * (RNG.random((9, 6)) < 0.5)


def with_repeats(A):
    rows, cols = np.nonzero(A)
    halves = np.tile(A[rows, cols] / 2, 2), (np.tile(rows, 2), np.tile(cols, 2))
    return scipy.sparse.coo_array(halves, A.shape)


@pytest.mark.full
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        jnp.asarray,
        scipy.sparse.csc_matrix,
        with_repeats,
        lambda A: BCOO.fromdense(A, nse=50),
        BCSR.fromdense,
        osop.sparse,
        lambda A: osop.linear_operator(lambda x: A @ x, A.shape),
    ],
)
def test_products(form):
    operator, x, y = as_operator(form(A), "A"), RNG.normal(size=6), RNG.normal(size=(9, 2))
    found = jax.jit(lambda M: (M.apply(x), M.apply_transpose(y), M.todense(), squared_norm(M)))(
        operator
    )
    for ours, expected in zip(found, (A @ x, A.T @ y, A, np.linalg.norm(A, 2) ** 2), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)


_squared_norm = jax.jit(squared_norm)


@given(st.integers(0, 10**6), st.floats(0, 4))
def test_norm_estimate_keeps_the_step_safe(seed, decades):
    M = np.random.default_rng(seed).normal(size=(120, 80)) * np.logspace(0, -decades, 80)
    assert 0.99 < _squared_norm(as_operator(M, "M")) / np.linalg.norm(M, 2) ** 2 < 1.2


@pytest.mark.parametrize("density", [0.03, 0.5], ids=["pairs", "blocks"])
@pytest.mark.parametrize("centred", [False, True])
def test_sparse_gram(density, centred):
    M, weights = scipy.sparse.random_array((4000, 90), density=density, rng=0), RNG.random(4000)
    operator, dense = as_operator(M, "M"), M.toarray()
    if centred:
        operator = WithIntercept(operator, dense.mean(0))
        dense = np.c_[dense - dense.mean(0), np.ones(4000)]
    indices = np.append(RNG.permutation(dense.shape[1])[:59], [dense.shape[1] - 1, 999])
    indices = np.array(list(dict.fromkeys(indices)))
    chosen = np.c_[dense[:, indices[:-1]], np.zeros(4000)]
    np.testing.assert_allclose(
        jax.jit(gram)(operator, weights), dense.T * weights @ dense, atol=1e-9
    )
    found = jax.jit(gram)(operator, weights, indices)
    np.testing.assert_allclose(found, chosen.T * weights @ chosen, atol=1e-9)


@pytest.mark.full
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("count", "copied"), [(0, True), (1, True), (7, True), (7, False)])
def test_chosen_columns(centred, count, copied, monkeypatch):
    if not copied:
        monkeypatch.setattr("osop_jax.linalg.gram._MOST_COPIED", 0)
    M, weights = scipy.sparse.random_array((300, 90), density=0.03, rng=0), RNG.random(300)
    operator, dense = as_operator(M, "M"), M.toarray()
    if centred:
        operator = WithIntercept(operator, dense.mean(0))
        dense = np.c_[dense - dense.mean(0), np.ones(300)]
    indices = np.r_[(dense.shape[1] - 1 - 11 * np.arange(count)), [999] * (8 - count)].astype(int)
    chosen, x = np.pad(dense[:, indices[:count]], [(0, 0), (0, 8 - count)]), RNG.normal(size=8)

    @jax.jit
    def products(operator, indices):
        columns = Columns.of(operator, indices)
        assert (columns.entries.index is None) == copied
        return columns.apply(x), columns.apply_transpose(weights), columns.gram(weights)

    expected = chosen @ x, weights @ chosen, chosen.T * weights @ chosen
    for ours, right in zip(products(operator, indices), expected, strict=True):
        np.testing.assert_allclose(ours, right, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_with_two_vectors_stays_inside_the_spectrum(dtype):
    @quick_jit
    def recurrence(S):
        return lanczos(S.dot, len(S), dtype, steps=150, kept=2)

    basis = np.linalg.qr(RNG.normal(size=(200, 200)))[0]
    graded = np.logspace(0, -12, 200)
    for spectrum in np.arange(200) < 3, graded, np.ones(200), np.r_[graded[:-1], -0.01]:
        alphas, betas = map(np.float64, recurrence((basis * spectrum @ basis.T).astype(dtype)))
        values = scipy.linalg.eigvalsh_tridiagonal(alphas, betas[:-1])
        # After a breakdown the rest of the matrix is 0.
        ends = min(values[0], 0), values[-1]
        expected = min(spectrum.min(), 0), 1
        np.testing.assert_allclose(ends, expected, rtol=0, atol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_does_not_magnify_the_rounding_of_an_identity(dtype):
    largest = quick_jit(lambda S: largest_eigenvalue(S.dot, 200, dtype))
    rng = np.random.default_rng(0)
    for size in np.geomspace(0.1, 20, 200) * np.finfo(dtype).eps:
        noise = size * rng.normal(size=(200, 200))
        assert abs(largest((np.eye(200) + noise + noise.T).astype(dtype)) - 1) < 1e-3


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_what_solvers_ask_of_stored_entries(form):
    square, w = A[:6], RNG.random(6)
    M = as_operator(form(square), "M")
    assert isinstance(M, osop.operators.LinearMap) and M.has_entries

    @quick_jit
    def measure(M):
        derived = M.T, M.symmetric_part(), M.map_entries(jnp.abs), M @ M.T - np.eye(6)
        return M.row_norms(w), M.column_norms(w), M.diagonal(), *(K.todense() for K in derived)

    norms = np.linalg.norm(square * w, axis=1), np.linalg.norm(square.T * w, axis=1)
    derived = square.T, (square + square.T) / 2, np.abs(square), square @ square.T - np.eye(6)
    for found, right in zip(measure(M), (*norms, np.diag(square), *derived), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)


def test_linear_solve_that_fails_gives_nan():
    M = np.linalg.qr(RNG.normal(size=(600, 600)))[0]
    indefinite = M * np.linspace(-1, 1, 600) @ M.T + np.triu(np.ones((600, 600)))
    solve = jax.jit(lambda S: solve_semidefinite(S.dot, jnp.ones(600), jnp.ones(600, bool)))
    assert np.isnan(solve(indefinite)).all()
    np.testing.assert_allclose(solve(2 * np.eye(600)), 0.5)


def test_sparse_needs_a_known_pattern():
    with pytest.raises(TypeError, match="with_values"):
        jax.jit(osop.sparse)(A)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("A", {"matvec": lambda x: jnp.exp(1j * jnp.arange(8)) * jnp.fft.fft(x)}),
        ("rmatvec", {"matvec": jnp.flip, "rmatvec": jnp.fft.ifft}),
        ("A", {"matvec": jnp.flip, "dtype": complex}),
    ],
)
def test_a_real_solver_refuses_a_complex_operator(name, options):
    with pytest.raises(TypeError, match=f"`{name}`.*real and imaginary"):
        osop.solve_qp(np.eye(8), np.ones(8), osop.linear_operator(shape=(8, 8), **options), 0, 1)


def test_an_operator_has_products_in_full_precision_on_a_tpu():
    def products(matrix, x):
        operator = osop.linear_operator(jax.jit(lambda v: matrix @ v), A.shape, dtype=np.float32)
        return operator.apply_transpose(operator.apply(x))

    traced = jax.jit(products).trace(np.float32(A), np.float32(A[0]))
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    dots = [line for line in lines if "stablehlo.dot_general" in line]
    assert len(dots) >= 2 and all("HIGHEST" in line for line in dots)


def unsorted_with_repeats(kind):
    """A 2 by 2 matrix in compressed form."""
    return kind(([1.0, 2, 3, 4, 0], [1, 0, 1, 1, 0], [0, 3, 5]), (2, 2))


@pytest.mark.parametrize(
    "source",
    [
        scipy.sparse.csc_matrix([[1.0, 2], [3, 4]]),
        unsorted_with_repeats(scipy.sparse.csc_array),
        unsorted_with_repeats(scipy.sparse.csr_array),
        with_repeats(A),
    ],
)
def test_values_in_the_order_of_the_source(source):
    stored, changed = osop.sparse(source), source.copy()
    changed.data = np.cos(np.arange(source.data.size))
    update = jax.jit(lambda M, data: M.with_values(data, order=source).todense())
    np.testing.assert_allclose(update(stored, changed.data), changed.toarray())
    np.testing.assert_allclose(stored.with_values(stored.values).todense(), source.toarray())


def test_an_order_that_does_not_fit_is_refused():
    stored, full = osop.sparse(np.eye(2)), scipy.sparse.csc_array(np.ones((2, 2)))
    with pytest.raises(ValueError, match="outside the pattern"):
        stored.with_values(full.data, order=full)
    with pytest.raises(ValueError, match="2 entries"):
        stored.with_values(full.data, order=stored.to_scipy())
    with pytest.raises(TypeError, match="CSC, CSR or COO"):
        stored.with_values(full.data, order=np.eye(2))


@pytest.mark.parametrize("largest", [1.0, 1.5])
def test_seeds_give_unrelated_probes_that_fill_their_range(largest):
    def probe(seed):
        return probe_vectors(1, 4000, np.float32, seed=seed, largest=largest)[0]

    probes = np.asarray(jax.jit(jax.vmap(probe))(np.arange(4)))
    assert np.array_equal(probes[0], probe(None))
    assert 0.5 <= np.abs(probes).min() < 0.51
    assert largest - 0.01 < np.abs(probes).max() <= largest
    assert np.abs(np.corrcoef(probes) - np.eye(4)).max() < 0.1
