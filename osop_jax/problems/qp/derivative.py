"""The optimality condition on the active set, and the solves with its Jacobian.

The root is one vector: `x`, then the multipliers of the rows, then those of the bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.branches import when
from osop_jax.backend.kernel import single_kernel
from osop_jax.backend.pytree import moving_part
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.solvers.small import SmallSolver
from osop_jax.problems.qp import newton_system
from osop_jax.problems.qp.data import QP
from osop_jax.problems.qp.scaled import ScaledQP

Product = Callable[[Array], Array]

_DEPTH = 12
_QUICK_SOLVES = 8
_MAX_SOLVES = 60
_FILTER_PASSES = 4


def _excess(problem: QP, x: Array, sides: Array) -> Array:
    """Return `Cx − bound` on the active rows, and 0 on the others."""
    bound = jnp.where(sides > 0, problem.upper, jnp.where(sides < 0, problem.lower, 0))
    return jnp.where(sides == 0, 0, jnp.concatenate([problem.A.mv(x), x]) - bound)


def condition(problem: QP, root: Array, sides: Array) -> Array:
    """Stationarity, equality on the active rows and no force on the others: a symmetric system."""
    m, n = problem.A.shape
    x, y = root[:n], root[n:]
    force = jnp.where(sides == 0, 0, y)
    stationarity = problem.Q.mv(x) + problem.q + problem.A.rmv(force[:m]) + force[m:]
    return jnp.concatenate([stationarity, _excess(problem, x, sides) - (y - force)])


@jax.custom_jvp
def optimal_value(problem: QP, root: Array, sides: Array) -> Array:
    """The Lagrangian at a solution. It is stationary there, so its derivative needs no solve."""
    x, y = root[: problem.q.size], root[problem.q.size :]
    return x @ (problem.Q.mv(x) / 2 + problem.q) + y @ _excess(problem, x, sides)


def _envelope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, root, sides = primals
    rebuild, data, data_dot = moving_part(problem, tangents[0])
    lagrangian = optimal_value.fun
    slope = jax.jvp(lambda d: lagrangian(rebuild(d), root, sides), (data,), (data_dot,))[1]
    return optimal_value(*primals), slope


optimal_value.defjvp(_envelope_rule, symbolic_zeros=True)


def _minimal_residual(product: Product, precondition: Product, b: Array, limit: Array) -> Array:
    """Solve by generalised conjugate residuals, which keep the last `_DEPTH` directions."""
    target = epsilon(b) ** 0.8 * jnp.linalg.norm(b)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        k, idle, _, residual, _, _ = carry
        return (k < limit) & (idle < 3) & (jnp.linalg.norm(residual) > target)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, idle, v, residual, directions, images = carry
        direction = precondition(residual)
        image = product(direction)
        overlap = images @ image
        direction, image = direction - overlap @ directions, image - overlap @ images
        norm = jnp.linalg.norm(image)
        direction, image = divide(direction, norm), divide(image, norm)
        length, slot = image @ residual, (jnp.arange(_DEPTH) == k % _DEPTH)[:, None]
        idle = jnp.where(jnp.abs(length) > 0.1 * jnp.linalg.norm(residual), 0, idle + 1)
        memory = jnp.where(slot, direction, directions), jnp.where(slot, image, images)
        return k + 1, idle, v + length * direction, residual - length * image, *memory

    empty = jnp.zeros((_DEPTH, b.size), b.dtype)
    start: tuple[Array, ...] = jnp.int32(0), jnp.int32(0), jnp.zeros_like(b), b, empty, empty
    return lax.while_loop(unfinished, step, start)[2]


def _least_norm(product: Product, precondition: Product, b: Array) -> Array:
    """Apply the pseudo-inverse of a singular system, or return NaN if that does not settle.

    With `M` the inverse of the regularised matrix, `MKM` is nearly the inverse on the range of
    `K`, and zero on its null space.
    """

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reachable = product(precondition(b - product(carry[0])))
        return carry[0] + precondition(reachable), max_abs(reachable)

    v, left = lax.fori_loop(0, _FILTER_PASSES, step, (jnp.zeros_like(b), max_abs(b)))
    return jnp.where(left <= epsilon(b) ** 0.33 * max_abs(b), v, jnp.nan)


def inverse(qp: ScaledQP, sides: Array) -> Product:
    """Return the solve with the Jacobian of `condition`, which is its own transpose.

    Where dependent rows or flat directions leave a right-hand side without a solution, it gives
    the least-squares one of least norm. Where the solve fails, it gives NaN.
    """
    n, eps, active = qp.q.size, epsilon(qp.q), sides != 0
    columns, stacked, cost = qp.scaling.columns, qp.scaling.stacked, qp.scaling.cost
    loose = eps**0.35

    def join(x: Array, y: Array) -> Array:
        return jnp.concatenate([x, jnp.where(active, y, 0)])

    def product(v: Array) -> Array:
        return join(qp.hessian(v[:n]) + qp.adjoint(v[n:]), qp.rows(v[:n]))

    def preconditioner(primal: Any, dual: Any) -> Product:
        factor = qp.factor(primal, 1 / (newton_system.softness(qp, sides) + dual))
        return lambda v: join(*qp.solve(factor, v[:n], v[n:]))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """A loose factor adds no noise along a null space; a tight one bears bad conditioning."""
        tries, _, _, b = carry
        amounts = (
            jnp.where(tries == 0, loose, v).astype(b.dtype) for v in qp.solver.regularisation
        )
        limit = jnp.where(tries == 0, _QUICK_SOLVES, _MAX_SOLVES)
        v = _minimal_residual(product, preconditioner(*amounts), b, limit)
        return tries + 1, max_abs(b - product(v)), v, b

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 2) & ~(carry[1] <= eps**0.7)

    def solve(rhs: Array) -> Array:
        b = join(cost * columns * rhs[:n], stacked * rhs[n:])
        size = max_abs(b)
        b = divide(b, size)
        start: tuple[Array, ...] = jnp.int32(0), jnp.ones_like(size), b, b
        _, error, v, _ = lax.while_loop(unsettled, attempt, start)
        singular = ~(error <= eps**0.4)
        v = size * when(
            singular, lambda _: _least_norm(product, preconditioner(loose, loose), b), v
        )
        y = jnp.where(active, stacked * v[n:] / cost, -rhs[n:])
        return jnp.concatenate([columns * v[:n], y])

    return partial(single_kernel, solve) if isinstance(qp.solver, SmallSolver) else solve
