"""A conic program: its set-up, its verdicts and its derivative."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.cones import Cones
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, divide, epsilon
from osop_jax.core.hints import CompileHints, fallback
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.linalg import Operator, Sparse
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import symmetric_part
from osop_jax.programs.conic import certificates, derivative, kkt
from osop_jax.programs.conic.equilibration import equilibrate
from osop_jax.programs.conic.scaled import (
    Candidate,
    Data,
    Point,
    Program,
    Progress,
    stored_for,
    to_scaled,
    to_user,
)
from osop_jax.programs.qp.data import QP, find_fault, is_convex
from osop_jax.programs.qp.scaled import Scaling

# In float32 the gap of a solve that gets no further may miss the tolerance by this factor.
_NEAR = 10
# A drift may mix two rays, and then looks like neither. So it is examined this often anyway.
_CHECKS_BETWEEN_SEARCHES = 200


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


class Kept(NamedTuple):
    """`Solution.state`: the equilibration, and what the method learned."""

    units: Scaling
    memory: Any


class Guess(NamedTuple):
    """The user's `init`. `status` and `memory` are set only if it was a Solution."""

    x: Array
    y: Array | None = None
    s: Array | None = None
    status: Array | None = None
    memory: Any = None


class _Context(NamedTuple):
    program: Program
    floors: kkt.Floors
    convex: Array


class _Monitor(NamedTuple):
    """What the checks remember.

    Attributes:
        ray: The latest candidates for a certificate.
        has_ray: Whether the objective is known to fall for ever along `ray.x`. That makes the
            program unbounded only if it is feasible, so the solve then looks for any feasible
            point, without `q`.
    """

    best: kkt.Assessment
    checks: Array
    ray: Point
    has_ray: Array


@pytree
class ConicProblem(Problem, CompileHints):
    """The arguments of `solve_conic`.

    Attributes:
        brief: See `is_brief`.
    """

    Q: Operator
    q: Array
    A: Operator
    b: Array
    cones: Cones
    linear_solver: str = static()
    brief: bool = static()

    kind = "conic"
    differentiable = ("x", "value", "s", "y")
    patience = 10**9  # The method's own decides.
    in_stages = True

    @property
    def is_brief(self) -> bool:
        return self.brief

    @property
    def has_fallbacks(self) -> bool:
        return True

    def data(self) -> Data:
        """The data, with `Q` made symmetric."""
        return Data(symmetric_part(self.Q), self.q, self.A, self.b, self.cones)

    def program(self, units: Scaling | None = None) -> Program:
        """The data in those units, or else equilibrated."""
        data = stored_for(self.linear_solver, self.data())
        is_linear = isinstance(self.Q, Sparse) and not self.Q.values.size
        units = equilibrate(data) if units is None else units
        return Program.of(data, units, self.linear_solver, is_linear)

    def setup(self, init: Guess | None) -> Setup:
        data = self.data()
        program = self.program()
        point, usable = _starting_point(data, init)
        point = to_scaled(point, program.units)
        first = kkt.unassessed(jax.tree.map(jnp.zeros_like, point))
        convex = jnp.bool_(True) if program.is_linear else is_convex(program.solver)
        no_bounds = jnp.zeros(0, self.q.dtype)
        fault = find_fault(QP(data.Q, data.q, data.A, no_bounds, no_bounds), self.Q)
        return Setup(
            start=Start(point, None if init is None else init.memory, usable),
            point=first,
            context=_Context(program, kkt.Floors.of(program), convex),
            monitor=_Monitor(first, jnp.int32(0), first.point, jnp.bool_(False)),
            fault=jnp.where(all_finite(self.b), fault, int(Fault.NOT_FINITE)),
        )

    def view(self, context: _Context, monitor: _Monitor) -> Program:
        program = context.program
        return dataclasses.replace(program, q=jnp.where(monitor.has_ray, 0, program.q))

    def check(
        self, context: _Context, monitor: _Monitor, candidate: Candidate, budget: Budget, work: Work
    ) -> tuple[_Monitor, Report]:
        program = context.program
        tol = budget.tol
        found = kkt.assess(program, context.floors, candidate.point, monitor.has_ray)
        best = select(found.error < monitor.best.error, found, monitor.best)
        converged = jnp.where(tol > 0, best.error, found.error) <= tol
        solved = converged & ~monitor.has_ray
        shown = select(solved, best, found)

        checks = monitor.checks + 1
        due = checks % _CHECKS_BETWEEN_SEARCHES == 0
        suspect = certificates.is_promising(program, candidate.drift) | due
        no = jnp.bool_(False)
        findings, deferred = fallback(
            budget,
            suspect & ~converged & (tol > 0),
            lambda _: certificates.examine(program, candidate.drift),
            certificates.Findings(no, no, monitor.ray),
        )
        new_ray = findings.falls & ~monitor.has_ray
        ray = select(monitor.has_ray, monitor.ray, findings.ray)._replace(y=findings.ray.y)
        origin = jax.tree.map(jnp.zeros_like, ray)
        best = select(new_ray, kkt.unassessed(origin), best)

        status = jnp.where(solved, int(Status.SOLVED), jnp.int32(RUNNING))
        status = jnp.where(monitor.has_ray & converged, int(Status.DUAL_INFEASIBLE), status)
        status = jnp.where(findings.infeasible, int(Status.PRIMAL_INFEASIBLE), status)
        return _Monitor(best, checks, ray, monitor.has_ray | new_ray), Report(
            point=shown,
            value=shown.value,
            residual=shown.residual,
            status=jnp.where(context.convex, status, int(Status.NON_CONVEX)),
            acceptable=(shown.error <= _NEAR * tol) & (shown.misfit <= tol) & ~monitor.has_ray,
            merit=shown.error,
            x=program.units.columns * shown.point.x,
            progress=Progress(found.primal, found.dual, found.error, tol),
            restart=None if budget.lean else (new_ray, Start(origin, usable=False)),
            deferred=deferred,
        )

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        program = context.program
        found = ending.point
        status = fields["status"]
        unbounded = status == int(Status.DUAL_INFEASIBLE)
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        point = jax.tree.map(jnp.nan_to_num, to_user(found.point, program.units))
        ray = to_user(ending.monitor.ray, program.units)
        (x_size,) = fold([ray.x])
        certificate = certificates.Certificate(
            x=jnp.where(unbounded, divide(ray.x, x_size), 0),
            s=jnp.where(unbounded, divide(ray.s, x_size), 0),
            y=jnp.where(infeasible, divide(ray.y, fold([ray.y])[0]), 0),
        )

        cause = jnp.where(found.residual < found.error / _NEAR, found.failed_test, int(Fault.NONE))
        cause = jnp.where(ending.monitor.has_ray, int(Fault.RAY), cause)
        fields["_fault"] = jnp.where(status == int(Status.STALLED), cause, fields["_fault"])
        return ConicSolution(
            x=jnp.where(unbounded, certificate.x, point.x),
            s=jnp.where(unbounded, certificate.s, point.s),
            y=jnp.where(infeasible, certificate.y, point.y),
            certificate=certificate,
            degenerate=_is_degenerate(program, found) & (status <= int(Status.STALLED)),
            state=Kept(program.units, ending.memory),
            **fields,
        )

    def scaled_solution(self, solution: Any) -> tuple[Point, Scaling]:
        """A solution's point in the units that it was found in, and those units."""
        usable = solution.status <= int(Status.STALLED)
        units = jax.tree.map(lambda v: jnp.where(usable, v, 1), solution.state.units)
        return to_scaled(Point(solution.x, solution.s, solution.y), units), units

    def root(self, solution: Any) -> tuple[Array, Any]:
        (x, s, y), units = self.scaled_solution(solution)
        return jnp.concatenate([x, s - y]), units

    def _point(self, root: Array, units: Scaling) -> Point:
        x, v = jnp.split(root, [self.q.size])
        s = self.cones.project(v)
        return to_user(Point(x, s, s - v), units)

    def condition(self, root: Array, constants: Any) -> Array:
        return derivative.condition(self.data(), constants, self._point(root, constants))

    def inverse(self, root: Array, constants: Any) -> tuple[Solve, Solve]:
        return derivative.inverses(self.program(constants), root[self.q.size :])

    def outputs(self, root: Array, constants: Any) -> dict[str, Any]:
        x, s, y = self._point(root, constants)
        return {"x": x, "value": derivative.optimal_value(self.data(), x, y), "s": s, "y": y}


