"""The front door for ADMM."""

import dataclasses
from typing import Any

import jax

from osop_jax.admm.general import Data, check_arguments
from osop_jax.admm.method import ADMMMethod
from osop_jax.admm.problem import ADMMSolution, Guess, TwoBlockProblem
from osop_jax.api.defaults import (
    choose_method,
    choose_options,
    choose_working_dtype,
    route,
)
from osop_jax.backend.platform import follows_data
from osop_jax.core import driver
from osop_jax.core.arrays import as_array, as_vector
from osop_jax.core.solution import Solution


@follows_data
def solve_admm(
    phi: Any,
    psi: Any,
    A: Any,
    B: Any = -1.0,
    b: Any = 0.0,
    *,
    method: ADMMMethod | str | None = None,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> ADMMSolution:
    """Minimise `φ(x) + ψ(z)` subject to `Ax + Bz = b`. With `B` and `b` left out, `z = Ax`.

    It works under `jit` and `vmap`, and `x`, `z`, `y` and `value` have derivatives in all the data.

    Args:
        phi, psi: Convex functions: from `osop.functions`, smooth JAX callables, or an
            `osop.subproblem` with your own solver.
        A, B: Dense or sparse matrices, operators on vectors, or numbers, which stand for
            multiples of the identity.
        b: A vector or one number. If `A` and `B` are numbers it may be a matrix, or any array,
            and then `x`, `z` and `y` have its shape.
        method: An ADMM method from `osop.methods`, or its name. By default `os_weighted_admm`.
        tol: The bound on the relative errors in feasibility, in the stationarity of each block and
            in the value: 1e-6 by default, and 1e-4 in float32. With 0, `max_iter` iterations run.
        max_iter: The most iterations to make; by default 100,000.
        init: An earlier `Solution`, whose penalty and preconditioner are kept too; a starting `x`;
            or a tuple `(x, z, y)`, in which any part may be None.
        history: True to record a `History`; "full" to record `x` and the preconditioner as well.
        verbose: True to print progress, or the number of iterations between lines.
        time_limit: Seconds of iterating after which an eager call stops.
        working_dtype: The precision of the work, float32 or float64, whatever `jax_enable_x64` is.
            Results keep the precision of the data. By default it is float64.

    Returns:
        An `ADMMSolution`, whose multiplier satisfies `−Aᵀy ∈ ∂φ(x)` and `−Bᵀy ∈ ∂ψ(z)`. If
        no point in the domains meets the constraint, its status is `PRIMAL_INFEASIBLE`.

    Example:
        >>> import numpy as np, osop_jax as osop
        >>> fit = osop.functions.least_squares(np.eye(4), [0, 0, 4, 4])
        >>> solution = osop.solve_admm(fit, osop.functions.l1(1.0), np.diff(np.eye(4), axis=0))
        >>> [round(v, 3) for v in solution.x.tolist()]
        [0.5, 0.5, 3.5, 3.5]
    """
    data = check_arguments(phi, psi, A, B, b, route().linear_solver)
    kind = TwoBlockProblem.kind
    chosen = choose_method(method, kind)
    dtype = data.A.dtype
    working = choose_working_dtype(working_dtype, kind, dtype, data)
    options = choose_options(kind, chosen, dtype, working, tol, max_iter, history, verbose)
    solution = driver.run(TwoBlockProblem(data), chosen, _guess(init, data), options, time_limit)
    if data.shape is None:
        return solution
    flat = {name: getattr(solution, name) for name in ("x", "z", "y", "certificate")}
    shaped = jax.tree.map(lambda vector: vector.reshape(data.shape), flat)
    return dataclasses.replace(solution, **shaped)


def _guess(init: Any, data: Data) -> Guess:
    parts: tuple[Any, ...] = init, None, None
    rest: tuple[Any, ...] = ()
    if isinstance(init, ADMMSolution):
        parts = init.x, init.z, init.y
        rest = init.status, init.state
    elif isinstance(init, Solution):
        parts = init.x, None, None
    elif isinstance(init, tuple) and any(p is None or getattr(p, "ndim", 0) for p in init):
        if len(init) not in (2, 3):
            raise ValueError(f"`init` must be (x, z) or (x, z, y), but has {len(init)} parts.")
        parts = (*init, None)[:3]
    sizes = data.A.shape[1], data.B.shape[1], data.A.shape[0]
    x, z, y = (
        None if part is None else _flat(part, f"init.{name}", size, data)
        for part, name, size in zip(parts, "xzy", sizes, strict=True)
    )
    return Guess(x, z, y, *rest)


def _flat(part: Any, name: str, size: int, data: Data) -> Any:
    if data.shape is None:
        return as_vector(part, name, size, data.A.dtype)
    part = as_array(part, name, data.A.dtype)
    if part.shape != data.shape:
        raise ValueError(f"`{name}` must have the shape of `b`, {data.shape}, not {part.shape}.")
    return part.ravel()
