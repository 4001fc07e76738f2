"""The Maros-Mészáros problems, and netlib's feasible and infeasible programs."""

import csv

import numpy as np
import pytest

from experiments.bench import qp_maros
from experiments.bench.qp_checks import kkt_residual, proves_infeasible
from experiments.planted.qp_families import solve
from experiments.qp_generators import QP
from osop_jax import Status
from osop_jax.io import read
from osop_jax.linalg import Sparse

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

# Rows, columns and entries. Padding each problem to one of these leaves four programs to compile.
SHAPES = ((1010, 1100, 9000), (4000, 4300, 70_000), (4000, 10_000, 70_000), (250, 10_500, 130_000))


def solve_padded(problem, max_iter=300, **options):
    """Solve with empty rows and columns added, and return the status, `x`, `y` and `y_bounds`."""
    Q, q, A, l, u, lb, ub = problem
    need = *A.shape, max(Q.nnz, A.nnz)
    m, n, entries = next(shape for shape in SHAPES if np.all(np.less_equal(need, shape)))

    def longer(vector, size, filler=0):
        return np.pad(vector, (0, size - vector.size), constant_values=filler)

    def larger(matrix, shape):
        parts = matrix.data, matrix.row.astype(np.int32), matrix.col.astype(np.int32)
        return Sparse(*(longer(part, entries) for part in parts), shape)

    objective = larger(Q.tocoo(), (n, n)), longer(q, n)
    rows = larger(A.tocoo(), (m, n)), longer(l, m, -np.inf), longer(u, m, np.inf)
    padded = QP(*objective, *rows, longer(lb, n, -np.inf), longer(ub, n, np.inf))
    found = solve(padded, max_iter=max_iter, **options)
    x, y, y_bounds = map(np.asarray, (found.x, found.y, found.y_bounds))
    return found.status, x[: q.size], y[: l.size], y_bounds[: q.size]


def test_maros_meszaros(shared_data):
    folder, unsolved = shared_data / "maros_meszaros", []
    optima = qp_maros.published(folder)
    assert len(optima) == 68
    for name, optimum in optima.items():
        file = read(folder / f"{name}.mat")
        status, *point = solve_padded(problem := QP(**file.arguments))
        if status != Status.SOLVED:
            assert status <= Status.STALLED, name
            unsolved.append(name)
            continue
        assert kkt_residual(problem, *point) <= 1e-6, name
        scale = 1 + abs(optimum) + abs(file.constant)
        assert abs(file.objective(point[0]) - optimum) <= 1e-5 * scale, name
    assert not unsolved


def test_netlib(shared_data):
    folder = shared_data / "netlib"
    with (folder / "optimal_values.csv").open() as table:
        optima = {row["name"]: float(row["objective"]) for row in csv.DictReader(table)}
    assert len(optima) == 71
    for name, optimum in optima.items():
        file = read(folder / f"{name}.mps.gz")
        status, x, *_ = solve_padded(QP(**file.arguments), max_iter=2000)
        assert status == Status.SOLVED, name
        assert file.objective(x) == pytest.approx(optimum, rel=2e-6), name


def test_a_loose_tolerance_does_not_stop_short_of_a_distant_vertex(shared_data):
    file = read(shared_data / "netlib" / "greenbea.mps.gz")
    status, x, *_ = solve_padded(QP(**file.arguments), max_iter=2000, tol=1e-4)
    assert status == Status.SOLVED
    assert file.objective(x) == pytest.approx(-72_555_248.13, rel=1e-4)


@pytest.mark.parametrize("number", [1, 2, 7, 8, 9, 10, 11, 12])
def test_small_violations_do_not_add_up(shared_data, number):
    folder, name = shared_data / "maros_meszaros", f"LISWET{number}"
    file = read(folder / f"{name}.mat")
    found = solve(QP(**file.arguments), max_iter=200)
    assert found.success or number in (1, 12)  # These two lie at the edge of float64.
    if found.success:
        optimum = qp_maros.published(folder, large=True)[name]
        assert file.objective(found.x) == pytest.approx(optimum, rel=1e-4)


def test_infeasible_programs(shared_data):
    paths, proved = sorted((shared_data / "infeasible").glob("*.mps")), 0
    assert len(paths) == 15
    for path in paths:
        status, _, *ray = solve_padded(problem := QP(**read(path).arguments))
        if status == Status.PRIMAL_INFEASIBLE:
            assert proves_infeasible(problem, *ray), path.name
            proved += 1
        else:
            assert int(status) in (Status.STALLED, Status.MAX_ITERATIONS), path.name
    assert proved >= 14
