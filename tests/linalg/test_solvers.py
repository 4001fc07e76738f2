"""The three KKT solvers against NumPy, and the cache of sparse factors."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax.api.defaults import choose_linear_solver
from osop_jax.linalg import Dense, as_operator
from osop_jax.linalg.convert import as_hessian
from osop_jax.linalg.solvers import clear_factor_cache, kkt_solver
from osop_jax.linalg.solvers.cache import FactorCache, _Factor
from osop_jax.linalg.solvers.condensed import DenseSolver
from osop_jax.linalg.solvers.sparse import is_definite
from osop_jax.linalg.vectors import fold

M, N = 5, 7
each_solver = pytest.mark.parametrize("name", ["lapack", "dense", "sparse", "cg"])


def system(rng, batch=()):
    root, A = rng.standard_normal((N, 3)), rng.standard_normal((M, N))
    shift, weights = rng.uniform(0.1, 1, (*batch, N)), rng.uniform(0.1, 10, (*batch, M))
    return root @ root.T, A, shift, weights, rng.standard_normal((*batch, N + M))


def solver_of(name, Q, A):
    Q, A = as_operator(Q, "Q"), as_operator(A, "A")
    if name == "lapack":  # What "dense" means for larger problems.
        return DenseSolver(Dense(Q.todense()), Dense(A.todense()))
    return kkt_solver(name, Q, A)


def reference(Q, A, shift, weights, b):
    return np.linalg.solve(np.block([[Q + np.diag(shift), A.T], [A, -np.diag(1 / weights)]]), b)


@each_solver
def test_a_nested_batch_of_factors(name):
    Q, A, shift, weights, b = system(np.random.default_rng(0), (3,))
    solver = solver_of(name, sp.csr_array(Q), sp.csr_array(A))

    def solve(shift, weights, b):
        return solver.solve(solver.factor(shift, weights), b[:N], b[N:])

    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None)))(shift, weights, b)
    expected = [[reference(Q, A, s, *rest) for rest in zip(weights, b, strict=True)] for s in shift]
    assert_allclose(np.concatenate(found, axis=-1), expected, atol=1e-8)


@each_solver
def test_definiteness(name):
    Q, A, *_ = system(np.random.default_rng(0))
    solver = solver_of(name, Q - np.eye(N), A)
    shifts = np.outer([0.01, 0.99, 1.01, 2], np.ones(N))
    assert jax.jit(jax.vmap(solver.is_definite))(shifts).tolist() == [False, False, True, True]


def test_a_factor_outlives_the_cache():
    Q, A, shift, weights, b = system(np.random.default_rng(1))
    solver = solver_of("sparse", Q, A)
    factor = jax.block_until_ready(solver.factor(shift, weights))
    clear_factor_cache()
    found = np.concatenate(solver.solve(factor, b[:N], b[N:]))
    assert_allclose(found, reference(Q, A, shift, weights, b))


def test_the_automatic_choice():
    def choice(matrix, name="auto"):
        return choose_linear_solver(name, *[as_operator(matrix, "Q")] * 2)

    assert choice(np.eye(500)) == choice(sp.eye_array(10)) == "dense"
    assert choice(sp.eye_array(500)) == "sparse"
    no_Q = as_operator(sp.csr_array((200, 200)), "Q")
    assert choose_linear_solver("auto", no_Q, as_operator(np.ones((5, 200)), "A")) == "dense"
    operator = osop.linear_operator(lambda x: x, (500, 500))
    assert choice(operator) == "cg"
    with pytest.raises(ValueError, match="needs entries"):
        choice(operator, "sparse")
    with pytest.raises(ValueError, match="the limit is"):
        choice(sp.eye_array(10**5), "dense")


def tridiagonal(size, level):
    """A matrix in the cache's form, and in full."""
    indices = np.array([np.arange(size - 1), np.arange(1, size)], np.int32)
    full = level * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    return (indices, np.ones(size - 1), np.full(size, level)), full


def test_the_cache_stays_within_its_bytes():
    cache = FactorCache(max_bytes=50_000)
    for size in range(20, 80):
        cache.factor(tridiagonal(size, 3.0)[0])
        assert 0 < cache.bytes <= cache.max_bytes


@pytest.mark.parametrize("max_bytes", [0, 2**20])
def test_threads_get_their_own_factors(max_bytes):
    cache, b = FactorCache(max_bytes), np.arange(30.0)

    def work(level):
        matrix, full = tridiagonal(b.size, 3.0 + level % 7)
        token = cache.factor(matrix)
        return max(
            np.abs(full @ cache.solve(token, lambda: matrix, b) - b).max() for _ in range(20)
        )

    with ThreadPoolExecutor(8) as pool:
        assert max(pool.map(work, range(200))) < 1e-12


