"""The front door for conic programs."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from osop_jax.api.defaults import choose_linear_solver, choose_method, choose_options
from osop_jax.api.qp import quadratic_data
from osop_jax.backend.compile import is_eager
from osop_jax.backend.platform import follows_data
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.cones import Cones, as_cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.core import Method, driver
from osop_jax.core.arrays import as_vector, float_dtype
from osop_jax.core.solution import Solution
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.programs import smoothing as smooth
from osop_jax.programs.conic.problem import ConicProblem, ConicSolution, Guess
from osop_jax.programs.conic.smoothing import Smoothed

# Within all of these a solve ends in about a second, so it need not pause for Ctrl-C.
_BRIEF_ENTRIES = 2**13
_BRIEF_ROWS = 256
_BRIEF_ITERATIONS = 100_000


@follows_data
def solve_conic(
    Q: Any,
    q: Any,
    A: Any,
    b: Any,
    cones: Cones | Mapping[str, Any],
    *,
    smoothing: Any = None,
    method: Method | str | None = None,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    linear_solver: str = "auto",
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
) -> ConicSolution:
    """Minimise `½xᵀQx + qᵀx` subject to `Ax + s = b` and `s ∈ K`.

    It works under `jit` and `vmap`, and `x`, `s`, `y` and `value` have first and second
    derivatives in all the data.

    Args:
        Q: The full positive semidefinite matrix, not one triangle; None for a linear objective.
            Like `A`, it may be dense, sparse or an `osop.linear_operator`.
        q: The linear term.
        A, b: The constraints, with their rows in the order of the cones.
        cones: `K`, as an `osop.Cones` or as SCS's dictionary.
        smoothing: A number κ, in the units of the objective. The solution stays exact, but its
            derivatives are those of the point on the central path at κ, where each slack times its
            multiplier is κ. They are NaN if there is no such point.
        method: A conic method from `osop.methods`, or its name. By default `os_conic_drs`.
        tol: The bound on the relative KKT residual: 1e-6 by default, and 1e-4 in float32.
        max_iter: The most iterations, by default 100,000. Each is one step of the splitting or
            one of Newton's method.
        init: An earlier `Solution` of a problem of the same shape, a starting `x`, or a tuple
            `(x, y)` or `(x, y, s)`, which is SCS's order.
        linear_solver: "dense", "sparse", "cg", or "auto" to choose by storage and size.
        history: True records the value and the residual at each check; "full" `x` and the
            weights as well.
        verbose: Print progress; a number gives the iterations between lines.
        time_limit: Seconds, for an eager call. It is looked at after each check of the residual.

    Returns:
        A `ConicSolution`, whose multipliers satisfy `Qx + q + Aᵀy = 0` and `y ∈ K*`.

    Example:
        >>> import osop_jax as osop
        >>> A = [[0, 0], [-1, 0], [0, -1]]  # With b, this says that ‖x‖ ≤ 1.
        >>> solution = osop.solve_conic(None, [3, 4], A, [1, 0, 0], osop.Cones(second_order=[3]))
        >>> [round(v, 4) for v in solution.x.tolist()]
        [-0.6, -0.8]
    """
    dtype = float_dtype(Q, q, A, b)
    cones = as_cones(cones)
    Q, q, A = quadratic_data(Q, q, A, dtype)
    m, n = A.shape
    if cones.size != m:
        raise ValueError(
            f"`cones` covers {cones.size} rows, but `A` has {m}. A PSD block of order k fills "
            "k(k + 1)/2 rows, and an exponential or a power cone three."
        )
    b = as_vector(np.zeros(0) if b is None and not m else b, "b", m, dtype)
    chosen = choose_method(method, ConicProblem.kind)
    options = choose_options(ConicProblem.kind, chosen, dtype, tol, max_iter, history, verbose)
    solver = choose_linear_solver(linear_solver, Q, A)
    few_iterations = not is_traced(options.max_iter) and int(options.max_iter) <= _BRIEF_ITERATIONS
    small = solver == "dense" and n * (m + n) <= _BRIEF_ENTRIES and m <= _BRIEF_ROWS
    if (
        solver == "dense" and is_eager()
    ):  # One kernel compiles slowly, and saves a lone call little.
        solver = LAPACK
    problem = ConicProblem(Q, q, A, b, cones, solver, brief=small and few_iterations)
    attach = functools.partial(smooth.attach, Smoothed, _smoothing(smoothing, cones, dtype))
    return driver.run(problem, chosen, _guess(init, m, n, dtype), options, time_limit, attach)


def _smoothing(value: Any, cones: Cones, dtype: np.dtype) -> Any:
    kappa = smooth.as_smoothing(value, dtype)
    if kappa is not None and not geometry_of(cones).has_barrier:
        raise ValueError(
            "`smoothing` needs a barrier, which a custom cone lacks, as does a power cone with "
            "the exponent 0 or 1. Leave it out, or write such a cone with the others."
        )
    return kappa


def _guess(init: Any, m: int, n: int, dtype: np.dtype) -> Guess | None:
    if init is None:
        return None
    if isinstance(init, tuple | list) and len(init) in (2, 3) and np.ndim(init[0]) == 1:
        names = "init[0]", "init[1]", "init[2]"
        return Guess(*map(as_vector, init, names, (n, m, m), [dtype] * 3))
    if not isinstance(init, ConicSolution):
        return Guess(as_vector(init.x if isinstance(init, Solution) else init, "init", n, dtype))
    return Guess(
        as_vector(init.x, "init.x", n, dtype),
        as_vector(init.y, "init.y", m, dtype),
        as_vector(init.s, "init.s", m, dtype),
        init.status,
        None if init.state is None else init.state.memory,
    )
