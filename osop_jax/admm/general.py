"""The splitting of `φ(x) + ψ(z)` subject to `Ax + Bz = b`, and the checks on its arguments."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.admm import blocks
from osop_jax.admm.blocks import (
    Block,
    ScaledIdentity,
    Solvable,
    to_columns,
    to_rows,
    with_free_steps,
)
from osop_jax.admm.quadratic import BY_STORAGE, QuadraticBlock, hessian_of, make_system
from osop_jax.admm.splitting import ADMMSplitting, Pair, Point, first_positive, weigh
from osop_jax.backend.tracing.closure import lift
from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_array, as_vector, divide, epsilon, float_dtype, max_abs
from osop_jax.functions import as_function
from osop_jax.functions.base import Function
from osop_jax.functions.flattening import Flat
from osop_jax.functions.points import layout_of
from osop_jax.linalg import Dense, Matrix, Sparse, as_operator, squared_norm
from osop_jax.linalg.solvers import SolverLimits
from osop_jax.linalg.vectors import probe_vector
from osop_jax.terms.curvature import (
    completed_units,
    curvature_units,
    diagonal_units,
    over_mean,
    unless_alike,
)

# On quadratics the best fixed penalty is of the order of the curvature. The factor is a choice.
_PENALTY_OVER_CURVATURE = 2
# A solve can leave this many roundings of a row's own terms in `r`.
_ROW_ROUNDINGS = 1000


def make_block(function: Function, K: Matrix, settled: bool, limits: SolverLimits) -> Block:
    """The subproblem of a function and a matrix, with the best way to solve it."""
    frozen = lax.stop_gradient(K)
    squares = frozen.column_squares(jnp.ones(K.shape[0], K.dtype))
    gain = first_positive(jnp.sqrt(jnp.mean(squares)))
    if isinstance(function, blocks.Solvable):
        return blocks.UserBlock(function, K, gain, settled)
    if isinstance(K, blocks.ScaledIdentity):
        function = with_free_steps(function).factor(jnp.ones_like(gain))
        return blocks.ProxBlock(function, K, gain, settled)
    if not function.smooth:
        bound = first_positive(squared_norm(frozen))
        return blocks.IterativeBlock(function, K, gain, settled, bound)
    hessian = hessian_of(lax.stop_gradient(function), K.shape[1], K.dtype)
    if hessian is None:
        return blocks.SmoothBlock(function, K, gain, settled)
    return QuadraticBlock(function, K, gain, settled, make_system(hessian, frozen, limits))


@pytree
class TwoBlocks(ADMMSplitting):
    """`first` holds `φ` and `A`, and `second` holds `ψ` and `B`."""

    first: Block
    second: Block
    b: Array

    @property
    def solves(self) -> tuple[int, int]:
        """Where both updates are proxes, the pair of them counts for one."""
        first = self.first.solves
        second = self.second.solves or 1 - first
        return first, second

    def weighted(self, weights: Array | None) -> "TwoBlocks":
        first = replace(self.first, weights=weights)
        second = replace(self.second, weights=weights)
        return TwoBlocks(first, second, self.b)

    def pool_rows(self, values: Array, how: str) -> Array:
        """The "mean" or the "max" over each set of rows that must share a weight."""
        pooled = self.second.pool_rows(self.first.pool_rows(values, how), how)
        # Where the two blocks' sets cross, as rows and columns of a matrix do, all share one.
        agree = jnp.all(self.first.pool_rows(pooled, "max") == pooled)
        return jnp.where(agree, pooled, jnp.mean(values) if how == "mean" else jnp.max(values))

    def row_scales(self) -> Array:
        """Weights under which unlike rows yield alike to their multipliers; else ones.

        They leave the sum of the squares of the matrices as it was, and so the natural penalty.
        """
        blocks = lax.stop_gradient((self.first, self.second))
        # A number with no curvature behind it says nothing of the rows.
        telling = [b for b in blocks if b.function.smooth or not isinstance(b.K, ScaledIdentity)]
        ones = jnp.ones_like(self.b)
        if not telling:
            return ones
        sizes, *others = map(_row_sizes, telling)
        if others:
            sizes = jnp.sqrt(over_mean(sizes) * over_mean(*others))
        weights = unless_alike(self.pool_rows(sizes, "max")) ** -2
        plain, weighted = (
            sum(jnp.sum(block.K.column_squares(w)) for block in telling) for w in (ones, weights)
        )
        return weights * divide(plain, weighted, 1)

    def _penalties(self, gamma: Array) -> Array:
        return weigh(self.first.weights, gamma)

    def natural_penalty(self) -> Array:
        """From the curvature of the smooth blocks, or else from the values at the scale of `b`."""
        first, second, b = lax.stop_gradient((self.first, self.second, self.b))
        curvatures = [block.curvature() / block.gain**2 for block in (first, second)]
        geometric_mean = jnp.sqrt(curvatures[0]) * jnp.sqrt(curvatures[1])
        candidates = [_PENALTY_OVER_CURVATURE * c for c in (geometric_mean, *curvatures)]
        rise = _rise(first, b) + _rise(second, b)
        candidates.append(divide(rise, b @ b))
        # With `b = 0` nothing gives a length, but the penalty can still follow the objective.
        candidates.append(_slope(first) + _slope(second))
        return first_positive(*candidates)

    def factor(self, gamma: Array) -> Any:
        return self.first.factor(gamma), self.second.factor(gamma)

    def start(self, factor: Any, gamma: Array, x: Any, z: Any, y: Any) -> tuple[Point, int]:
        """The point at `λ = y − γBz`, whose pair is `(z, y)` itself if `−Bᵀy ∈ ∂ψ(z)`."""
        A = self.first.K
        B = self.second.K
        variable = jnp.zeros_like(self.b) if y is None else y
        if z is not None:
            variable = variable - self._penalties(gamma) * B.apply(z)
        elif x is not None:
            variable = variable - self._penalties(gamma) * (self.b - A.apply(x))
        x = jnp.zeros(A.shape[1], A.dtype) if x is None else x
        z = jnp.zeros(B.shape[1], B.dtype) if z is None else z
        pair = self.z_update(factor, gamma, variable, z)
        return self.x_update(factor, gamma, pair, x), sum(self.solves)

    def z_update(self, factor: Any, gamma: Array, variable: Array, guess: Array) -> Pair:
        _, second_factor = factor
        penalties = self._penalties(gamma)
        z = self.second.minimise(second_factor, gamma, -variable / penalties, guess)
        Bz = self.second.K.apply(z)
        return Pair(z, Bz, variable + penalties * Bz)

    def x_update(self, factor: Any, gamma: Array, pair: Pair, guess: Array) -> Point:
        first_factor, _ = factor
        target = self.b - pair.Bz - pair.nu / self._penalties(gamma)
        x = self.first.minimise(first_factor, gamma, target, guess)
        r = self.first.K.apply(x) + pair.Bz - self.b
        value = self.first.value(x) + self.second.value(pair.z)
        return Point(pair.z, pair.Bz, pair.nu, x, r, value, gamma, self.first.weights)

    def pull_back(self, v: Array) -> Array:
        return self.first.K.apply_transpose(v)

    def magnitude(self, point: Point) -> Array:
        first = self.first.gain * max_abs(point.x)
        second = self.second.gain * max_abs(point.z)
        return first + second + max_abs(self.b)

    def at_rounding(self, point: Point) -> Array:
        """`magnitude` is far too large where rows or columns are unlike, so the rows must agree."""
        terms = to_rows(self.first, jnp.abs(point.x)) + to_rows(self.second, jnp.abs(point.z))
        roots = jnp.sqrt(point.penalties)
        rounding = _ROW_ROUNDINGS * epsilon(terms) * max_abs(roots * (terms + jnp.abs(self.b)))
        return super().at_rounding(point) & (max_abs(roots * point.r) <= rounding)


def _row_sizes(block: Block) -> Array:
    """The size of each row of `K`, with the variable in its own units."""
    origin = jnp.zeros(block.K.shape[1], block.K.dtype)
    known = origin
    if isinstance(block, QuadraticBlock):
        known = diagonal_units(block.system.fixed)
    elif block.function.smooth:
        known = curvature_units(lambda u: (block.value(u), block.gradient(u)), origin)
    units = completed_units(known, lambda d: to_columns(block, divide(1, to_rows(block, d))))
    return to_rows(block, units)


def _rise(block: Block, b: Array) -> Array:
    """The second difference of a block's function about 0, over a step that could meet `b`."""
    step = block.K.apply_transpose(b) / block.gain**2
    mean = (block.value(step) + block.value(-step)) / 2
    return mean - block.value(jnp.zeros_like(step))


