"""The subproblem of a quadratic function: one factorisation for each penalty."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.admm.blocks import SmoothBlock
from osop_jax.admm.splitting import weigh
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.entrywise import SquaredL2, Zero
from osop_jax.functions.newton import Map
from osop_jax.functions.quadratics import Quadratic, scale_rows
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg import Dense, Matrix, Sparse, as_operator
from osop_jax.linalg.matrices import SymmetricPart
from osop_jax.linalg.solvers import KKTSolver, SolverLimits, choose_solver, kkt_solver
from osop_jax.linalg.sparse_matrix import coordinates

# A dense Gram matrix of this side takes 537 MB in float64. Beyond it, only products are formed.
MAX_DENSE_SIZE = 8192

BY_STORAGE = SolverLimits(
    expand_sparse=2**12,
    expand_operator=2**16,
    expand_dense=MAX_DENSE_SIZE**2,
    host_entries=2 * 10**7,
    dense_on_host=False,
)
"""For steps that run outside `solve_admm`, on any platform: only tiny data changes its storage."""


@pytree
class _Gram(Matrix):
    """`Mᵀ diag(weights) M`."""

    M: Matrix
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.M.shape[1], self.M.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.M.dtype

    def apply(self, x: Array) -> Array:
        return self.M.apply_transpose(scale_rows(self.weights, self.M.apply(x)))

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)


class Hessian(NamedTuple):
    """`Q + diag(shift)`."""

    Q: Matrix
    shift: Any = 0.0

    def times(self, c: Array) -> "Hessian":
        Q: Any = self.Q
        name = {Dense: "matrix", Sparse: "values", _Gram: "weights"}[type(Q)]
        scaled = dataclasses.replace(Q, **{name: c * getattr(Q, name)})
        return Hessian(scaled, c * self.shift)


def hessian_of(function: Function, size: int, dtype: Any) -> Hessian | None:
    """The Hessian of a function of the catalogue that is quadratic; None for any other."""
    if isinstance(function, Shifted):
        return hessian_of(function.f, size, dtype)
    if isinstance(function, Scaled):
        inner = hessian_of(function.f, size, dtype)
        if inner is not None and isinstance(inner.Q, Dense | Sparse | _Gram):
            return inner.times(jnp.asarray(function.c, dtype))
    if isinstance(function, Zero | SquaredL2):
        tau = jnp.asarray(getattr(function, "tau", 0), dtype)
        return Hessian(_zeros(size, dtype), tau)
    if isinstance(function, LeastSquares):
        M = as_operator(function.A, "A", dtype)
        return Hessian(_Gram(M, jnp.asarray(function.weights, dtype)))
    if isinstance(function, Quadratic):
        Q = function.Q
        if isinstance(Q, SymmetricPart):
            return Hessian(as_operator(Q.Q, "Q", dtype).symmetric_part())
        return Hessian(as_operator(Q, "Q", dtype))
    return None


class System(NamedTuple):
    """`Q + diag(shift) + Aᵀ diag(weights, γ) A`, where `Q` and `A` are the solver's.

    `K` is the last rows of `A`. The whole diagonal is `fixed + γ·moving`.
    """

    solver: KKTSolver
    shift: Array
    weights: Array
    fixed: Array
    moving: Array


def make_system(hessian: Hessian, K: Matrix, limits: SolverLimits) -> System:
    """Choose how to factor `hessian + γKᵀK`. Dense and matrix-free data needs no host callback."""
    Q, shift = hessian
    m, n = K.shape
    A = K
    weights = jnp.zeros(0, K.dtype)
    fixed = shift + (Q.M.column_squares(Q.weights) if isinstance(Q, _Gram) else Q.diagonal())
    if isinstance(Q, _Gram) and isinstance(Q.M, Dense) and n <= MAX_DENSE_SIZE:
        Q = Dense(Q.M.apply_transpose(scale_rows(Q.weights, Q.M.matrix)))
    elif isinstance(Q, _Gram) and isinstance(Q.M, Sparse) and isinstance(K, Dense | Sparse):
        # The Gram matrix of a sparse `M` can be dense, so its rows join those of `K`.
        A = _stack(Q.M, coordinates(K))
        weights = Q.weights
        Q = _zeros(n, K.dtype)
    name = "auto"
    has_sparse_entries = isinstance(Q, Sparse) and Q.values.size
    if isinstance(A, Dense) and not has_sparse_entries:
        name = "dense" if n <= MAX_DENSE_SIZE and not isinstance(Q, _Gram) else "cg"
    moving = K.column_squares(jnp.ones(m, K.dtype))
    solver = kkt_solver(choose_solver(name, Q, A, limits), Q, A)
    return System(solver, jnp.asarray(shift, K.dtype), weights, fixed, moving)


def _zeros(size: int, dtype: Any) -> Sparse:
    nowhere = jnp.zeros(0, jnp.int32)
    return Sparse(jnp.zeros(0, dtype), nowhere, nowhere, (size, size))


def _stack(top: Sparse, bottom: Sparse) -> Sparse:
    m, n = top.shape
    values = jnp.concatenate([top.values, bottom.values])
    rows = jnp.concatenate([top.rows, bottom.rows + m])
    cols = jnp.concatenate([top.cols, bottom.cols])
    return Sparse(values, rows, cols, (m + bottom.shape[0], n))


@pytree
class QuadraticBlock(SmoothBlock):
    """A quadratic function with any matrix, by one Newton step from the last minimiser.

    The factor is slightly regularised, so that it exists where the minimiser is not unique. In a
    step from the last minimiser that is a proximal term, which moves no fixed point.
    """

    system: System

    def factor(self, gamma: Array) -> Any:
        system = lax.stop_gradient(self.system)
        gamma = lax.stop_gradient(gamma)
        K, row_weights = lax.stop_gradient((self.K, self.weights))
        moving = system.moving if row_weights is None else K.column_squares(row_weights)
        entries = system.fixed + gamma * moving
        # The regularisation is relative to the diagonal, so an empty column needs a stand-in.
        typical = gamma * lax.stop_gradient(self.gain) ** 2
        entries = jnp.where(entries > 0, entries, typical)
        primal_regularisation, _ = system.solver.regularisation
        shift = system.shift + primal_regularisation * entries
        weights = jnp.concatenate([system.weights, weigh(row_weights, jnp.full(K.shape[0], gamma))])
        return system.solver.factor(shift, weights)

    def _find(self, factor: Any, gamma: Array, v: Array, slope: Map, near: Array) -> Array:
        return near - self._solve(factor, slope(near))

    def _invert(self, factor: Any, hessian: Map, b: Array) -> Array:
        if self.system.solver.iterative:
            return super()._invert(factor, hessian, b)
        u = self._solve(factor, b)
        # A step of refinement removes most of the regularisation's bias.
        return u + self._solve(factor, b - hessian(u))

    def _solve(self, factor: Any, b: Array) -> Array:
        solver = self.system.solver
        guess = jnp.zeros_like(b) if solver.iterative else None
        row_targets = jnp.zeros(solver.A.shape[0], b.dtype)
        return solver.solve(factor, b, row_targets, guess)[0]
