"""The methods. Each factory returns a hashable pytree with a pure `init`/`step` pair."""

from osop_jax.admm.method import ADMMMethod
from osop_jax.admm.named import (
    aadmm,
    admm,
    fast_admm,
    os_aadmm,
    os_admm,
    os_fast_admm,
    os_rb_admm,
    os_secant_admm,
    os_weighted_admm,
    rb_admm,
)
from osop_jax.backend.tracing.pytree import pytree as method
from osop_jax.composite.baselines import drs, fbs, fista
from osop_jax.composite.line_search import anderson, panoc
from osop_jax.composite.method import CompositeMethod
from osop_jax.composite.osop import os_drs, os_fbs
from osop_jax.composite.scaled_lbfgs import os_lbfgs
from osop_jax.programs.conic.method import conic_drs, os_conic_drs
from osop_jax.programs.pdhg import os_pdhg, pdhg
from osop_jax.programs.qp.method import os_newton_admm
from osop_jax.regression.method import os_prox_newton
from osop_jax.terms.learned import os_primal_dual
from osop_jax.terms.method import PrimalDualMethod, chambolle_pock, condat_vu, davis_yin, pd3o

__all__ = [
    "ADMMMethod",
    "CompositeMethod",
    "PrimalDualMethod",
    "aadmm",
    "admm",
    "anderson",
    "chambolle_pock",
    "condat_vu",
    "conic_drs",
    "davis_yin",
    "drs",
    "fast_admm",
    "fbs",
    "fista",
    "method",
    "os_aadmm",
    "os_admm",
    "os_conic_drs",
    "os_drs",
    "os_fast_admm",
    "os_fbs",
    "os_lbfgs",
    "os_newton_admm",
    "os_pdhg",
    "os_primal_dual",
    "os_prox_newton",
    "os_rb_admm",
    "os_secant_admm",
    "os_weighted_admm",
    "panoc",
    "pd3o",
    "pdhg",
    "rb_admm",
]

# Each method at its default settings.
BY_NAME = {name: globals()[name]() for name in __all__ if name.islower() and name != "method"}
