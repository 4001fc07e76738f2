"""The Maros-Mészáros problems and netlib's infeasible programs."""

import numpy as np
import pytest

from experiments.bench import qp_maros
from experiments.bench.qp_checks import kkt_residual, proves_infeasible
from experiments.qp_generators import QP
from osop_jax import Status
from osop_jax.io import read
from osop_jax.linalg import Sparse
from tests.problems.qp.planted import solve

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

# Rows, columns and entries. Padding each problem to one of these leaves three programs to compile.
SHAPES = ((1010, 1100, 9000), (4000, 4300, 70_000), (4000, 10_000, 70_000))


def solve_padded(problem):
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
    found = solve(
        QP(*objective, *rows, longer(lb, n, -np.inf), longer(ub, n, np.inf)), max_iter=300
    )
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
    assert len(unsolved) <= 1, unsolved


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
    assert proved >= 13
