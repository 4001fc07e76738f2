"""The optimality condition on the active set, and the solves with its Jacobian.

The root is one vector: `x`, then the multipliers of the rows, then those of the bounds.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.tracing.pytree import moving_part
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_residuals
from osop_jax.linalg.least_squares import filtered_if_singular, solve_by_filtering
from osop_jax.linalg.solvers.small import SmallSolver
from osop_jax.programs.qp import newton_system
from osop_jax.programs.qp.data import QP
from osop_jax.programs.qp.scaled import ScaledQP

# A well-conditioned system needs only a few solves with the loose factor.
_QUICK_SOLVES = 8
# The tight factor is the last attempt at an exact solution, so it is given many more.
_MAX_SOLVES = 60


def _excess(problem: QP, x: Array, sides: Array) -> Array:
    """Return `Cx − bound` on the active rows, and 0 on the others."""
    bound = jnp.where(sides < 0, problem.lower, 0)
    bound = jnp.where(sides > 0, problem.upper, bound)
    Cx = jnp.concatenate([problem.A.mv(x), x])
    return jnp.where(sides == 0, 0, Cx - bound)


def condition(problem: QP, root: Array, sides: Array) -> Array:
    """Stationarity, equality on the active rows and no force on the others: a symmetric system."""
    m, n = problem.A.shape
    x = root[:n]
    y = root[n:]
    force = jnp.where(sides == 0, 0, y)
    gradient = problem.Q.mv(x) + problem.q
    stationarity = gradient + problem.A.rmv(force[:m]) + force[m:]
    inactive_multipliers = y - force
    complementarity = _excess(problem, x, sides) - inactive_multipliers
    return jnp.concatenate([stationarity, complementarity])


@jax.custom_jvp
def optimal_value(problem: QP, root: Array, sides: Array) -> Array:
    """The Lagrangian at a solution. It is stationary there, so its derivative needs no solve."""
    n = problem.q.size
    x = root[:n]
    y = root[n:]
    objective = x @ (problem.Q.mv(x) / 2 + problem.q)
    return objective + y @ _excess(problem, x, sides)


def _envelope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, root, sides = primals
    rebuild, data, data_dot = moving_part(problem, tangents[0])

    def lagrangian(data: Any) -> Array:
        return optimal_value.fun(rebuild(data), root, sides)

    _, slope = jax.jvp(lagrangian, (data,), (data_dot,))
    return optimal_value(*primals), slope


optimal_value.defjvp(_envelope_rule, symbolic_zeros=True)


class _Attempt(NamedTuple):
    """The latest solution `v` for the right-hand side `b`, and the size of its residual."""

    tries: Array
    error: Array
    v: Array
    b: Array


def inverse(qp: ScaledQP, sides: Array) -> Product:
    """Return the solve with the Jacobian of `condition`, which is its own transpose.

    Where dependent rows or flat directions leave a right-hand side without a solution, it gives
    the least-squares one of least norm. Where the solve fails, it gives NaN.
    """
    n = qp.q.size
    eps = epsilon(qp.q)
    active = sides != 0
    scaling = qp.scaling
    # A factor with this regularisation magnifies rounding along a null space only to ε^0.65.
    loose = eps**0.35
    aim = eps**0.8

    def join(x: Array, y: Array) -> Array:
        return jnp.concatenate([x, jnp.where(active, y, 0)])

    def product(v: Array) -> Array:
        stationarity = qp.hessian(v[:n]) + qp.adjoint(v[n:])
        return join(stationarity, qp.rows(v[:n]))

    def preconditioner(primal: Any, dual: Any) -> Product:
        factor = qp.factor(primal, 1 / (newton_system.softness(qp, sides) + dual))
        return lambda v: join(*qp.solve(factor, v[:n], v[n:]))

    def attempt(last: _Attempt) -> _Attempt:
        """A loose factor adds no noise along a null space; a tight one bears bad conditioning."""
        b = last.b
        first = last.tries == 0
        regularisation = [
            jnp.where(first, loose, tight).astype(b.dtype) for tight in qp.solver.regularisation
        ]
        v = conjugate_residuals(
            product,
            b,
            tol=aim,
            max_iter=jnp.where(first, _QUICK_SOLVES, _MAX_SOLVES),
            precondition=preconditioner(*regularisation),
        )
        return _Attempt(last.tries + 1, max_abs(b - product(v)), v, b)

    def unsettled(last: _Attempt) -> Array:
        # The true residual may lag a little behind the ε^0.8 that the iteration aims at.
        accurate = last.error <= eps**0.7
        return (last.tries < 2) & ~accurate

    def solve(rhs: Array) -> Array:
        # Equilibrate as the problem was, and scale to size 1, so that the errors are relative.
        b = join(scaling.cost * scaling.columns * rhs[:n], scaling.stacked * rhs[n:])
        size = max_abs(b)
        b = divide(b, size)
        untried = _Attempt(jnp.int32(0), jnp.ones_like(size), b, b)
        last = lax.while_loop(unsettled, attempt, untried)

        def least_squares() -> Array:
            return solve_by_filtering(product, preconditioner(loose, loose), b)

        v = size * filtered_if_singular(product, b, last.v, least_squares, aim, most=eps**0.4)
        x = scaling.columns * v[:n]
        y = scaling.stacked * v[n:] / scaling.cost
        # The condition of an inactive row is `−y = 0`.
        y = jnp.where(active, y, -rhs[n:])
        return jnp.concatenate([x, y])

    return partial(single_kernel, solve) if isinstance(qp.solver, SmallSolver) else solve
