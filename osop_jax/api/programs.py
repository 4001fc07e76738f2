"""The arguments that `solve_qp` and `solve_conic` share."""

from typing import Any

import numpy as np

from osop_jax.api.defaults import choose_linear_solver
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array, as_vector
from osop_jax.core.options import Options
from osop_jax.core.solution import Solution
from osop_jax.linalg import Matrix, Sparse, as_operator
from osop_jax.linalg.convert import as_hessian
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.problem import Guess


def _zeros(shape: tuple[int, int], dtype: np.dtype) -> Matrix:
    nowhere: Any = np.zeros(0, np.int32)
    return Sparse(nowhere.astype(dtype), nowhere, nowhere, shape)


def quadratic_data(Q: Any, q: Any, A: Any, dtype: np.dtype) -> tuple[Matrix, Any, Matrix]:
    """Check `Q`, `q` and `A` against each other. A matrix that is left out has no entries."""
    Q = _zeros((as_array(q, "q").size,) * 2, dtype) if Q is None else as_hessian(Q, "Q", dtype)
    n = Q.shape[1]
    if Q.shape[0] != n or not n:
        raise ValueError(f"`Q` must be square, with a row for each variable, but is {Q.shape}.")
    q = as_vector(q, "q", n, dtype)
    A = _zeros((0, n), dtype) if A is None else as_operator(A, "A", dtype)
    if A.shape[1] != n:
        raise ValueError(
            f"`A` must have {n} columns, one for each variable, but has shape {A.shape}. "
            "Each constraint is a row."
        )
    return Q, q, A


def solver_for(
    method: ProgramMethod, name: str, Q: Matrix, A: Matrix, *, compact: bool = False
) -> str:
    """The solver that `linear_solver` stands for. Conjugate gradients needs only products."""
    if not method.factors and isinstance(name, str) and name == "auto":
        return "cg"
    return choose_linear_solver(name, Q, A, compact=compact)


def allows_at_most(options: Options, iterations: int) -> bool:
    """Whether `max_iter` is known to be no more than that."""
    return not is_traced(options.max_iter) and int(options.max_iter) <= iterations


def as_guess(
    init: Any, result: type[Solution], sizes: dict[str, int], dtype: np.dtype
) -> Guess | None:
    """Check `init`, which may be an earlier `result`, a starting `x` or a tuple.

    Args:
        sizes: The name and the length of each vector, in the order of such a tuple.
    """
    if init is None:
        return None
    if isinstance(init, result):
        parts = {k: as_vector(getattr(init, k), f"init.{k}", n, dtype) for k, n in sizes.items()}
        return Guess(**parts, status=init.status, kept=init.state)
    if isinstance(init, tuple | list) and len(init) in (2, 3) and np.ndim(init[0]) == 1:
        given = enumerate(zip(init, sizes, strict=False))
        return Guess(**{k: as_vector(v, f"init[{i}]", sizes[k], dtype) for i, (v, k) in given})
    x = init.x if isinstance(init, Solution) else init
    return Guess(as_vector(x, "init", sizes["x"], dtype))
