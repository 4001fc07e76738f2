"""The front door for `f + g`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax import methods
from osop_jax.backend.compile import is_eager
from osop_jax.backend.pytree import pytree, same_layout, select, static
from osop_jax.core import driver
from osop_jax.core.arrays import all_finite, epsilon, max_abs
from osop_jax.core.implicit import DifferentiableTask, Solve
from osop_jax.core.loop import RUNNING, Report, Start
from osop_jax.core.options import make_options
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.linalg.operators import probe_vectors
from osop_jax.linalg.semidefinite import solve_semidefinite
from osop_jax.methods.composite import CompositeMethod, State
from osop_jax.problems.composite.stopping import Watch
from osop_jax.splittings.composite import Point, Splitting
from osop_jax.splittings.flat import Flat, flatten_problem

DEFAULT_MAX_ITER = 100_000

# An online-scaled method may reject hundreds of probes in a row, and then recover.
PATIENCE = 2000

# A failed solve whose iterates grew by this factor is taken to have no minimiser.
_RUNAWAY = 1e15


def solve(
    f: Any,
    g: Any,
    x0: Any,
    *,
    method: CompositeMethod | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
) -> Solution:
    """Minimise `f(x) + g(x)`.

    The solve can be jitted, batched and differentiated, in the functions' data and in whatever
    they capture.

    Args:
        f: A smooth convex function: one from `osop.functions`, or any JAX callable.
        g: A function from `osop.functions` that has a prox.
        x0: The starting point: an array, or any pytree of arrays.
        method: A value from `osop.methods`, or its name; by default `os_lbfgs`.
        tol: The bound on `‖x − T(x)‖∞ / γ`. With 0, exactly `max_iter` iterations run. By
            default the test has no units: each entry of the gradient must be as small as a slight
            move of `x` could make it, and a Newton step must find no better point far away.
        max_iter: The most iterations to make; by default 100,000.
        init: An earlier `Solution`, whose learned preconditioner is kept too, or a point. It
            takes the place of `x0`.
        history: True to record a `History`; "full" to record the iterates and the preconditioner
            as well.
        verbose: True to print progress, or the number of iterations between lines.
        time_limit: Seconds of iterating after which an eager call stops.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> osop.solve(f, osop.functions.l1(1.0), jnp.zeros(2)).x.round(3).tolist()
        [2.0, 0.0]
    """
    x0, f, g = flatten_problem(f, g, x0, "x0")
    options = make_options(
        f.layout.dtype,
        tol,
        max_iter,
        history,
        verbose,
        default_max_iter=DEFAULT_MAX_ITER,
        float32_tol=1e-6,
    )
    chosen = methods._resolve(method, CompositeMethod, "os_lbfgs")
    # Eager calls in float64 share one program, whether or not they pass a `tol`.
    watched = tol is None or (is_eager() and f.layout.dtype == np.float64)
    default_tol = np.bool_(tol is None) if watched else None
    task = CompositeTask(f, g, chosen, default_tol, bool(options.rows or options.verbose))
    if isinstance(init, Solution):
        start = f.layout.conform(init.x, "init"), init.state
    else:
        start = x0 if init is None else f.layout.conform(init, "init"), None
    return driver.run(task, start, options, time_limit)


@pytree
class Saved:
    """What a Solution keeps of a composite method: `p(x)`, the step size and the memory."""

    point: Array
    gamma: Array
    memory: Any
    method: type = static()


def save(method: CompositeMethod, state: State) -> Saved:
    point = state.point
    return Saved(point.output + point.residual, point.gamma, state.memory, type(method))


def resume(method: CompositeMethod, splitting: Splitting, x: Array, saved: Any) -> State:
    """The state to start from: at `x`, or where the same method left off, if that is finite."""
    cold = method._pending(x, splitting.gamma)
    if saved is None:
        return cold
    if same_layout(saved, save(method, cold)):
        sound = all_finite(*jax.tree.leaves(saved))
        x, memory = select(sound, (saved.point, saved.memory), (x, cold.memory))
        return method._pending(splitting.variable_for(x), splitting.gamma, memory)
    return method._pending(splitting.variable_for(x), splitting.gamma)


def _residual(point: Point) -> Array:
    """`‖x − T(x)‖∞ / γ`, but no less than rounding in `x` could hide."""
    hidden = epsilon(point.x) / 4 * max_abs(point.x)
    size = jnp.maximum(max_abs(point.residual), hidden)
    return jnp.where(point.is_pending, jnp.inf, size / point.gamma)


def _cause(status: Array, watch: Watch, x: Array, start: Array) -> Array:
    """The `Fault` behind a solve that missed the default tolerance, where one is known."""
    stalled = status == Status.STALLED
    ended = stalled | (status == Status.MAX_ITERATIONS)
    rounded = (stalled | ended & watch.has_doubted) & (x.dtype == jnp.float32)
    ran_off = max_abs(x) > _RUNAWAY * jnp.maximum(max_abs(start), 1)
    endless = ended & (watch.verdict.endless | ran_off)
    cause = jnp.where(rounded, Fault.PRECISION, Fault.NONE)
    return jnp.where(endless, Fault.NO_MINIMISER, cause).astype(jnp.int32)


@pytree
class _Context:
    splitting: Splitting
    convex: Array
    start: Array


@pytree
class _Progress:
    """The method's state, and under the default tolerance that of the stopping test."""

    method: State
    watch: Watch | None


