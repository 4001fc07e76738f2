"""The problem `φ(x) + ψ(z)` with `Ax + Bz = b`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm import infeasibility
from osop_jax.admm.general import Data, TwoBlocks
from osop_jax.admm.infeasibility import Monitor
from osop_jax.admm.kkt import Scales, entrywise_residual, is_degenerate, relative_residual
from osop_jax.admm.splitting import Point
from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.terms.derivative import Anchor, inverses, refined
from osop_jax.terms.kkt import merit_of
from osop_jax.terms.metric import Tuning
from osop_jax.terms.problem import fault_of
from osop_jax.terms.splitting import Pair

_ACCEPTABLE = 10  # In float32, a stalled solve may miss the default tolerance by this factor.
# A point that is merely acceptable matters only after a long stall, so few iterations confirm it.
_CONFIRM_EVERY = 8
# Above this residual, more iterations will not mend a point whose `r` is all rounding.
_FAR_OFF = 1e-3
_RELAXATION = 1.6  # The usual choice, for the steps that refine a point before its derivative.


@pytree
class ADMMSolution(Solution):
    """A `Solution` with the second block `z`, and the multiplier `y` of `Ax + Bz = b`.

    Attributes:
        certificate: For `PRIMAL_INFEASIBLE`, its `y` has largest entry 1, and makes
            `yᵀ(Ax + Bz − b)` positive all over the domains of `φ` and `ψ`. Otherwise it is zero.
        degenerate: Whether `φ` or `ψ` is too near a kink to tell, at this accuracy, which side it
            is on. At a kink the derivative is that of one side.
    """

    z: Array
    y: Array
    certificate: Any = None
    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


class Guess(NamedTuple):
    """The user's `init`. `status` and `memory` are set only if it was a Solution."""

    x: Array | None = None
    z: Array | None = None
    y: Array | None = None
    status: Array | None = None
    memory: Any = None


class _Context(NamedTuple):
    problem: TwoBlocks
    scales: Scales
    convex: Array


class _Anchor(NamedTuple):
    """The penalty with its factor for each row, and the blocks at the solution."""

    gamma: Array
    weights: Array
    x: Array
    z: Array
    solve: Anchor


class Blocks(NamedTuple):
    """A method's candidate: the paper's output point, and the evaluation that it comes from."""

    x: Array
    z: Array
    y: Array
    evaluation: Point


