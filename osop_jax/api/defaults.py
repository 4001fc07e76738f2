"""The one table of defaults: by kind of problem, platform, size and storage."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from osop_jax import methods
from osop_jax.backend.platform import Platform, has_float64, platform
from osop_jax.backend.tracing.closure import has_fixed_precision
from osop_jax.backend.tracing.pytree import count_entries, is_traced
from osop_jax.core import Method
from osop_jax.core.options import Options, make_options
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.solvers import SolverLimits, choose_solver
from osop_jax.linalg.solvers.fill import can_factor

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class Defaults(NamedTuple):
    """What a kind of problem gets.

    Attributes:
        float32_tol: The tolerance of work in float32. In float64 it is 1e-6.
        float64_entries: Data of up to so many numbers is worked on in float64, whatever its own
            precision. Float32 cannot be trusted to factor, to read an active set or to prove a
            certificate.
    """

    method: Method | None
    float32_tol: float
    float64_entries: float = 0


class Operations(NamedTuple):
    """A limit on those of one sparse factorisation.

    Attributes:
        always: What is allowed to any program.
        per_entry: What is allowed for each stored entry, since they set the cost of PDHG.
    """

    always: float
    per_entry: float


class FactorLimits(NamedTuple):
    """Which programs are factored, and which get `method`.

    Attributes:
        linear, curved: The most for a linear program, and for one with a `Q` or with curved cones,
            on which `method` is less sure.
        quick: Beyond it `method` is likely to solve a linear program sooner, and so has a try.
    """

    linear: Operations
    curved: Operations
    quick: Operations
    method: Method = methods.os_pdhg()


class Route(NamedTuple):
    """The defaults of each kind of problem on one platform, and its choice of linear solver."""

    kinds: dict[str | None, Defaults]
    linear_solver: SolverLimits
    factor: FactorLimits


_ON_CPU: dict[str | None, Defaults] = {
    "composite": Defaults(methods.os_lbfgs(), 1e-6),  # solve
    "terms": Defaults(methods.os_primal_dual(), 1e-4, 2**20),  # solve with terms
    # solve with terms on a large grid, which factors nothing
    "picture": Defaults(methods.os_primal_dual(), 1e-4),
    "regression": Defaults(methods.os_prox_newton(), 1e-5),  # solve_lasso, solve_logistic, paths
    # Any regression but the Lasso and logistic ones with a plain ℓ1 penalty. Its kind is the same.
    "general_regression": Defaults(None, 1e-5, 2**24),
    "qp": Defaults(methods.os_newton_admm(), 1e-4, math.inf),  # solve_qp
    # A small dense QP has one short epoch of ADMM, and so no time to learn its penalties.
    "small_qp": Defaults(methods.os_newton_admm(learning=False), 1e-4, math.inf),
    "conic": Defaults(methods.os_conic_drs(), 1e-4, math.inf),  # solve_conic
    "two_block": Defaults(methods.os_weighted_admm(), 1e-4, math.inf),  # solve_admm
    None: Defaults(None, 1e-4),  # solve_problem
}
# A pivot is a few numbers' work, and then a wait for the host.
_ON_GPU = _ON_CPU | {"regression": Defaults(methods.os_prox_newton(parallel=True), 1e-5)}

ROUTES: dict[Platform, Route] = {
    "cpu": Route(
        _ON_CPU,
        SolverLimits(
            expand_sparse=2**12,
            expand_operator=2**16,  # Expanding so few entries costs less than iterating.
            expand_dense=2**18,  # It matters only with no Q and a wide A.
            host_entries=2 * 10**7,  # Beyond this, a factor with any fill outgrows the cache.
            dense_on_host=True,
        ),
        # A first factorisation of 1e9 operations takes about a third of a second.
        FactorLimits(Operations(2e9, 3000), Operations(3e10, 3000), quick=Operations(5e7, 500)),
    ),
    "gpu": Route(
        _ON_GPU,
        SolverLimits(
            expand_sparse=2**16,  # Such a factorisation costs less than one trip to the host.
            expand_operator=2**20,  # Each step of conjugate gradients is several launches.
            expand_dense=2**28,  # Two gigabytes in float64.
            host_entries=2 * 10**7,
            dense_on_host=False,
        ),
        # The factors are still the host's, while the products are many times quicker.
        FactorLimits(Operations(1e8, 200), Operations(1e9, 200), quick=Operations(5e7, 200)),
    ),
}

_SMALL_QP_VARIABLES = 100  # Up to this, a dense factorisation costs only a few solves.

_MAX_ITER = 100_000  # Unless a method for programs has its own.

# A step with so many multiplications, and products with so many entries, takes about 0.2 ms.
_COMPACT_OPERATIONS = 2**22
_COMPACT_ENTRIES = 2**15


def route() -> Route:
    """The defaults of the platform that the solve is for."""
    return ROUTES[platform()]


def defaults_for(kind: str | None) -> Defaults:
    """Those of a kind of problem, which may be the user's own."""
    kinds = route().kinds
    return kinds.get(kind, kinds[None])


