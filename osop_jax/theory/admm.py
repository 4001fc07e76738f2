"""ADMM as Douglas-Rachford splitting of the dual: its constants, and its KKT residuals."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from osop_jax.admm.arguments import check_arguments
from osop_jax.theory.envelopes import check_constants, check_step
from osop_jax.theory.host import amounts, entries, gram_range, require_concrete, scalar
from osop_jax.theory.problems import Constants, require_sound, smoothness


@dataclasses.dataclass(frozen=True, kw_only=True)
class ADMMConstants(Constants):
    """The `Constants` of the dual problem, with `B_norm`, which is `‖B‖₂`."""

    B_norm: float


class KKTBounds(NamedTuple):
    """Bounds at ADMM's output `(x, z, y)`, where `0 ∈ ∂φ(x) + Aᵀy` holds exactly.

    Attributes:
        feasibility: On `‖Ax + Bz − b‖₂`.
        stationarity: On `‖∇ψ(z) + Bᵀy‖₂`.
    """

    feasibility: Any
    stationarity: Any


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
    own = psi_constants or smoothness(data.psi, np.zeros(n, data.B.dtype), "psi")
    if own.mu <= 0:
        raise ValueError(
            "`psi` must be strongly convex for the dual to be smooth. Swap the blocks if `phi` is, "
            "or give its `mu` in `psi_constants`."
        )
    low, high = gram_range(entries(data.B).T)
    _, A_squared = gram_range(entries(data.A))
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


def kkt_bounds(
    constants: ADMMConstants, gamma: float, *, gap: Any = None, gradient_norm: Any = None
) -> KKTBounds:
    """The KKT residuals that a bound on the envelope implies. Given both, the better one counts.

    Args:
        constants: From `admm_constants`.
        gamma: The penalty, below `1/L`.
        gap: A bound on `F_γ(λ) − F*`, such as `linear_rate` or `convex_rate`. It may be an array.
        gradient_norm: A bound on `‖∇F_γ(λ)‖`, such as the square root of `stationarity_rate`.
    """
    check_constants(constants, ADMMConstants)
    gamma = check_step(constants, gamma)
    if gap is None and gradient_norm is None:
        raise ValueError("Give `gap`, `gradient_norm` or both.")
    t = gamma * constants.L
    by_gap: Any = np.inf
    if gap is not None:
        by_gap = np.sqrt(2 * amounts(gap, "gap") / (gamma * (1 - t)))
    slope = np.inf if gradient_norm is None else amounts(gradient_norm, "gradient_norm")
    feasibility = np.minimum(by_gap, (1 + t) / (1 - t) * slope)
    return KKTBounds(feasibility, gamma * constants.B_norm * feasibility)
