"""A program whose region is made of cones: the arguments of `solve_conic`, and its result."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.core import Budget, Report, Work
from osop_jax.core.arrays import epsilon
from osop_jax.core.hints import fallback
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Solution, Status
from osop_jax.linalg.vectors import fold
from osop_jax.programs import kkt
from osop_jax.programs.conic import barrier, newton_system, polish
from osop_jax.programs.conic.form import ConicForm, Mixing, Point, units_at
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import BlockSolve, as_kernel
from osop_jax.programs.problem import Context, Program
from osop_jax.programs.scaled import Candidate, PrimalDual, ScaledProgram, Scaling

# Multipliers this large, in equilibrated units, round away a column's error in float64.
_HUGE_FORCE = 1e11
_OUTGROWN = 1e3
_SAME_UNITS = 1e-3  # Far below what would show in a slope.


@pytree
class ConicSolution(Solution):
    """A `Solution` with `Ax + s = b`, `s ∈ K`, `Qx + q + Aᵀy = 0` and `y ∈ K*`.

    Attributes:
        s: The slack of each row.
        y: The multiplier of each row.
        certificate: The proof of infeasibility or unboundedness, where the status claims one.
        degenerate: Whether in some cone the slack and the multiplier are, at this accuracy, not
            strictly complementary, or the active cones fix more directions than there are
            variables. Derivatives may then be one-sided.
    """

    s: Array
    y: Array
    certificate: Any
    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


class ConicMemory(NamedTuple):
    """`Solution.state`: the equilibration, and what the method learned."""

    units: Scaling
    memory: Any


class Certificate(NamedTuple):
    """A ray of largest entry 1 that proves the status. The parts that prove nothing are zero.

    Attributes:
        x, s: For `DUAL_INFEASIBLE`: `Qx = 0`, `qᵀx < 0`, `Ax + s = 0` and `s ∈ K`.
        y: For `PRIMAL_INFEASIBLE`: `Aᵀy = 0`, `bᵀy < 0` and `y ∈ K*`.
    """

    x: Array
    s: Array
    y: Array


@pytree
class ConicProblem(Program):
    """`Ax + s = b` and `s ∈ cones`."""

    b: Array
    cones: Cones

    kind = "conic"
    differentiable = ("x", "s", "y")
    find_centre = staticmethod(barrier.find_centre)

    @property
    def has_fallbacks(self) -> bool:
        """The search for rays needs projections, and conic methods seldom ask for it in vain."""
        return True

    def data(self) -> Data:
        free = jnp.full(self.q.size, jnp.inf, self.q.dtype)
        on_rows = jnp.where(jnp.arange(self.b.size) < self.cones.zero, self.b, -jnp.inf)
        lower = jnp.concatenate([on_rows, -free])
        upper = jnp.concatenate([self.b, free])
        return Data(self.Q.symmetric_part(), self.q, self.A, lower, upper, self.cones)

    def view(self, context: Context, monitor: Any) -> ScaledProgram:
        """The search for a feasible point drops `Q` too, which rounding may have left concave."""
        program = Program.view(self, context, monitor)
        if program.is_linear:
            return program
        cost = program.scaling.cost * jnp.where(monitor.has_ray, epsilon(program.q), 1)
        return dataclasses.replace(program, scaling=program.scaling._replace(cost=cost))

    def check(
        self, context: Context, monitor: Any, candidate: Candidate, budget: Budget, work: Work
    ) -> tuple[Any, Report]:
        """A tiny part of a cone has a huge multiplier, which shows that the units do not fit.

        So once such a point has passed by norms, the tests are made in the units that suit it. A
        point whose `x` runs off alike may hide a conflict, and gets no other units.
        """
        if not (self.cones.psd_orders or self.cones.power):
            return Program.check(self, context, monitor, candidate, budget, work)
        program = ConicForm.of_view(context.program)
        best = program.point(*program.scaling.to_scaled(monitor.best.point))
        x_size, y_size = fold([best.x, best.y])
        misfits = (y_size > _HUGE_FORCE) & (y_size > _OUTGROWN * x_size)
        units, deferred = fallback(
            budget,
            misfits & (monitor.best.by_norms <= budget.tol),
            lambda _: units_at(program, best)[0],
            context.sizes.units,
        )
        context = context._replace(sizes=context.sizes._replace(units=units))
        monitor, report = Program.check(self, context, monitor, candidate, budget, work)
        return monitor, dataclasses.replace(report, deferred=report.deferred | deferred)

    def solution(
        self, context: Context, best: kkt.Assessment, ray: PrimalDual, memory: Any, **fields: Any
    ) -> Solution:
        def parts(point: PrimalDual) -> dict[str, Any]:
            s = self.b if point.slack is None else point.slack  # With no rows, it is empty.
            return {"x": point.x, "s": s, "y": point.y[: s.size]}

        degenerate = _is_degenerate(ConicForm.of_view(context.program), best)
        return ConicSolution(
            certificate=Certificate(**parts(ray)),
            degenerate=degenerate & (fields["status"] <= int(Status.STALLED)),
            state=ConicMemory(context.sizes.units, memory),
            **parts(best.point),
            **fields,
        )

    def read(self, solution: ConicSolution) -> tuple[PrimalDual, Array, Array]:
        """Every row of `A` is held, since the projection finds the face of each cone."""
        free = 0, self.q.size
        point = PrimalDual(solution.x, jnp.pad(solution.y, free), solution.s)
        return point, jnp.pad(jnp.ones(self.b.size, jnp.int8), free), jnp.bool_(False)

    def results(self, x: Array, y: Array) -> dict[str, Array]:
        return {"x": x, "s": self.b - self.A.apply(x), "y": y[: self.b.size]}

    # The derivative. Once it is verified, the root holds `x` and `s − y` in the solution's own
    # units. By Moreau's decomposition that difference projects onto `s`, and so gives both.

    def _form(self, units: Scaling, mixing: Mixing) -> ConicForm:
        mixed = dataclasses.replace(self, A=mixing.times(self.A), b=mixing.apply(self.b))
        return ConicForm.of_view(mixed.scaled(units))

    def _split(self, root: Array) -> list[Array]:
        """The parts for the variables, the rows and the bounds, of which there are none."""
        m, n = self.A.shape
        return jnp.split(root, [n, n + m])

    def verify(self, root: Array, constants: Any) -> tuple[Array, Any]:
        """Polish the point in units that suit it, until it shows the true face of each cone."""
        if isinstance(constants, _Verified):  # By a derivative of lower order.
            return root, constants
        x, y, on_bounds = self._split(root)
        s = self.b - self.A.apply(x)
        old = constants.units
        program = ConicForm.of_view(self.scaled(old))
        units, mixing = units_at(
            program, Point(x / old.columns, old.rows * s, old.cost * y / old.rows)
        )
        program = self._form(units, mixing)
        s = units.rows * mixing.apply(s)
        y = units.cost * mixing.inverse.T.apply(y) / units.rows
        solved = constants.doubtful
        start = Point(x / units.columns, s, y)
        (x, s, y), is_exact = polish.for_derivative(program, start, solved, self.rounding)
        root = jnp.concatenate([x, s - y, on_bounds])
        least = program.is_equality & jnp.isclose(units.rows / old.rows, 1, rtol=_SAME_UNITS)
        return root, _Verified(units, mixing, least, is_exact | ~solved)

    def _point(self, root: Array) -> Point:
        """In the solution's own units."""
        x, v, _ = self._split(root)
        s = self.cones.project(v)
        return Point(x, s, s - v)

    def condition(self, root: Array, constants: Any) -> Array:
        (columns, rows, cost), mixing, *_ = constants
        x, s, y = constants.to_user(self._point(root))
        dual = self.Q.symmetric_part().apply(x) + self.q + self.A.apply_transpose(y)
        primal = mixing.apply(self.A.apply(x) + s - self.b)
        return jnp.concatenate([cost * columns * dual, rows * primal, self._split(root)[2]])

    def inverse(self, root: Array, constants: Any) -> tuple[Solve, Solve]:
        program = self._form(constants.units, constants.mixing)

        def whole(solve: BlockSolve, rhs: Array) -> Array:
            r, t, on_bounds = self._split(rhs)
            return jnp.where(constants.sound, jnp.concatenate([*solve(r, t), on_bounds]), jnp.nan)

        system = newton_system.AtSolution(program, self._split(root)[1])
        solves = system.solve, system.solve_transposed
        solve, transposed = (as_kernel(program, partial(whole, part)) for part in solves)
        return solve, transposed

    def outputs(self, root: Array, constants: Any) -> dict[str, Any]:
        point = self._point(root)
        if self.cones.size:
            program = lax.stop_gradient(self)._form(constants.units, constants.mixing)
            v = lax.stop_gradient(self._split(root)[1])
            point = point._replace(y=newton_system.if_unique(program, v, constants.least, point.y))
        x, _, y = constants.to_user(point)
        return self.results(x, y)


