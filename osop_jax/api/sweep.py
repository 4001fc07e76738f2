"""The compiled part of a path: one set-up, and then each solve from a guess by the last two."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.branches import when
from osop_jax.backend.compile import compiled
from osop_jax.backend.kernel import single_kernel
from osop_jax.core import loop
from osop_jax.core.arrays import divide
from osop_jax.core.options import Options
from osop_jax.functions.smooth import Logistic
from osop_jax.problems.regression import compression
from osop_jax.problems.regression.centre import join
from osop_jax.problems.regression.problem import Regression, RegressionSolution

# Past this many times the last step in τ, a line through two points says little.
_LONGEST_GUESS = 2


class _Trail(NamedTuple):
    """The last two points of a path, newest first, and what the method learned.

    Attributes:
        places: Where they lie along the path. One that is not finite gives no guess.
    """

    x: tuple[Array, Array]
    intercept: tuple[Array, Array]
    places: tuple[Array, Array]
    memory: Any

    def guess(self, place: Array) -> tuple[Array, Array, Any]:
        """Go on along the line through them. A coefficient stops at zero, and stays there."""
        ahead = divide(place - self.places[0], self.places[0] - self.places[1])
        ahead = jnp.where((ahead > 0) & (ahead <= _LONGEST_GUESS), ahead, 0)
        x, intercept = (new + ahead * (new - old) for new, old in (self.x, self.intercept))
        return jnp.where(jnp.real(x * jnp.conj(self.x[0])) > 0, x, 0), intercept, self.memory

    def after(self, solution: Any, place: Array) -> "_Trail":
        return _Trail(
            x=(solution.x, self.x[0]),
            intercept=(solution.intercept, self.intercept[0]),
            places=(jnp.where(solution.success, place, jnp.nan), self.places[0]),
            memory=solution.state[0],
        )


def at(problem: Any, tau: Array) -> Any:
    """The problem at another τ."""
    return dataclasses.replace(problem, tau=tau)


@compiled
def sweep(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    """Solve at each τ. A lean program may leave some points `DEFERRED`."""
    problem: Any = task.problem
    prepared, fault = problem.prepare()

    def on_the_data(_: Any = None) -> RegressionSolution:
        return _scan(task, prepared, fault, taus, options)

    if not (isinstance(problem, Regression) and problem.keeps_gram):
        return on_the_data()
    loss = problem.objective_in(prepared).loss
    if not compression.is_worthwhile(loss):
        return on_the_data()
    short = dataclasses.replace(prepared, compressed=compression.compress(loss, prepared.gram))
    path = _scan(task, short, fault, taus, dataclasses.replace(options, lean=True))
    return path if options.lean else when(jnp.any(path.status == loop.DEFERRED), on_the_data, path)


@compiled
def sweep_on_data(task: loop.Task, taus: Array, options: Options) -> RegressionSolution:
    """`sweep`, with no attempt on a compressed loss."""
    problem: Any = task.problem
    prepared, fault = problem.prepare()
    return _scan(task, prepared, fault, taus, options)


def _scan(task: loop.Task, prepared: Any, fault: Array, taus: Array, options: Options) -> Any:
    problem: Any = task.problem
    is_compressed = getattr(prepared, "compressed", None) is not None

    def solve_at(trail: _Trail, tau: Array) -> tuple[_Trail, Any]:
        # The Lasso's solution is piecewise linear in τ, and the logistic one nearly so in log τ.
        is_logistic = isinstance(problem, Regression) and problem.loss is Logistic
        place = jnp.log(jnp.mean(tau)) if is_logistic else jnp.mean(tau)
        here = at(problem, tau)
        setup = here.restart(prepared, fault, trail.guess(place))
        solution: Any = loop.complete(loop.Task(here, task.method), setup, options)
        if is_compressed:
            solution = _if_faithful(here, prepared, solution, options.tol)
        return trail.after(solution, place), solution

    def scan() -> Any:
        zero = jnp.zeros(problem.A.shape[1], problem.A.dtype)
        nowhere = jnp.full((), jnp.nan, taus.dtype)
        _, cold = loop.begin(task, problem.restart(prepared, fault, None), options)
        first = _Trail((zero,) * 2, (zero[0],) * 2, (nowhere,) * 2, task.method.keep(cold.state))
        return lax.scan(solve_at, first, taus)[1]

    return single_kernel(scan) if is_compressed or problem.is_tiny else scan()


def _if_faithful(problem: Regression, prepared: Any, solution: Any, tol: Array) -> Any:
    """Any point that the compressed loss cannot vouch for is left to the data themselves."""
    tau = jnp.broadcast_to(problem.tau, solution.x.shape)
    w = join(solution.x, solution.intercept, prepared.centre)
    loss = prepared.compressed
    faithful = compression.is_faithful(loss, prepared.squares, tau, w, solution.value, tol)
    status = jnp.where(faithful & solution.success, solution.status, loop.DEFERRED)
    return dataclasses.replace(solution, status=status)
