"""Statuses, certificates and warm starts, on programs whose answers are known."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench import conic
from experiments.bench.conic_checks import (
    is_inside,
    kkt_residual,
    proves_infeasible,
    proves_unbounded,
)
from experiments.planted.conic_families import FAMILIES, SETTINGS, planted
from experiments.planted.conic_runs import Run
from experiments.planted.conic_verdicts import cases, judge, outcomes, verdict
from osop_jax import Status
from osop_jax.cones import psd
from osop_jax.cones.geometry import geometry_of
from osop_jax.io import read
from tests.compiling import quick_jit

MIXED = FAMILIES["mixed"]


def nothing_known(data, dtype):
    """An `init` that is not finite, which is no start at all."""
    return tuple(
        np.full(size, np.nan, dtype) for size in (data[1].size, data[3].size, data[3].size)
    )


@functools.cache
def solver(cones, dtype=np.float64):
    """One program for each precision of the data and the work, with or without a start."""
    compiled = quick_jit(
        lambda init, *data: osop.solve_conic(*data, cones, init=init, working_dtype=dtype)
    )

    def solve(*data, init=None):
        data = [np.asarray(part, dtype) for part in data[:4]]
        return jax.device_get(compiled(init or nothing_known(data, dtype), *data))

    return solve


def sweep(solve, cones, seeds, inside=0):
    programs, expected = cases(cones, seeds, inside)
    found = [solve(*program) for program in zip(*programs, strict=True)]
    return judge(programs, expected, jax.tree.map(lambda *parts: np.stack(parts), *found))


@pytest.mark.full
@pytest.mark.optimised
def test_planted_programs_with_every_cone_get_their_verdict():
    right, false = sweep(solver(MIXED), MIXED, 8)
    assert not false.any()
    assert right[: 3 * right.size // 4].all()  # Only an unbounded one may be left undecided.
    assert right.mean() > 0.95


def test_unlike_scales_inside_the_cones_give_no_false_verdict():
    right, false = sweep(solver(MIXED), MIXED, 4, inside=2)
    assert not false.any()
    assert right.mean() > 0.9


@pytest.mark.full
@pytest.mark.parametrize(
    ("family", "dtype"),
    [("mixed", np.float32), ("semidefinite", np.float32)],
)
def test_no_verdict_is_false(family, dtype):
    right, false = sweep(solver(FAMILIES[family], dtype), FAMILIES[family], 8)
    assert not false.any()
    assert right.mean() > 0.85


@pytest.mark.parametrize(
    ("dtype", "mode"),
    [(np.float64, "alone"), pytest.param(np.float32, "shared", marks=pytest.mark.full)],
)
def test_small_margins_at_unlike_scales_get_their_verdict(dtype, mode):
    run = Run(verdict, FAMILIES["second-order"], dtype, mode, quick_jit)
    found = list(outcomes(run, SETTINGS["all 4" if mode == "alone" else "margin 1e-4"], 160))
    assert "false verdict" not in found
    assert found.count("right") >= 157


@pytest.mark.parametrize("bound", [1e-8, 1e8])
def test_a_bound_on_a_sum_of_squares_may_be_tiny_or_huge(bound):
    """The largest `3x₀ + 4x₁` with `‖x‖² ≤ t ≤ bound`, which is `‖(1 − t, 2x)‖ ≤ 1 + t`."""
    A, b = np.zeros((16, 8)), np.zeros(16)
    A[1, 2], b[1] = 1, bound
    A[6:10, :3], b[6:8] = [[0, 0, -1], [0, 0, 1], [-2, 0, 0], [0, -2, 0]], 1
    b[[2, 3, 10]] = 1  # The other cones hold constants.
    q = np.r_[-3.0, -4, np.zeros(6)]
    run = Run(verdict, FAMILIES["second-order"], jit=quick_jit)
    ((status, value),) = run.solve([(np.zeros((8, 8)), q, A, b)])
    assert status == Status.SOLVED
    assert value == pytest.approx(-5 * bound**0.5, rel=1e-5)


@pytest.mark.full
def test_splitting_alone_soon_proves_a_semidefinite_program_unbounded():
    """The least `tr(CX)` for an indefinite `C`, under a few equalities."""
    rng = np.random.default_rng(0)
    C, *equalities = np.asarray(psd.to_vector(rng.normal(size=(6, 12, 12))))
    A = np.vstack([equalities, -np.eye(C.size)])
    b = np.r_[A[:5] @ psd.to_vector(np.eye(12)), 0 * C]
    cones = osop.Cones(zero=5, psd=[12])
    method = osop.methods.os_conic_drs(finish=False)
    solution = quick_jit(
        lambda: osop.solve_conic(None, C, A, b, cones, method=method, max_iter=200)
    )()
    assert solution.status == Status.DUAL_INFEASIBLE
    assert proves_unbounded(C, A, cones, *solution.certificate[:2])


def test_the_benchmarks_ratio_leaves_out_what_either_fails():
    times = {conic.OURS: [1.0, 4.0, None, 1.0], "scs": [8.0, 2.0, 1.0, None]}
    assert conic.speed_ups(times) == [("scs", 2, pytest.approx(2), 1)]


@pytest.mark.parametrize("spread", [0, 3])
def test_a_solution_passes_the_outside_check_and_is_exact(spread):
    program = planted(MIXED, "quadratic", 1, spread=spread)
    solution = solver(MIXED)(*program)
    assert kkt_residual(*program[:4], MIXED, solution.x, solution.s, solution.y) <= 1e-6
    assert_allclose(solution.x, program.x, rtol=1e-6)
    assert not any(part.any() for part in solution.certificate)


@pytest.mark.parametrize("active", [3, 12])
def test_more_active_rows_than_variables_are_degenerate(active):
    """The rows of the first cones are active at their apexes, and the others are slack."""
    Q, _, A, _, x, *_ = planted(MIXED, "quadratic", 0)
    centre = np.asarray(geometry_of(MIXED).centre(float))
    y = np.where(np.arange(MIXED.size) < active, centre, 0)
    solution = solver(MIXED)(Q + np.eye(8), -Q @ x - x - A.T @ y, A, A @ x + centre - y)
    assert_allclose(solution.x, x, atol=1e-4)
    assert solution.degenerate == (active > 8)


def test_certificates_prove_their_claims():
    Q, q, A, b = planted(MIXED, "infeasible", 2, spread=1)[:4]
    assert proves_infeasible(A, b, MIXED, solver(MIXED)(Q, q, A, b).certificate.y)
    Q, q, A, b = planted(MIXED, "unbounded", 3, spread=1)[:4]
    x, s, _ = solver(MIXED)(Q, q, A, b).certificate
    assert proves_unbounded(q, A, MIXED, x, s)
    assert np.abs(x).max() == pytest.approx(1)
    assert np.abs(Q @ x).max() < 1e-6 * np.abs(Q).max()


def test_a_ray_of_descent_does_not_make_an_infeasible_program_unbounded():
    Q, q, A, b = planted(MIXED, "infeasible", 0, n=7)[:4]
    solution = solver(MIXED)(np.pad(Q, (0, 1)), np.r_[q, 1], np.pad(A, ((0, 0), (0, 1))), b)
    assert solution.status == Status.PRIMAL_INFEASIBLE


@pytest.mark.parametrize("exponent", [5.0, 12.0, 20.0, 28.0])
def test_a_huge_solution_is_not_taken_for_none(exponent):
    """The least `t ≥ exp(exponent)`. The other cones hold constants."""
    A, b = constants_and_two_bounds(-1.0, 1.0)
    A[:] = 0
    first = MIXED.size - 9
    b[first : first + 3] = exponent, 1, 0
    A[first + 2, 0] = -1
    solution = solver(MIXED)(np.zeros((8, 8)), np.eye(8)[0], A, b)
    assert solution.status <= Status.STALLED
    if solution.success or exponent < 15:
        assert solution.x[0] == pytest.approx(np.exp(exponent), rel=1e-4)


def test_a_bound_that_stands_for_infinity_changes_nothing():
    program = next(p for seed in range(9) if (p := planted(MIXED, "quadratic", seed)).s[1] > 0)
    b = program.b.copy()
    b[1] = 1e20
    solution = solver(MIXED)(*program._replace(b=b))
    assert solution.success
    assert solution.value == pytest.approx(program.value, rel=1e-6)


def constants_and_two_bounds(lower, upper):
    """`lower ≤ x₀ ≤ upper`, with constants in all the other cones."""
    b = np.asarray(geometry_of(MIXED).centre(float)).copy()
    A = np.zeros((MIXED.size, 8))
    A[1:3, 0] = -1, 1
    b[1:3] = -lower, upper
    return A, b


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("row", [0, 3], ids=["equality", "ball"])
def test_a_huge_entry_hides_no_conflict_elsewhere(row, huge):
    for upper, wrong in [(0.0, Status.SOLVED), (2.0, Status.PRIMAL_INFEASIBLE)]:
        A, b = constants_and_two_bounds(1.0, upper)
        A[row + (row > 0), 1] = 1
        b[row] = huge
        solution = solver(MIXED)(np.zeros((8, 8)), np.zeros(8), A, b)
        assert solution.status != wrong
    # The last was feasible. At the widest range it may be left undecided.
    assert solution.success or huge > 1e9
    assert not solution.success or 1 - 1e-3 <= solution.x[0] <= 2 + 1e-3


@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
def test_a_far_bound_is_reached(far):
    solution = solver(MIXED)(np.zeros((8, 8)), -np.eye(8)[0], *constants_and_two_bounds(-1.0, far))
    assert solution.success
    assert solution.x[0] == pytest.approx(far, rel=1e-5)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_size_of_the_data_does_not_loosen_the_answer(size):
    program = planted(MIXED, "quadratic", 1)
    solution = solver(MIXED)(program.Q, size * program.q, program.A, size * program.b)
    assert solution.success
    assert_allclose(solution.x, size * program.x, rtol=1e-6)


def test_columns_may_be_dependent_or_empty():
    Q, q, A, b, *_, value = planted(MIXED, "linear", 0, n=6)
    spread = np.c_[np.eye(6), np.eye(6)[:, :1], np.zeros(6)]
    solution = solver(MIXED)(spread.T @ Q @ spread, q @ spread, A @ spread, b)
    assert solution.success
    assert solution.value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("part", range(4))
def test_data_that_is_not_finite_is_invalid(part, value):
    data = list(planted(MIXED, "quadratic", 0)[:4])
    data[part].flat[0] = value
    solution = solver(MIXED)(*data)
    assert solution.status == Status.INVALID_DATA
    assert "NaN or infinity" in solution.message
    assert np.isfinite(np.r_[solution.x, solution.s, solution.y]).all()


def test_a_quadratic_term_must_be_convex_and_whole():
    Q, *rest = planted(MIXED, "quadratic", 0)[:4]
    assert solver(MIXED)(Q - np.eye(8), *rest).status == Status.NON_CONVEX
    assert "triangle" in solver(MIXED)(np.triu(Q), *rest).message


def test_a_warm_start_on_nearby_data_pays():
    counts = []
    for seed in range(8):
        Q, q, A, b = planted(MIXED, "quadratic", seed)[:4]
        before = solver(MIXED)(Q, q, A, b)
        nearby = Q, q + 0.01 * np.random.default_rng(seed).normal(size=8), A, b
        cold = solver(MIXED)(*nearby)
        warm = solver(MIXED)(*nearby, init=(before.x, before.y, before.s))
        assert warm.success
        assert warm.value == pytest.approx(cold.value, rel=1e-5)
        counts.append((warm.iterations, cold.iterations))
    warm, cold = np.median(counts, axis=0)
    assert warm < cold / 3


def test_a_start_outside_the_cones_is_not_taken_for_a_solution():
    """It meets every equation, and has no gap."""
    Q, _, A, _, x, s, y, _ = planted(MIXED, "quadratic", 0)
    solution = solver(MIXED)(Q, -Q @ x + A.T @ y, A, A @ x - s, init=(x, -y, -s))
    assert not solution.success or is_inside(MIXED, solution.s)
    assert solution.iterations > 0


@pytest.mark.parametrize("name", ["control3", "car"])
def test_public_programs_that_need_the_finish(shared_data, name):
    path, optimum = conic.published(shared_data / "cones")[name]
    program = read(path)
    solution = osop.solve_conic(**program.arguments, tol=1e-5, max_iter=1000)
    row = conic.judge(program, optimum, conic.answer_of(solution))
    assert solution.success
    assert row["passes"]
    assert row["error"] < 1e-4
