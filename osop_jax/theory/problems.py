"""The constants in the paper's assumptions, of `f + g` and of ADMM's dual, found in float64."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from osop_jax.admm.blocks import ScaledIdentity
from osop_jax.admm.general import check_arguments
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_scalar
from osop_jax.core.options import count, number
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Separable, Shifted
from osop_jax.functions.entrywise import L1, SquaredL2, Zero
from osop_jax.functions.flattening import flatten_problem
from osop_jax.functions.norms import L2, GroupL2
from osop_jax.functions.ordered import TotalVariation
from osop_jax.functions.points import shape_of, spread
from osop_jax.functions.quadratics import Quadratic
from osop_jax.functions.smooth import LeastSquares, Logistic, Multinomial
from osop_jax.functions.spectral import Nuclear
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.matrices import SymmetricPart

# The largest third central moment of a variable whose values span 1.
_SKEW = 1 / (6 * math.sqrt(3))

# All eigenvalues take cubic time, so past this side only the largest is found.
_MAX_EXACT_SIDE = 2000
# A matrix-free matrix is written out in full, which at this size takes 134 MB.
_MAX_PROBED_ENTRIES = 2**24


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constants:
    """Bounds on `f` and `g`. Build one yourself for functions that `constants` does not know.

    Attributes:
        size: The number of variables.
        L, mu: `mu·I ⪯ ∇²f ⪯ L·I`.
        H: The Lipschitz constant of `∇²f`. It is 0 for a quadratic, which needs no `D` or `G`.
        D: A bound on `‖∇f‖`.
        G: The Lipschitz constant of `g`.
    """

    size: int
    L: float
    mu: float = 0.0
    H: float
    D: float = math.inf
    G: float = math.inf

    def __post_init__(self) -> None:
        count(self.size, "size", 1, 2**63)
        for name in ("L", "mu", "H", "D", "G"):
            object.__setattr__(self, name, scalar(getattr(self, name), name, above=name == "L"))
        if self.mu > self.L:
            raise ValueError(f"`mu` must be at most `L`, {self.L:g}, but is {self.mu:g}.")


def check_constants(
    constants: Any, kind: type[Constants] = Constants, name: str = "constants"
) -> None:
    """Raise unless these are constants of the kind."""
    if not isinstance(constants, kind):
        raise TypeError(
            f"`{name}` must be an osop.theory.{kind.__name__}, but is {type(constants).__name__}."
        )


class _Smoothness(NamedTuple):
    L: float
    mu: float
    H: float = 0.0
    D: float = math.inf


def constants(f: Any, g: Any, x0: Any) -> Constants:
    """The constants of a problem, which hold on the whole space.

    Args:
        f: `least_squares`, `quadratic`, `logistic`, `multinomial` or `squared_l2`, also inside
            `scaled`, `shifted` and `separable`.
        g: Any function. `G` is known for the norms and total variation, and is else infinite.
        x0: A point, of which only the shape counts.

    Example:
        >>> import numpy as np, osop_jax as osop
        >>> f = osop.functions.least_squares(np.diag([1.0, 2.0]), np.ones(2))
        >>> osop.theory.constants(f, osop.functions.l2(3.0), np.zeros(2))
        Constants(size=2, L=4.0, mu=1.0, H=0.0, D=inf, G=3.0)
    """
    x, flat_f, flat_g = flatten_problem(f, g, x0, "x0")
    require_sound(flat_f, "f")
    require_sound(flat_g, "g")
    found = _smoothness(flat_f.inner, x, "f")
    if found.L == 0:
        raise ValueError("`f` has no curvature, and the paper's results need L > 0.")
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    return Constants(size=size, **found._asdict(), G=_lipschitz(flat_g.inner, x))


def require_sound(function: Function, name: str) -> None:
    """Raise unless the function's data is at hand, valid and convex."""
    sound = function.valid() & function.convex()
    require_concrete((function, sound), name)
    if not sound:
        raise ValueError(f"`{name}` is not convex, or holds invalid data. Check how it was built.")


