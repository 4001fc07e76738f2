"""The linear system that every Newton step and every derivative solves.

With a root `T` of the cones' stiffness, it is

    (Q + shift·I) x + (TA)ᵀz = r,    TAx − z/weights = t,

and the multipliers change by `Tᵀz`. In these unknowns the system stays well scaled, even where the
stiffness spans the whole range of the precision.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.base import Root
from osop_jax.cones.geometry import geometry_of
from osop_jax.cones.psd import Congruence
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg import Dense, Matrix
from osop_jax.linalg.krylov import Product, conjugate_residuals
from osop_jax.linalg.singular import filtered_if_singular, solve_by_filtering
from osop_jax.linalg.solvers import kkt_solver
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.linalg.vectors import probe_vector
from osop_jax.programs.conic import expansion, pairs
from osop_jax.programs.conic.form import ConicForm
from osop_jax.programs.derivative import BlockSolve, as_kernel

# Up to this many variables the condensed matrix takes 128 MB, and a second to factor.
_MOST_CONDENSED = 4000
# A GPU forms the columns of that matrix together, as far as they hold this many entries of rows.
_ENTRIES_AT_ONCE = 2**24
# Most derivatives need three solves, and an ill-conditioned one another for each small eigenvalue.
_MOST_EXACT_SOLVES = 60


@pytree
class _Rooted(Matrix):
    """`TA`, by its products."""

    roots: Sequence[Root]
    A: Matrix
    cones: Cones

    @property
    def shape(self) -> tuple[int, int]:
        return geometry_of(self.cones).padded_size, self.A.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def apply(self, x: Array) -> Array:
        if x.ndim > 1:
            return jax.vmap(self.apply, 1, 1)(x)
        return geometry_of(self.cones).apply(self.roots, self.A.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        if y.ndim > 1:
            return jax.vmap(self.apply_transpose, 1, 1)(y)
        return self.A.apply_transpose(geometry_of(self.cones).transposed(self.roots, y))


class System(NamedTuple):
    """`TA`, and the function from `(r, t)` to `(x, z)`."""

    rows: Matrix
    solve: BlockSolve


def route(program: ConicForm) -> str:
    """How the system is solved: "dense", "sparse", "condensed" or "cg"."""
    if program.linear_solver != "sparse":
        return "cg" if program.linear_solver == "cg" else "dense"
    widest = expansion.width(program.geometry)
    if widest > expansion.NARROW and program.q.size <= _MOST_CONDENSED:
        return "condensed"
    return "sparse" if expansion.fits(program) else "cg"


def factor(program: ConicForm, roots: Sequence[Root], shift: Any, rigidity: Any = 1) -> System:
    """Factor the system. The weights are `rigidity` on the equalities, and 1 on all else."""
    geometry = program.geometry
    ones = jnp.ones_like(program.q)
    is_equality = jnp.arange(geometry.padded_size) < program.cones.zero
    weights = jnp.where(is_equality, rigidity, 1).astype(ones.dtype)
    rows: Matrix = _Rooted(roots, program.A, program.cones)
    if pairs.is_listed(program, roots):
        return System(rows, pairs.factor(program, roots, rows, shift, weights))
    how = route(program)
    if how == "sparse":
        return System(rows, expansion.factor(program, roots, rows, shift, weights))
    if how == "condensed":
        return System(rows, _condensed(program, roots, rows, shift, rigidity, weights))
    if how == "dense":
        scale = jax.vmap(lambda column: geometry.apply(roots, column))
        rows = Dense(scale(program.A.todense().T).T)
    Q = program.Q.with_entries()
    solver = kkt_solver("cg" if how == "cg" else program.linear_solver, Q, rows)
    factors = solver.factor(shift * ones, weights)
    return System(rows, lambda r, t: solver.solve(factors, r, t))


def _condensed(
    program: ConicForm, roots: Any, rows: Matrix, shift: Any, rigidity: Any, weights: Array
) -> BlockSolve:
    """Form `AᵀTᵀTA`. A large PSD block makes it full, however sparse `A` is."""
    A = program.A.with_entries()
    n = A.shape[1]
    row_weights = jnp.where(program.is_equality, rigidity, 1).astype(A.dtype)

    def column(index: Array) -> Array:
        entries = A.apply((jnp.arange(n) == index).astype(A.dtype))
        return A.apply_transpose(row_weights * program.geometry.stiffness(roots, entries))

    is_interior = all(root.factors is None for root in roots if isinstance(root, Congruence))
    if is_interior and pairs.pays(program):
        gram = pairs.gram(program, roots, row_weights)
    else:
        at_once = None if on_cpu() else int(np.clip(_ENTRIES_AT_ONCE // A.shape[0], 1, n))
        gram = lax.map(column, jnp.arange(n), batch_size=at_once)
    no_rows = jnp.zeros((0, n), A.dtype)
    solver = kkt_solver(LAPACK, Dense(program.Q.todense() + (gram + gram.T) / 2), Dense(no_rows))
    factors = solver.factor(jnp.full(n, shift, A.dtype), no_rows[:, 0])

    def solve(r: Array, t: Array) -> tuple[Array, Array]:
        x, _ = solver.solve(factors, r + rows.apply_transpose(weights * t), no_rows[:, 0])
        return x, weights * (rows.apply(x) - t)

    return solve


def regularisation(like: Array) -> float:
    """For both blocks of a semismooth step. The factor's condition is then within the precision."""
    return epsilon(like) ** 0.4


