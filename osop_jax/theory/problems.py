"""The constants of `f + g` that the paper's assumptions name."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from osop_jax.core.settings import count
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Separable, Shifted
from osop_jax.functions.entrywise import L1, SquaredL2, Zero
from osop_jax.functions.flattening import flatten_problem
from osop_jax.functions.fused import TotalVariation
from osop_jax.functions.norms import L2, GroupL2
from osop_jax.functions.points import shape_of, spread
from osop_jax.functions.quadratics import Quadratic
from osop_jax.functions.smooth import LeastSquares, Logistic, Multinomial
from osop_jax.functions.spectral import Nuclear
from osop_jax.theory.host import eigenvalue_range, entries, gram_range, require_concrete, scalar

# The largest third central moment of a variable whose values span 1.
_SKEW = 1 / (6 * math.sqrt(3))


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


class Smoothness(NamedTuple):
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
    found = smoothness(flat_f.inner, x, "f")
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


def smoothness(f: Function, x: Any, name: str) -> Smoothness:
    """The constants of a smooth function of points like `x`."""
    match f:
        case Zero():
            return Smoothness(0.0, 0.0, D=0.0)
        case SquaredL2():
            tau = spread(f.tau, x, "tau")
            return Smoothness(float(tau.max()), float(tau.min()))
        case Quadratic():
            return Smoothness(*eigenvalue_range(entries(f.Q))[::-1])
        case LeastSquares():
            return Smoothness(*gram_range(_weighted(entries(f.A), f.weights))[::-1])
        case Logistic() | Multinomial():
            return _classifier(f)
        case Shifted():
            return smoothness(f.f, x, name)
        case Scaled():
            return Smoothness(*(_times(f.c, bound) for bound in smoothness(f.f, x, name)))
        case Separable():
            L, mu, H, D = zip(*f._each(lambda part, b: smoothness(part, b, name), x), strict=True)
            return Smoothness(max(L), min(mu), max(H), math.hypot(*D))
    raise TypeError(
        f"The constants of `{name}`, a {type(f).__name__}, are not known. If it is twice "
        "differentiable, give bounds of your own as `osop.theory.Constants`."
    )


def _times(factor: Any, bound: float) -> float:
    return float(factor) * bound if factor else 0.0


def _weighted(A: Any, weights: Any) -> Any:
    return scipy.sparse.diags_array(np.sqrt(np.asarray(weights, float))) @ A


def _classifier(f: Logistic | Multinomial) -> Smoothness:
    """Each row's loss has as its derivatives the cumulants of the scores under the softmax.

    A unit change moves the scores apart by at most `span`, which bounds those cumulants.
    """
    A = entries(f.A)
    weights = np.asarray(f.weights, float)
    span = math.sqrt(2) if isinstance(f, Multinomial) else 1.0
    _, top = gram_range(_weighted(A, weights))
    lengths = np.sqrt((A * A).sum(axis=1))
    return Smoothness(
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