def _slope(block: Block) -> Array:
    """The typical slope of a block's function near 0, for each unit of `Ku`."""
    step = jnp.sign(probe_vector(block.K.shape[1], block.K.dtype))
    origin = jnp.zeros_like(step)
    if block.function.smooth:
        return jnp.mean(jnp.abs(block.gradient(origin))) / block.gain
    # Either step alone can leave the value as it was.
    steps = jnp.stack([step, jnp.ones_like(step)])
    rises = jax.vmap(block.value)(steps) - block.value(origin)
    return max_abs(rises) / (step.size * block.gain)


@pytree
class Data:
    """The arguments of `solve_admm`, checked. `b` is a vector or one number.

    Attributes:
        shape: The shape in which the user sees `x`, `z` and `y`, if they are not vectors.
        limits: What the choice of a linear solver goes by.
    """

    phi: Function
    psi: Function
    A: Matrix
    B: Matrix
    b: Array
    shape: tuple[int, ...] | None = static()
    limits: SolverLimits = static()

    def splitting(self, settled: bool = False) -> TwoBlocks:
        """The splitting, with all that can be worked out before the penalty is known."""
        first = make_block(self.phi, self.A, settled, self.limits)
        second = make_block(self.psi, self.B, settled, self.limits)
        return TwoBlocks(first, second, jnp.broadcast_to(self.b, self.A.shape[:1]))