class _Verified(NamedTuple):
    """The constants of a derivative. It is NaN unless it is `sound`.

    Attributes:
        least: The equalities whose units are those of the solve. Where only they are dependent,
            both the solve and the derivative take the multipliers of least norm in those units.
    """

    units: Scaling
    mixing: Mixing
    least: Array
    sound: Array

    def to_user(self, point: Point) -> Point:
        columns, rows, cost = self.units
        y = self.mixing.T.apply(rows * point.y / cost)
        return Point(columns * point.x, self.mixing.inverse.apply(point.s / rows), y)


def _is_degenerate(program: ConicForm, found: kkt.Assessment) -> Array:
    """Where both vanish at the solution, an interior point has each at about the root of `μ`."""
    _, s, y = program.point(*program.scaling.to_scaled(found.point))
    geometry = program.geometry
    (gap,) = fold(sums=[s * y])
    error = 10 * (jnp.maximum(found.primal, found.dual) + 10 * epsilon(gap))
    # What is only the rounding of an exactly complementary pair says nothing of that.
    interior = jnp.maximum(gap - 10 * epsilon(gap) * jnp.sqrt((s @ s) * (y @ y)), 0)
    mu = interior / max(geometry.degree, 1)
    margin = error + 10 * jnp.sqrt(mu)

    # An active cone fixes at least one direction, and all of its own if its slack is zero.
    blocks = program.cones.blocks
    share = (1 / np.bincount(blocks)[blocks]).astype(s.dtype)
    fixed = jnp.where(geometry.mean(s**2) > margin**2, share, 1)
    active = program.is_equality | (geometry.mean(y**2) > margin**2)
    overdetermined = jnp.sum(jnp.where(active, fixed, 0)) > program.q.size + 0.5
    return overdetermined | ~geometry.is_strict(s, y, margin)
