"""A batch that shares `Q` and `A` equilibrates and factors once, and gets the same answers."""

import jax
import numpy as np
import pytest

import osop_jax as osop
from experiments import qp_family_generators as families
from experiments.bench.qp_checks import kkt_residual
from osop_jax import Status
from osop_jax.linalg.solvers import FACTORS
from osop_jax.programs import equilibration
from tests.compiling import quick_jit

FAMILY = families.masses(count=2, horizon=4)
SIZE = 300  # More than one chunk of each loop that gathers members.


def each_alone(family, members):
    solutions = [
        family.solve(dict(zip(members, row, strict=True)))
        for row in zip(*members.values(), strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


@pytest.fixture(scope="module")
def solve_batch():
    def solve(member, max_iter):
        return FAMILY.solve(member, max_iter=max_iter, linear_solver="sparse")

    return quick_jit(jax.vmap(solve, (0, None)))


def test_no_member_has_a_factorisation_of_its_own(solve_batch, monkeypatch):
    factored = []
    factor = FACTORS.factor
    monkeypatch.setattr(FACTORS, "factor", lambda *a, **k: factored.append(1) or factor(*a, **k))
    members = FAMILY.members(SIZE, seed=1)
    solution = jax.block_until_ready(solve_batch(members, 2000))
    assert not factored
    assert np.all(solution.success & (solution.iterations == 1))
    alone = each_alone(FAMILY, members)
    assert alone.iterations.min() > 1
    for name in "x", "y", "y_bounds", "value":
        np.testing.assert_allclose(getattr(solution, name), getattr(alone, name), atol=1e-8)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_odd_members_get_what_they_would_alone(solve_batch):
    members = FAMILY.members(SIZE, seed=2)
    members["q"][18::37] = np.nan  # These are the very members of the trial.
    members["q"][3] *= 1000
    members["l"][5, 0], members["u"][5, 0] = 50, 51
    members["l"][7, 1] = members["u"][7, 1] + 1
    members["l"][9, 2] = members["u"][9, 2] = np.mean([members["l"][9, 2], members["u"][9, 2]])
    solution = solve_batch(members, 2000)
    alone = each_alone(FAMILY, members)
    assert {Status.INVALID_DATA, Status.PRIMAL_INFEASIBLE} < set(alone.status)
    np.testing.assert_array_equal(solution.status, alone.status)
    np.testing.assert_allclose(solution.x[alone.success], alone.x[alone.success], atol=1e-7)


def test_no_budget_means_no_work(solve_batch):
    solution = solve_batch(FAMILY.members(SIZE, seed=1), 0)
    assert np.all((solution.status == Status.MAX_ITERATIONS) & (solution.evaluations == 0))


def test_shared_matrices_are_equilibrated_once(monkeypatch):
    calls = []
    column_norms = osop.linalg.Dense.column_norms

    def counted(A, weights):
        jax.debug.callback(calls.append, weights)  # Under vmap, once for each member.
        return column_norms(A, weights)

    def units(q, scale):
        Q, _, A, l, u, lb, ub = FAMILY.base
        operators = osop.linalg.Dense(scale[:, None] * Q * scale), osop.linalg.Dense(A * scale)
        problem = equilibration.Data(operators[0], q, operators[1], np.r_[l, lb], np.r_[u, ub])
        return equilibration.equilibrate(problem, equilibration.PASSES, np.ones(q.size))

    monkeypatch.setattr(osop.linalg.Dense, "column_norms", counted)
    together = quick_jit(jax.vmap(units, (0, None)))
    q = FAMILY.members(20, seed=1)["q"]
    jax.block_until_ready(together(q, np.ones(8)))
    jax.effects_barrier()
    assert 1 <= len(calls) <= equilibration.PASSES

    # With wild columns each member's own `q` counts, as it does alone.
    wild = 10.0 ** np.arange(-8, 8, 2)
    found = together(q, wild)
    for batched, alone in zip(found, quick_jit(units)(q[3], wild), strict=True):
        np.testing.assert_allclose(batched[3], alone, rtol=1e-9)


@pytest.mark.full
@pytest.mark.usefixtures("float32")
def test_float32_and_gradients():
    family = families.portfolio(assets=20)
    members = family.members(64, seed=1)

    def value(member):
        solution = family.solve(member)
        return solution.value, solution

    slopes, solution = quick_jit(jax.vmap(jax.grad(value, has_aux=True)))(members)
    assert np.all(solution.success) and np.mean(solution.iterations == 1) > 0.9
    np.testing.assert_allclose(slopes["q"], solution.x, atol=1e-5)
    points = zip(family.problems(members), solution.x, solution.y, solution.y_bounds, strict=True)
    assert max(kkt_residual(*point) for point in points) < 1e-4
