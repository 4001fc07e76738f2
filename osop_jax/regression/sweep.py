"""The compiled part of a path: one set-up, and then each solve from a guess by the last ones."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import compiled
from osop_jax.backend.control import when
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.core import loop
from osop_jax.core.hints import hints_of
from osop_jax.core.options import Options
from osop_jax.functions.smooth import Logistic
from osop_jax.regression import compression
from osop_jax.regression.centre import join
from osop_jax.regression.problem import Regression, RegressionSolution
from osop_jax.regression.reuse import without_hessian
from osop_jax.regression.trail import Trail

# Between kinks a Lasso's path is straight in τ. A logistic one is smooth in log τ, and a cubic
# follows it. A higher degree magnifies the points' own errors by more than it gains.
_LASSO_POINTS, _LOGISTIC_POINTS = 2, 4


def at(problem: Any, tau: Array) -> Any:
    """The problem at another τ."""
    return dataclasses.replace(problem, tau=tau)


def without_summary(path: RegressionSolution) -> RegressionSolution:
    """The path without what only its derivatives need, which is nearly half of its memory."""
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
    """`sweep`, with no attempt on a compressed loss, and no derivative."""
    problem: Any = task.problem
    prepared, fault = problem.prepare()
    return without_summary(_scan(task, prepared, fault, taus, options))


def _scan(task: loop.Task, prepared: Any, fault: Array, taus: Array, options: Options) -> Any:
    problem: Any = task.problem
    is_compressed = getattr(prepared, "compressed", None) is not None
    is_logistic = isinstance(problem, Regression) and problem.loss is Logistic

    def solve_at(carry: tuple[Trail, Any], tau: Array) -> tuple[tuple[Trail, Any], Any]:
        trail, memory = carry
        place = jnp.log(jnp.mean(tau)) if is_logistic else jnp.mean(tau)
        here = at(problem, tau)
        setup = here.restart(prepared, fault, (*trail.guess(place), memory))
        solution: Any = loop.complete(loop.Task(here, task.method), setup, options)
        if is_compressed:
            solution = _if_faithful(here, prepared, solution, options.tol)
        memory, summary = solution.state
        solution = dataclasses.replace(solution, state=(without_hessian(memory), summary))
        return (trail.after(solution, place), memory), solution

    def scan() -> Any:
        points = _LOGISTIC_POINTS if is_logistic else _LASSO_POINTS
        trail = Trail.blank(points, problem.A.shape[1], problem.A.dtype)
        cold = loop.conclude(
            task, *loop.begin(task, problem.restart(prepared, fault, None), options)
        )
        return lax.scan(solve_at, (trail, cold.state[0]), taus)[1]

    return single_kernel(scan) if is_compressed or hints_of(problem).is_tiny else scan()


def _if_faithful(problem: Regression, prepared: Any, solution: Any, tol: Array) -> Any:
    """Any point that the compressed loss cannot vouch for is left to the data themselves."""
    tau = jnp.broadcast_to(problem.tau, solution.x.shape)
    w = join(solution.x, solution.intercept, prepared.centre)
    loss = prepared.compressed
    faithful = compression.is_faithful(loss, prepared.squares, tau, w, solution.value, tol)
    status = jnp.where(faithful & solution.success, solution.status, loop.DEFERRED)
    return dataclasses.replace(solution, status=status)
