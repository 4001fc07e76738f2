"""What each call does unless told otherwise."""

import functools
from typing import Any, NamedTuple

import numpy as np

from osop_jax import methods
from osop_jax.core import Method
from osop_jax.core.options import Options, make_options


class Defaults(NamedTuple):
    """The name of a kind's method, and its tolerance in float32. In float64 that is 1e-6."""

    method: str | None
    float32_tol: float


DEFAULTS: dict[str | None, Defaults] = {
    "composite": Defaults("os_lbfgs", 1e-6),  # solve
    "terms": Defaults("os_primal_dual", 1e-4),  # solve with terms
    "regression": Defaults("os_prox_newton", 1e-5),  # solve_lasso, solve_logistic and the paths
    "qp": Defaults("os_newton_admm", 1e-4),  # solve_qp
    "conic": Defaults("os_conic_drs", 1e-4),  # solve_conic
    "two_block": Defaults("os_weighted_admm", 1e-4),  # solve_admm
    None: Defaults(None, 1e-4),  # solve_problem
}


class StandIn:
    """A `method` argument that takes the place of the default, whatever the kind of problem."""

    def in_place_of(self, default: Method | None, kind: str | None) -> Any:
        """What the front door goes on with. A user's own kind has no default."""
        raise NotImplementedError


def choose_method(given: Any, kind: str | None) -> Any:
    """The method that a `method` argument stands for, on a kind of problem."""
    if isinstance(given, StandIn):
        name = DEFAULTS.get(kind, DEFAULTS[None]).method
        return given.in_place_of(None if name is None else methods._BY_NAME[name], kind)
    given = DEFAULTS[kind].method if given is None and kind in DEFAULTS else given
    found = methods._BY_NAME.get(given) if isinstance(given, str) else given
    if isinstance(found, Method) and _solves(found, kind):
        return found
    names = ", ".join(name for name, value in methods._BY_NAME.items() if _solves(value, kind))
    mend = f"Choose from {names}." if names else "Pass an instance of your `osop.core.Method`."
    error = ValueError if isinstance(given, str) else TypeError
    raise error(
        f"`method` is {given!r}, which is not a method for this kind of problem. "
        + ("Call it first." if callable(given) else mend)
    )


def names_method_for(given: Any, kind: str | None) -> bool:
    """Whether a `method` argument stands for a method of this kind."""
    found = methods._BY_NAME.get(given) if isinstance(given, str) else given
    return isinstance(found, Method) and _solves(found, kind)


def _solves(method: Method, kind: str | None) -> bool:
    is_ours = kind is not None and kind in DEFAULTS
    return not is_ours if method.kinds is None else kind in method.kinds


def choose_options(
    kind: str | None,
    method: Method,
    dtype: np.dtype,
    tol: Any,
    max_iter: Any,
    history: bool | str = False,
    verbose: bool | int = False,
) -> Options:
    """Check the keywords that every call shares, and fill in their defaults."""
    if tol is None and max_iter is None and history is False and verbose is False:
        return _default_options(kind, method.default_max_iter, dtype)
    return make_options(
        dtype,
        tol,
        max_iter,
        history,
        verbose,
        default_max_iter=method.default_max_iter,
        float32_tol=DEFAULTS.get(kind, DEFAULTS[None]).float32_tol,
    )


@functools.cache
def _default_options(kind: str | None, max_iter: int, dtype: np.dtype) -> Options:
    """Kept, since the checks take a twentieth of a tiny solve's time."""
    float32_tol = DEFAULTS.get(kind, DEFAULTS[None]).float32_tol
    return make_options(
        dtype, None, None, False, False, default_max_iter=max_iter, float32_tol=float32_tol
    )
