"""The linear system that every Newton step and every derivative solves.

With a root `T` of the cones' stiffness, it is

    (Q + shift·I) x + (TA)ᵀz = r,    TAx − z/weights = t,

and the multipliers change by `Tᵀz`. In these unknowns the system stays well scaled, even where the
stiffness spans the whole range of the precision.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.cones.geometry.base import Root
from osop_jax.cones.geometry.psd import Congruence
from osop_jax.linalg import Dense, Operator
from osop_jax.linalg.solvers import kkt_solver
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.programs.conic import expansion, pairs
from osop_jax.programs.conic.scaled import Program

Solve = Callable[[Array, Array], tuple[Array, Array]]

# Up to this many variables the condensed matrix takes 128 MB, and a second to factor.
_MOST_CONDENSED = 4000


@pytree
class _Rooted(Operator):
    """`TA`, by its products."""

    roots: Sequence[Root]
    A: Operator
    cones: Cones

    @property
    def shape(self) -> tuple[int, int]:
        return geometry_of(self.cones).padded_size, self.A.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def mv(self, x: Array) -> Array:
        if x.ndim > 1:
            return jax.vmap(self.mv, 1, 1)(x)
        return geometry_of(self.cones).apply(self.roots, self.A.mv(x))

    def rmv(self, y: Array) -> Array:
        if y.ndim > 1:
            return jax.vmap(self.rmv, 1, 1)(y)
        return self.A.rmv(geometry_of(self.cones).transposed(self.roots, y))


class System(NamedTuple):
    """`TA`, and the function from `(r, t)` to `(x, z)`."""

    rows: Operator
    solve: Solve


def route(program: Program) -> str:
    """How the system is solved: "dense", "sparse", "condensed" or "cg"."""
    if program.linear_solver != "sparse":
        return "cg" if program.linear_solver == "cg" else "dense"
    widest = expansion.width(program.geometry)
    if widest > expansion.NARROW and program.q.size <= _MOST_CONDENSED:
        return "condensed"
    return "sparse" if expansion.fits(program) else "cg"


def factor(program: Program, roots: Sequence[Root], shift: Any, rigidity: Any = 1) -> System:
    """Factor the system. The weights are `rigidity` on the equalities, and 1 on all else."""
    geometry = program.geometry
    ones = jnp.ones_like(program.q)
    is_equality = jnp.arange(geometry.padded_size) < program.cones.zero
    weights = jnp.where(is_equality, rigidity, 1).astype(ones.dtype)
    rows: Operator = _Rooted(roots, program.A, program.cones)
    how = route(program)
    if how == "sparse":
        return System(rows, expansion.factor(program, roots, rows, shift, weights))
    if how == "condensed":
        return System(rows, _condensed(program, roots, rows, shift, rigidity, weights))
    if how == "dense":
        scale = jax.vmap(lambda column: geometry.apply(roots, column))
        rows = Dense(scale(program.A.to_dense().T).T)
    solver = kkt_solver("cg" if how == "cg" else program.linear_solver, program.Q, rows)
    factors = solver.factor(shift * ones, weights)
    return System(rows, lambda r, t: solver.solve(factors, r, t))


def _condensed(
    program: Program, roots: Any, rows: Operator, shift: Any, rigidity: Any, weights: Array
) -> Solve:
    """Form `AᵀTᵀTA`. A large PSD block makes it full, however sparse `A` is."""
    A = program.A
    n = A.shape[1]
    row_weights = jnp.where(program.is_equality, rigidity, 1).astype(A.dtype)

    def column(index: Array) -> Array:
        entries = A.mv((jnp.arange(n) == index).astype(A.dtype))
        return A.rmv(row_weights * program.geometry.stiffness(roots, entries))

    is_interior = all(root.factors is None for root in roots if isinstance(root, Congruence))
    if is_interior and pairs.pays(program):
        gram = pairs.gram(program, roots, row_weights)
    else:
        gram = lax.map(column, jnp.arange(n))
    no_rows = jnp.zeros((0, n), A.dtype)
    solver = kkt_solver(LAPACK, Dense(program.Q.to_dense() + (gram + gram.T) / 2), Dense(no_rows))
    factors = solver.factor(jnp.full(n, shift, A.dtype), no_rows[:, 0])

    def solve(r: Array, t: Array) -> tuple[Array, Array]:
        x, _ = solver.solve(factors, r + rows.rmv(weights * t), no_rows[:, 0])
        return x, weights * (rows.mv(x) - t)

    return solve
