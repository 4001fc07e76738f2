"""The ADMM methods by name. All serve `solve_admm`, and all but the last `solve_qp` too."""

from dataclasses import replace
from typing import Any, TypeAlias

import optax
from jax.typing import ArrayLike

from osop_jax.admm.method import ADMMMethod
from osop_jax.admm.rules import Momentum, ResidualBalancing, RowWeights, Secant, Spectral
from osop_jax.composite.method import step_size
from osop_jax.core.options import count, flag, number
from osop_jax.core.recipes import storable
from osop_jax.scaling import Preconditioner
from osop_jax.scaling.online import OnlineScaling, make_scaling

Optimizer: TypeAlias = optax.GradientTransformation

# Iterations are counted in int32, and a count plus a period must fit.
_MAX_PERIOD = 10**9


def _scaling(
    optimizer: Any,
    preconditioner: Any,
    beta: Any,
    learning_rate: Any,
    lower: float = 0.5,
    upper: float = 1.9,
) -> OnlineScaling:
    """By default `P` stays below 2, where a step with any fixed diagonal `P` converges."""
    return make_scaling(
        optimizer,
        preconditioner,
        beta,
        learning_rate,
        default_rate=0.5,
        default_bounds=(lower, upper),
    )


def _momentum(restart: Any) -> Momentum:
    return Momentum(number(restart, "restart", 0, 1, above=True))


def _balancing(period: Any, ratio: Any, factor: Any) -> ResidualBalancing:
    period = count(period, "period", 1, _MAX_PERIOD)
    return ResidualBalancing(period, number(ratio, "ratio", 1), number(factor, "factor", 1))


def _spectral(period: Any, correlation: Any) -> Spectral:
    period = count(period, "period", 1, _MAX_PERIOD)
    return Spectral(period, number(correlation, "correlation", 0, 1))


def _relaxation(relaxation: Any) -> Any:
    return number(relaxation, "relaxation", 0, 2, above=True)


@storable
def admm(gamma: float | None = None, relaxation: float = 1.0) -> ADMMMethod:
    """ADMM with a fixed penalty.

    Args:
        gamma: The penalty. By default it is set from the scale of the data.
        relaxation: A factor in (0, 2] on each step, which is the fixed preconditioner
            `P = relaxation · I`. Convergence is assured below 2.
    """
    return ADMMMethod(step_size(gamma), _relaxation(relaxation))


@storable
def fast_admm(gamma: float | None = None, *, restart: float = 0.999) -> ADMMMethod:
    """Fast-ADMM: a fixed penalty, and Nesterov's momentum on the pair `(z, ν)`.

    Args:
        gamma: As in `admm`.
        restart: Momentum restarts unless `‖Δν‖²/γ + γ‖BΔz‖²` falls by this factor.
    """
    return ADMMMethod(step_size(gamma), momentum=_momentum(restart))


@storable
def rb_admm(
    gamma: float | None = None,
    relaxation: float = 1.0,
    *,
    period: int = 20,
    ratio: float = 10.0,
    factor: float = 2.0,
    safeguards: bool = True,
) -> ADMMMethod:
    """ADMM with residual balancing, which compares `‖r‖` with `γ‖AᵀBΔz‖`.

    Args:
        gamma: The first penalty. By default it is set from the scale of the data, and the dual
            residual is then measured in units of it.
        relaxation: As in `admm`.
        period: The iterations between updates of the penalty.
        ratio: One residual dominates when it is this many times the other.
        factor: What the penalty is then multiplied or divided by.
        safeguards: False lets the penalty go any distance from the scale of the data.
    """
    rule = _balancing(period, ratio, factor)
    return ADMMMethod(
        step_size(gamma),
        _relaxation(relaxation),
        penalty=rule,
        safeguards=flag(safeguards, "safeguards"),
    )


@storable
def aadmm(
    gamma: float | None = None,
    relaxation: float = 1.0,
    *,
    period: int = 20,
    correlation: float = 0.2,
    safeguards: bool = True,
) -> ADMMMethod:
    """Adaptive ADMM, whose penalty is the geometric mean of two Barzilai-Borwein steps.

    Args:
        gamma: The first penalty. By default it is set from the scale of the data.
        relaxation: As in `admm`.
        period: The iterations between updates of the penalty.
        correlation: A step is used only if the cosine of its secant pair exceeds this.
        safeguards: As in `rb_admm`.
    """
    rule = _spectral(period, correlation)
    return ADMMMethod(
        step_size(gamma),
        _relaxation(relaxation),
        penalty=rule,
        safeguards=flag(safeguards, "safeguards"),
    )


