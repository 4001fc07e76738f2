"""The methods. Each factory returns a hashable pytree with a pure `init`/`step` pair."""

from typing import Any, TypeVar

from osop_jax.backend.pytree import pytree as method
from osop_jax.methods.composite import CompositeMethod
from osop_jax.methods.newton_admm import os_newton_admm
from osop_jax.methods.paper.admm import (
    ADMMMethod,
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
from osop_jax.methods.paper.fista import fista
from osop_jax.methods.paper.line_search import anderson, panoc
from osop_jax.methods.paper.osop import os_drs, os_fbs
from osop_jax.methods.paper.plain import drs, fbs
from osop_jax.methods.scaled_lbfgs import os_lbfgs

__all__ = [
    "ADMMMethod",
    "CompositeMethod",
    "aadmm",
    "admm",
    "anderson",
    "drs",
    "fast_admm",
    "fbs",
    "fista",
    "method",
    "os_aadmm",
    "os_admm",
    "os_drs",
    "os_fast_admm",
    "os_fbs",
    "os_lbfgs",
    "os_newton_admm",
    "os_rb_admm",
    "os_secant_admm",
    "panoc",
    "rb_admm",
]

Kind = TypeVar("Kind")


def _defaults() -> dict[str, Any]:
    names = [name for name in __all__ if name.islower() and name != "method"]
    return {name: globals()[name]() for name in names}


_DEFAULTS = _defaults()


def _resolve(given: Any, kind: type[Kind], default: str) -> Kind:
    """The method that a front door's `method` argument stands for."""
    given = default if given is None else given
    found = _DEFAULTS.get(given) if isinstance(given, str) else given
    if isinstance(found, kind):
        return found
    names = ", ".join(name for name, value in _DEFAULTS.items() if isinstance(value, kind))
    mend = "Call it first." if callable(given) else f"Choose from {names}."
    error = ValueError if isinstance(given, str) else TypeError
    raise error(f"`method` is {given!r}, which is not a method for this kind of problem. {mend}")