@dataclasses.dataclass(frozen=True)
class Subproblem:
    """See `subproblem`."""

    value: Callable[[Array], Any]
    solve: Callable[[Array, Array], Array]


def subproblem(value: Callable[[Array], Any], solve: Callable[[Array, Array], Array]) -> Subproblem:
    """A block of `solve_admm` with your own solver, to pass as `phi` or `psi`.

    Solves differentiate and batch whatever the two callables capture. They trust `solve`.

    Args:
        value: `u ↦ h(u)`, one number.
        solve: `(v, gamma) ↦ argminᵤ h(u) + γ‖Ku − v‖²/2`, written with JAX. `K` is the block's
            matrix, `A` or `B`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> D, d = jnp.array([[1.0, -1.0]]), jnp.array([0.0, 4.0])
        >>> fit = osop.subproblem(
        ...     lambda x: jnp.sum((x - d) ** 2) / 2,
        ...     lambda v, gamma: jnp.linalg.solve(jnp.eye(2) + gamma * D.T @ D, d + gamma * v @ D),
        ... )
        >>> [round(v, 3) for v in osop.solve_admm(fit, osop.functions.l1(1.0), D, -1, 0).x.tolist()]
        [1.0, 3.0]
    """
    for name, given in (("value", value), ("solve", solve)):
        if not callable(given):
            raise TypeError(f"`{name}` must be a Python callable, but is {type(given).__name__}.")
    return Subproblem(value, solve)


