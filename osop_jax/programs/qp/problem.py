"""A quadratic program: its set-up, its verdicts and its derivative."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, divide, epsilon
from osop_jax.core.hints import CompileHints, fallback
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.linalg import Operator
from osop_jax.linalg.folds import fold
from osop_jax.linalg.scalar_loops import streamed
from osop_jax.linalg.solvers.entries import symmetric_part
from osop_jax.linalg.solvers.small import SmallSolver, is_small
from osop_jax.programs.qp import active_set, certificates, derivative, kkt
from osop_jax.programs.qp.data import QP, find_fault, is_convex, stack_bounds
from osop_jax.programs.qp.equilibration import PASSES, equilibrate, re_equilibrate
from osop_jax.programs.qp.scaled import PrimalDual, Progress, ScaledQP, Scaling
from osop_jax.programs.qp.sizes import Sizes, measure

# Rays are looked for when the gap points to one, or when the error has long failed to halve. A
# failed attempt on an active set points to one too. So the gap must do so for longer than such an
# attempt takes. Float32 soon rounds a ray away, so it waits only if the error was below `_FAR`.
_FAR = 1e-3
_STREAK = 4
_LONG_IDLE = 25

# A solve makes hundreds of products, so quicker ones pay from this many entries on.
_STREAMED = 2**10


@pytree
class QPSolution(Solution):
    """A `Solution` with multipliers such that `Qx + q + Aᵀy + y_bounds = 0`.

    Attributes:
        y: One multiplier for each row: positive at an upper bound, negative at a lower one.
        y_bounds: Likewise for the bounds on `x`.
        certificate: The proof of infeasibility or unboundedness, where the status claims one.
        degenerate: Whether some constraint has both a slack and a multiplier too small to tell
            from zero at this accuracy. Derivatives may then be one-sided: they treat a constraint
            whose multiplier is zero to rounding as inactive.
    """

    y: Array
    y_bounds: Array
    certificate: Any
    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


class Kept(NamedTuple):
    """`Solution.state`: the equilibration, the active set, and what the method learned.

    Attributes:
        certain: Whether the point itself verifies that set.
    """

    units: Scaling
    sides: Array
    certain: Array
    memory: Any


class _Constants(NamedTuple):
    """What the derivative assumes.

    Attributes:
        doubtful: Whether the set must be verified before it is used.
        on_notice: Whether the Solution already warns that the derivative may be off.
        sound: False if the set could not be verified, and nothing gives notice of that.
    """

    units: Scaling
    sides: Array
    doubtful: Array
    on_notice: Array
    sound: Array


class Guess(NamedTuple):
    """The user's `init`. `status` and `kept` are set only if it was a Solution."""

    x: Array
    y: Array | None = None
    y_bounds: Array | None = None
    status: Array | None = None
    kept: Kept | None = None


class _Context(NamedTuple):
    qp: ScaledQP
    lower: Array
    upper: Array
    sizes: Sizes
    convex: Array


class _Monitor(NamedTuple):
    """What the checks remember.

    Attributes:
        last: The `(x, y)` of the step before.
        idle: The steps since one halved the error.
        streak: The steps in a row that were `overtaken`. From `_STREAK` on it is never reset.
        ray: The latest candidates for a certificate, in `x` and in `y`.
        has_ray: Whether the objective is known to fall for ever along the ray in `x`. That makes
            the problem unbounded only if it is feasible, so the solve then looks for any feasible
            point, without `q`.
    """

    last: tuple[Array, Array]
    best: kkt.Assessment
    idle: Array
    streak: Array
    ray: tuple[Array, Array]
    has_ray: Array


