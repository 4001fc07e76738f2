"""The settings under which the theorems hold, and the preconditioner that they aim at."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from osop_jax import methods
from osop_jax.composite.splitting import DouglasRachford, ForwardBackward, Splitting
from osop_jax.composite.step_size import STEP_FRACTION
from osop_jax.core.options import count
from osop_jax.functions.flattening import flatten_problem
from osop_jax.scaling import MAX_DENSE_SIZE, Preconditioner, diagonal
from osop_jax.scaling.shapes import Dense, Diagonal
from osop_jax.theory.bounds import (
    EnvelopeConstants,
    check_splitting,
    check_step,
    envelope_constants,
    sufficient_decrease,
)
from osop_jax.theory.problems import (
    Constants,
    check_constants,
    constants,
    require_concrete,
    require_sound,
    scalar,
)


@dataclasses.dataclass(frozen=True)
class Prescription:
    """A method for a run of `K` iterations, with the numbers that the theorems give for it.

    Attributes:
        method: `os_fbs`, `os_drs` or `os_admm`, learning by projected gradient descent.
        gamma: The step size, or ADMM's penalty.
        envelope: `L_γ` and `μ_γ`.
        beta: The regulariser `max(−μ_γ, 0)`, which makes the feedback convex.
        diameter: `Δ`, the Frobenius diameter of the set of preconditioners.
        feedback_lipschitz: `G_ℓ = 1/γ + L_γ + (L_γ + β)Δ`.
        learning_rate: The online step size `η = Δ/(G_ℓ√K)`.
        regret: The bound `Δ·G_ℓ·√K` on the regret.
        decrease: `c₀`, from `sufficient_decrease`.
        progress: `max(c₀ − regret/K, 0)`: a lower bound on the `δ_K` that the rates take.
        min_iterations: The least `K` for which `progress` is positive.
    """

    method: Any = dataclasses.field(repr=False)
    gamma: float
    envelope: EnvelopeConstants
    beta: float
    diameter: float
    feedback_lipschitz: float
    learning_rate: float
    regret: float
    decrease: float
    progress: float
    min_iterations: int


def prescribe(
    constants: Constants,
    iterations: int,
    splitting: str = "fbs",
    *,
    preconditioner: Preconditioner | None = None,
    gamma: float | None = None,
) -> Prescription:
    """The theorems' settings, and their bounds on the regret and the progress.

    Args:
        constants: From `constants`, or for ADMM from `admm_constants`.
        iterations: The length `K` of the run. Solve with `max_iter=K, tol=0`.
        splitting: "fbs", "drs" or "admm".
        preconditioner: A bounded set from `osop.scaling`; by default `diagonal()`. The bounds say
            something only for a small set: see `Prescription.min_iterations`.
        gamma: The step size, below `1/L`; by default `0.9/L`.
    """
    check_constants(constants)
    K = count(iterations, "iterations", 1, 2**63)
    gamma = check_step(constants, STEP_FRACTION / constants.L if gamma is None else gamma)
    shape = diagonal() if preconditioner is None else preconditioner
    envelope = envelope_constants(constants, gamma, splitting)
    decrease = sufficient_decrease(constants, gamma, splitting)

    beta = max(0.0, -envelope.mu)
    diameter = _diameter(shape, constants.size)
    lipschitz = 1 / gamma + envelope.L + (envelope.L + beta) * diameter
    # The constant step of online gradient descent that minimises its bound on the regret.
    rate = diameter / (lipschitz * math.sqrt(K))
    regret = diameter * lipschitz * math.sqrt(K)
    return Prescription(
        method=getattr(methods, f"os_{splitting}")(optax.sgd(rate), shape, gamma, beta),
        gamma=gamma,
        envelope=envelope,
        beta=beta,
        diameter=diameter,
        feedback_lipschitz=lipschitz,
        learning_rate=rate,
        regret=regret,
        decrease=decrease,
        progress=max(decrease - regret / K, 0.0),
        min_iterations=math.floor((diameter * lipschitz / decrease) ** 2) + 1,
    )


def prescribed_method(
    f: Any,
    g: Any,
    x0: Any,
    iterations: int,
    splitting: str = "fbs",
    *,
    preconditioner: Preconditioner | None = None,
    gamma: float | None = None,
) -> methods.CompositeMethod:
    """`os_fbs` or `os_drs` with the theorems' settings, from `constants` and `prescribe`.

    Example:
        >>> import numpy as np, osop_jax as osop
        >>> f, g = osop.functions.quadratic(np.diag([1.0, 4.0]), [-3.0, 0.0]), osop.functions.l1()
        >>> method = osop.theory.prescribed_method(f, g, np.ones(2), 100)
        >>> osop.solve(f, g, np.ones(2), method=method).x.round(3).tolist()
        [2.0, 0.0]
    """
    splitting = check_splitting(splitting, ("fbs", "drs"))
    found = constants(f, g, x0)
    prescribed = prescribe(found, iterations, splitting, preconditioner=preconditioner, gamma=gamma)
    return prescribed.method


def _diameter(shape: Any, size: int) -> float:
    require_concrete(shape, "preconditioner")
    if isinstance(shape, Dense):
        diameter = 2 * shape.radius
    elif isinstance(shape, Diagonal):
        diameter = (shape.upper - shape.lower) * math.sqrt(size)
    else:
        raise TypeError(
            f"`preconditioner` must be osop.scaling.diagonal(), scalar() or dense(), not {shape!r}."
        )
    if not math.isfinite(diameter):
        raise ValueError("`preconditioner` must be a bounded set. Give it finite limits.")
    return diameter


def ideal_preconditioner(
    f: Any, g: Any, x: Any, gamma: float, splitting: str = "fbs"
) -> np.ndarray:
    """`(I − M)⁻¹`, where `M` is the Jacobian of `T` at the fixed point that belongs to `x`.

    Args:
        f, g: As in `osop.solve`.
        x: The solution, such as `Solution.x`. The matrix acts on its leaves, raveled and joined.
        gamma: The step size.
        splitting: "fbs" or "drs".

    Example:
        >>> import numpy as np, osop_jax as osop
        >>> f, g = osop.functions.quadratic(np.diag([1.0, 4.0]), [-3.0, 0.0]), osop.functions.l1()
        >>> np.diag(osop.theory.ideal_preconditioner(f, g, [2.0, 0.0], 0.125)).tolist()
        [8.0, 1.0]
    """
    forward = check_splitting(splitting, ("fbs", "drs")) == "fbs"
    x, f, g = flatten_problem(f, g, x, "x")
    require_concrete(x, "x")
    vector = f.layout.flatten(x)
    if vector.size > MAX_DENSE_SIZE:
        raise ValueError(f"`x` may have at most {MAX_DENSE_SIZE} entries, but has {vector.size}.")
    require_sound(f, "f")
    require_sound(g, "g")
    step = jnp.asarray(scalar(gamma, "gamma", above=True), vector.dtype)
    kind = ForwardBackward if forward else DouglasRachford
    jacobian = np.asarray(_jacobian(kind(f, g, step), vector), float)
    if not np.all(np.isfinite(jacobian)):
        raise ValueError("`T` has no finite Jacobian at `x`. Pass a solution of the problem.")
    values = np.linalg.svd(jacobian, compute_uv=False)
    # `I − M` is a difference from `I`, so its rounding is never less than that of 1.
    rounding = 8 * np.finfo(vector.dtype).eps * max(values[0], 1)
    if values[-1] <= rounding:
        raise ValueError(
            "`I − M` is singular at `x`, so there is no ideal preconditioner: `f` has no curvature "
            "along some direction in which the prox of `g` moves freely."
        )
    return np.linalg.inv(jacobian)


@jax.jit
def _jacobian(problem: Splitting, solution: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        factored = problem.factored()
        residual = jax.jacfwd(lambda x: factored.evaluate(x, problem.gamma).residual)
        return residual(problem.variable_for(solution))