@pytree
class TwoBlockProblem(Problem):
    """The arguments of `solve_admm`. The root for derivatives is `λ`, with `λ − T(λ) = 0`."""

    data: Data

    kind = "two_block"
    differentiable = ("x", "z", "y", "value")

    def setup(self, init: Guess) -> Setup:
        data = self.data
        splitting = data.splitting()
        usable = all_finite(0, *jax.tree.leaves((init.x, init.z, init.y, init.memory)))
        if init.status is not None:
            usable &= init.status <= int(Status.STALLED)
        x, z, y = jax.tree.map(lambda v: jnp.where(usable, v, 0), (init.x, init.z, init.y))

        finite = data.A.is_finite() & data.B.is_finite() & all_finite(data.b)
        fault = jnp.where(finite, Fault.NONE, Fault.NOT_FINITE)
        sizes = data.A.shape[1], data.B.shape[1], data.A.shape[0]
        return Setup(
            start=Start((x, y, z), init.memory, usable),
            point=tuple(jnp.zeros(size, data.A.dtype) for size in sizes),
            context=_Context(
                splitting, Scales.of(splitting), data.phi.convex() & data.psi.convex()
            ),
            monitor=infeasibility.first_monitor(splitting),
            fault=jnp.where(data.phi.valid() & data.psi.valid(), fault, Fault.FUNCTION),
        )

    def view(self, context: _Context, monitor: Monitor | None) -> TwoBlocks:
        return context.problem

    def check(
        self,
        context: _Context,
        monitor: Monitor | None,
        candidate: Blocks,
        budget: Budget,
        work: Work,
    ) -> tuple[Monitor | None, Report]:
        x, z, y, point = candidate
        residual, acceptable, merit = _check(context, point, budget, work)
        status = jnp.where(residual <= budget.tol, Status.SOLVED, RUNNING)
        status = jnp.where(jnp.isnan(residual), Status.STALLED, status)
        if monitor is not None:
            monitor = infeasibility.look(context.problem, monitor, point, work.iterations)
            status = jnp.where(monitor.proved, Status.PRIMAL_INFEASIBLE, status)
        bad_start = (budget.iterations == 0) & ~all_finite(x, z, y, point.value)
        status = jnp.where(bad_start, Status.INVALID_DATA, status)
        return monitor, Report(
            point=_finite((x, z, y)),
            value=point.value,
            residual=residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            acceptable=acceptable,
            merit=merit,
            envelope=point.envelope,
            x=x,
        )

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        x, z, y = ending.point
        status = fields["status"]
        fault = fault_of(status, fields["_fault"])
        if x.dtype == jnp.float32:
            hopeless = (status == int(Status.MAX_ITERATIONS)) & (fields["residual"] > _FAR_OFF)
            stuck = hopeless | (status == int(Status.STALLED))
            rounded = stuck & context.problem.at_rounding(ending.last.evaluation)
            fault = jnp.where(rounded, int(Fault.PRECISION), fault)
        fields["_fault"] = fault
        ray = jnp.zeros_like(y)
        if ending.monitor is not None:
            proved = status == int(Status.PRIMAL_INFEASIBLE)
            ray = jnp.where(proved, ending.monitor.ray, 0)
        degenerate = is_degenerate(context.problem, ending.last.evaluation, fields["residual"])
        return ADMMSolution(
            x=x,
            z=z,
            y=y,
            certificate=infeasibility.Certificate(ray),
            degenerate=degenerate & (status <= int(Status.STALLED)),
            state=ending.memory,
            **fields,
        )

    def root(self, solution: Any) -> tuple[Pair, _Anchor]:
        gamma, _, _, *log_weights = solution.state
        # A failed solve may hold NaN, which even a zero cotangent would spread.
        usable = solution.status <= int(Status.STALLED)
        gamma = jnp.where(usable, gamma, 1)
        x, z = (jnp.where(usable, block, 0) for block in (solution.x, solution.z))
        data = jax.lax.stop_gradient(self.data)
        weights = data.splitting().row_scales()
        if log_weights:  # The derivative's iteration gains from them as the solve did.
            weights *= jnp.exp(log_weights[0].parameter)
        weights = jnp.where(usable, weights, 1)
        tuning = Tuning(Pair(gamma * weights, ()), jnp.asarray(_RELAXATION, gamma.dtype))
        variable = solution.y - gamma * weights * data.B.apply(z)
        return Pair(variable, ()), _Anchor(gamma, weights, x, z, Anchor.of(solution, tuning))

    def verify(self, root: Pair, constants: _Anchor) -> tuple[Pair, _Anchor]:
        evaluate = self._evaluation(constants, settled=False)
        root, solve = refined(_step_of(evaluate), root, constants.solve)
        point = evaluate(root)
        x, z = select(solve.solved, (point.x, point.z), (constants.x, constants.z))
        return root, constants._replace(x=x, z=z, solve=solve)

    def condition(self, root: Pair, constants: _Anchor) -> Pair:
        return Pair(self._evaluation(constants)(root).residual, ())

    def inverse(self, root: Pair, constants: _Anchor) -> tuple[Solve, Solve]:
        return inverses(_step_of(self._evaluation(constants)), root, constants.solve)

    def outputs(self, root: Pair, constants: _Anchor) -> dict[str, Any]:
        point = self._evaluation(constants)(root)
        return {"x": point.x, "z": point.z, "y": point.nu, "value": point.value}

    def _evaluation(self, anchor: _Anchor, *, settled: bool = True) -> Callable[[Pair], Point]:
        """The point at `λ`. If it is `settled`, the anchor's blocks are taken for its own."""
        problem = self.data.splitting(settled).weighted(anchor.weights)
        factor = problem.factor(anchor.gamma)

        def evaluate(root: Pair) -> Point:
            pair = problem.z_update(factor, anchor.gamma, root.x, anchor.z)
            return problem.x_update(factor, anchor.gamma, pair, anchor.x)

        return evaluate


def _step_of(evaluate: Callable[[Pair], Point]) -> Callable[[Pair], Pair]:
    """`T`."""
    return lambda root: Pair(root.x - evaluate(root).residual, ())


def _check(context: _Context, point: Point, budget: Budget, work: Work) -> tuple[Array, ...]:
    """The residual, whether the point is acceptable, and its merit."""
    problem, scales, _ = context
    tol = budget.tol
    errors = relative_residual(problem, scales, point)
    due = errors[0] <= tol
    if errors.dtype == jnp.float32:
        passed_a_multiple = (budget.iterations - 1) % _CONFIRM_EVERY < work.iterations
        due |= (errors[-1] <= _ACCEPTABLE * tol) & passed_a_multiple

    def confirm(by_norms: Array) -> Array:
        return jnp.maximum(by_norms, entrywise_residual(problem, scales, point))

    errors = when(due, confirm, errors)
    return errors[0], due & (errors[-1] <= _ACCEPTABLE * tol), merit_of(errors[0], due)


def _finite(point: Any) -> Any:
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), point)
