"""The front door for conic programs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from osop_jax.api.defaults import choose_method, choose_options, choose_working_dtype, front_door
from osop_jax.api.programs import allows_at_most, as_guess, quadratic_data, solver_for
from osop_jax.backend.compile import is_eager
from osop_jax.cones import Cones, as_cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.core import Method, driver
from osop_jax.core.arrays import as_vector, float_dtype
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.programs import smoothing as smooth
from osop_jax.programs.conic.problem import ConicProblem, ConicSolution

# Within all of these a solve ends in about a second, so it need not pause for Ctrl-C.
_BRIEF_ENTRIES = 2**13
_BRIEF_ROWS = 256
_BRIEF_ITERATIONS = 100_000

_PASSES = 20  # Of equilibration, which ends sooner once the columns are even.


@front_door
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
    working_dtype: Any = None,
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
        working_dtype: The precision of the work, float32 or float64, whatever `jax_enable_x64` is.
            Results keep the precision of the data. By default float64.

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
    kind = ConicProblem.kind
    working = choose_working_dtype(working_dtype, kind, dtype, (Q, A, cones))
    options = choose_options(kind, chosen, dtype, working, tol, max_iter, history, verbose)
    solver = solver_for(chosen, linear_solver, Q, A)
    small = solver == "dense" and n * (m + n) <= _BRIEF_ENTRIES and m <= _BRIEF_ROWS
    # One kernel compiles slowly, and saves a lone call little.
    if solver == "dense" and is_eager():
        solver = LAPACK
    problem = ConicProblem(
        Q,
        q,
        A,
        b=b,
        cones=cones,
        linear_solver=solver,
        passes=_PASSES,
        margin=chosen.margin,
        brief=small and allows_at_most(options, _BRIEF_ITERATIONS),
        seldom_idles=False,
        streams=not chosen.differentiates_products,
    )
    guess = as_guess(init, ConicSolution, {"x": n, "y": m, "s": m}, dtype)
    attach = smooth.attach_for(_smoothing(smoothing, cones, dtype))
    return driver.run(problem, chosen, guess, options, time_limit, attach)


def _smoothing(value: Any, cones: Cones, dtype: np.dtype) -> Any:
    kappa = smooth.as_smoothing(value, dtype)
    if kappa is not None and not geometry_of(cones).has_barrier:
        raise ValueError(
            "`smoothing` needs a barrier, which a custom cone lacks, as does a power cone with "
            "the exponent 0 or 1. Leave it out, or write such a cone with the others."
        )
    return kappa
