"""`solve_qp` under JAX's transformations, and as a long-running eager call."""

import _thread
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench.qp_checks import kkt_residual
from experiments.planted.qp_families import solve, stack
from experiments.qp_generators import control_qp, random_qp
from osop_jax import Status
from tests.compiling import quick_jit
from tests.programs.qp.support import member, small, stored

CONTROL = control_qp(states=6, horizon=8, input_ratio=0.5)


@pytest.mark.full
def test_gradients_of_a_nested_batch_are_traced_once():
    @quick_jit
    @chex.assert_max_traces(n=1)
    def slopes(qs, us):
        def first(q, u):
            return solve(stored(small(), "sparse")._replace(q=q, u=u), linear_solver="sparse").x[0]

        return jax.vmap(jax.vmap(jax.grad(first, 1), (None, 0)), (0, None))(qs, us)

    qs, us = np.array([[-6.0, -4], [-2, -4]]), np.array([1.0, 3, 5])
    assert_allclose(slopes(qs, us), np.array([[2, 2, 0], [2, 0, 0]]) / 3, atol=1e-10)
    assert_allclose(slopes(qs, us - 2), np.array([[2, 2, 2], [2, 2, 0]]) / 3, atol=1e-10)


@pytest.mark.full
@pytest.mark.parametrize(("storage", "n"), [("dense", 60), ("cg", 300)])
def test_a_batch_stores_a_shared_matrix_once(storage, n):
    size, problem = 64, random_qp(n, row_ratio=4, density=1.0).dense()

    def solution(problem, q):
        return solve(stored(problem, storage)._replace(q=q), linear_solver=storage).x

    program = quick_jit(jax.vmap(solution, (None, 0))).lower(problem, np.ones((size, n)))
    # A member's own factor is a quarter of the size of A, and may be held twice.
    assert program.compile().memory_analysis().temp_size_in_bytes < 0.75 * size * problem.A.nbytes


@pytest.mark.full
@pytest.mark.parametrize("storage", ["dense", "cg"])
def test_lowers_for_accelerators_without_callbacks(storage, float32):
    def loss(problem):
        options = {"linear_solver": storage, "working_dtype": np.float32}  # A TPU has no float64.
        return solve(stored(problem, storage), **options).x.sum()

    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3).astype(np.float32), small())
    program = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    text = jax.export.export(program, platforms=("cuda", "tpu"))(batch).mlir_module()
    assert "stablehlo.while" in text and "xf64>" not in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)


@pytest.mark.full
def test_a_solution_carries_through_scan():
    problem = CONTROL._replace(Q=osop.sparse(CONTROL.Q), A=osop.sparse(CONTROL.A))
    targets = np.r_[1, 1, 0.99, 0.98, 100, 0.97][:, None] * CONTROL.u

    def step(last, b):
        return (solve(problem._replace(l=b, u=b), init=last),) * 2

    first, steps = quick_jit(lambda bs: (cold := solve(problem), jax.lax.scan(step, cold, bs)[1]))(
        targets
    )
    assert steps.status.tolist() == [0, 0, 0, 0, Status.PRIMAL_INFEASIBLE, 0]
    assert steps.iterations[:4].tolist() == [0, 0, 1, 1] and first.iterations > 1
    for index in (2, 3, 5):
        found, moved = member(steps, index), CONTROL._replace(l=targets[index], u=targets[index])
        assert kkt_residual(moved, found.x, found.y, found.y_bounds) <= 1e-6


def test_time_limit_returns_the_best_point_so_far():
    with pytest.warns(osop.SolveWarning, match="TIME_LIMIT"):
        stopped = solve(CONTROL, time_limit=0)
    assert stopped.status == Status.TIME_LIMIT and stopped.iterations == 1
    assert jnp.isfinite(stopped.x).all()
    with pytest.raises(ValueError, match="only in an eager call"):
        jax.make_jaxpr(lambda q: solve(CONTROL._replace(q=q), time_limit=1))(CONTROL.q)


def test_an_exact_number_of_iterations():
    with pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        solution = solve(CONTROL, tol=0, max_iter=60)
    assert solution.iterations == 60
    assert kkt_residual(CONTROL, solution.x, solution.y, solution.y_bounds) <= 1e-6


@pytest.fixture
def listening_for_ctrl_c():
    """A process that a shell starts in the background ignores the signal."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_interrupts_a_solve(listening_for_ctrl_c):
    expected = solve(CONTROL)
    for delay in (0.05, 0.1, 0.2):
        timer = threading.Timer(delay, _thread.interrupt_main)
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solve(CONTROL, tol=0, max_iter=10**6)
    assert_allclose(solve(CONTROL).x, expected.x)


def test_threads_solve_side_by_side():
    def value(scale):
        return solve(CONTROL._replace(Q=scale * CONTROL.Q)).value / scale

    expected = value(1)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(value, range(1, 17))), expected, rtol=1e-6)


@pytest.mark.full
def test_learned_penalties_save_linear_solves():
    def solves(**options):
        method = osop.methods.os_newton_admm(finish=False, **options)
        batch = quick_jit(jax.vmap(lambda problem: solve(problem, method=method)))(problems)
        assert batch.success.all()
        return batch.evaluations.sum()

    problems = stack([random_qp(20, 3, 0.5, seed).dense() for seed in range(6)])
    assert solves() < 0.8 * solves(learning=False)
