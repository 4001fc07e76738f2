"""The front doors for quadratic and conic programs."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.tree_util import Partial

from osop_jax.api import hand_over
from osop_jax.api.defaults import (
    choose_linear_solver,
    choose_method,
    choose_options,
    choose_working_dtype,
    suited_to_size,
)
from osop_jax.backend.compile import is_eager
from osop_jax.backend.platform import follows_data
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.cones import Cones, as_cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.core import Method, driver
from osop_jax.core.arrays import as_array, as_vector, float_dtype
from osop_jax.core.options import Options
from osop_jax.core.solution import Solution
from osop_jax.linalg import Matrix, Sparse, as_operator
from osop_jax.linalg.convert import as_hessian
from osop_jax.linalg.solvers.choice import LAPACK
from osop_jax.programs import smoothing as smooth
from osop_jax.programs.chordal.problem import ChordalProblem, decomposition_of
from osop_jax.programs.conic.problem import ConicProblem, ConicSolution
from osop_jax.programs.equilibration import PASSES
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.problem import Guess
from osop_jax.programs.qp import soft
from osop_jax.programs.qp.problem import QPSolution, QuadraticProblem

_SHORT = 4096  # Up to this length, spreading a number into a vector costs next to nothing.

# Within these a solve ends in about a second, so it need not pause for Ctrl-C. The sparse limits
# allow for a random pattern's fill.
_BRIEF_DENSE_ENTRIES = 2**16
_BRIEF_SPARSE_ENTRIES = 2**13
_BRIEF_SPARSE_UNKNOWNS = 2**11
_BRIEF_ITERATIONS = 2000


@follows_data
def solve_qp(
    Q: Any,
    q: Any,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    *,
    lb: Any = None,
    ub: Any = None,
    penalty: Any = None,
    smoothing: Any = None,
    method: ProgramMethod | str | None = None,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    linear_solver: str = "auto",
    equilibrate: bool | int | None = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> QPSolution:
    """Minimise `½xᵀQx + qᵀx` subject to `l ≤ Ax ≤ u` and `lb ≤ x ≤ ub`.

    It works under `jit` and `vmap`, and `x`, `value`, `y` and `y_bounds` have derivatives of every
    order in all the data.

    Args:
        Q: The full positive semidefinite matrix, not one triangle; None for a linear program.
            Like `A`, it may be dense, sparse or an `osop.linear_operator`.
        q: The linear term.
        A: The constraint matrix, if there are rows.
        l, u, lb, ub: Each a vector or one number. A bound that is left out, or of magnitude 1e19
            or more, is infinite. Equal bounds make an equality.
        penalty: Makes rows soft: row `i` then adds `penalty[i]` times its violation to the
            objective. A vector or one number, 0 or more. An infinite entry keeps its row hard.
        smoothing: A number κ, in the units of the objective. The solution stays exact, but its
            derivatives are those of the point where each slack times its multiplier is κ. They are
            NaN if there is no such point.
        method: A QP method from `osop.methods`, or its name. By default `os_newton_admm`, or
            `os_pdhg` if the pattern shows that a sparse factorisation would cost too much. In an
            eager call, one that gives up hands its point to the other.
        tol: The bound on the relative KKT residual: 1e-6, or 1e-4 for work in float32.
        max_iter: The most iterations. Each is one factorisation for `os_newton_admm` (2,000 by
            default), a pair of products for PDHG (500,000), and else one ADMM step (100,000).
        init: An earlier `Solution` of a problem of the same shape, a starting `x`, or a tuple
            `(x, y)` or `(x, y, y_bounds)`.
        linear_solver: "dense", "sparse", "cg", or "auto" to choose by storage and size.
        equilibrate: The most passes of Ruiz's equilibration; True is 10, and False solves in the
            given units. By default only `os_newton_admm` and PDHG equilibrate.
        history: True records each iteration's value and residual; "full" its `x` as well.
        verbose: Print progress; a number gives the iterations between lines.
        time_limit: Seconds, for an eager call. It is checked between iterations.
        working_dtype: The precision of the work, float32 or float64, whatever `jax_enable_x64` is.
            Results keep the precision of the data. By default float64.

    Returns:
        A `QPSolution`, whose multipliers satisfy `Qx + q + Aᵀy + y_bounds = 0`.

    Example:
        >>> import osop_jax as osop
        >>> solution = osop.solve_qp([[2, 0], [0, 4]], [-6, -4], [[1, 1]], u=2.5)
        >>> [round(v, 4) for v in solution.x.tolist() + solution.y.tolist()]
        [2.0, 0.5, 2.0]
    """
    dtype = float_dtype(Q, q, A, l, u, lb, ub)
    if A is None and not (l is None and u is None):
        raise ValueError("`l` and `u` bound the rows of `A`, which is missing. For x, use lb, ub.")
    Q, q, A = quadratic_data(Q, q, A, dtype)
    m, n = A.shape
    kind = QuadraticProblem.kind

    def attempt(method: Any, init: Any, max_iter: Any, time_limit: float | None) -> QPSolution:
        chosen = choose_method(method, kind)
        working = choose_working_dtype(working_dtype, kind, dtype, (Q, A))
        options = choose_options(kind, chosen, dtype, working, tol, max_iter, history, verbose)
        solver = solver_for(chosen, linear_solver, Q, A, compact=working == np.float64)
        chosen = suited_to_size(chosen, solver, n)
        brief = allows_at_most(options, _BRIEF_ITERATIONS) and _steps_are_short(solver, Q, A)
        # One kernel compiles on one core, and saves little in a lone call.
        if brief and solver == "dense" and is_eager():
            solver = LAPACK
        problem = QuadraticProblem(
            Q,
            q,
            A,
            l=_bound(l, "l", m, -np.inf, dtype),
            u=_bound(u, "u", m, np.inf, dtype),
            lb=_bound(lb, "lb", n, -np.inf, dtype),
            ub=_bound(ub, "ub", n, np.inf, dtype),
            linear_solver=solver,
            passes=_passes(equilibrate, chosen),
            margin=chosen.margin,
            brief=brief,
            seldom_idles=chosen.default_max_iter <= _BRIEF_ITERATIONS,
            streams=not chosen.differentiates_products,
        )
        guess = as_guess(init, QPSolution, {"x": n, "y": m, "y_bounds": n}, dtype)
        attach = smooth.attach_for(smooth.as_smoothing(smoothing, dtype))
        if penalty is None:
            return driver.run_quietly(
                problem, chosen, _fitted(guess, problem), options, time_limit, attach
            )

        prices = _penalty(penalty, m, dtype)
        problem, softening = soft.soften(problem, prices)
        if guess is not None:
            guess = soft.with_slacks(problem, guess)
        if is_traced(prices):
            attach = Partial(soft.attach_with_zeros, attach, softening)
        solution = driver.run_quietly(
            problem, chosen, _fitted(guess, problem), options, time_limit, attach
        )
        return soft.without_slacks(solution, softening)

    request = hand_over.Request(method, linear_solver, init, max_iter, time_limit, verbose)
    return driver.warned(hand_over.solve(attempt, request, kind, Q, A))


def _steps_are_short(solver: str, Q: Matrix, A: Matrix) -> bool:
    m, n = A.shape
    if solver != "sparse":
        return solver == "dense" and n * (m + n) <= _BRIEF_DENSE_ENTRIES
    entries = sum(M.values.size if isinstance(M, Sparse) else math.prod(M.shape) for M in (Q, A))
    return entries <= _BRIEF_SPARSE_ENTRIES and m + n <= _BRIEF_SPARSE_UNKNOWNS


def _bound(value: Any, name: str, size: int, default: float, dtype: np.dtype) -> Any:
    """A known number is spread out, so that it needs no program of its own."""
    bound = as_vector(default if value is None else value, name, size, dtype, scalar=True)
    spread = isinstance(bound, np.ndarray) and not bound.ndim and size <= _SHORT
    return np.full(size, bound) if spread else bound


def _penalty(value: Any, m: int, dtype: np.dtype) -> Any:
    penalty = _bound(value, "penalty", m, np.inf, dtype)
    if not is_traced(penalty) and not np.all(np.asarray(penalty) >= 0):
        raise ValueError(
            f"`penalty` must be 0 or more, but holds {np.min(np.asarray(penalty))}. "
            "For a hard row, pass infinity."
        )
    return penalty


def _passes(equilibrate: Any, method: ProgramMethod) -> int:
    if equilibrate is None:
        return PASSES if method.equilibrates else 0
    if not isinstance(equilibrate, numbers.Integral) or equilibrate < 0:
        raise ValueError(f"`equilibrate` must be a bool or a count of passes, not {equilibrate!r}.")
    return PASSES if equilibrate is True else int(equilibrate)


def _fitted(guess: Guess | None, problem: QuadraticProblem) -> Guess | None:
    """What was kept from a solve with `penalty` does not fit one without, nor the other way."""
    if guess is None or guess.kept is None or guess.kept.sides.shape == (sum(problem.A.shape),):
        return guess
    return guess._replace(kept=None)


# Within all of these a solve ends in about a second, so it need not pause for Ctrl-C.
_BRIEF_CONIC_ENTRIES = 2**13
_BRIEF_CONIC_ROWS = 256
_BRIEF_CONIC_ITERATIONS = 100_000

_CONIC_PASSES = 20  # Of equilibration, which ends sooner once the columns are even.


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
        method: A conic method from `osop.methods`, or its name. By default `os_conic_drs`, or
            `os_pdhg` if the pattern shows that a sparse factorisation would cost too much. In an
            eager call, one that gives up hands its point to the other.
        tol: The bound on the relative KKT residual: 1e-6, or 1e-4 for work in float32.
        max_iter: The most iterations, by default 100,000. Each is one step of the splitting or
            one of Newton's method. For PDHG it is a pair of products, and the default is 500,000.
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
            "k(k + 1)/2 rows, a complex one k², and an exponential or a power cone three."
        )
    b = as_vector(np.zeros(0) if b is None and not m else b, "b", m, dtype)
    is_curved = m > cones.zero + cones.nonnegative
    kind = ConicProblem.kind
    working = choose_working_dtype(working_dtype, kind, dtype, (Q, A, cones))
    # A method, its history and a linear solver are chosen for the user's own rows. And the Newton
    # system of a block's cliques is too ill-conditioned for float32.
    is_default = method is None and linear_solver == "auto" and history != "full"
    cliques = decomposition_of(Q, A, b, cones) if is_default and working == np.float64 else None

    def attempt(method: Any, init: Any, max_iter: Any, time_limit: float | None) -> ConicSolution:
        chosen = choose_method(method, kind)
        options = choose_options(kind, chosen, dtype, working, tol, max_iter, history, verbose)
        solver = solver_for(chosen, linear_solver, Q, A)
        small = solver == "dense" and n * (m + n) <= _BRIEF_CONIC_ENTRIES and m <= _BRIEF_CONIC_ROWS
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
            passes=_CONIC_PASSES,
            margin=chosen.margin,
            brief=small and allows_at_most(options, _BRIEF_CONIC_ITERATIONS),
            seldom_idles=False,
            streams=not chosen.differentiates_products,
        )
        if method is None and cliques is not None:
            problem = ChordalProblem(**vars(problem), decomposition=cliques)
        guess = as_guess(init, ConicSolution, {"x": n, "y": m, "s": m}, dtype)
        attach = smooth.attach_for(_smoothing(smoothing, cones, dtype))
        return driver.run_quietly(problem, chosen, guess, options, time_limit, attach)

    request = hand_over.Request(method, linear_solver, init, max_iter, time_limit, verbose)
    has_cliques = cliques is not None
    return driver.warned(hand_over.solve(attempt, request, kind, Q, A, is_curved, has_cliques))


def _smoothing(value: Any, cones: Cones, dtype: np.dtype) -> Any:
    kappa = smooth.as_smoothing(value, dtype)
    if kappa is not None and not geometry_of(cones).has_barrier:
        raise ValueError(
            "`smoothing` needs a barrier, which a custom cone lacks, as does a power cone with "
            "the exponent 0 or 1. Leave it out, or write such a cone with the others."
        )
    return kappa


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
