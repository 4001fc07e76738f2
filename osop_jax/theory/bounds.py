"""The constants of the envelopes, and the rates of convergence that follow from them.

The arguments of a rate may be arrays, which broadcast. `progress` is the paper's `δ_K`, the mean
fall of the envelope per squared residual. Use `Prescription.progress` for an online-scaled method,
and `sufficient_decrease` for a plain one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from osop_jax.core.arrays import as_array
from osop_jax.theory.problems import (
    ADMMConstants,
    Constants,
    check_constants,
    require_concrete,
    scalar,
)

_SPLITTINGS = ("fbs", "drs", "admm")


class EnvelopeConstants(NamedTuple):
    """The envelope is `L`-smooth and `mu`-convex. A negative `mu` means weakly convex."""

    L: float
    mu: float


def check_splitting(splitting: Any, allowed: tuple[str, ...] = _SPLITTINGS) -> str:
    """The name of a splitting, checked."""
    if not isinstance(splitting, str) or splitting not in allowed:
        raise ValueError(f"`splitting` must be one of {allowed}, but is {splitting!r}.")
    return splitting


def check_step(constants: Constants, gamma: Any, *, closed: bool = False) -> float:
    """A step size below `1/L`, or with `closed` up to it."""
    check_constants(constants)
    gamma = scalar(gamma, "gamma", above=True)
    if gamma > 1 / constants.L or (gamma == 1 / constants.L and not closed):
        raise ValueError(
            f"`gamma` must be {'at most' if closed else 'below'} 1/L = {1 / constants.L:g} for the "
            f"paper's result to hold, but is {gamma:g}."
        )
    return gamma


def envelope_constants(constants: Constants, gamma: float, splitting: str) -> EnvelopeConstants:
    """`L_γ` and `μ_γ` of the FBE, the DRE or the ADMM envelope. For a quadratic both are attained.

    Args:
        constants: From `constants`, or for ADMM from `admm_constants`.
        gamma: The step size, in `(0, 1/L]`.
        splitting: "fbs", "drs" or "admm".

    Example:
        >>> import osop_jax as osop
        >>> quadratic = osop.theory.Constants(size=2, L=2, mu=1, H=0)
        >>> osop.theory.envelope_constants(quadratic, 0.25, "fbs")
        EnvelopeConstants(L=3.0, mu=0.75)
    """
    gamma = check_step(constants, gamma, closed=True)
    c = constants
    if c.H and not math.isfinite(c.H * (c.D + c.G)):
        raise ValueError(
            f"`constants` has H={c.H:g}, D={c.D:g} and G={c.G:g}. Unless the smooth term is "
            "quadratic, all three must be finite: supply the missing bound."
        )
    third_order = gamma * c.H * (c.D + c.G) if c.H else 0.0
    forward = check_splitting(splitting) == "fbs"
    if not forward:
        third_order *= 2 / (1 + gamma * c.mu) ** 3

    def damping(curvature: float) -> float:
        return (1 - gamma * curvature) / (1 if forward else (1 + gamma * curvature) ** 2)

    lowest = min(c.mu * damping(c.mu), c.L * damping(c.L))
    return EnvelopeConstants(damping(c.mu) / gamma + third_order, lowest - third_order)


def sufficient_decrease(constants: Constants, gamma: float, splitting: str) -> float:
    """`c₀`, such that a plain step lowers the envelope by at least `c₀‖x − T(x)‖²`.

    The arguments are those of `envelope_constants`, with `gamma` below `1/L`.
    """
    gamma = check_step(constants, gamma)
    t = gamma * constants.L
    if check_splitting(splitting) == "fbs":
        return (1 - t) / (2 * gamma)
    return min(1, (1 - t) * (1 + 2 * t)) / (2 * gamma * (1 + t) ** 2)


def residual_pl_constant(
    constants: Constants, gamma: float, splitting: str, *, error_bound: float | None = None
) -> float:
    """The best known `μ̃` with `2μ̃(F_γ(x) − F*) ≤ ‖x − T(x)‖²`; 0 if none is known.

    The first arguments are those of `sufficient_decrease`.

    Args:
        error_bound: A `κ` with `dist(x, minimisers) ≤ κ‖x − T(x)‖`, if you know one.
    """
    gamma = check_step(constants, gamma)
    envelope = envelope_constants(constants, gamma, splitting)
    bounds = [0.0, gamma**2 * envelope.mu]
    if not constants.H:
        bounds.append(gamma**2 * constants.mu / (1 - gamma * constants.mu))
    if error_bound is not None:
        kappa = scalar(error_bound, "error_bound", above=True)
        bounds.append(1 / (envelope.L * kappa**2))
    return max(bounds)


def linear_rate(gap: Any, pl_constant: Any, progress: Any, iterations: Any) -> Any:
    """`gap·(1 − 2μ̃δ)^K`, which bounds `F(x̂ᴷ) − F*`.

    Args:
        gap: `F_γ(x⁰) − F*`.
        pl_constant: `μ̃`, from `residual_pl_constant`.
        progress: `δ_K`: `Prescription.progress`, or for a plain method `sufficient_decrease`.
        iterations: `K`.
    """
    gain = 2 * _amounts(pl_constant, "pl_constant") * _amounts(progress, "progress")
    return _amounts(gap, "gap") * np.maximum(1 - gain, 0) ** _amounts(iterations, "iterations")


def convex_rate(radius: Any, gamma: Any, progress: Any, iterations: Any) -> Any:
    """`radius²/(Kγ²δ)`, which bounds `F(x̂ᴷ) − F*` if the envelope is convex.

    Args:
        radius: The farthest that a point with `F_γ(x) ≤ F_γ(x⁰)` lies from the minimisers.
        gamma: The step size.
        progress, iterations: As in `linear_rate`.
    """
    return stationarity_rate(_amounts(radius, "radius") ** 2, gamma, progress, iterations)


def stationarity_rate(gap: Any, gamma: Any, progress: Any, iterations: Any) -> Any:
    """`gap/(Kγ²δ)`, which holds for a weakly convex envelope too. Infinite if `δ` is 0.

    It bounds the least `‖∇F_γ(xᵏ)‖²`, and the least `dist(0, ∂F(q(xᵏ)))²`, over `k < K`.

    Args:
        gamma: The step size.
        gap, progress, iterations: As in `linear_rate`.
    """
    total = _amounts(iterations, "iterations") * _amounts(progress, "progress")
    gap = _amounts(gap, "gap")
    total = total * _amounts(gamma, "gamma") ** 2
    positive = total > 0
    bound = np.where(positive, gap / np.where(positive, total, 1), np.inf)
    return bound[()]  # A number, if every argument was one.


def local_rate(distance: Any, norm: Any, mu: Any, regret: Any, iterations: Any) -> Any:
    """`distance²·(2·norm²·regret/(μ·N))^N`, which bounds `‖xᴷ − x*‖²` once `T` is affine.

    It needs a convex envelope, `β = 0`, and a set that holds `ideal_preconditioner`.

    Args:
        distance: `‖x − x*‖` at the iteration `K₀` from which the iterates stay where `T` is affine.
        norm: `‖I − M‖₂`, where `M` is the Jacobian of `T` there.
        mu: The strong convexity of the envelope there.
        regret: `Prescription.regret`.
        iterations: `N = K − K₀`, at least 1.
    """
    steps = _amounts(iterations, "iterations", 1)
    mu = _amounts(mu, "mu", np.finfo(float).tiny)
    base = 2 * _amounts(norm, "norm") ** 2 * _amounts(regret, "regret") / (mu * steps)
    start = _amounts(distance, "distance")
    with np.errstate(over="ignore", divide="ignore"):  # The power alone may leave the range.
        return np.exp(2 * np.log(start) + steps * np.log(base))


class KKTBounds(NamedTuple):
    """Bounds at ADMM's output `(x, z, y)`, where `0 ∈ ∂φ(x) + Aᵀy` holds exactly.

    Attributes:
        feasibility: On `‖Ax + Bz − b‖₂`.
        stationarity: On `‖∇ψ(z) + Bᵀy‖₂`.
    """

    feasibility: Any
    stationarity: Any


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
        by_gap = np.sqrt(2 * _amounts(gap, "gap") / (gamma * (1 - t)))
    slope = np.inf if gradient_norm is None else _amounts(gradient_norm, "gradient_norm")
    feasibility = np.minimum(by_gap, (1 + t) / (1 - t) * slope)
    return KKTBounds(feasibility, gamma * constants.B_norm * feasibility)


def _amounts(value: Any, name: str, low: float = 0) -> np.ndarray:
    """An array of floats from `low` up."""
    require_concrete(value, name)
    array = np.asarray(as_array(value, name), float)
    if not np.all(array >= low):
        raise ValueError(f"`{name}` must be {low:g} or more, but holds {np.min(array):g}.")
    return array