@pytree
class QuadraticProblem(Problem, CompileHints):
    """The arguments of `solve_qp`. Each bound is a vector or one number.

    Attributes:
        passes: Of equilibration. With 0 the method works in the user's units.
        margin: See `QPMethod.margin`.
        brief, seldom_idles: See `is_brief` and `has_fallbacks`.
        streams: Whether the loop's sparse products may do without a reverse mode.
    """

    Q: Operator
    q: Array
    A: Operator
    l: Array
    u: Array
    lb: Array
    ub: Array
    linear_solver: str = static()
    passes: int = static()
    margin: float = static()
    brief: bool = static()
    seldom_idles: bool = static()
    streams: bool = static(default=False)

    kind = "qp"
    differentiable = ("x", "value", "y", "y_bounds")
    patience = 10**9  # The method's own decides.
    in_stages = True

    @property
    def is_brief(self) -> bool:
        return self.brief

    @property
    def has_fallbacks(self) -> bool:
        """The search for rays is one, unless the method is so slow that it would always be run."""
        return self.seldom_idles

    def _data(self, context: _Context | None = None) -> QP:
        if context is not None:
            solver = context.qp.solver
            return QP(solver.Q, self.q, solver.A, context.lower, context.upper)
        lower = stack_bounds(self.l, self.lb, self.A.shape)
        upper = stack_bounds(self.u, self.ub, self.A.shape)
        return QP(symmetric_part(self.Q), self.q, self.A, lower, upper)

    def _looped(self, data: QP) -> QP:
        """The data as the loop multiplies by it."""
        if not self.streams:
            return data
        return data._replace(Q=streamed(data.Q, _STREAMED), A=streamed(data.A, _STREAMED))

    def setup(self, init: Guess | None) -> Setup:
        data = self._data()
        x, y, usable = _starting_point(data, init)
        kept = None if init is None else init.kept
        if kept is None:
            is_tiny = self.linear_solver == "dense" and is_small(self.A.shape)
            units = equilibrate(data, self.passes or PASSES, jnp.ones_like(x), is_tiny)
        else:
            units = re_equilibrate(data, self.passes or PASSES, kept.units, usable)
        qp = ScaledQP.of(*self._looped(data), units if self.passes else None, self.linear_solver)
        scaled = x / qp.scaling.columns, y * qp.scaling.cost / qp.scaling.stacked
        first = kkt.unassessed(x, y)
        return Setup(
            start=Start(scaled, None if kept is None else kept.memory, usable),
            point=first,
            context=_Context(
                qp, data.lower, data.upper, measure(data, units), is_convex(qp.solver)
            ),
            monitor=_Monitor((x, y), first, jnp.int32(0), jnp.int32(0), (x, y), jnp.bool_(False)),
            fault=find_fault(data, self.Q),
        )

    def view(self, context: _Context, monitor: _Monitor) -> ScaledQP:
        return dataclasses.replace(context.qp, q=jnp.where(monitor.has_ray, 0, context.qp.q))

    def check(
        self,
        context: _Context,
        monitor: _Monitor,
        candidate: PrimalDual,
        budget: Budget,
        work: Work,
    ) -> tuple[_Monitor, Report]:
        scaling = context.qp.scaling
        tol = budget.tol
        x = scaling.columns * candidate.x
        y = scaling.stacked * candidate.y / scaling.cost
        # The margin may not ask for more than about half of the digits.
        margin = jnp.clip(tol / epsilon(tol) ** 0.55, 1, self.margin)
        point = kkt.assess(self._data(context), context.sizes, x, y, tol, margin, monitor.has_ray)
        passed = point.error <= tol
        best = select(point.rank < monitor.best.rank, point, monitor.best)
        converged = jnp.where(tol > 0, best.error <= tol, passed)
        solved = converged & ~monitor.has_ray
        # The default's phases go on trading places after it has converged, if `tol` is 0.
        shown = select(solved | (self.seldom_idles & (tol == 0)), best, point)

        # On the way to a certificate, the dual objective rises far above the primal.
        idle = jnp.where(point.by_norms < monitor.best.by_norms / 2, 0, monitor.idle + 1)
        streak = jnp.where(point.overtaken | (monitor.streak >= _STREAK), monitor.streak + 1, 0)
        pointed_at = streak >= _STREAK
        if x.dtype == jnp.float32:
            far = monitor.best.by_norms > _FAR
            # A huge cost elsewhere keeps a ray out of the gap, but not out of the entries.
            hidden = point.failed_test != int(Fault.NONE)
            pointed_at |= (point.overtaken & far) | (hidden & (idle > 1))
        suspect = (idle >= _LONG_IDLE) | ((idle > 0) & pointed_at)
        (infeasible, has_ray, ray), deferred = fallback(
            budget,
            suspect & ~converged & (tol > 0),
            lambda _: self._rays(context, monitor, point, candidate),
            (jnp.bool_(False), monitor.has_ray, monitor.ray),
        )
        new_ray = has_ray & ~monitor.has_ray
        origin = jnp.zeros_like(x), jnp.zeros_like(y)
        last, best = select(new_ray, (origin, kkt.unassessed(x, y)), ((point.x, point.y), best))

        status = jnp.where(solved, int(Status.SOLVED), jnp.int32(RUNNING))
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
            x=shown.x,
            progress=Progress(point.primal, point.dual, point.by_norms, passed),
            restart=None if budget.lean else (new_ray, Start(origin)),
            deferred=deferred,
        )

    def _rays(
        self, context: _Context, monitor: _Monitor, point: kkt.Assessment, candidate: PrimalDual
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """Return whether the problem is proved infeasible, whether it has a ray, and both rays."""
        data = self._data(context)
        units = context.sizes.units
        scaling = context.qp.scaling
        dx = point.x - monitor.last[0]
        dy = point.y - monitor.last[1]
        if candidate.null_vector is not None:
            null_x, null_y = candidate.null_vector
            known = jnp.maximum(*fold([null_x, null_y])) > 0
            dx, dy = select(known, (scaling.columns * null_x, scaling.stacked * null_y), (dx, dy))
        exact = certificates.exactness(dx, context.qp.solver.iterative)
        infeasible, ray_y = certificates.infeasibility(data, units, dy, point.x, exact)
        falls, ray_x = certificates.unboundedness(data, units, dx, exact)
        ray_x = jnp.where(monitor.has_ray, monitor.ray[0], ray_x)
        return infeasible, monitor.has_ray | falls, (ray_x, ray_y)

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        point = ending.point
        monitor = ending.monitor
        m = self.A.shape[0]
        status = fields["status"]
        unbounded = status == int(Status.DUAL_INFEASIBLE)
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        ray_x = _of_size_one(jnp.where(unbounded, monitor.ray[0], 0))
        ray_y = _of_size_one(jnp.where(infeasible, monitor.ray[1], 0))
        x = jnp.where(unbounded, ray_x, point.x)
        y = jnp.where(infeasible, ray_y, point.y)

        cause = jnp.where(monitor.has_ray, int(Fault.RAY), point.failed_test)
        fields["_fault"] = jnp.where(status == int(Status.STALLED), cause, fields["_fault"])

        found = active_set.read(self._data(context), context.sizes, x, y, point.misfit)
        return QPSolution(
            x=x,
            y=y[:m],
            y_bounds=y[m:],
            certificate=certificates.Certificate(ray_x, ray_y[:m], ray_y[m:]),
            degenerate=found.degenerate & (status <= int(Status.STALLED)),
            state=Kept(context.sizes.units, found.sides, found.certain, ending.memory),
            **fields,
        )

    def root(self, solution: Any) -> tuple[Array, _Constants]:
        kept = solution.state
        usable = solution.status <= int(Status.STALLED)
        constants = _Constants(
            units=jax.tree.map(lambda v: jnp.where(usable, v, 1), kept.units),
            sides=jnp.where(usable, kept.sides, 0),
            doubtful=solution.success & ~kept.certain,
            on_notice=solution.degenerate,
            sound=jnp.bool_(True),
        )
        return jnp.concatenate([solution.x, solution.y, solution.y_bounds]), constants

    def verify(self, root: Array, constants: _Constants) -> tuple[Array, _Constants]:
        problem = self._data()
        qp = ScaledQP.of(*problem, constants.units, self.linear_solver)
        problem = problem._replace(Q=qp.solver.Q, A=qp.solver.A)
        x, y = jnp.split(root, [self.q.size])

        def correct(old: _Constants) -> _Constants:
            sizes = measure(problem, old.units)
            weights = active_set.weigh(problem, sizes, kkt.Products.at(problem, x, y))
            sides, settled = active_set.verify(qp, weights, old.sides, x, y)
            if x.dtype == jnp.float32:
                # A set that looked clear and yet changed hangs on rounding, through nearly
                # dependent rows. Float64 has the digits to spare.
                settled &= jnp.all(sides == old.sides)
            return old._replace(sides=sides, sound=settled | old.on_notice)

        def if_doubtful(old: _Constants) -> _Constants:
            return when(old.doubtful, correct, old)

        if isinstance(qp.solver, SmallSolver):
            return root, single_kernel(if_doubtful, constants)
        return root, if_doubtful(constants)

    def condition(self, root: Array, constants: _Constants) -> Array:
        return derivative.condition(self._data(), root, constants.sides)

    def inverse(self, root: Array, constants: _Constants) -> tuple[Solve, Solve]:
        qp = ScaledQP.of(*self._data(), constants.units, self.linear_solver)
        on_the_set = derivative.inverse(qp, constants.sides)

        def solve(rhs: Array) -> Array:
            return jnp.where(constants.sound, on_the_set(rhs), jnp.nan)

        return solve, solve

    def outputs(self, root: Array, constants: _Constants) -> dict[str, Any]:
        m, n = self.A.shape
        value = derivative.optimal_value(self._data(), root, constants.sides)
        return {"x": root[:n], "value": value, "y": root[n : n + m], "y_bounds": root[n + m :]}


def _starting_point(problem: QP, init: Guess | None) -> tuple[Array, Array, Array]:
    """Return `x`, `y`, and whether they come from `init`. A failed solve is not a start."""
    x = jnp.zeros_like(problem.q)
    y = jnp.zeros_like(problem.lower)
    if init is None:
        return x, y, jnp.bool_(False)
    if init.y is None:
        given = init.x, y
    elif init.y_bounds is None:  # The bounds' multipliers are then whatever balances the rest.
        on_bounds = -(problem.Q.mv(init.x) + problem.q + problem.A.rmv(init.y))
        given = init.x, kkt.signed(problem, jnp.concatenate([init.y, on_bounds]))
    else:
        given = init.x, jnp.concatenate([init.y, init.y_bounds])
    usable = all_finite(*given)
    if init.status is not None:
        usable &= init.status <= int(Status.STALLED)
    return *select(usable, given, (x, y)), usable


def _of_size_one(ray: Array) -> Array:
    return divide(ray, fold([ray])[0])
