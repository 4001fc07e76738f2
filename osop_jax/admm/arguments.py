"""What users may pass as the functions and matrices of ADMM. No array work is done here."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from osop_jax.admm.blocks import ScaledIdentity, Solvable
from osop_jax.admm.general import Data
from osop_jax.admm.quadratic import BY_STORAGE
from osop_jax.backend.tracing.closure import lift
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array, as_vector, float_dtype
from osop_jax.functions import as_function
from osop_jax.functions.base import Function
from osop_jax.functions.flattening import Flat
from osop_jax.functions.points import layout_of
from osop_jax.linalg import Dense, Matrix, Sparse, as_operator
from osop_jax.linalg.solvers import SolverLimits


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
