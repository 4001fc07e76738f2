"""A small problem with a known answer, and ways to store it."""

import jax
import numpy as np
import scipy.sparse

import osop_jax as osop
from experiments.qp_generators import QP

INF = np.inf


def small(Q=((2, 0), (0, 4)), q=(-6, -4), A=((1, 1),), l=-INF, u=2.5, lb=-INF, ub=INF):
    """By default `x = (2, 0.5)` and `y = 2`, with `dx/du = (2/3, 1/3)` and `dy/du = −4/3`."""
    Q, q, A = (np.array(v, float) for v in (Q, q, A))
    on_rows, on_x = (np.full(len(A), v, float) for v in (l, u)), (lb, ub)
    return QP(Q, q, A, *on_rows, *(np.full(q.size, v, float) for v in on_x))


def stored(problem, storage, pattern=None):
    """The problem with "dense", "sparse" or matrix-free ("cg") matrices.

    For traced values, `pattern` is a problem that shows where the entries are.
    """

    def convert(matrix, like):
        if storage == "cg":
            return osop.linear_operator(lambda v: matrix @ v, matrix.shape, dtype=matrix.dtype)
        if storage == "sparse":
            layout = osop.sparse(scipy.sparse.csr_array(like))
            return layout.with_values(matrix[layout.rows, layout.cols])
        return matrix

    pattern = problem if pattern is None else pattern
    return problem._replace(Q=convert(problem.Q, pattern.Q), A=convert(problem.A, pattern.A))


def member(batch, index):
    """One member of a batched pytree."""
    return jax.tree.map(lambda leaf: leaf[index], batch)