def choose_linear_solver(name: str, Q: Matrix, A: Matrix, *, compact: bool = False) -> str:
    """The solver that a `linear_solver` argument stands for.

    With `compact`, a dense factorisation replaces a sparse one whose trips to the host would cost
    more. That is for work in float64, since the host factors in float64 whatever the work.
    """
    solver = choose_solver(name, Q, A, route().linear_solver)
    m, n = A.shape
    is_compact = n * n * (m + n) <= _COMPACT_OPERATIONS and m * n <= _COMPACT_ENTRIES
    if compact and (name, solver) == ("auto", "sparse") and is_compact:
        return "dense"
    return solver


def suited_to_size(method: Any, solver: str, variables: int) -> Any:
    """The method, or if it is the default for QPs and the QP is small, one that compiles sooner."""
    is_small = solver == "dense" and variables <= _SMALL_QP_VARIABLES
    is_default = method is defaults_for("qp").method
    return defaults_for("small_qp").method if is_small and is_default else method


def factor_fits(Q: Matrix, A: Matrix, limit: Operations) -> bool:
    """False if a program is known to be too large for a sparse factorisation within the limit."""
    if not (isinstance(Q, Dense | Sparse) and isinstance(A, Dense | Sparse)):
        return True
    if any(isinstance(M, Sparse) and M.sharded for M in (Q, A)):  # The host would gather it.
        return False
    if sum(A.shape) ** 3 / 3 <= limit.always:  # It spares a tiny solve the rest.
        return True
    solver = choose_solver("auto", Q, A, route().linear_solver)
    entries = sum(M.values.size if isinstance(M, Sparse) else M.matrix.size for M in (Q, A))
    if solver != "sparse":
        return solver == "dense" or entries <= route().linear_solver.host_entries
    if is_traced([(M.rows, M.cols) for M in (Q, A) if isinstance(M, Sparse)]):
        return True
    return can_factor(Q, A, max(limit.always, limit.per_entry * entries))


class StandIn:
    """A `method` argument that takes the place of the default, whatever the kind of problem."""

    def in_place_of(self, default: Method | None, kind: str | None) -> Any:
        """What the front door goes on with. A user's own kind has no default."""
        raise NotImplementedError


def choose_method(given: Any, kind: str | None) -> Any:
    """The method that a `method` argument stands for, on a kind of problem."""
    if isinstance(given, StandIn):
        return given.in_place_of(defaults_for(kind).method, kind)
    given = defaults_for(kind).method if given is None else given
    found = methods.BY_NAME.get(given) if isinstance(given, str) else given
    if isinstance(found, Method) and _solves(found, kind):
        return found
    names = ", ".join(name for name, value in methods.BY_NAME.items() if _solves(value, kind))
    mend = f"Choose from {names}." if names else "Pass an instance of your `osop.core.Method`."
    error = ValueError if isinstance(given, str) else TypeError
    raise error(
        f"`method` is {given!r}, which is not a method for this kind of problem. "
        + ("Call it first." if callable(given) else mend)
    )


def names_method_for(given: Any, kind: str | None) -> bool:
    """Whether a `method` argument stands for a method of this kind."""
    found = methods.BY_NAME.get(given) if isinstance(given, str) else given
    return isinstance(found, Method) and _solves(found, kind)


def _solves(method: Method, kind: str | None) -> bool:
    is_ours = kind is not None and kind in _ON_CPU
    return not is_ours if method.kinds is None else kind in method.kinds


def _checked_dtype(given: Any) -> np.dtype:
    for dtype in _FLOAT32, _FLOAT64:
        if isinstance(given, str | type | np.dtype) and given in (dtype.name, dtype):
            return dtype
    raise ValueError(f"`working_dtype` must be None, float32 or float64, but is {given!r}.")


def choose_working_dtype(given: Any, kind: str | None, dtype: np.dtype, data: Any) -> np.dtype:
    """The precision of the work. A callable that calls the host keeps the data's own."""
    if given is not None:
        return _checked_dtype(given)
    most = defaults_for(kind).float64_entries
    if not most or dtype == _FLOAT64 or not has_float64() or has_fixed_precision(data):
        return dtype
    return _FLOAT64 if count_entries(data) <= most else dtype


def choose_options(
    kind: str | None,
    method: Method,
    dtype: np.dtype,
    working: np.dtype,
    tol: Any,
    max_iter: Any,
    history: bool | str = False,
    verbose: bool | int = False,
) -> Options:
    """Check the keywords that every call shares, and fill in their defaults."""
    make: Callable[..., Options] = make_options
    if tol is None and max_iter is None and history is False and verbose is False:
        make = _cached_options
    return make(
        dtype,
        working,
        tol,
        max_iter,
        history,
        verbose,
        default_max_iter=getattr(method, "default_max_iter", _MAX_ITER),
        float32_tol=defaults_for(kind).float32_tol,
    )


# The checks take a twentieth of a tiny solve's time.
_cached_options = functools.cache(make_options)