def test_a_zero_pivot_raises_nothing():
    cache = FactorCache()
    for level in (0.0, 1.0, 3.0, 1.0):
        assert cache.is_definite(tridiagonal(4, level)[0]) == (level > 2)
        assert FactorCache().is_definite(tridiagonal(4, level)[0]) == (level > 2)


def test_fold():
    a, b = np.array([1.0, -3, 2]), np.array([[4.0, -5]])
    assert_allclose(fold([a, b, a[:0]], [a, b, a > 0]), [3, 5, 0, 0, -1, 2])
    assert np.isnan(fold([np.array([1, np.nan, 2])])[0])


@pytest.mark.parametrize("level", [0.0, 1.0], ids=["first pivot", "later pivot"])
def test_a_zero_pivot_gives_one_answer_whatever_the_cache_held(level):
    (matrix, full), b = tridiagonal(4, level), np.arange(4.0)
    answers = []
    for earlier in ([], [3.0], [-5.0, 7.0], [level, 3.0]):
        cache = FactorCache()
        for other in earlier:
            cache.factor(tridiagonal(4, other)[0])
        answers.append(cache.solve(cache.factor(matrix), lambda: matrix, b))
    assert all(np.array_equal(answer, answers[0]) for answer in answers)
    assert_allclose(answers[0], np.linalg.solve(full, b), atol=0.1)


def test_the_cache_may_be_cleared_while_a_factor_is_made(monkeypatch):
    cache, b = FactorCache(), np.arange(5.0)
    cache.factor(tridiagonal(5, 3.0)[0])
    refactor = _Factor.refactor

    def interrupted(*arguments):
        cache.clear()
        refactor(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(_Factor, "refactor", interrupted)
        cache.factor(tridiagonal(5, 4.0)[0], spare=1)
    matrix, full = tridiagonal(5, 5.0)
    assert_allclose(full @ cache.solve(cache.factor(matrix), lambda: matrix, b), b, atol=1e-12)
    cache.clear()
    assert cache.bytes == 0


def test_threads_finish_while_another_clears_the_cache():
    cache, b = FactorCache(), np.arange(30.0)

    def work(index):
        if index % 5 == 0:
            cache.clear()
        matrix, full = tridiagonal(b.size, 3.0 + index % 7)
        token = cache.factor(matrix, spare=index % 3)
        return np.abs(full @ cache.solve(token, lambda: matrix, b) - b).max()

    with ThreadPoolExecutor(8) as pool:
        assert max(pool.map(work, range(2000))) < 1e-12


def test_the_accelerators_callback_keeps_float64_that_is_enabled_locally(monkeypatch):
    """The callback runs on a thread that sees only the global setting."""
    Q, A, shift, weights, b = system(np.random.default_rng(2), batch=(2,))

    def solve(shift, weights, b):
        solver = solver_of("sparse", Q, A)
        answer = solver.solve(solver.factor(shift, weights), b[:N], b[N:])
        return jax.numpy.concatenate(answer), solver.is_definite(shift)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            program = jax.jit(jax.vmap(solve)).lower(shift, weights, b).compile()
            arguments = jax.device_put((shift, weights, b))
        found, definite = jax.device_get(program(*arguments))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert definite.all()
    for member, answer in enumerate(found):
        expected = reference(Q, A, shift[member], weights[member], b[member])
        assert_allclose(answer, expected, rtol=1e-10)


@pytest.mark.parametrize(("size", "density"), [(30, 0.03), (30, 0.4), (600, 0.003)])
def test_each_quick_test_of_definiteness_agrees_with_the_eigenvalues(size, density):
    rng = np.random.default_rng(0)
    for _ in range(5):
        entries = sp.random_array((size, size), density=density, rng=rng, data_sampler=rng.normal)
        entries = (entries + entries.T).toarray()
        least = np.linalg.eigvalsh(entries)[0]
        units = 10.0 ** rng.uniform(-8, 8, size)
        scaled = sp.coo_array(units[:, None] * entries * units)
        twice = np.tile(scaled.coords, 2), np.tile(scaled.data / 2, 2)
        for margin in -0.5, -1e-6, 1e-6, 100:
            assert is_definite((*twice, (margin - least) * units**2)) == (margin > 0)
        assert not is_definite((twice[0], np.nan * twice[1], 100 * units**2))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array])
def test_a_symmetric_pattern_is_kept_once(kind):
    Q = np.array([[2.0, 1, 0], [3, 4, 0], [0, 0, 5]])
    for given, entries in (Q, 5), (np.triu(Q), 8):
        found = as_hessian(kind(given), "Q", float).symmetric_part()
        assert_allclose(found.todense(), (given + given.T) / 2)
        assert found.values.size == entries


def test_stored_zeros_do_not_hide_one_triangle():
    Q = sp.csr_array(([2.0, 1, 0, 2], [0, 1, 0, 1], [0, 2, 4]))
    assert not as_hessian(Q, "Q", float).symmetric
