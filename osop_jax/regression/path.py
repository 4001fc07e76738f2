"""The compiled part of a path: one set-up, and then each solve from a guess by the last ones."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import compiled
from osop_jax.backend.control import when
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.cpu.reductions import place_of_first
from osop_jax.core import Setup, loop
from osop_jax.core.arrays import divide
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.functions.linear_loss import LinearLoss
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg import Dense
from osop_jax.regression.method import without_hessian
from osop_jax.regression.objective import join
from osop_jax.regression.problem import Prepared, Regression, RegressionSolution

# Between kinks a Lasso's path is straight in τ. That of another loss is smooth in log τ, and a
# cubic follows it. A higher degree magnifies the points' own errors by more than it gains.
_LASSO_POINTS, _CURVED_POINTS = 2, 4
# Past this many times the step before it, a step in τ outruns what the earlier points can tell.
_LONGEST_STEP = 2

# Added to a unit diagonal, this lets dependent columns be factored.
_GRAM_JITTER = 2e-13
# The error of a product of two unit columns: the jitter, and the rounding of a long sum.
_GRAM_ERROR = 1e-12
# The share of the tolerance that this error may use up.
_SHARE_OF_TOL = 0.1


def at(problem: Any, tau: Any) -> Any:
    """The problem at another τ."""
    return dataclasses.replace(problem, tau=tau)


def without_summary(path: RegressionSolution) -> RegressionSolution:
    """The path without what only its derivatives need, which is much of its memory."""
    return dataclasses.replace(path, state=(path.state[0], None))


@compiled
def sweep(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    """Solve at each τ. A lean program may leave some points `DEFERRED`, and has no derivative."""
    path = _by_the_cheapest_loss(task, taus, options)
    return without_summary(path) if options.lean else path


def _by_the_cheapest_loss(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    problem: Any = task.problem
    prepared, fault = problem.prepare()

    def on_the_data(_: Any = None) -> RegressionSolution:
        return _scan(task, prepared, fault, taus, options)

    if not (problem.keeps_gram and problem.target.ndim == 1 and problem.concave is None):
        return on_the_data()
    loss = problem.objective_in(prepared).loss
    m, n = loss.A.shape
    # Float32 has no digits to spare, and the rows must at least be halved.
    if loss.A.dtype != float or m < 2 * (n + 1):
        return on_the_data()
    short = dataclasses.replace(prepared, compressed=_compress(loss, prepared.gram))
    path = _scan(task, short, fault, taus, dataclasses.replace(options, lean=True))
    return path if options.lean else when(jnp.any(path.status == loop.DEFERRED), on_the_data, path)


@compiled
def sweep_on_data(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    """`sweep`, with no attempt on a compressed loss, and no derivative."""
    problem: Any = task.problem
    prepared, fault = problem.prepare()
    return without_summary(_scan(task, prepared, fault, taus, options))


def _scan(task: loop.Task, prepared: Any, fault: Array, taus: Array, options: Options) -> Any:
    problem: Any = task.problem
    is_compressed = prepared.compressed is not None
    is_curved = not problem.loss.is_quadratic

    def solve_at(carry: tuple[Predictor, Any], tau: Array) -> tuple[tuple[Predictor, Any], Any]:
        predictor, memory = carry
        place = jnp.log(jnp.mean(tau)) if is_curved else jnp.mean(tau)
        here = at(problem, tau)
        setup = here.restart(prepared, fault, (*predictor.guess(place), memory))
        solution: Any = loop.complete(loop.Task(here, task.method), setup, options)
        if is_compressed:
            solution = _if_faithful(here, prepared, solution, options.tol)
        memory, summary = solution.state
        solution = dataclasses.replace(solution, state=(without_hessian(memory), summary))
        return (predictor.after(solution, place), memory), solution

    def scan() -> Any:
        points = _CURVED_POINTS if is_curved else _LASSO_POINTS
        predictor = Predictor.blank(points, problem.x_shape, problem.A.dtype)
        memory = _first_memory(task, problem.restart(prepared, fault, None))
        return lax.scan(solve_at, (predictor, memory), taus)[1]

    return single_kernel(scan) if is_compressed or hints_of(problem).is_tiny else scan()


def _first_memory(task: loop.Task, setup: Setup) -> Any:
    """What the method would keep before any step. A scan's carry needs its final form at once."""
    view = task.problem.view(setup.context, setup.monitor)
    stand_in, state = task.method.setup(view, setup.start)
    return task.method.keep(view if stand_in is None else stand_in, state).memory


