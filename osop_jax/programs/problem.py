"""A linear, quadratic or conic program: its set-up, its verdicts and its derivative.

`qp.problem` and `conic.problem` add what the two front doors differ in: the form of the data and of
the result, and the Newton system that a derivative solves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, divide, epsilon
from osop_jax.core.hints import CompileHints, fallback
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.linalg import Matrix
from osop_jax.linalg.solvers.condensed import is_small
from osop_jax.linalg.sparse_matrix import streamed
from osop_jax.linalg.vectors import fold
from osop_jax.programs import certificates, kkt
from osop_jax.programs.certificates import Findings
from osop_jax.programs.data import Data, find_fault, is_convex
from osop_jax.programs.derivative import Constants
from osop_jax.programs.equilibration import PASSES, Sizes, equilibrate, measure, re_equilibrate
from osop_jax.programs.scaled import (
    FAR_OUT,
    Candidate,
    PrimalDual,
    Progress,
    ScaledProgram,
    Scaling,
)

# Rays are looked for when the gap points to one, or when the error has long failed to halve. A
# failed attempt on an active set points to one too. So the gap must do so for longer than such an
# attempt takes. Float32 soon rounds a ray away, so it waits only if the error was below `_FAR`.
_FAR = 1e-3
_STREAK = 4
_LONG_IDLE = 25
# A method may say when to look. But its ray may mix two, and then looks like neither.
_IDLE_BETWEEN_SEARCHES = 150

# A solve makes hundreds of products, so quicker ones pay from this many entries on.
_STREAMED = 2**10


class Guess(NamedTuple):
    """The user's `init`. `status` and `kept` are set only if it was a Solution.

    Attributes:
        y: The multipliers of the rows of `A`.
        kept: Its `state`, which has the `units` and the method's `memory`.
    """

    x: Array
    y: Array | None = None
    y_bounds: Array | None = None
    s: Array | None = None
    status: Array | None = None
    kept: Any = None


class Context(NamedTuple):
    """What stays fixed: the method's view, and the data in the user's units that checks need."""

    program: ScaledProgram
    lower: Array
    upper: Array
    sizes: Sizes
    convex: Array | bool


class _Monitor(NamedTuple):
    """What the checks remember.

    Attributes:
        last: The `(x, y)` of the step before.
        idle: The steps since one halved the error.
        streak: The steps in a row that were `overtaken`. From `_STREAK` on it is never reset.
        ray: The latest candidates for a certificate, in `x` and in `y`.
        has_ray: Whether the objective is known to fall for ever along the ray in `x`. That makes
            the program unbounded only if it is feasible, so the solve then looks for any feasible
            point, without `q`.
    """

    last: tuple[Array, Array]
    best: kkt.Assessment
    idle: Array
    streak: Array
    ray: PrimalDual
    has_ray: Array


@pytree
class Program(Problem, CompileHints):
    """Minimise `½xᵀQx + qᵀx` with `Cx` in a `Region`, where `C = [A; I]`.

    Attributes:
        passes: Of equilibration. With 0 the method works in the user's units.
        margin: See `ProgramMethod.margin`.
        brief: See `is_brief`.
        seldom_idles: Whether the method converges quickly, and so seldom needs a search for rays.
        streams: Whether the loop's sparse products may do without a reverse mode.
        rounding: The epsilon of the data as it was given, which the work may be finer than. A
            conflict or a curvature of that size may be only rounding, and so proves nothing.
    """

    Q: Matrix
    q: Array
    A: Matrix
    linear_solver: str = static()
    passes: int = static()
    margin: float = static()
    brief: bool = static()
    seldom_idles: bool = static()
    streams: bool = static()
    rounding: float = static(default=0.0, kw_only=True)

    patience = 10**9  # The method's own decides.
    in_stages = True

    def __post_init__(self) -> None:
        if not self.rounding:
            object.__setattr__(self, "rounding", epsilon(self.q))

    # What each form of program defines.

    def data(self) -> Data:
        """The data in the form that all programs share."""
        raise NotImplementedError

    def solution(
        self, context: Context, best: kkt.Assessment, ray: PrimalDual, memory: Any, **fields: Any
    ) -> Solution:
        """The result, whose certificate is `ray`. `memory` is the method's."""
        raise NotImplementedError

    def read(self, solution: Any) -> tuple[PrimalDual, Array, Array]:
        """A result's point, the `sides` of its held rows, and whether those are certain."""
        raise NotImplementedError

    def results(self, x: Array, y: Array) -> dict[str, Array]:
        """The result's `differentiable` fields at a point. `value.py` sees to the value."""
        raise NotImplementedError

    @staticmethod
    def find_centre(
        program: ScaledProgram, start: PrimalDual, kappa: Array, wanted: Array, /
    ) -> tuple[PrimalDual, Any]:
        """The central point at `kappa` with its `smoothing.Centre`, sought only if `wanted`."""
        raise NotImplementedError

    # The solve.

    @property
    def is_brief(self) -> bool:
        return self.brief

    @property
    def has_fallbacks(self) -> bool:
        """The search for rays is one, unless the method is so slow that it would always be run."""
        return self.seldom_idles

    def scaled(self, units: Scaling) -> ScaledProgram:
        """The program in those units."""
        return ScaledProgram.of(*self.data(), units, self.linear_solver)

    def stored(self, context: Context) -> Data:
        """The data, with the matrices as the solver stores them."""
        program = context.program
        solver = program.solver
        return Data(solver.Q, self.q, solver.A, context.lower, context.upper, program.cones)

    def ordinary(self, data: Data) -> Data:
        """The data that set the units and the sizes."""
        return data

    def assess(
        self, context: Context, given: PrimalDual, tol: Array, rows_only: Array
    ) -> kkt.Assessment:
        """The errors of a point in the user's units."""
        # The margin may not ask for more than about half of the digits.
        margin = jnp.clip(tol / epsilon(tol) ** 0.55, 1, self.margin)
        data = self.stored(context)
        return kkt.assess(data, context.sizes, given, tol, margin, rows_only, self.rounding)

    def setup(self, init: Guess | None) -> Setup:
        data = self.data()
        ordinary = self.ordinary(data)
        point, usable = _starting_point(data, init)
        kept = None if init is None else init.kept
        if kept is None:
            is_tiny = self.linear_solver == "dense" and is_small(self.A.shape)
            units = equilibrate(ordinary, self.passes or PASSES, jnp.ones_like(point.x), is_tiny)
        else:
            units = re_equilibrate(ordinary, self.passes or PASSES, kept.units, usable)
        looped = data
        if self.streams:
            looped = data._replace(Q=streamed(data.Q, _STREAMED), A=streamed(data.A, _STREAMED))
        program = ScaledProgram.of(*looped, units if self.passes else None, self.linear_solver)
        program = dataclasses.replace(program, rounding=self.rounding)
        convex = program.is_linear or is_convex(program.solver, self.rounding)
        first = kkt.unassessed(point)
        none = jnp.int32(0)
        return Setup(
            start=_start(program.scaling.to_scaled(point), kept and kept.memory, usable),
            point=first,
            context=Context(program, data.lower, data.upper, measure(ordinary, units), convex),
            monitor=_Monitor((point.x, point.y), first, none, none, point, jnp.bool_(False)),
            fault=find_fault(data, self.Q),
        )

    def view(self, context: Context, monitor: _Monitor) -> ScaledProgram:
        program = context.program
        return dataclasses.replace(program, q=jnp.where(monitor.has_ray, 0, program.q))

    def check(
        self, context: Context, monitor: _Monitor, candidate: Candidate, budget: Budget, work: Work
    ) -> tuple[_Monitor, Report]:
        tol = budget.tol
        given = context.program.scaling.to_user(PrimalDual(*candidate[:3]))
        found = self.assess(context, given, tol, monitor.has_ray)
        point = found.point
        passed = found.error <= tol
        best = select(found.rank < monitor.best.rank, found, monitor.best)
        converged = jnp.where(tol > 0, best.error <= tol, passed)
        solved = converged & ~monitor.has_ray
        # A quick method's phases go on trading places after it has converged, if `tol` is 0.
        shown = select(solved | (self.seldom_idles & (tol == 0)), best, found)

        idle = jnp.where(found.by_norms < monitor.best.by_norms / 2, 0, monitor.idle + 1)
        streak = jnp.where(found.overtaken | (monitor.streak >= _STREAK), monitor.streak + 1, 0)
        monitor = monitor._replace(idle=idle, streak=streak)
        suspects = _suspects_ray(monitor, found, candidate) & ~converged
        if self.rounding > epsilon(tol) and self.seldom_idles:
            (distance,) = fold([point.x / context.sizes.units.columns])
            suspects |= distance > FAR_OUT
            # So far out, rounding opens a gap between rows that conflict.
            passed &= ~monitor.has_ray | (distance < FAR_OUT)
        (infeasible, has_ray, ray), deferred = fallback(
            budget,
            suspects & (tol > 0),
            lambda _: self._search(context, monitor, point, candidate),
            Findings(jnp.bool_(False), monitor.has_ray, monitor.ray),
        )
        new_ray = has_ray & ~monitor.has_ray
        origin = jax.tree.map(jnp.zeros_like, point)
        last, best = select(new_ray, (origin[:2], kkt.unassessed(point)), (point[:2], best))

        status = jnp.where(solved & ~new_ray, int(Status.SOLVED), jnp.int32(RUNNING))
        status = jnp.where(monitor.has_ray & passed, int(Status.DUAL_INFEASIBLE), status)
        status = jnp.where(infeasible, int(Status.PRIMAL_INFEASIBLE), status)
        # In float32 the gap of a solve that gets no further may miss by a little.
        acceptable = (shown.error <= kkt.NEAR * tol) & (shown.misfit <= tol) & ~monitor.has_ray
        return _Monitor(last, best, idle, streak, ray, has_ray), Report(
            point=shown,
            value=shown.value,
            residual=shown.residual,
            status=jnp.where(context.convex, status, int(Status.NON_CONVEX)),
            acceptable=acceptable,
            merit=shown.rank,
            x=shown.point.x,
            progress=Progress(
                found.primal, found.dual, found.by_norms, found.error, found.rank, tol
            ),
            restart=None if budget.lean else (new_ray, _start(origin, None, False)),
            deferred=deferred,
        )

    def _search(
        self, context: Context, monitor: _Monitor, point: PrimalDual, candidate: Candidate
    ) -> Findings:
        """Look for certificates. A ray of descent that was found earlier is kept."""
        program = context.program
        move = PrimalDual(point.x - monitor.last[0], point.y - monitor.last[1])
        if candidate.ray is not None:
            dx, dy = candidate.ray
            known = jnp.maximum(*fold([dx, dy])) > 0
            better = PrimalDual(program.scaling.columns * dx, program.scaling.stacked * dy)
            move = select(known, better, move)
        if self.rounding > epsilon(point.x) and self.seldom_idles:
            (distance,) = fold([point.x / context.sizes.units.columns])
            straight = certificates.straightened(program, point.x, distance)
            move = move._replace(x=jnp.where(distance > FAR_OUT, straight, move.x))
        data = self.stored(context)
        limits = certificates.limits_for(data, self.rounding, program.solver.iterative)
        found = certificates.search(data, context.sizes.units, move, point.x, limits)
        ray = select(monitor.has_ray, monitor.ray._replace(y=found.ray.y), found.ray)
        return Findings(found.infeasible, monitor.has_ray | found.falls, ray)

    def finish(self, context: Context, ending: Ending, **fields: Any) -> Solution:
        best = ending.point
        monitor = ending.monitor
        status = fields["status"]
        unbounded = status == int(Status.DUAL_INFEASIBLE)
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)

        # A certificate has a largest entry of 1, and stands in for that part of the point.
        d, y, slack = monitor.ray
        d, slack = jax.tree.map(lambda v: jnp.where(unbounded, v, 0), (d, slack))
        y = jnp.where(infeasible, y, 0)
        (d_size,), (y_size,) = fold([d]), fold([y])
        d, slack = jax.tree.map(lambda v: divide(v, d_size), (d, slack))
        ray = PrimalDual(d, divide(y, y_size), slack)
        point = select(unbounded, ray._replace(y=best.point.y), best.point)
        point = point._replace(y=jnp.where(infeasible, ray.y, point.y))

        cause = jnp.where(monitor.has_ray, int(Fault.RAY), best.failed_test)
        fields["_fault"] = jnp.where(status == int(Status.STALLED), cause, fields["_fault"])
        return self.solution(context, best._replace(point=point), ray, ending.memory, **fields)

    # The derivative.

    def root(self, solution: Any) -> tuple[Array, Constants]:
        point, sides, certain = self.read(solution)
        usable = solution.status <= int(Status.STALLED)
        constants = Constants(
            units=jax.tree.map(lambda v: jnp.where(usable, v, 1), solution.state.units),
            sides=jnp.where(usable, sides, 0),
            doubtful=solution.success & ~certain,
            sound=jnp.bool_(True),
        )
        return jnp.concatenate([point.x, point.y]), constants


