"""How smooth and how convex the envelopes are, and what a plain step gains on them."""

import math
from typing import Any, NamedTuple

from osop_jax.theory.host import scalar
from osop_jax.theory.problems import Constants

SPLITTINGS = ("fbs", "drs", "admm")


class EnvelopeConstants(NamedTuple):
    """The envelope is `L`-smooth and `mu`-convex. A negative `mu` means weakly convex."""

    L: float
    mu: float


def check_splitting(splitting: Any, allowed: tuple[str, ...] = SPLITTINGS) -> str:
    """The name of a splitting, checked."""
    if not isinstance(splitting, str) or splitting not in allowed:
        raise ValueError(f"`splitting` must be one of {allowed}, but is {splitting!r}.")
    return splitting


def check_constants(
    constants: Any, kind: type[Constants] = Constants, name: str = "constants"
) -> None:
    """Raise unless these are constants of the kind."""
    if not isinstance(constants, kind):
        raise TypeError(
            f"`{name}` must be an osop.theory.{kind.__name__}, but is {type(constants).__name__}."
        )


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
