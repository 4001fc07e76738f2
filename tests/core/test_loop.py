"""What the one loop and the driver give every solve."""

import contextlib
import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import osop_jax as osop
from osop_jax import Status, functions

RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(12, 5)) * [1, 3, 10, 30, 100], RNG.normal(size=12)


def solve(**options):
    return osop.solve(functions.least_squares(A, B), functions.l1(0.1), np.zeros(5), **options)


@contextlib.contextmanager
def compiles_nothing(caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert not [record for record in caplog.messages if "Compiling" in record]


def test_the_compile_check_sees_a_compilation(caplog):
    with pytest.raises(AssertionError), compiles_nothing(caplog):
        jax.jit(lambda x: 3 * x)(1.0)


def test_equal_eager_calls_compile_once(caplog):
    def call(scale, **options):
        method = osop.methods.os_fbs(optax.adam(0.1), osop.scaling.diagonal(0.1, 9 * scale))
        f = lambda x: jnp.sum((x - scale) ** 2)  # noqa: E731
        osop.solve(f, functions.l1(scale), np.zeros(3), method=method, **options)
        osop.solve_lasso(scale * A, B, scale, **options)

    call(1.0)
    with compiles_nothing(caplog):
        call(2.5, tol=1e-4, max_iter=5000)


def test_history_has_a_row_for_each_iteration():
    solution = solve(history="full", max_iter=500, tol=1e-6)
    history = solution.history.trimmed()
    assert history.iterations.tolist() == list(range(solution.iterations + 1))
    assert history.residual[-1] == solution.residual <= 1e-6
    values = np.sum((history.x @ A.T - B) ** 2, axis=1) / 2 + 0.1 * np.abs(history.x).sum(1)
    np.testing.assert_allclose(history.value, values)
    assert history.preconditioner.shape == history.x.shape


def test_running_out_returns_the_best_point_and_warns():
    with pytest.warns(osop.SolveWarning, match="max_iter") as caught:
        solution = solve(history="full", max_iter=500, method="fista")
    assert caught[0].filename == __file__
    history = solution.history.trimmed()
    assert solution.status == Status.MAX_ITERATIONS
    np.testing.assert_array_equal(solution.x, history.x[history.residual.argmin()])
    assert "MAX_ITERATIONS" in repr(solution)


def test_time_limit_stops_an_eager_solve():
    with pytest.warns(osop.SolveWarning, match="time_limit"):
        assert solve(time_limit=0).status == Status.TIME_LIMIT
    assert solve(time_limit=1000).success
    with pytest.raises(ValueError, match="`time_limit`"):
        jax.jit(lambda: solve(time_limit=1))()


def test_unreachable_tolerance_stalls_at_a_good_point():
    with pytest.warns(osop.SolveWarning, match="STALLED"):
        solution = solve(tol=1e-30)
    np.testing.assert_allclose(solution.x, solve().x, atol=1e-6)


@pytest.mark.full
def test_progress_is_printed_under_jit(capsys):
    solution = jax.jit(lambda: solve(verbose=5))()
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split() == ["iteration", "evaluations", "value", "residual"]
    assert [line.split()[0] for line in lines[1:3]] == ["0", "5"]
    assert lines[-1].split()[::4] == [str(solution.iterations), "SOLVED"]


def test_warm_start_keeps_the_learned_preconditioner():
    first = solve(history="full", max_iter=500)
    second = solve(history="full", max_iter=500, init=first)
    learned = first.history.trimmed().preconditioner[-1]
    assert np.ptp(learned) > 0.1
    np.testing.assert_array_equal(second.history.preconditioner[0], learned)


@pytest.mark.full
def test_solution_is_a_scan_carry():
    def step(before, tau):
        now = osop.solve(functions.least_squares(A, B), functions.l1(tau), np.zeros(5), init=before)
        return now, now.iterations

    last, iterations = jax.lax.scan(step, solve(), jnp.array([1.0, 0.1, 0.1]))
    np.testing.assert_allclose(last.x, solve().x, atol=1e-6)
    assert iterations[1] > iterations[2] == 0