def _compress(loss: LinearLoss, gram: Array) -> LeastSquares:
    """A tall least-squares loss as one with about as many rows as columns, or else with NaN.

    The Cholesky factor of the Gram matrix of `[A b]` has the same products of columns as the data.
    So it gives the same objective and gradient, but for the rounding in that matrix.
    """
    weighted = loss.weights * loss.target
    correlation = loss.A.apply_transpose(weighted)
    last_row = jnp.append(correlation, weighted @ loss.target)
    whole = jnp.vstack([jnp.column_stack([gram, correlation]), last_row])
    norms = jnp.sqrt(jnp.diag(whole))
    cosines = divide(whole, norms[:, None] * norms)
    cosines = jnp.fill_diagonal(cosines, 1 + _GRAM_JITTER, inplace=False)
    rows = lax.linalg.cholesky(cosines, symmetrize_input=False).T * norms
    return LeastSquares(Dense(rows[:, :-1]), rows[:, -1], jnp.ones_like(norms))


def _if_faithful(problem: Regression, prepared: Prepared, solution: Any, tol: Array) -> Any:
    """Defer a point to the data, unless the compressed loss gives its gap to a share of `tol`."""
    assert prepared.compressed is not None
    w = join(solution.x, solution.intercept, prepared.centre)
    norms = jnp.sqrt(prepared.squares)
    terms = norms @ jnp.abs(w) + jnp.linalg.norm(prepared.compressed.target)
    allowed = _SHARE_OF_TOL * tol / _GRAM_ERROR
    # The bound on the value covers the test of an intercept.
    faithful = terms**2 <= allowed * solution.value
    faithful &= jnp.all(terms * norms[: solution.x.size] <= allowed * problem.tau)
    status = jnp.where(faithful & solution.success, solution.status, loop.DEFERRED)
    return dataclasses.replace(solution, status=status)


class Predictor(NamedTuple):
    """The last points of a path, newest first, which give a guess at the next.

    Attributes:
        places: Where they lie along the path. One that is not finite gives no guess.
        alike: How many of them in a row have the support of the newest.
    """

    x: tuple[Array, ...]
    intercept: tuple[Array, ...]
    places: Array
    alike: Array

    @classmethod
    def blank(cls, points: int, shape: Any, dtype: Any) -> "Predictor":
        zero = jnp.zeros(shape, dtype)
        nowhere = jnp.full(points, jnp.nan, zero.real.dtype)
        return cls((zero,) * points, (zero[0],) * points, nowhere, jnp.int32(0))

    def guess(self, place: Array) -> tuple[Array, Array]:
        """Go on along the polynomial through them. A coefficient stops at zero, and stays there."""
        weights = self._lagrange_weights(place)
        x = _combine(weights, self.x)
        keeps_sign = jnp.real(x * jnp.conj(self.x[0])) > 0
        return jnp.where(keeps_sign, x, 0), _combine(weights, self.intercept)

    def after(self, solution: Any, place: Array) -> "Predictor":
        is_alike = jnp.all((solution.x == 0) == (self.x[0] == 0))
        return Predictor(
            x=(solution.x, *self.x[:-1]),
            intercept=(solution.intercept, *self.intercept[:-1]),
            places=jnp.append(jnp.where(solution.success, place, jnp.nan), self.places[:-1]),
            alike=jnp.where(is_alike, self.alike + 1, 1),
        )

    def _lagrange_weights(self, place: Array) -> Array:
        places = self.places
        steps = jnp.diff(jnp.append(place, places))
        growth = divide(steps[:-1], steps[1:])
        is_steady = (growth > 0) & (growth <= _LONGEST_STEP)
        # Across a kink, a line does better than a curve, and than standing still.
        count = jnp.minimum(1 + place_of_first(~is_steady), jnp.maximum(self.alike, 2))
        order = jnp.arange(places.size)
        is_other = (order[:, None] < count) & (order[:, None] != order)
        factors = divide(place - places[:, None], places - places[:, None])
        return jnp.where(order < count, math.prod(jnp.where(is_other, factors, 1)), 0)


def _combine(weights: Array, points: tuple[Array, ...]) -> Array:
    """Measured from the newest, so that rounding moves no point of a flat path."""
    newest = points[0]
    return newest + sum(weights[i] * (points[i] - newest) for i in range(1, len(points)))