def solve_symmetric(
    program: ConicForm, system: System, softness: Product, r: Array, t: Array
) -> tuple[Array, Array]:
    """Solve `Qx + (TA)ᵀz = r` and `TAx − softness(z) = t`, which `system` nearly does.

    Where dependent rows leave no solution, it gives the least-squares one of least norm. Where a
    flat direction leaves none, what is asked about is not unique, and it gives NaN. So does a
    solve that fails.
    """
    n = r.size
    eps = epsilon(r)

    def product(v: Array) -> Array:
        stationarity = program.Q.apply(v[:n]) + system.rows.apply_transpose(v[n:])
        return jnp.concatenate([stationarity, system.rows.apply(v[:n]) - softness(v[n:])])

    def precondition(v: Array) -> Array:
        return jnp.concatenate(system.solve(v[:n], v[n:]))

    b = jnp.concatenate([r, t])
    size = max_abs(b)
    b = divide(b, size)
    aim = eps**0.75
    v = conjugate_residuals(
        product, b, tol=aim, max_iter=_MOST_EXACT_SOLVES, precondition=precondition
    )

    def least_squares() -> Array:
        v = solve_by_filtering(product, precondition, b)
        return jnp.where(max_abs((b - product(v))[:n]) <= eps**0.33, v, jnp.nan)

    v = size * filtered_if_singular(product, b, v, least_squares, aim, most=eps**0.5)
    return v[:n], v[n:]


class AtSolution:
    """The Newton system at a solution with `s − y = v`, for its derivatives.

    It is `Q dx + Aᵀdy = r` and `A dx + ds = t`, where the projection ties `ds` and `dy` to `dv`. In
    `dx` and `dy` that is symmetric, so one factor serves the transpose too.
    """

    def __init__(self, program: ConicForm, v: Array) -> None:
        self.program = program
        self.delta = regularisation(v)
        self.roots = program.geometry.linearize(v, self.delta)
        self.system = factor(program, self.roots, self.delta)

    def _root(self, t: Array) -> Array:
        return self.program.geometry.apply(self.roots, t)

    def _transposed(self, z: Array) -> Array:
        return self.program.geometry.transposed(self.roots, z)

    def _softness(self, z: Array) -> Array:
        return z - self.delta * self._root(self._transposed(z))

    def _symmetric(self, r: Array, t: Array) -> tuple[Array, Array]:
        return solve_symmetric(self.program, self.system, self._softness, r, self._root(t))

    def solve(self, r: Array, t: Array) -> tuple[Array, Array]:
        """Return `dx` and `dv`."""
        dx, z = self._symmetric(r, t)
        return dx, t - self.program.A.apply(dx) - self._transposed(z)

    def solve_transposed(self, r: Array, t: Array) -> tuple[Array, Array]:
        on_columns, z = self._symmetric(r - self.program.A.apply_transpose(t), -t)
        return on_columns, self._transposed(z) + t

    def open_part(self, t: Array) -> Array:
        """The part of `t` that no `dx` reaches. Along it, the multipliers are free to move."""
        dx, z = self._symmetric(jnp.zeros_like(self.program.q), t)
        left = self._root(t) - self.system.rows.apply(dx) + self._softness(z)
        return self.delta * self._transposed(left)


@jax.jit
def _is_open(program: ConicForm, v: Array, t: Array) -> Array:
    """The rows in which `t` has an open part. It is traced once for both modes."""
    part = as_kernel(program, lambda t: AtSolution(program, v).open_part(t))(t)
    return ~(jnp.abs(part) <= epsilon(t) ** 0.25 * max_abs(t))


def if_unique(program: ConicForm, v: Array, least: Array, y: Array) -> Array:
    """`y`, whose derivatives are NaN where dependent rows leave it open.

    The solve picks such multipliers by no rule that has a slope. A sum of them that every choice
    gives alike still has its gradient. If only the rows marked `least` are open, they have the
    multipliers of least norm, whose slope `AtSolution` gives.
    """

    def forward(_: Any, dy: Array) -> Array:
        is_open = _is_open(program, v, probe_vector(y.size, y.dtype))
        return jnp.where(is_open & jnp.any(is_open & ~least), jnp.nan, dy)

    def backward(_: Any, weights: Array) -> Array:
        def is_undefined(_: Array) -> Array:
            probe = probe_vector(y.size, y.dtype)
            both = jax.vmap(lambda t: _is_open(program, v, t))(jnp.stack([probe, weights]))
            return jnp.any(both[0] & ~least) & jnp.any(both[1])

        undefined = when(jnp.any(weights != 0), is_undefined, jnp.bool_(False))
        return jnp.where(undefined, jnp.nan, weights)

    return lax.custom_linear_solve(lambda dy: dy, y, forward, backward)
