"""The paper's constants, settings and bounds. They are computed on the host, outside `jit`."""

from osop_jax.theory.admm import ADMMConstants, KKTBounds, admm_constants, kkt_bounds
from osop_jax.theory.envelopes import (
    EnvelopeConstants,
    envelope_constants,
    residual_pl_constant,
    sufficient_decrease,
)
from osop_jax.theory.local import ideal_preconditioner
from osop_jax.theory.prescription import Prescription, prescribe, prescribed_method
from osop_jax.theory.problems import Constants, constants
from osop_jax.theory.rates import convex_rate, linear_rate, local_rate, stationarity_rate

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