def _smoothness(f: Function, x: Any, name: str) -> _Smoothness:
    """The constants of a smooth function of points like `x`."""
    match f:
        case Zero():
            return _Smoothness(0.0, 0.0, D=0.0)
        case SquaredL2():
            tau = spread(f.tau, x, "tau")
            return _Smoothness(float(tau.max()), float(tau.min()))
        case Quadratic():
            return _Smoothness(*_eigenvalue_range(_entries(f.Q))[::-1])
        case LeastSquares():
            return _Smoothness(*_gram_range(_weighted(_entries(f.A), f.weights))[::-1])
        case Logistic() | Multinomial():
            return _classifier(f)
        case Shifted():
            return _smoothness(f.f, x, name)
        case Scaled():
            return _Smoothness(*(_times(f.c, bound) for bound in _smoothness(f.f, x, name)))
        case Separable():
            L, mu, H, D = zip(*f._each(lambda part, b: _smoothness(part, b, name), x), strict=True)
            return _Smoothness(max(L), min(mu), max(H), math.hypot(*D))
    raise TypeError(
        f"The constants of `{name}`, a {type(f).__name__}, are not known. If it is twice "
        "differentiable, give bounds of your own as `osop.theory.Constants`."
    )


def _times(factor: Any, bound: float) -> float:
    return float(factor) * bound if factor else 0.0


def _weighted(A: Any, weights: Any) -> Any:
    return scipy.sparse.diags_array(np.sqrt(np.asarray(weights, float))) @ A


def _classifier(f: Logistic | Multinomial) -> _Smoothness:
    """Each row's loss has as its derivatives the cumulants of the scores under the softmax.

    A unit change moves the scores apart by at most `span`, which bounds those cumulants.
    """
    A = _entries(f.A)
    weights = np.asarray(f.weights, float)
    span = math.sqrt(2) if isinstance(f, Multinomial) else 1.0
    _, top = _gram_range(_weighted(A, weights))
    lengths = np.sqrt((A * A).sum(axis=1))
    return _Smoothness(
        L=f.max_curvature * top,
        mu=0.0,
        H=_SKEW * span**3 * top * lengths[weights > 0].max(),
        D=span * min(math.sqrt(top * weights.sum()), weights @ lengths),
    )


def _lipschitz(g: Function, x: Any) -> float:
    """The length of the longest subgradient."""
    match g:
        case Zero():
            return 0.0
        case L1():
            size = sum(leaf.size for leaf in jax.tree.leaves(x))
            return _length(spread(g.tau, x, "tau"), size)
        case L2():  # Also the maximum norm.
            return float(g.tau)
        case GroupL2():
            return _length(g.tau, shape_of(x)[0] if g.ids is None else g.count)
        case Nuclear():
            return _length(g.tau, min(shape_of(x)))
        case TotalVariation():  # A zigzag pulls each entry by the weights on both of its sides.
            *rows, n = shape_of(x)
            tau = np.pad(np.broadcast_to(g.tau, n - 1), 1)
            return math.sqrt(math.prod(rows)) * _length(tau[1:] + tau[:-1], n)
        case Shifted():
            return _lipschitz(g.f, x)
        case Scaled():  # A set stays a set at the factor 0.
            inner = _lipschitz(g.f, x)
            return inner if inner == math.inf else float(g.c) * inner
        case Separable():
            return math.hypot(*g._each(_lipschitz, x))
    return math.inf


