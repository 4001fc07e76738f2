"""The optimality condition, and the solves with its Jacobian.

The root is `x` and then `v = s − y`, in equilibrated units. By Moreau's decomposition `s = Π(v)`
and `y = Π(v) − v`, so the cones and complementarity hold for any `v`, and two equations are left.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.tracing.pytree import moving_part
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_residuals
from osop_jax.linalg.least_squares import filtered_if_singular, solve_by_filtering
from osop_jax.linalg.solvers.small import SmallSolver
from osop_jax.programs.conic import newton_system
from osop_jax.programs.conic.scaled import Data, Point, Program
from osop_jax.programs.qp.scaled import Scaling

# Most systems need three solves. An ill-conditioned one needs one more for each small eigenvalue.
_MAX_SOLVES = 60


def regularisation(like: Array) -> float:
    """For both blocks. The factor then has a condition number within the precision."""
    return epsilon(like) ** 0.4


def condition(data: Data, units: Scaling, point: Point) -> Array:
    """Stationarity and then feasibility at a point of the user's, in equilibrated units."""
    stationarity = data.Q.mv(point.x) + data.q + data.A.rmv(point.y)
    feasibility = data.A.mv(point.x) + point.s - data.b
    return jnp.concatenate([units.cost * units.columns * stationarity, units.rows * feasibility])


def objective(data: Data, x: Array) -> Array:
    """`½xᵀQx + qᵀx`."""
    return x @ (data.Q.mv(x) / 2 + data.q)


@jax.custom_jvp
def optimal_value(data: Data, x: Array, y: Array) -> Array:
    """The Lagrangian at a solution. It is stationary there, so its derivative needs no solve."""
    return objective(data, x) + y @ (data.A.mv(x) - data.b)


def _envelope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    rebuild, moving, dots = moving_part(primals[0], tangents[0])
    _, slope = jax.jvp(lambda d: optimal_value.fun(rebuild(d), *primals[1:]), (moving,), (dots,))
    return optimal_value(*primals), slope


optimal_value.defjvp(_envelope_rule, symbolic_zeros=True)


def solve_symmetric(
    program: Program, system: newton_system.System, softness: Product, r: Array, t: Array
) -> tuple[Array, Array]:
    """Solve `Qx + (TA)ᵀz = r` and `TAx − softness(z) = t`, which `system` nearly does.

    Where dependent rows leave no solution, it gives the least-squares one of least norm. Where a
    flat direction leaves none, what is asked about is not unique, and it gives NaN. So does a
    solve that fails.
    """
    n = r.size
    eps = epsilon(r)

    def product(v: Array) -> Array:
        stationarity = program.Q.mv(v[:n]) + system.rows.rmv(v[n:])
        return jnp.concatenate([stationarity, system.rows.mv(v[:n]) - softness(v[n:])])

    def precondition(v: Array) -> Array:
        return jnp.concatenate(system.solve(v[:n], v[n:]))

    b = jnp.concatenate([r, t])
    size = max_abs(b)
    b = divide(b, size)
    aim = eps**0.75
    v = conjugate_residuals(product, b, tol=aim, max_iter=_MAX_SOLVES, precondition=precondition)

    def least_squares() -> Array:
        v = solve_by_filtering(product, precondition, b)
        return jnp.where(max_abs((b - product(v))[:n]) <= eps**0.33, v, jnp.nan)

    v = size * filtered_if_singular(product, b, v, least_squares, aim, most=eps**0.5)
    return v[:n], v[n:]


def inverses(program: Program, v: Array) -> tuple[Product, Product]:
    """The solves with the Jacobian of the condition in `(x, v)`, and with its transpose.

    In terms of `dy = (J − I)dv` the Jacobian is symmetric, so one system serves both.
    """
    A = program.A
    n = program.q.size
    geometry = program.geometry
    delta = regularisation(v)
    roots = geometry.linearize(v, delta)
    system = newton_system.factor(program, roots, delta)

    def softness(z: Array) -> Array:
        return z - delta * geometry.apply(roots, geometry.transposed(roots, z))

    def symmetric(r: Array, t: Array) -> tuple[Array, Array]:
        x, z = solve_symmetric(program, system, softness, r, geometry.apply(roots, t))
        return x, geometry.transposed(roots, z)

    def solve(rhs: Array) -> Array:
        dx, dy = symmetric(rhs[:n], rhs[n:])
        return jnp.concatenate([dx, rhs[n:] - A.mv(dx) - dy])

    def solve_transposed(rhs: Array) -> Array:
        on_columns, on_rows = symmetric(rhs[:n] - A.rmv(rhs[n:]), -rhs[n:])
        return jnp.concatenate([on_columns, on_rows + rhs[n:]])

    return as_kernel(program, solve), as_kernel(program, solve_transposed)


def as_kernel(program: Program, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as one kernel, if the program is small."""
    return partial(single_kernel, function) if isinstance(program.solver, SmallSolver) else function
