"""The preconditioner that ends a solve in one step, once `T` is affine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from osop_jax.composite.splitting import DouglasRachford, ForwardBackward, Splitting
from osop_jax.functions.flattening import flatten_problem
from osop_jax.scaling import MAX_DENSE_SIZE
from osop_jax.theory.envelopes import check_splitting
from osop_jax.theory.host import require_concrete, scalar
from osop_jax.theory.problems import require_sound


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