def _length(weights: Any, size: int) -> float:
    return float(np.linalg.norm(np.broadcast_to(np.asarray(weights, float), size)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ADMMConstants(Constants):
    """The `Constants` of the dual problem, with `B_norm`, which is `‖B‖₂`."""

    B_norm: float


def admm_constants(
    phi: Any,
    psi: Any,
    A: Any,
    B: Any = -1.0,
    b: Any = 0.0,
    *,
    psi_constants: Constants | None = None,
    radius: float = math.inf,
    image_bound: float = math.inf,
) -> ADMMConstants:
    """The constants of the dual of `φ(x) + ψ(z)` subject to `Ax + Bz = b`.

    Args:
        phi, psi, A, B, b: As in `solve_admm`. `psi` must be smooth and strongly convex.
        psi_constants: `L`, `mu` and `H` of a `psi` that is not a quadratic from `osop.functions`.
            The next two are needed only if `H > 0`.
        radius: A bound on `‖x‖` over the domain of `phi`.
        image_bound: A bound on `‖Bz‖` over the iterates and the probes.

    Example:
        >>> import numpy as np, osop_jax as osop
        >>> psi = osop.functions.quadratic(np.diag([1.0, 4.0]))
        >>> dual = osop.theory.admm_constants(osop.functions.nonnegative(), psi, np.eye(2))
        >>> dual.mu, dual.L
        (0.25, 1.0)
    """
    data = check_arguments(phi, psi, A, B, b)
    for name in ("A", "B", "b"):
        require_concrete(getattr(data, name), name)
    require_sound(data.psi, "psi")
    m, n = data.B.shape
    if not (data.A.is_finite() and data.B.is_finite() and np.all(np.isfinite(data.b))):
        raise ValueError("`A`, `B` and `b` must be finite.")
    if psi_constants is not None:
        check_constants(psi_constants, name="psi_constants")
    own = psi_constants or _smoothness(data.psi, np.zeros(n, data.B.dtype), "psi")
    if own.mu <= 0:
        raise ValueError(
            "`psi` must be strongly convex for the dual to be smooth. Swap the blocks if `phi` is, "
            "or give its `mu` in `psi_constants`."
        )
    low, high = _gram_range(_entries(data.B).T)
    _, A_squared = _gram_range(_entries(data.A))
    A_norm = math.sqrt(A_squared)
    radius = scalar(radius, "radius")
    return ADMMConstants(
        size=m,
        L=high / own.mu,
        mu=low / own.L,
        H=own.H * (math.sqrt(high) / own.mu) ** 3,
        D=scalar(image_bound, "image_bound"),
        G=(A_norm * radius if A_norm else 0) + float(np.linalg.norm(np.broadcast_to(data.b, m))),
        B_norm=math.sqrt(high),
    )


def require_concrete(value: Any, name: str) -> None:
    """Raise if a JAX transformation is acting on the value."""
    if is_traced(value):
        raise TypeError(f"`{name}` is being traced. Call osop.theory outside jit, vmap and grad.")


def scalar(value: Any, name: str, low: float = 0, *, above: bool = False) -> float:
    """A float from `low` up. With `above` it must be finite, and exceed `low`."""
    require_concrete(value, name)
    return number(as_scalar(value, name), name, low, math.inf, above=above)


def _entries(A: Matrix) -> Any:
    """The matrix as a NumPy or a SciPy sparse array."""
    if isinstance(A, SymmetricPart):
        matrix = _entries(A.Q)
        return (matrix + matrix.T) / 2
    if isinstance(A, Dense):
        return np.asarray(A.matrix, float)
    if isinstance(A, Sparse):
        values = np.asarray(A.values, float)
        coordinates = np.asarray(A.rows), np.asarray(A.cols)
        return scipy.sparse.csr_array((values, coordinates), A.shape)
    if isinstance(A, ScaledIdentity):
        return float(A.scale) * scipy.sparse.eye_array(A.size, format="csr")
    if math.prod(A.shape) > _MAX_PROBED_ENTRIES:
        raise ValueError(
            f"A matrix-free matrix may have at most {_MAX_PROBED_ENTRIES:,} entries here, but has "
            f"shape {A.shape}. Build `osop.theory.Constants` from bounds of your own."
        )
    return np.asarray(A.todense(), float)


def _eigenvalue_range(S: Any) -> tuple[float, float]:
    """The extreme eigenvalues of a semidefinite matrix.

    The least is 0 where it is lost in rounding, or the matrix is too large to decompose.
    """
    is_diagonal = scipy.sparse.issparse(S) and S.count_nonzero() == np.count_nonzero(S.diagonal())
    if is_diagonal:
        return float(S.diagonal().min()), float(S.diagonal().max())
    if S.shape[0] > _MAX_EXACT_SIDE:
        return 0.0, _largest(S)
    values = np.linalg.eigvalsh(S.toarray() if scipy.sparse.issparse(S) else S)
    low = float(values[0])
    high = float(values[-1])
    rounding = 4 * len(values) * np.finfo(float).eps * high
    return (low if low > rounding else 0.0), high


def _gram_range(A: Any) -> tuple[float, float]:
    """The extreme eigenvalues of `AᵀA`, as in `_eigenvalue_range`."""
    m, n = A.shape
    # With so few entries the Gram matrix may be diagonal, and then its range is exact at any size.
    very_sparse = scipy.sparse.issparse(A) and A.nnz <= max(m, n)
    if min(m, n) > _MAX_EXACT_SIDE and not very_sparse:
        operator = scipy.sparse.linalg.aslinearoperator(A)
        return 0.0, _largest(operator.T @ operator)
    if m >= n:
        return _eigenvalue_range(A.T @ A)
    _, high = _eigenvalue_range(A @ A.T)
    return 0.0, high


def _largest(S: Any) -> float:
    start = np.random.default_rng(0).standard_normal(S.shape[0])
    if not np.any(S @ start):  # ARPACK fails on the zero matrix.
        return 0.0
    (largest,), _ = scipy.sparse.linalg.eigsh(S, 1, which="LA", v0=start, tol=1e-12)
    return float(largest)
