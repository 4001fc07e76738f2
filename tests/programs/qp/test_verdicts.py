"""A status is true whatever the units, and however large some other entry is."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench.qp_checks import proves_infeasible, proves_unbounded
from experiments.planted import cart_pole, qp_verdicts
from experiments.planted.qp_families import solve, unbounded
from osop_jax import Status
from tests.compiling import quick_jit
from tests.programs.qp.support import INF, small

compiled = quick_jit(solve)
batched = quick_jit(jax.vmap(solve))
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
NO_VERDICT = Status.STALLED, Status.MAX_ITERATIONS


def three_by_three(Q=0, q=0, A=(), l=-INF, u=INF, lb=-INF, ub=INF):
    """A problem padded with free rows and fixed variables, so that all share one program."""
    q, A = np.atleast_1d(q), np.reshape(A, (-1, np.size(q)))
    rows, columns = 3 - len(A), 3 - q.size

    def pad(v, size, count, filler):
        return np.r_[np.broadcast_to(v, size), [filler] * count]

    return small(
        np.pad(np.broadcast_to(Q, (q.size, q.size)), (0, columns)),
        np.pad(q, (0, columns)),
        np.pad(A, ((0, rows), (0, columns))),
        pad(l, len(A), rows, -INF),
        pad(u, len(A), rows, INF),
        pad(lb, q.size, columns, 0),
        pad(ub, q.size, columns, 0),
    )


def beyond_precision(ratio):
    return ratio * np.finfo(float).eps > 0.2


def run(problem, dtype):
    return jax.device_get(compiled(jax.tree.map(dtype, problem)))


@pytest.mark.full
@precisions
@pytest.mark.parametrize("family", qp_verdicts.TRUTH)
def test_planted_problems_in_wild_units_get_no_false_verdict(family, dtype):
    count = 300
    false, undecided = qp_verdicts.tally(family, count, dtype, 1, batched, m=12, n=16)
    assert not false
    assert len(undecided) <= count * 0.01


def test_the_tally_catches_a_wrong_answer():
    def shifted(problems):
        return batched(problems._replace(q=1.1 * problems.q))

    family = next(iter(qp_verdicts.TRUTH))
    assert len(qp_verdicts.tally(family, 300, np.float64, 1, shifted, m=12, n=16).false) > 200


@pytest.mark.full
@precisions
@pytest.mark.parametrize("cost", [1, 1e6, 1e9, 1e15])
def test_a_huge_cost_hides_no_ray(cost, dtype):
    A, bounds = [[1, -1, 0], [0, 0, 1]], {"l": [-INF, 1], "u": [1, INF], "lb": 0}
    problem = three_by_three(q=[-1, 0, cost], A=A, **bounds)
    solution = run(problem, dtype)
    if beyond_precision(cost) and solution.status in NO_VERDICT:
        return
    assert solution.status == Status.DUAL_INFEASIBLE
    assert proves_unbounded(problem, solution.certificate.x, 1e-5)


@precisions
@pytest.mark.parametrize("cost", [1e6, 1e9, 1e15])
def test_a_huge_cost_hides_no_wrong_entry(cost, dtype):
    problem = three_by_three(q=[-3, -2, cost], A=[[1, 1, 0], [1, -1, 0]], u=[4, 1], lb=[0, 0, 1])
    solution = run(problem, dtype)
    if beyond_precision(cost) and solution.status in NO_VERDICT:
        return
    assert solution.status == Status.SOLVED
    assert_allclose(solution.x, [2.5, 1.5, 1], rtol=1e-4)


@precisions
@pytest.mark.parametrize("centre", [1e2, 1e4, 1e6, 1e9])
def test_a_far_centre_hides_no_conflict(centre, dtype):
    A = [[1, -1], [1, -1]]
    problem = three_by_three(np.eye(2), [-centre] * 2, A, l=[1, -INF], u=[INF, 0])
    assert run(problem, dtype).status == Status.PRIMAL_INFEASIBLE


@precisions
@pytest.mark.parametrize("slack", [1e6, 1e12, 1e18])
@pytest.mark.parametrize("where", ["l", "lb"])
def test_a_huge_slack_bound_does_no_harm(where, slack, dtype):
    problem = three_by_three(q=[-3, -2], A=[[1, 1], [1, -1]], u=[4, 1], **{where: -slack})
    solution = run(problem, dtype)
    assert solution.status == Status.SOLVED
    assert_allclose(solution.x[:2], [2.5, 1.5], rtol=1e-4)


@precisions
def test_a_huge_bound_may_also_bind(dtype):
    solution = run(three_by_three(q=[-1, -1], A=[[1, 0], [0, 1]], u=[1e9, 1], lb=0), dtype)
    assert solution.status == Status.SOLVED
    assert_allclose(solution.x[:2], [1e9, 1], rtol=1e-4)


INFEASIBLE_WITH_A_RAY = three_by_three(q=[0, -1], A=[[1, 0], [1, 0]], l=[3, -INF], u=[INF, 2])


@precisions
def test_infeasible_with_a_ray_is_infeasible(dtype):
    solution = run(INFEASIBLE_WITH_A_RAY, dtype)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    ray = solution.certificate
    assert proves_infeasible(INFEASIBLE_WITH_A_RAY, ray.y, ray.y_bounds, 1e-5)
    assert not ray.x.any()


def test_the_papers_method_tells_the_two_apart_too():
    with_admm = quick_jit(lambda problem: solve(problem, method="os_admm").status)
    assert with_admm(INFEASIBLE_WITH_A_RAY) == Status.PRIMAL_INFEASIBLE
    feasible = INFEASIBLE_WITH_A_RAY._replace(u=np.array([INF, 4, INF]))
    assert with_admm(feasible) == Status.DUAL_INFEASIBLE


@pytest.mark.parametrize("small_part", [1e-6, 1e-8, 1e-10])
def test_a_distant_solution_is_not_taken_for_a_ray(small_part):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    flat = three_by_three(turn * [1, small_part] @ turn.T, turn @ [1, 1])
    wedge = [[1, -1], [-1, 1 + small_part]]
    closing = three_by_three(q=[-1, -1], A=wedge, u=[0, 1])
    opening = three_by_three(q=[1, 1], A=wedge, l=[1, 0])
    for problem in (flat, closing, opening):
        assert run(problem, np.float64).status in (Status.SOLVED, *NO_VERDICT)


@precisions
@pytest.mark.parametrize("angle", [1e-3, 1e-5])
def test_two_rows_at_a_small_angle_meet_far_away(angle, dtype):
    least = three_by_three(q=[0, 1], A=[[-1, 1], [1, -1 - angle]], u=[-1, 0])
    largest = three_by_three(q=[0, -1], A=[[-1, 1], [1, angle - 1]], u=[0, 1])
    for problem in (least, largest):
        solution = run(problem, dtype)
        assert solution.status == Status.SOLVED
        assert_allclose(solution.x[1], 1 / abs(1 + float(dtype(problem.A[1, 1]))), rtol=1e-4)


@pytest.mark.full
@pytest.mark.parametrize("count", [32, 2000], ids=["own steps", "head start"])
def test_a_cart_and_pole_is_always_controlled(count, float32):
    def cold_and_warm(b):
        cold = cart_pole.control(b)
        return cold, cart_pole.control(b, cold)

    cold, warm = quick_jit(jax.vmap(cold_and_warm))(cart_pole.draw(count))
    assert cold.x.dtype == np.float32 and cold.success.all() and warm.success.all()
    assert warm.iterations.mean() <= 1.1


def test_a_stalled_solve_names_the_test_that_failed():
    """The costs are too far apart for float32, though the residual does not show it."""
    problem = three_by_three(q=[-3, -2, 1e15], A=[[1, 1, 0], [1, -1, 0]], u=[4, 1], lb=[0, 0, 1])
    solution = quick_jit(lambda p: solve(p, working_dtype=np.float32))(
        jax.tree.map(np.float32, problem)
    )
    assert solution.status == Status.STALLED and solution.residual <= 1e-4
    assert "float64" in solution.message and "Loosen" not in solution.message


@pytest.mark.parametrize("init", [([2, 0.5], [2]), ([2, 0.5], [2], [0, 0])])
def test_a_tuple_is_a_warm_start(init):
    solution = solve(small(), init=init)
    assert solution.success and solution.iterations <= 1
    with pytest.raises(ValueError, match=r"`init\[1\]` must have shape \(1,\)"):
        osop.solve_qp(*small()[:3], init=([2, 0.5], [2, 2]))


@pytest.mark.full
def test_a_ray_that_float32_data_has_bent_is_no_solution():
    """About one such ray in a hundred is bent enough to end at a far minimum."""
    tallies = [
        qp_verdicts.tally(unbounded, 300, np.float32, k, batched, m=12, n=16) for k in (0, 2, 3)
    ]
    assert not any(false for false, _ in tallies)
    assert sum(len(undecided) for _, undecided in tallies) <= 9
