"""With the back end off, as on an accelerator, every default takes the same iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import osop_jax as osop
from experiments.qp_generators import portfolio_qp, random_qp
from osop_jax import functions as fn
from osop_jax.backend.cpu import small_dense, sparse_loops
from osop_jax.backend.cpu.sparse_loops import Entries, Selection
from osop_jax.linalg.gram import slots_of


def regression(shape, density=None):
    rng = np.random.default_rng(0)
    if density is None:
        A = rng.normal(size=shape)
    else:
        A = sp.random_array(shape, density=density, rng=rng, data_sampler=rng.normal).tocsr()
    return A, A @ (np.arange(shape[1]) < 20) + 0.3 * rng.normal(size=shape[0])


def lasso(*size):
    A, b = regression(*size)
    return osop.solve_lasso(A, b, 0.05 * np.abs(A.T @ b).max())


def logistic(*size):
    A, b = regression(*size)
    return osop.solve_logistic(A, b > 0, 0.1 * np.abs(A.T @ np.sign(b)).max() / b.size)


def composite():
    A, b = regression((60, 20))
    return osop.solve(lambda x: jnp.sum((A @ x - b) ** 2) / 2, fn.l1(3.0), np.zeros(20))


def two_blocks():
    A, b = regression((60, 20))
    return osop.solve_admm(fn.least_squares(A, b), fn.l1(3.0), np.diff(np.eye(20), axis=0))


def qp(problem, members=None, **options):
    data = problem._asdict()
    q = data.pop("q")
    if members is None:
        return osop.solve_qp(q=q, **data, **options)
    batch = q + np.random.default_rng(0).normal(size=(members, q.size))
    return jax.vmap(lambda q: osop.solve_qp(q=q, **data, **options))(batch)


CASES = {
    "dense lasso": lambda: lasso((200, 40)),
    "wide lasso": lambda: lasso((40, 600)),
    "tall sparse lasso": lambda: lasso((2000, 300), 0.03),
    "wide sparse lasso": lambda: lasso((1000, 2000), 0.01),
    "dense logistic": lambda: logistic((200, 40)),
    "wide logistic": lambda: logistic((40, 600)),
    "sparse logistic": lambda: logistic((2000, 300), 0.03),
    "solve": composite,
    "solve_admm": two_blocks,
    "dense QP": lambda: qp(random_qp(12, 2, 1.0).dense()),
    "dense QPs": lambda: qp(random_qp(12, 2, 1.0).dense(), members=8),
    "sparse QP": lambda: qp(portfolio_qp(100, 0.1, 0.3), linear_solver="sparse"),
    "sparse QPs": lambda: qp(portfolio_qp(100, 0.1, 0.3), members=3, linear_solver="sparse"),
}


@pytest.fixture
def switch(monkeypatch):
    """Sets the switch, which only a new trace reads."""

    def turn(value):
        monkeypatch.setenv("OSOP_JAX_BACKEND", value)
        jax.clear_caches()

    yield turn
    jax.clear_caches()


QUICK = ("tall sparse lasso", "dense QP")


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.full) for case in CASES]
)
def test_the_same_iterations(switch, case):
    switch("1")
    on = CASES[case]()
    switch("0")
    off = CASES[case]()
    assert np.all(on.success) and np.all(off.success)
    assert_array_equal(off.iterations, on.iterations)
    assert_allclose(off.x, on.x, atol=1e-6)


def test_the_switch_leaves_no_kernel_and_no_target_of_ours(switch):
    A, b = regression((2000, 300), 0.03)
    problem = portfolio_qp(100, 0.1, 0.3)

    def both(b):
        return osop.solve_lasso(A, b, 1.0).x, qp(problem, linear_solver="sparse").x

    for value in "10":
        switch(value)
        text = jax.jit(both).lower(b).as_text()
        assert ("xla_cpu_small_call" in text) == (value == "1")
        assert ("osop_jax_host_callback" in text) == (value == "1")


@pytest.mark.parametrize("value", ["1", "0"], ids=["kernels", "plain"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_route_against_numpy(switch, monkeypatch, value, dtype):
    switch(value)
    monkeypatch.setattr(sparse_loops, "_CHUNK", 16)
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(30, 25)) * (rng.random((30, 25)) < 0.3)).astype(dtype)
    A[4] = 1  # A row that is longer than a chunk.
    A[7] = 0
    coo = sp.coo_array(A)
    entries = Entries(coo.data, coo.row, coo.col)
    indices = np.r_[rng.permutation(25)[:19], 25]
    C = np.c_[A, np.zeros(30)][:, indices]
    x, weights = rng.normal(size=25).astype(dtype), rng.random(30).astype(dtype)

    @jax.jit
    def run(entries, indices, x, weights):
        chosen = Selection.of(entries, slots_of(indices, 25), C.shape)
        gram = small_dense.weighted_gram(jnp.asarray(A), weights)
        return (
            sparse_loops.product(entries, x, 30, power=2),
            chosen.apply(x[:20]),
            chosen.apply_transpose(weights),
            chosen.gram(weights),
            Selection.of(entries, None, A.shape).gram(weights),
            small_dense.inverse_cholesky(gram + jnp.eye(25, dtype=dtype)),
        )

    part, whole = (C.T * weights) @ C, (A.T * weights) @ A
    inverse = np.linalg.inv(np.linalg.cholesky(whole + np.eye(25)))
    expected = A**2 @ x, C @ x[:20], weights @ C, part, whole, inverse
    for found, right in zip(run(entries, indices, x, weights), expected, strict=True):
        assert found.dtype == dtype
        assert_allclose(found, right, atol=200 * np.finfo(dtype).eps)
