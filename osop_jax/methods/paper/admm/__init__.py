"""The ADMM methods: one shared step, with a penalty rule, a momentum rule or a null step."""

from osop_jax.methods.paper.admm.method import ADMMMethod
from osop_jax.methods.paper.admm.named import (
    aadmm,
    admm,
    fast_admm,
    os_aadmm,
    os_admm,
    os_fast_admm,
    os_rb_admm,
    os_secant_admm,
    rb_admm,
)

__all__ = [
    "ADMMMethod",
    "aadmm",
    "admm",
    "fast_admm",
    "os_aadmm",
    "os_admm",
    "os_fast_admm",
    "os_rb_admm",
    "os_secant_admm",
    "rb_admm",
]
