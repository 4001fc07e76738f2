"""The prediction of a factor's work, against the factor that qdldl makes."""

import numpy as np
import pytest
import qdldl
from scipy import sparse

from experiments import program_generators as generators
from osop_jax.linalg import as_operator
from osop_jax.linalg.solvers.fill import can_factor


def mesh(side):
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


MATRICES = {
    "mesh": lambda: mesh(50),
    "random graph": lambda: generators.flow(10_000)["A"],
    "dense rows": lambda: sparse.csr_array(np.ones((20, 3000))),
    "blocks": lambda: sparse.block_diag([np.ones((30, 40))] * 50, format="csr"),
}


def true_operations(A):
    m, n = A.shape
    system = sparse.block_array([[sparse.eye_array(n), A.T], [A, -sparse.eye_array(m)]])
    lower = qdldl.Solver(sparse.csc_matrix(system)).factors()[0]
    return np.sum(np.square(np.diff(lower.indptr) + 1, dtype=float))


@pytest.mark.parametrize("name", MATRICES)
def test_the_prediction_is_within_a_small_factor(name):
    A = MATRICES[name]()
    matrices = as_operator(sparse.csr_array((A.shape[1],) * 2), "Q"), as_operator(A, "A")
    operations = true_operations(A)
    assert can_factor(*matrices, 4 * operations)
    assert not can_factor(*matrices, operations / 3)


def test_a_dense_matrix_beside_a_sparse_one_counts_in_full():
    A = as_operator(sparse.eye_array(300), "A")
    assert can_factor(as_operator(sparse.eye_array(300), "Q"), A, 1e6)
    assert not can_factor(as_operator(np.eye(300), "Q"), A, 1e6)
