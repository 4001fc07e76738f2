"""Soft rows, as a larger quadratic program and the way back from its solution.

Each row gets two slacks, which are not negative: `l ≤ Ax + size·(below − above) ≤ u`, where `size`
is the row's norm. Each costs `penalty·size`. A slack that is not wanted is fixed at zero, so the
shapes never depend on which rows are soft.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import compiled, on_any_mesh, solver_settings
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, max_abs
from osop_jax.core.solution import Fault, Status
from osop_jax.linalg import Matrix
from osop_jax.linalg.solvers.bordered import Bordered, Padded
from osop_jax.linalg.vectors import fold
from osop_jax.programs import kkt
from osop_jax.programs.data import INFINITY, Data
from osop_jax.programs.problem import Context, Guess
from osop_jax.programs.qp.problem import QPSolution, QuadraticProblem
from osop_jax.programs.scaled import PrimalDual


class _Vectors(NamedTuple):
    q: Array
    l: Array
    u: Array
    lb: Array
    ub: Array


class Softening(NamedTuple):
    """What leads back from the larger problem.

    Attributes:
        constant: The penalty that crossed bounds cost at every point.
        valid: Whether no penalty is negative or NaN.
        zeros: The penalties that are zero, with their derivatives; 0 in place of the others.
        lower, upper: The bounds that those rows have lost, and infinite ones for the others.
    """

    constant: Array
    valid: Array
    zeros: Array
    lower: Array
    upper: Array


@pytree
class SoftProblem(QuadraticProblem):
    """A problem with slacks. Their costs may be of any size, so they set no unit or tolerance."""

    def ordinary(self, data: Data) -> Data:
        costs, penalties = self.A.split(data.q)  # type: ignore[attr-defined]
        has_objective = fold([jnp.abs(data.Q.diagonal()[: costs.size]) + jnp.abs(costs)])[0] > 0
        return data._replace(q=Bordered.join(costs, jnp.where(has_objective, 0, penalties)))

    def assess(
        self, context: Context, given: PrimalDual, tol: Array, rows_only: Array
    ) -> kkt.Assessment:
        """A violated row swamps the duality gap. So that is also summed with no force above one."""
        found = super().assess(context, given, tol, rows_only)
        data = self.stored(context)
        units = context.sizes.units
        x, y, _ = found.point
        Cx = jnp.concatenate([data.A.apply(x), x])
        slack = units.stacked * jnp.abs(Cx - data.region.pressed_bounds(y))
        x, y, _ = units.to_scaled(found.point)
        (size,) = fold([x])
        (gap,) = fold(sums=[jnp.minimum(jnp.abs(y), 1) * slack])
        gap = jnp.where(rows_only, 0, gap / (1 + size))
        return found._replace(
            by_norms=jnp.maximum(found.by_norms, gap),
            error=jnp.maximum(found.error, gap),
            rank=jnp.where(gap > tol, jnp.maximum(found.rank, gap), found.rank),
        )


def soften(problem: QuadraticProblem, penalty: Array) -> tuple[QuadraticProblem, Softening]:
    """Return the problem with slacks, which has the same solution as that with soft rows."""
    given = _Vectors(problem.q, problem.l, problem.u, problem.lb, problem.ub)
    vectors, border, softening = on_any_mesh(_slacken, problem.A, given, penalty)
    Q = Padded(problem.Q, 2 * problem.A.shape[0])
    A = Bordered(problem.A, border)
    fields: dict[str, Any] = {**vars(problem), **vectors._asdict(), "Q": Q, "A": A}
    return SoftProblem(**fields), softening


@compiled
def _slacken(A: Matrix, given: _Vectors, penalty: Array) -> tuple[_Vectors, Array, Softening]:
    m, n = A.shape
    l, u, penalty = (jnp.broadcast_to(v, m) for v in (given.l, given.u, penalty))
    finite = jnp.abs(jnp.stack([l, u])) < INFINITY
    soft = (penalty >= 0) & (penalty < INFINITY)
    price = jnp.where(soft, penalty, 0)

    # Between crossed bounds the two violations add up to a constant. Outside they grow as usual.
    crossed = soft & finite[0] & finite[1] & (l > u)
    constant = price @ jnp.where(crossed, l - u, 0)
    l, u = jnp.where(crossed, u, l), jnp.where(crossed, l, u)

    # Slacks that cost nothing could grow without end, so their row loses its bounds instead.
    free = penalty == 0
    lost = free & finite
    lost_bounds = jnp.where(lost[0], l, -jnp.inf), jnp.where(lost[1], u, jnp.inf)
    l = jnp.where(lost[0], -jnp.inf, l)
    u = jnp.where(lost[1], jnp.inf, u)

    size = lax.stop_gradient(A).row_norms(jnp.ones_like(given.q))
    size = jnp.where(jnp.isfinite(size) & (size > 0), size, 1)
    wanted = soft & ~free & finite
    coefficients = jnp.where(wanted, size, 0)
    valid = jnp.all(penalty >= 0)
    costs = jnp.where(valid, price * coefficients, jnp.nan)
    vectors = _Vectors(
        q=Bordered.join(given.q, costs),
        l=l,
        u=u,
        lb=Bordered.join(jnp.broadcast_to(given.lb, n), jnp.zeros_like(costs)),
        ub=Bordered.join(jnp.broadcast_to(given.ub, n), jnp.where(wanted, jnp.inf, 0 * size)),
    )
    border = jnp.stack([coefficients[0], -coefficients[1]])
    return vectors, border, Softening(constant, valid, jnp.where(free, penalty, 0), *lost_bounds)


def with_slacks(problem: QuadraticProblem, guess: Guess) -> Guess:
    """Extend a start by the least slacks that meet the rows, and by their multipliers."""
    return on_any_mesh(_extend, problem, guess)


@compiled
def _extend(problem: Any, guess: Guess) -> Guess:
    A = problem.A
    Ax = A.base.apply(guess.x)
    needed = jnp.clip(Ax, problem.l, problem.u) - Ax
    wanted = A.border != 0
    slacks = jnp.where(wanted, needed / jnp.where(wanted, A.border, 1), 0)
    guess = guess._replace(x=A.join(guess.x, jnp.maximum(slacks, 0)))
    if guess.y_bounds is None:
        return guess
    _, costs = A.split(problem.q)
    return guess._replace(y_bounds=A.join(guess.y_bounds, -costs - A.border * guess.y))


@solver_settings()
def attach_with_zeros(
    attach: Callable[[Any, Any], Any], softening: Softening, problem: Any, solution: QPSolution
) -> QPSolution:
    """`attach`, with the derivatives in the penalties that are zero, which the problem has lost.

    As such a penalty grows, a row that is violated pushes back with just that force.
    """
    Ax = problem.A.apply(solution.x)
    sides = jnp.where(Ax > softening.upper, 1, jnp.where(Ax < softening.lower, -1, 0))
    violated = (sides != 0) & _is_usable(solution)
    force = jnp.where(violated, sides * softening.zeros, 0)
    bound = jnp.where(violated, jnp.where(sides > 0, softening.upper, softening.lower), 0)
    solution = attach(
        dataclasses.replace(problem, q=problem.q + problem.A.apply_transpose(force)), solution
    )
    return dataclasses.replace(solution, y=solution.y + force, value=solution.value - force @ bound)


@compiled
def without_slacks(solution: QPSolution, softening: Softening) -> QPSolution:
    """Return the larger problem's solution in the shapes of the user's."""
    n = solution.x.size - 2 * solution.y.size
    history = solution.history
    if history is not None:
        x = None if history.x is None else history.x[:, :n]
        history = dataclasses.replace(history, value=history.value + softening.constant, x=x)
    ray = solution.certificate
    ray_x = divide(ray.x[:n], max_abs(ray.x[:n]))
    return dataclasses.replace(
        solution,
        x=jnp.where(solution.status == int(Status.DUAL_INFEASIBLE), ray_x, solution.x[:n]),
        y_bounds=solution.y_bounds[:n],
        value=solution.value + jnp.where(_is_usable(solution), softening.constant, 0),
        certificate=ray._replace(x=ray_x, y_bounds=ray.y_bounds[:n]),
        history=history,
        _fault=jnp.where(softening.valid, solution._fault, int(Fault.NEGATIVE_PENALTY)),
    )


def _is_usable(solution: QPSolution) -> Array:
    return solution.status <= int(Status.STALLED)
