"""Seeded problems with known answers, in every kind of storage and in other units."""

import functools

import jax
import numpy as np
import pytest

from experiments.bench.qp_checks import kkt_residual, proves_infeasible, proves_unbounded
from experiments.planted import qp_families as planted
from osop_jax import Status
from tests.compiling import quick_jit
from tests.programs.qp.support import member, stored

pytestmark = pytest.mark.full

COUNT = 24
FULL = planted.QP(
    np.ones((planted.COLUMNS,) * 2), None, np.ones((planted.ROWS, planted.COLUMNS)), *[None] * 4
)

cases = pytest.mark.parametrize(
    ("storage", "dtype", "decades"),
    [
        *((storage, np.float64, k) for storage in ("dense", "sparse", "cg") for k in (0, 3)),
        ("dense", np.float32, 0),
        ("dense", np.float32, 2),
    ],
)


@functools.cache
def batched(storage):
    def solve(problem):
        return planted.solve(stored(problem, storage, FULL), linear_solver=storage, max_iter=200)

    return quick_jit(jax.vmap(solve))


def solved(kind, storage, dtype, decades):
    problems, values = planted.draw(kind, COUNT, decades)
    batch = jax.device_get(batched(storage)(planted.stack(problems, dtype)))
    return problems, [member(batch, i) for i in range(COUNT)], values


def accuracy(dtype):
    return 1e-6 if dtype == np.float64 else 1e-3


@cases
def test_feasible(storage, dtype, decades):
    for problem, found, value in zip(
        *solved(planted.feasible, storage, dtype, decades), strict=True
    ):
        assert found.status == Status.SOLVED
        assert kkt_residual(problem, found.x, found.y, found.y_bounds) <= accuracy(dtype)
        assert found.value == pytest.approx(value, rel=10 * accuracy(dtype))


def check_rays(kind, status, proves, storage, dtype, decades):
    """Every verdict is right and proved. Rounding to float32 may hide a rare one."""
    problems, solutions, _ = solved(kind, storage, dtype, decades)
    decided = [pair for pair in zip(problems, solutions, strict=True) if pair[1].status == status]
    assert all(proves(problem, found.certificate) for problem, found in decided)
    assert {int(s.status) for s in solutions} <= {status, Status.STALLED, Status.MAX_ITERATIONS}
    assert len(decided) >= COUNT * (1 if dtype == np.float64 else 0.95)


@cases
def test_infeasible(storage, dtype, decades):
    def proves(problem, ray):
        return proves_infeasible(problem, ray.y, ray.y_bounds, accuracy(dtype))

    check_rays(planted.infeasible, Status.PRIMAL_INFEASIBLE, proves, storage, dtype, decades)


@cases
def test_unbounded(storage, dtype, decades):
    def proves(problem, ray):
        return proves_unbounded(problem, ray.x, accuracy(dtype))

    check_rays(planted.unbounded, Status.DUAL_INFEASIBLE, proves, storage, dtype, decades)


@pytest.mark.parametrize("storage", ["dense", "sparse", "cg"])
def test_one_negative_eigenvalue_is_found(storage):
    rng = np.random.default_rng(0)
    batch = planted.stack(next(planted.draw(planted.feasible, COUNT, 0)))
    basis = np.linalg.qr(rng.standard_normal(batch.Q.shape))[0]
    eigenvalues = rng.uniform(0.1, 1, batch.q.shape)
    eigenvalues[:, 0] = -np.logspace(-3, 1, COUNT)
    found = batched(storage)(batch._replace(Q=basis * eigenvalues[:, None] @ basis.mT))
    assert (found.status == Status.NON_CONVEX).all()


def test_the_checks_reject_wrong_answers():
    problems, solutions, _ = solved(planted.feasible, "dense", np.float64, 0)
    for problem, found in zip(problems, solutions, strict=True):
        assert kkt_residual(problem, found.x + 1e-2, found.y, found.y_bounds) > 1e-6
        assert not proves_infeasible(problem, found.y, found.y_bounds)
        assert not proves_unbounded(problem, -problem.q)
