"""The task of the default method: Newton steps on the regression, each followed by a check."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.branches import when
from osop_jax.backend.pytree import count_entries, pytree, same_layout, select
from osop_jax.core.loop import Report
from osop_jax.linalg import Dense, Sparse
from osop_jax.linalg.scalar_loops import streamed
from osop_jax.methods.prox_newton import continuation
from osop_jax.methods.prox_newton.model import Step
from osop_jax.methods.prox_newton.newton import line_search, newton_step
from osop_jax.methods.prox_newton.subproblem import solve_working_set
from osop_jax.methods.prox_newton.working_set import (
    always_fits,
    capacity,
    fixed_gram,
    is_taken_out,
    support_fits,
)
from osop_jax.methods.scaled_lbfgs import OSLBFGS
from osop_jax.problems.regression.objective import Fit, Objective
from osop_jax.problems.regression.problem import Prepared, Regression
from osop_jax.problems.regression.unpenalised import Audit, audit

_BRIEF_ENTRIES = 2**21


@pytree
class TunedRegression(Regression):
    """Each step solves one quadratic model with the default method, and then checks the gap."""

    method: OSLBFGS

    patience = 4

    @property
    def is_brief(self) -> bool:
        return isinstance(self.A, Dense | Sparse) and count_entries(self.A) <= _BRIEF_ENTRIES

    def prepare(self) -> tuple[Prepared, Array]:
        return Regression.prepare(self._streamed())

    def start(self, prepared: Prepared, w: Array, saved: Any) -> tuple[None, Any]:
        objective = self.objective(prepared.centre, prepared.target)
        if always_fits(objective):  # A start too dense for the working set is worse than none.
            w = jnp.where(jnp.sum(w != 0) > 2 * capacity(objective.loss.A), 0, w)
        learned = self.method.remember(w).learned
        learned = saved if same_layout(saved, learned) else learned
        infinity = jnp.full((), jnp.inf, w.dtype)
        fit = Fit(w, jnp.zeros_like(prepared.target), infinity, 0 * w, 0 * w, infinity, w != 0)
        return None, (fit, learned, continuation.first_count(objective.loss.A, w))

    def step(self, context: Any, state: Any, tol: Array, budget: Array) -> tuple[Any, Report]:
        prepared, (fit, learned, stages) = context[0], state
        objective = self._streamed().objective(prepared.centre, prepared.target)
        aim, left = continuation.eased(objective, fit, stages)
        method, squares = self.method, prepared.squares
        idle = Step(fit.w, learned, jnp.int32(0), jnp.int32(0))

        def improve(_: Step) -> Step:
            return newton_step(
                method, learned, aim, fit, squares, prepared.gram, tol, budget, left > 0
            )

        def on_the_whole(_: Any = None) -> tuple[Step, Array, Array]:
            step = when(budget > 0, improve, idle)
            w, z, value = line_search(objective, fit, step.w)
            return dataclasses.replace(step, w=w), z, value

        def on_a_part(_: Any) -> tuple[Step, Array, Array]:
            return solve_working_set(method, learned, objective, fit, squares, tol, budget)

        if is_taken_out(objective):
            fits = (budget > 0) & support_fits(objective, fit)
            step, z, value = when(
                ~fits, on_the_whole, when(fits, on_a_part, (idle, fit.z, fit.value))
            )
        else:
            step, z, value = on_the_whole()
        new = objective.examine(step.w, z, value, squares)
        P = jnp.exp(step.memory.parameter[: self.A.shape[1]])
        final = (budget > 0) & (step.iterations >= budget)
        found = audit(objective, new, squares, self.A.shape[1], tol, Audit.blank(new.w), final)
        report = self.report(
            new, found, tol, step.iterations, step.evaluations + 1, preconditioner=P
        )
        if stages is not None:
            stages = jnp.where(budget > 0, continuation.worth_going_on(left, fit, new), stages)
        return (select(jnp.isfinite(new.value), new, fit), step.memory, stages), report

    def saved(self, state: Any) -> Any:
        return state[1]

    def _gram(self, objective: Objective) -> Array | None:
        return fixed_gram(objective)

    def _streamed(self) -> Regression:
        return dataclasses.replace(self, A=streamed(self.A))