@pytree
class CompositeTask(DifferentiableTask):
    """`default_tol` is a flag, or None to leave the default's tests out of the program."""

    f: Flat
    g: Flat
    method: CompositeMethod
    default_tol: Any
    exact_values: bool = static()

    patience = PATIENCE

    def setup(self, init: tuple[Any, Any]) -> Start:
        x = self.f.layout.flatten(init[0])
        splitting = self.method._split(self.f, self.g, x)
        state = resume(self.method, splitting, x, init[1]).paced(splitting)
        value, gradient = self.f.value_and_grad(x)
        fault = jnp.where(all_finite(x, value, gradient), Fault.NONE, Fault.START)
        fault = jnp.where(self.f.valid() & self.g.valid(), fault, Fault.FUNCTION)
        context = _Context(splitting, self.f.convex() & self.g.convex(), x)
        progress = _Progress(state, None if self.default_tol is None else Watch.first(x))
        return Start(context, progress, jnp.nan_to_num(x), fault)

    def step(
        self, context: _Context, state: _Progress, tol: Array, budget: Array
    ) -> tuple[_Progress, Report]:
        stepped = self.method.step(context.splitting, state.method)
        point, watch = stepped.point, state.watch
        residual = _residual(point)
        solved, endless = residual <= tol, jnp.asarray(False)
        if watch is not None:
            watch = watch.after(
                context.splitting, point, context.start, last=budget == 1, wanted=self.default_tol
            )
            solved = jnp.where(self.default_tol, watch.passed, solved)
            endless = watch.verdict.endless
        status = jnp.where(solved, Status.SOLVED, jnp.where(endless, Status.STALLED, RUNNING))
        return _Progress(stepped, watch), Report(
            point=point.output,
            value=self._objective(point.output) if self.exact_values else point.envelope,
            residual=residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            iterations=budget > 0,
            evaluations=1,
            envelope=point.envelope,
            x=point.output,
            preconditioner=self.method.preconditioner(stepped),
        )

    def finish(self, context: _Context, state: _Progress, point: Array, **fields: Any) -> Solution:
        evaluated = jnp.isfinite(fields["residual"])
        fields["value"] = jnp.where(evaluated, self._objective(point), jnp.nan)
        if state.watch is not None:
            cause = _cause(fields["status"], state.watch, state.method.point.x, context.start)
            fields["_fault"] = jnp.where(cause == Fault.NONE, fields["_fault"], cause)
        saved = save(self.method, state.method)
        return Solution(x=self.f.layout.unflatten(point), state=saved, **fields)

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
        active = D(probe_vectors(1, root.size, root.dtype)[0]) != 0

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
        return {"x": self.f.layout.unflatten(root), "value": self._objective(root)}

    def _objective(self, x: Array) -> Array:
        return self.f(x) + self.g.value_in_domain(x)
