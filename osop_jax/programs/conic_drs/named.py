"""The conic methods by name."""

from typing import Any

import numpy as np
import optax

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method
from osop_jax.core.arrays import as_array, float_dtype
from osop_jax.core.settings import flag
from osop_jax.programs.conic_drs.method import ConicDRS
from osop_jax.scaling.learner import make_learner

_LEARNING_RATE = 0.5  # At 1, the weights of geometric programs swing about.
_FIXED_RULES = ("fixed", "balanced", "scs")


def os_conic_drs(
    *,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    preconditioner: Any = None,
    anderson: bool | None = None,
    finish: bool = True,
) -> Method:
    """The default of `solve_conic`: Douglas-Rachford splitting with learned weights.

    Each cone has a weight `ρ`. After each epoch, `optimizer` takes a step in `log ρ` on the
    feedback `log(‖Δy‖²/ρ + ρ‖Δs‖²)`, where `Δy` and `Δs` are that cone's moves. Once splitting
    looks set to cost more than Newton's method, an interior-point method takes over from its best
    point, and semismooth Newton steps polish the result. If those fail, splitting goes on.

    Args:
        optimizer: Learns the weights. By default AdaGrad.
        learning_rate: The rate of that AdaGrad; by default 0.5.
        preconditioner: The weights to start from, one for each row, such as an earlier
            `Solution.preconditioner`. The rows of one cone get their geometric mean.
        anderson: Whether to use safeguarded Anderson acceleration. By default it is off only for
            dense problems of up to 100 variables, which go on to Newton's method at once.
        finish: False leaves out both kinds of Newton step.

    Example:
        >>> import osop_jax as osop
        >>> method = osop.methods.os_conic_drs(finish=False)
        >>> solution = osop.solve_conic([[2.0]], [-6.0], [[1.0]], [1.0], {"l": 1}, method=method)
        >>> round(float(solution.x[0]), 3)
        1.0
    """
    return ConicDRS(
        learner=make_learner(optimizer, learning_rate, _LEARNING_RATE),
        start=_checked(preconditioner),
        rule="learned",
        anderson=None if anderson is None else flag(anderson, "anderson"),
        finish=flag(finish, "finish"),
    )


def conic_drs(
    *, weights: str = "fixed", preconditioner: Any = None, anderson: bool = False
) -> Method:
    """Plain Douglas-Rachford splitting for conic programs, which is ADMM, relaxed by 1.6.

    Args:
        weights: "fixed" keeps them. "balanced" moves one common weight, to balance the primal
            and dual residuals. "scs" also multiplies each cone's weight by the fourth root of its
            relative residual over the geometric mean of all, as SCS does.
        preconditioner: The weights to start from, as for `os_conic_drs`.
        anderson: Whether to use safeguarded Anderson acceleration.
    """
    if not isinstance(weights, str) or weights not in _FIXED_RULES:
        raise ValueError(
            f"`weights` must be one of {_FIXED_RULES}, but is {weights!r}. For values, pass "
            "`preconditioner`."
        )
    return ConicDRS(
        learner=make_learner(None, None, _LEARNING_RATE),
        start=_checked(preconditioner),
        rule=weights,
        anderson=flag(anderson, "anderson"),
        finish=False,
    )


def _checked(preconditioner: Any) -> Any:
    if preconditioner is None:
        return None
    weights = as_array(preconditioner, "preconditioner", float_dtype(preconditioner))
    if not is_traced(weights) and not np.all((np.asarray(weights) > 0) & np.isfinite(weights)):
        raise ValueError("`preconditioner` must hold positive, finite weights.")
    return weights