def _starting_point(data: Data, init: Guess | None) -> tuple[Point, Array]:
    """Return the point, and whether it comes from `init`. A failed solve is not a start."""
    origin = Point(jnp.zeros_like(data.q), jnp.zeros_like(data.b), jnp.zeros_like(data.b))
    if init is None:
        return origin, jnp.bool_(False)
    s = data.b - data.A.mv(init.x) if init.s is None else init.s
    given = Point(init.x, s, origin.y if init.y is None else init.y)
    usable = all_finite(*given)
    if init.status is not None:
        usable &= init.status <= int(Status.STALLED)
    return select(usable, given, origin), usable


def _is_degenerate(program: Program, found: kkt.Assessment) -> Array:
    """Where both vanish at the solution, an interior point has each at about the root of `μ`."""
    _, s, y = found.point
    geometry = program.geometry
    (gap,) = fold(sums=[s * y])
    blur = 10 * (jnp.maximum(found.primal, found.dual) + 10 * epsilon(gap))
    # What is only the rounding of an exactly complementary pair says nothing of that.
    interior = jnp.maximum(gap - 10 * epsilon(gap) * jnp.sqrt((s @ s) * (y @ y)), 0)
    mu = interior / max(geometry.degree, 1)
    margin = blur + 10 * jnp.sqrt(mu)

    # An active cone fixes at least one direction, and all of its own if its slack is zero.
    blocks = program.cones.blocks
    share = (1 / np.bincount(blocks)[blocks]).astype(s.dtype)
    fixed = jnp.where(geometry.mean(s**2) > margin**2, share, 1)
    active = program.is_equality | (geometry.mean(y**2) > margin**2)
    overdetermined = jnp.sum(jnp.where(active, fixed, 0)) > program.q.size + 0.5
    return overdetermined | ~geometry.is_strict(s, y, margin)