@storable
def os_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    hypergradient: str = "exact",
    learning_rate: float | None = None,
    safeguards: bool = True,
) -> ADMMMethod:
    """Online-scaled ADMM, the paper's OS-ADMM: OS-DRS on the dual variable `λ = ν − γBz`.

    Each iteration probes `λ + γPr`, where `r = Ax + Bz − b`, and moves `P` down the hypergradient
    `−G rᵀ/(γ‖r‖²) + β(P − I)`. For `γ < 1/L` it keeps the probe unless the envelope rose. Once the
    iterates prove γ to be larger, it keeps the probe unless `‖r‖` rose, and else steps plainly.

    Args:
        optimizer: Receives that hypergradient. By default AdaGrad.
        preconditioner: The set that holds `P`, from `osop.scaling`; by default
            `diagonal(1, 1.9)`. Or a first `P`, such as a `Solution.preconditioner`.
        gamma: The penalty. By default it is set from the scale of the data, which is usually far
            above `1/L`.
        beta: The weight of the regulariser.
        hypergradient: "exact" takes `G = (2J − I)r` at the probe, for a second linear solve.
            "efficient" takes `G = r` there.
        learning_rate: The rate of the default optimiser, 0.5 if left out. It may be traced.
        safeguards: False gives the paper's null step at any γ: the envelope's value alone judges.
    """
    if not isinstance(hypergradient, str) or hypergradient not in ("exact", "efficient"):
        raise ValueError(f'`hypergradient` must be "exact" or "efficient", not {hypergradient!r}.')
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate, lower=1.0)
    return ADMMMethod(
        step_size(gamma),
        None,
        scaling,
        guarded=True,
        exact=hypergradient == "exact",
        safeguards=flag(safeguards, "safeguards"),
    )


@storable
def os_fast_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    restart: float = 0.999,
    learning_rate: float | None = None,
) -> ADMMMethod:
    """`fast_admm` with the efficient step of `os_admm`. It has their arguments, and no null step.

    Momentum bears less relaxation, so the default set is `diagonal(0.5, 1.3)`.
    """
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate, upper=1.3)
    return ADMMMethod(step_size(gamma), None, scaling, momentum=_momentum(restart))


@storable
def os_rb_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    period: int = 20,
    ratio: float = 10.0,
    factor: float = 2.0,
    learning_rate: float | None = None,
    safeguards: bool = True,
) -> ADMMMethod:
    """`rb_admm` with the efficient step of `os_admm`. It has their arguments, and no null step.

    The residuals are compared in the metric of the diagonal of `P`.
    """
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate)
    return ADMMMethod(
        step_size(gamma),
        None,
        scaling,
        _balancing(period, ratio, factor),
        safeguards=flag(safeguards, "safeguards"),
    )


@storable
def os_aadmm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    period: int = 20,
    correlation: float = 0.2,
    learning_rate: float | None = None,
    safeguards: bool = True,
) -> ADMMMethod:
    """`aadmm` with the efficient step of `os_admm`. It has their arguments, and no null step."""
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate)
    return ADMMMethod(
        step_size(gamma),
        None,
        scaling,
        _spectral(period, correlation),
        safeguards=flag(safeguards, "safeguards"),
    )


@storable
def os_secant_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    learning_rate: float | None = None,
) -> ADMMMethod:
    """The efficient step of `os_admm`, with a scale-free penalty rule.

    After 10 iterations, and then at growing intervals, γ moves towards `‖Δν‖ / ‖BΔz‖` over the
    interval. The arguments are those of `os_admm`, with `diagonal(0.5, 1.8)` as the default set.
    """
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate, upper=1.8)
    return ADMMMethod(step_size(gamma), None, scaling, Secant(10))


@storable
def os_weighted_admm(
    optimizer: Optimizer | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    learning_rate: float | None = None,
    weight_rate: float = 1.0,
    restarts: bool = True,
) -> ADMMMethod:
    """The default of `solve_admm`: `os_secant_admm`, which learns row weights once it crawls.

    It crawls when its residual falls less than tenfold in 50 iterations. From then on row `i` has
    the penalty `ρᵢ = γ·exp(θᵢ)`, with `|θᵢ| ≤ 4`, and at each turn of the penalty rule AdaGrad
    descends `log(Δνᵢ²/ρᵢ + ρᵢ(BΔz)ᵢ²)` in `θᵢ`. Rows that a prox couples share a weight. Rows of
    unlike sizes are equilibrated from the start, by a fixed factor on each `ρᵢ`.

    Args:
        optimizer, preconditioner, gamma, beta, learning_rate: As for `os_secant_admm`.
        weight_rate: The rate of AdaGrad on `θ`. With 0, no weights are learned.
        restarts: Whether a solve that crawls goes to the mean of its iterates since the last turn,
            when the residual is smaller there.
    """
    plain = os_secant_admm(optimizer, preconditioner, gamma, beta, learning_rate=learning_rate)
    weights = RowWeights(number(weight_rate, "weight_rate"), flag(restarts, "restarts"))
    return replace(plain, row_weights=weights)