def _start(point: PrimalDual, memory: Any, usable: Any) -> Start:
    """A method's `init` gets a slack only if there are cones."""
    return Start(tuple(part for part in point if part is not None), memory, usable)


def _starting_point(data: Data, init: Guess | None) -> tuple[PrimalDual, Array]:
    """Return the point, and whether it comes from `init`. A failed solve is not a start."""
    b = data.region.b
    slack = jnp.zeros_like(b) if b.size else None
    origin = PrimalDual(jnp.zeros_like(data.q), jnp.zeros_like(data.lower), slack)
    if init is None:
        return origin, jnp.bool_(False)
    if init.y is None:
        y = origin.y
    elif init.y_bounds is None:  # The bounds' multipliers are then whatever balances the rest.
        on_bounds = -(data.Q.apply(init.x) + data.q + data.A.apply_transpose(init.y))
        y = data.region.signed(jnp.concatenate([init.y, on_bounds]))
    else:
        y = jnp.concatenate([init.y, init.y_bounds])
    if slack is not None:
        slack = b - data.A.apply(init.x)[: b.size] if init.s is None else init.s
    given = PrimalDual(init.x, y, slack)
    usable = all_finite(*jax.tree.leaves(given))
    if init.status is not None:
        usable &= init.status <= int(Status.STALLED)
    return select(usable, given, origin), usable


def _suspects_ray(monitor: _Monitor, found: kkt.Assessment, candidate: Candidate) -> Array:
    """Whether a search for a certificate is worth its cost."""
    idle = monitor.idle
    if candidate.has_proof is not None:
        return candidate.has_proof | ((idle + 1) % _IDLE_BETWEEN_SEARCHES == 0)
    # On the way to a certificate, the dual objective rises far above the primal.
    pointed_at = monitor.streak >= _STREAK
    if found.value.dtype == jnp.float32:
        far = monitor.best.by_norms > _FAR
        # A huge cost elsewhere keeps a ray out of the gap, but not out of the entries.
        hidden = found.failed_test != int(Fault.NONE)
        pointed_at |= (found.overtaken & far) | (hidden & (idle > 1))
    return (idle >= _LONG_IDLE) | ((idle > 0) & pointed_at)
