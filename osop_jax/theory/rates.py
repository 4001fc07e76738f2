"""The convergence bounds. Their arguments may be arrays, which broadcast.

`progress` is the paper's `δ_K`, the mean fall of the envelope per squared residual. Use
`Prescription.progress` for an online-scaled method, and `sufficient_decrease` for a plain one.
"""

from typing import Any

import numpy as np

from osop_jax.theory.host import amounts


def linear_rate(gap: Any, pl_constant: Any, progress: Any, iterations: Any) -> Any:
    """`gap·(1 − 2μ̃δ)^K`, which bounds `F(x̂ᴷ) − F*`.

    Args:
        gap: `F_γ(x⁰) − F*`.
        pl_constant: `μ̃`, from `residual_pl_constant`.
        progress: `δ_K`: `Prescription.progress`, or for a plain method `sufficient_decrease`.
        iterations: `K`.
    """
    gain = 2 * amounts(pl_constant, "pl_constant") * amounts(progress, "progress")
    return amounts(gap, "gap") * np.maximum(1 - gain, 0) ** amounts(iterations, "iterations")


def convex_rate(radius: Any, gamma: Any, progress: Any, iterations: Any) -> Any:
    """`radius²/(Kγ²δ)`, which bounds `F(x̂ᴷ) − F*` if the envelope is convex.

    Args:
        radius: The farthest that a point with `F_γ(x) ≤ F_γ(x⁰)` lies from the minimisers.
        gamma: The step size.
        progress, iterations: As in `linear_rate`.
    """
    return stationarity_rate(amounts(radius, "radius") ** 2, gamma, progress, iterations)


def stationarity_rate(gap: Any, gamma: Any, progress: Any, iterations: Any) -> Any:
    """`gap/(Kγ²δ)`, which holds for a weakly convex envelope too. Infinite if `δ` is 0.

    It bounds the least `‖∇F_γ(xᵏ)‖²`, and the least `dist(0, ∂F(q(xᵏ)))²`, over `k < K`.

    Args:
        gamma: The step size.
        gap, progress, iterations: As in `linear_rate`.
    """
    total = amounts(iterations, "iterations") * amounts(progress, "progress")
    gap = amounts(gap, "gap")
    total = total * amounts(gamma, "gamma") ** 2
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
    steps = amounts(iterations, "iterations", 1)
    mu = amounts(mu, "mu", np.finfo(float).tiny)
    base = 2 * amounts(norm, "norm") ** 2 * amounts(regret, "regret") / (mu * steps)
    start = amounts(distance, "distance")
    with np.errstate(over="ignore", divide="ignore"):  # The power alone may leave the range.
        return np.exp(2 * np.log(start) + steps * np.log(base))
