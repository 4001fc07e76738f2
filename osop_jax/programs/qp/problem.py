"""A program whose region is a box: the arguments of `solve_qp`, and its result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Solution, Status
from osop_jax.linalg.vectors import fold
from osop_jax.programs import derivative, kkt
from osop_jax.programs.data import INFINITY, Data
from osop_jax.programs.derivative import Constants, as_kernel
from osop_jax.programs.equilibration import measure
from osop_jax.programs.problem import Context, Program
from osop_jax.programs.qp import active_set, barrier, newton_system
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

_FLOAT32_ERROR = 1e-6  # What an active-set step leaves in float32.
_LEAST_CURVATURE = 0.1  # Of `Q` in the units of a derivative, far above its regularisation.


@pytree
class QPSolution(Solution):
    """A `Solution` with multipliers such that `Qx + q + Aᵀy + y_bounds = 0`.

    Attributes:
        y: One multiplier for each row: positive at an upper bound, negative at a lower one.
        y_bounds: Likewise for the bounds on `x`.
        certificate: The proof of infeasibility or unboundedness, where the status claims one.
        degenerate: Whether some constraint has both a slack and a multiplier too small to tell
            from zero at this accuracy. Derivatives are verified all the same. At a kink they are
            one-sided: a constraint whose multiplier is zero to rounding counts as inactive.
    """

    y: Array
    y_bounds: Array
    certificate: Any
    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


class QPMemory(NamedTuple):
    """`Solution.state`: the equilibration, the active set, and what the method learned.

    Attributes:
        certain: Whether the point itself verifies that set.
    """

    units: Scaling
    sides: Array
    certain: Array
    memory: Any


class Certificate(NamedTuple):
    """A ray of largest entry 1 that proves the status. The parts that prove nothing are zero.

    Attributes:
        x: For `DUAL_INFEASIBLE`: `Qx = 0`, `qᵀx < 0`, and no bound stops a move along `x`.
        y, y_bounds: For `PRIMAL_INFEASIBLE`: `Aᵀy + y_bounds = 0`, and `uᵀy₊ + lᵀy₋`, summed over
            rows and bounds, is negative.
    """

    x: Array
    y: Array
    y_bounds: Array


@pytree
class QuadraticProblem(Program):
    """`l ≤ Ax ≤ u` and `lb ≤ x ≤ ub`. Each bound is a vector or one number."""

    l: Array
    u: Array
    lb: Array
    ub: Array

    kind = "qp"
    differentiable = ("x", "y", "y_bounds")
    find_centre = staticmethod(barrier.find_centre)

    def data(self) -> Data:
        lower = _stack_bounds(self.l, self.lb, self.A.shape)
        upper = _stack_bounds(self.u, self.ub, self.A.shape)
        return Data(self.Q.symmetric_part(), self.q, self.A, lower, upper)

    def solution(
        self, context: Context, best: kkt.Assessment, ray: PrimalDual, memory: Any, **fields: Any
    ) -> Solution:
        x, y, _ = best.point
        data = self.stored(context)
        found = active_set.read(data, context.sizes, x, y, best.misfit, self.rounding)
        return QPSolution(
            certificate=Certificate(**self.results(ray.x, ray.y)),
            degenerate=found.degenerate & (fields["status"] <= int(Status.STALLED)),
            state=QPMemory(context.sizes.units, found.sides, found.certain, memory),
            **self.results(x, y),
            **fields,
        )

    def read(self, solution: QPSolution) -> tuple[PrimalDual, Array, Array]:
        y = jnp.concatenate([solution.y, solution.y_bounds])
        return PrimalDual(solution.x, y), solution.state.sides, solution.state.certain

    def results(self, x: Array, y: Array) -> dict[str, Any]:
        m = self.A.shape[0]
        return {"x": x, "y": y[:m], "y_bounds": y[m:]}

    def verify(self, root: Array, constants: Constants) -> tuple[Array, Constants]:
        data = self.data()
        qp = ScaledProgram.of(*data, constants.units, self.linear_solver)
        data = data._replace(Q=qp.solver.Q, A=qp.solver.A)

        def correct(found: tuple[Array, Constants]) -> tuple[Array, Constants]:
            root, old = found
            x, y = jnp.split(root, [self.q.size])
            sizes = measure(self.ordinary(data), old.units)
            weights = active_set.weigh(data, sizes, kkt.Products.at(data, x, y))
            sides, point, sound = active_set.verify(
                qp, weights, old.sides, PrimalDual(x, y), self.rounding
            )
            if x.dtype == jnp.float32:
                # A set that looked clear and yet changed hangs on rounding, through nearly
                # dependent rows. Float64 has the digits to spare.
                error = jnp.float32(_FLOAT32_ERROR)
                looked_close = active_set.read(data, sizes, x, y, error, self.rounding).degenerate
                sound &= jnp.all(sides == old.sides) | looked_close
            new = old._replace(sides=sides, doubtful=jnp.bool_(False), sound=sound)
            return jnp.concatenate(point[:2]), new

        if_doubtful = as_kernel(qp, lambda found: when(found[1].doubtful, correct, found))
        return if_doubtful((root, constants))

    def condition(self, root: Array, constants: Constants) -> Array:
        return derivative.condition(self.data(), root, constants.sides, None)

    def inverse(self, root: Array, constants: Constants) -> tuple[Solve, Solve]:
        """The system is symmetric, so one solve serves for its transpose too."""
        program = self.scaled(self._without_costs(constants).units)
        in_units = newton_system.exact_solve(program, constants.sides, self.rounding)
        solve = derivative.inverse(program, constants.sides, constants.sound, in_units)
        return solve, solve

    def _without_costs(self, constants: Constants) -> Constants:
        """The Newton system has no `q`. So its units need not make `Q` vanish beside a huge one."""
        units = constants.units
        (curvature,) = fold([units.cost * units.columns**2 * self.Q.diagonal()])
        factor = jnp.maximum(divide(_LEAST_CURVATURE, curvature), 1)
        return constants._replace(units=units._replace(cost=factor * units.cost))

    def outputs(self, root: Array, constants: Constants) -> dict[str, Any]:
        n = self.q.size
        fixed = lax.stop_gradient(self)
        program = fixed.scaled(fixed._without_costs(constants).units)
        y = newton_system.if_unique(program, constants.sides, self.rounding, root[n:])
        return self.results(root[:n], y)


def _stack_bounds(on_rows: Array, on_x: Array, shape: tuple[int, int]) -> Array:
    """Join one side's bounds, and make those of magnitude `INFINITY` or more infinite."""
    both = jnp.concatenate(
        [jnp.broadcast_to(on_rows, shape[:1]), jnp.broadcast_to(on_x, shape[1:])]
    )
    return jnp.where(both >= INFINITY, jnp.inf, jnp.where(both <= -INFINITY, -jnp.inf, both))