def check_arguments(
    phi: Any, psi: Any, A: Any, B: Any, b: Any, limits: SolverLimits = BY_STORAGE
) -> Data:
    """Check the shapes, settle the precision, and trace the callables."""
    phi, psi = (
        f if isinstance(f, Subproblem) else as_function(f, name)
        for f, name in ((phi, "phi"), (psi, "psi"))
    )
    parts = jax.tree.leaves((phi, psi), is_leaf=_is_operator)
    dtype = float_dtype(A, B, b, *parts)
    A = _matrix(A, "A", dtype)
    B = _matrix(B, "B", dtype)
    b = as_array(b, "b", dtype)
    m = _rows(A, B, b, parts)
    shape = b.shape if b.ndim > 1 and not (_is_operator(A) or _is_operator(B)) else None
    A = _with_size(A, m)
    B = _with_size(B, m)
    b = as_vector(b.ravel() if shape else b, "b", m, dtype, scalar=True)
    phi = _bind(phi, A, shape, "phi", "A")
    psi = _bind(psi, B, shape, "psi", "B")
    return Data(phi, psi, A, B, b, shape, limits)


def _is_operator(node: Any) -> bool:
    return isinstance(node, Matrix)


def _matrix(given: Any, name: str, dtype: np.dtype) -> Any:
    """An operator, or a 0-d array that stands for a multiple of the identity."""
    if not (np.isscalar(given) or getattr(given, "shape", None) == ()):
        matrix = as_operator(given, name, dtype)
        if 0 in matrix.shape:
            raise ValueError(f"`{name}` must have a row and a column, but is {matrix.shape}.")
        return matrix
    scale = as_array(given, name, dtype)
    if not is_traced(scale) and float(scale) == 0:
        raise ValueError(f"`{name}` is 0. A number stands for a non-zero multiple of the identity.")
    return scale


def _rows(A: Any, B: Any, b: Any, parts: list[Any]) -> int:
    """The number of constraints. If all of `A`, `B` and `b` are numbers, the functions may tell."""
    sizes = [matrix.shape[0] for matrix in (A, B) if _is_operator(matrix)]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"`A` and `B` must have a row for each constraint, but are {A.shape} and {B.shape}."
        )
    sizes += [b.size] if b.ndim and b.size else []
    sizes += [part.shape[1] for part in parts if _is_operator(part)]
    if not sizes:
        raise ValueError(
            "`A`, `B` and `b` are all numbers, so the shape of x is unknown. Pass `b` as an array."
        )
    return sizes[0]


def _with_size(matrix: Any, m: int) -> Matrix:
    """The operator, as a `ScaledIdentity` wherever it is known to be one."""
    if not _is_operator(matrix):
        return ScaledIdentity(matrix, m)
    if matrix.shape != (m, m) or is_traced(matrix) or not isinstance(matrix, Dense | Sparse):
        return matrix
    if isinstance(matrix, Dense):
        values = np.asarray(matrix.matrix)
        entries = np.diagonal(values)
    else:
        values, rows, cols = map(np.asarray, (matrix.values, matrix.rows, matrix.cols))
        on_diagonal = (rows == cols) & (values != 0)
        entries = np.zeros(m, values.dtype)
        entries[rows[on_diagonal]] = values[on_diagonal]
    uniform = entries[0] != 0 and (entries == entries[0]).all()
    return ScaledIdentity(entries[0], m) if uniform and np.count_nonzero(values) == m else matrix


def _bind(function: Any, K: Matrix, shape: Any, name: str, matrix_name: str) -> Function:
    """The function as one of vectors, given the `shape` of its argument if that is no vector."""
    shapes = shape or K.shape[:1], shape or K.shape[1:], ()
    v, u, gamma = (jax.ShapeDtypeStruct(s, K.dtype) for s in shapes)
    own = isinstance(function, Subproblem)
    try:
        bound = (as_function(function.value, "value") if own else function).bind(u)
    except ValueError as error:
        source = f"`{matrix_name}`, which has {u.size} columns"
        source = f"`b`, which has shape {shape}" if shape else source
        raise ValueError(f"`{name}` does not fit {source}. {error}") from error
    bound = Flat(bound, layout_of(u, K.dtype)) if shape else bound
    if not own:
        return bound
    solve = lift(function.solve, v, gamma)
    if (found := getattr(jax.eval_shape(solve, v, gamma), "shape", None)) != u.shape:
        raise ValueError(f"The `solve` of `{name}` must return shape {u.shape}, not {found}.")
    return Solvable(bound, solve, v.shape)
