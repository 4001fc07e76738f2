"""The paper's constants, settings and bounds. They are computed on the host, outside `jit`."""

from osop_jax.theory.bounds import (
    EnvelopeConstants,
    KKTBounds,
    convex_rate,
    envelope_constants,
    kkt_bounds,
    linear_rate,
    local_rate,
    residual_pl_constant,
    stationarity_rate,
    sufficient_decrease,
)
from osop_jax.theory.prescription import (
    Prescription,
    ideal_preconditioner,
    prescribe,
    prescribed_method,
)
from osop_jax.theory.problems import ADMMConstants, Constants, admm_constants, constants

__all__ = [
    "ADMMConstants",
    "Constants",
    "EnvelopeConstants",
    "KKTBounds",
    "Prescription",
    "admm_constants",
    "constants",
    "convex_rate",
    "envelope_constants",
    "ideal_preconditioner",
    "kkt_bounds",
    "linear_rate",
    "local_rate",
    "prescribe",
    "prescribed_method",
    "residual_pl_constant",
    "stationarity_rate",
    "sufficient_decrease",
]
