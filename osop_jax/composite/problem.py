"""The problem `f + g`."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.optimality import Verdict, examine, loosest, tightest, tolerances
from osop_jax.composite.splitting import CompositeView, Estimate, Point, Splitting
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, divide, epsilon, max_abs
from osop_jax.core.hints import CompileHints
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.functions.degeneracy import is_near_a_kink
from osop_jax.functions.flattening import Flat
from osop_jax.linalg.singular import solve_semidefinite
from osop_jax.linalg.vectors import probe_vector

# A point that passes has a residual of about its tolerance, or less.
_FIRST_GATE = 2.0
# The tolerance first gives way after this many idle iterations, and again as they double.
_FIRST_REST = 16
# How far it gives way at once, to about 3e-5, when float32 has rounded the residual away.
_ROUNDED_SLACK = 128
# Three Hessian products find a valley between two steep walls. With few variables more are cheap.
_FEW_PRODUCTS, _MORE_PRODUCTS = 3, 8
_SMALL_SIZE = 32

# A failed solve whose iterates grew by this factor is taken to have no minimiser.
_RUNAWAY = 1e15


@pytree
class CompositeSolution(Solution):
    """A `Solution` of `f + g`.

    Attributes:
        degenerate: Whether `g` is too near a kink to tell, at this accuracy, which side it is on.
            At a kink the derivative is that of one side.
    """

    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


@pytree
class Monitor:
    """When the default tolerance pays for the tests of optimality, and what it remembers for that.

    Attributes:
        gate: The next test comes when the residual falls below this multiple of the tolerance.
        least_residual, least_envelope: The records so far. To beat either is progress.
        steps, idle: The iterations in all, and since the last progress.
        verdict: What the last test found.
    """

    gate: Array
    least_residual: Array
    least_envelope: Array
    steps: Array
    idle: Array
    verdict: Verdict

    @classmethod
    def first(cls, like: Array) -> Self:
        infinity = jnp.full((), jnp.inf, like.dtype)
        verdict = Verdict.of(infinity, jnp.asarray(False))
        gate = jnp.full_like(infinity, _FIRST_GATE)
        return cls(gate, infinity, infinity, jnp.int32(0), jnp.int32(0), verdict)

    @property
    def passed(self) -> Array:
        return self.verdict.excess <= 1

    @property
    def has_doubted(self) -> Array:
        """Whether a point with a negligible residual has failed, at the present step size."""
        return self.gate < _FIRST_GATE

    def after(
        self,
        problem: Splitting,
        point: Point,
        start: Array,
        budget: Budget,
        work: Work,
        wanted: Array,
    ) -> Self:
        """Take in the next point, and test it if that is `wanted` and due, or the last chance."""
        last = budget.iterations == 1
        size = max_abs(point.residual)
        monitor = self._counting(point, size / point.gamma, jnp.maximum(work.iterations, 1))
        idle = monitor.idle
        passed_a_power_of_two = lax.clz(idle) < lax.clz(self.idle)
        at_rest = (idle >= _FIRST_REST) & (passed_a_power_of_two | last)
        slack = jnp.where(at_rest, (idle.astype(size.dtype) / 4) ** 2, 1)
        if size.dtype == jnp.float32:
            rounded = size <= epsilon(size) * max_abs(point.x)
            slack = jnp.maximum(slack, jnp.where(rounded, _ROUNDED_SLACK, 1))
        precision = jnp.minimum(slack * tightest(size), loosest(size))

        # The tolerance grows with the entry, so the largest entries give the largest.
        tolerance = tolerances(max_abs(point.output), max_abs(start), precision)
        ratio = jnp.where(size == 0, 0, size / tolerance)
        # A new step size changes the meaning of the residual.
        gate = jnp.where(point.is_pending, _FIRST_GATE, self.gate)
        due = ratio < jnp.where(at_rest, _FIRST_GATE, gate)
        # In a batch, a member that has finished must not ask for more tests.
        due &= wanted & ~point.is_pending & ~self.passed

        # The search for a valley costs a small share of the solve, or of the wait.
        least = _FEW_PRODUCTS if point.x.size > _SMALL_SIZE else _MORE_PRODUCTS
        products = jnp.minimum(least + monitor.steps // 8 + idle, 4 * point.x.size)

        def test(verdict: Verdict) -> Verdict:
            return examine(
                problem,
                point.output,
                start,
                point.gamma,
                precision,
                products,
                verdict.receding,
                budget,
            )

        untested = dataclasses.replace(self.verdict, excess=jnp.full_like(size, jnp.inf))
        verdict = when(due, test, untested)
        # Wait for the fall that the test asks for, within limits, since it is only an estimate.
        gate = jnp.where(due & ~at_rest, ratio / jnp.clip(verdict.excess, 1.5, 30), gate)
        return dataclasses.replace(monitor, gate=gate, verdict=verdict)

    def _counting(self, point: Point, residual: Array, made: Array) -> Self:
        level = point.envelope
        made = made.astype(self.steps.dtype)
        # Rounding alone sets small records for ever, so each must be beaten clearly.
        smaller = ~point.is_pending & (residual < 0.9 * self.least_residual)
        lower = level + 100 * epsilon(level) * jnp.abs(level) < self.least_envelope
        return dataclasses.replace(
            self,
            least_residual=jnp.where(smaller, residual, self.least_residual),
            least_envelope=jnp.where(lower, level, self.least_envelope),
            steps=self.steps + made,
            idle=jnp.where(smaller | lower, 0, self.idle + made),
        )


def _residual(point: Point) -> Array:
    """`‖x − T(x)‖∞ / γ`, but no less than rounding in `x` could hide."""
    hidden = epsilon(point.x) / 4 * max_abs(point.x)
    size = jnp.maximum(max_abs(point.residual), hidden)
    return jnp.where(point.is_pending, jnp.inf, size / point.gamma)


def _cause(status: Array, monitor: Monitor, x: Array, start: Array) -> Array:
    """The `Fault` behind a solve that missed the default tolerance, where one is known."""
    stalled = status == Status.STALLED
    ended = stalled | (status == Status.MAX_ITERATIONS)
    rounded = (stalled | ended & monitor.has_doubted) & (x.dtype == jnp.float32)
    ran_off = max_abs(x) > _RUNAWAY * jnp.maximum(max_abs(start), 1)
    endless = ended & (monitor.verdict.endless | ran_off)
    cause = jnp.where(rounded, Fault.PRECISION, Fault.NONE)
    return jnp.where(endless, Fault.NO_MINIMISER, cause).astype(jnp.int32)


@pytree
class _Context:
    convex: Array
    start: Array


@pytree
class Composite(Problem, CompileHints):
    """The arguments of `solve`.

    Attributes:
        default_tol: A flag, or None to leave the default's tests out of the program.
        exact_values: Whether each report holds the objective. The envelope is free, and else does.
    """

    f: Flat
    g: Flat
    default_tol: Any
    exact_values: bool = static()

    kind = "composite"

    @property
    def has_fallbacks(self) -> bool:
        return self.default_tol is not None

    def value(self, x: Array) -> Array:
        return self.f(x) + self.g.value_in_domain(x)

    def setup(self, init: tuple[Any, Any]) -> Setup:
        x0, memory = init
        x = self.f.layout.flatten(x0)
        value, gradient = self.f.value_and_grad(x)
        fault = jnp.where(all_finite(x, value, gradient), Fault.NONE, Fault.START)
        return Setup(
            start=Start(x, memory),
            point=jnp.nan_to_num(x),
            context=_Context(self.f.convex() & self.g.majorant(x).convex(), x),
            monitor=None if self.default_tol is None else Monitor.first(x),
            fault=jnp.where(self.f.valid() & self.g.valid(), fault, Fault.FUNCTION),
        )

    def view(self, context: _Context, monitor: Any) -> CompositeView:
        return CompositeView(self.f, self.g, step_may_grow=True)

    def check(
        self,
        context: _Context,
        monitor: Monitor | None,
        candidate: Estimate,
        budget: Budget,
        work: Work,
    ) -> tuple[Monitor | None, Report]:
        splitting, point = candidate.splitting, candidate.evaluation
        assert splitting is not None and point is not None
        residual = _residual(point)
        solved = residual <= budget.tol
        endless = jnp.asarray(False)
        if monitor is not None:
            monitor = monitor.after(
                splitting, point, context.start, budget, work, wanted=self.default_tol
            )
            solved = jnp.where(self.default_tol, monitor.passed, solved)
            endless = monitor.verdict.endless
        status = jnp.where(solved, Status.SOLVED, jnp.where(endless, Status.STALLED, RUNNING))
        return monitor, Report(
            point=point.output,
            value=self.value(point.output) if self.exact_values else point.envelope,
            residual=residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            envelope=point.envelope,
            x=point.output,
            deferred=False if monitor is None else monitor.verdict.deferred,
        )

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        evaluated = jnp.isfinite(fields["residual"])
        fields["value"] = jnp.where(evaluated, self.value(ending.point), jnp.nan)
        if ending.monitor is not None:
            cause = _cause(
                fields["status"], ending.monitor, ending.last.evaluation.x, context.start
            )
            fields["_fault"] = jnp.where(cause == Fault.NONE, fields["_fault"], cause)
        degenerate = self._is_degenerate(ending.last.evaluation)
        return CompositeSolution(
            x=self.f.layout.unflatten(ending.point),
            degenerate=degenerate & (fields["status"] <= int(Status.STALLED)),
            state=ending.memory,
            **fields,
        )

    def _is_degenerate(self, point: Point) -> Array:
        if self.g.smooth:
            return jnp.asarray(False)
        v = point.output - point.gamma * point.gradient
        accuracy = divide(max_abs(point.residual), max_abs(v))
        return is_near_a_kink(lambda u: self.g.prox(u, point.gamma), v, point.gamma, accuracy)

    def root(self, solution: Solution) -> tuple[Array, Array]:
        return self.f.layout.flatten(solution.x), solution.state.gamma

    def condition(self, root: Array, constants: Array) -> Array:
        return root - self.g.prox(root - constants * self.f.value_and_grad(root)[1], constants)

    def inverse(self, root: Array, constants: Array) -> tuple[Solve, Solve]:
        """Solve with `J = I − D(I − γH)`, for the prox's Jacobian `D` and the Hessian `H` of `f`.

        `J u = b` has the solution `u = b + D w`, where `(D − D² + γDHD) w = D(b − γHb)`. That
        matrix is positive semidefinite, and zero on the entries that the prox pins.
        """
        gamma = constants
        gradient, hessian = jax.linearize(lambda x: self.f.value_and_grad(x)[1], root)
        D = jax.linearize(lambda v: self.g.prox(v, gamma), root - gamma * gradient)[1]
        active = D(probe_vector(root.size, root.dtype)) != 0

        def reduced(w: Array) -> Array:
            moved = D(w)
            return (moved - D(moved)) + gamma * D(hessian(moved))

        def inner(b: Array) -> Array:
            return D(solve_semidefinite(reduced, D(b), active))

        def forward(b: Array) -> Array:
            return b + inner(b - gamma * hessian(b))

        def backward(b: Array) -> Array:
            u = inner(b)
            return b + u - gamma * hessian(u)

        return forward, backward

    def outputs(self, root: Array, constants: Array) -> dict[str, Any]:
        return {"x": self.f.layout.unflatten(root), "value": self.value(root)}
