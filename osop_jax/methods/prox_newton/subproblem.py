"""A working set of a wide sparse matrix, solved as a regression of its own.

Its columns hold a small share of the entries. Once they are found, Newton steps on them need no
pass over the whole matrix.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg.gram import Columns
from osop_jax.methods.prox_newton import working_set
from osop_jax.methods.prox_newton.model import Step
from osop_jax.methods.prox_newton.newton import line_search, newton_step
from osop_jax.methods.prox_newton.working_set import pick
from osop_jax.methods.scaled_lbfgs import OSLBFGS
from osop_jax.problems.regression.objective import Fit, Objective

_MOST_STEPS = 8
# The share of the whole problem's residual to leave: with features still to join, and with none.
_PROVISIONAL, _FINAL = 0.1, 0.01


# A batch takes its members one by one, so that it holds one list of entries and not one for each.
@jax.custom_batching.sequential_vmap
def solve_working_set(
    method: OSLBFGS,
    learned: Any,
    whole: Objective,
    fit: Fit,
    squares: Array,
    tol: Array,
    budget: Array,
) -> tuple[Step, Array, Array]:
    """A step on a working set that holds the support, with its predictions and its value."""
    indices, _, complete = working_set.choose(whole, fit, squares)
    w, gradient, unit, tau, l2, squares = (
        pick(v, indices) for v in (fit.w, fit.gradient, fit.unit, whole.tau, whole.l2, squares)
    )
    loss = dataclasses.replace(whole.loss, A=Columns.of(whole.loss.A, indices))
    part = Objective(loss, tau, l2, whole.has_ridge)
    exact = isinstance(loss, LeastSquares)
    enough = jnp.maximum(tol / 3, fit.residual * jnp.where(complete, _FINAL, _PROVISIONAL))

    def improve(carry: tuple[Fit, Step, Array]) -> tuple[Fit, Step, Array]:
        old, done, left = carry
        rest, rough = budget - done.iterations, exact & ~complete
        step = newton_step(method, done.memory, part, old, squares, None, tol, rest, rough)
        w, z, value = line_search(part, old, step.w)
        evaluations = done.evaluations + step.evaluations + (not exact)
        done = Step(w, step.memory, done.iterations + step.iterations, evaluations)
        if exact:
            return dataclasses.replace(old, z=z, value=value), done, left
        new = part.examine(w, z, value, squares)
        again = (new.residual > enough) & (value < old.value) & (done.iterations < budget)
        return new, done, jnp.where(again, left - 1, 0)

    first = Step(w, working_set.pick_leaves(learned, indices, fit.w), jnp.int32(0), jnp.int32(0))
    penalised = pick(fit.penalised, indices)
    own = dataclasses.replace(fit, w=w, gradient=gradient, unit=unit, penalised=penalised)
    start = own, first, jnp.int32(_MOST_STEPS)
    last, done, _ = improve(start) if exact else lax.while_loop(lambda c: c[2] > 0, improve, start)
    w, learned = working_set.put_leaves((fit.w, learned), (done.w, done.memory), indices, fit.w)
    return dataclasses.replace(done, w=w, memory=learned), last.z, last.value
