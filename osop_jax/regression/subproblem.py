"""A working set of a wide sparse matrix, solved as a regression of its own.

Its columns hold a small share of the entries. Once they are found, Newton steps on them need no
pass over the whole matrix.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core import Budget
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg.gram import Columns
from osop_jax.linalg.padded import pick
from osop_jax.regression import working_set
from osop_jax.regression.model import Move, Step
from osop_jax.regression.newton import Expansion, Solvers, line_search
from osop_jax.regression.objective import Fit, Objective

# Newton's method needs fewer. Past this, the working set is more likely at fault.
_MOST_STEPS = 8
# The share of the whole problem's residual to leave: with features still to join, and with none.
_PROVISIONAL, _FINAL = 0.1, 0.01


class _Progress(NamedTuple):
    fit: Fit
    step: Step
    steps_left: Array


# A batch takes its members one by one, so that it holds one list of entries and not one for each.
@jax.custom_batching.sequential_vmap
def solve_working_set(
    solvers: Solvers,
    learned: Any,
    whole: Objective,
    fit: Fit,
    squares: Array,
    budget: Budget,
) -> Move:
    """A step on a working set that holds the support."""
    indices, _, complete = working_set.choose(whole, fit, squares)
    columns = Columns.of(whole.loss.A, indices)
    loss = dataclasses.replace(whole.loss, A=columns)
    part = Objective(loss, pick(whole.tau, indices), pick(whole.l2, indices), whole.has_ridge)
    own_squares = pick(squares, indices)
    exact = isinstance(loss, LeastSquares)
    rough = exact & ~complete
    # The other columns add to the residual, so the part aims below the tolerance.
    enough = jnp.maximum(budget.tol / 3, fit.residual * jnp.where(complete, _FINAL, _PROVISIONAL))

    def improve(progress: _Progress) -> _Progress:
        old, done, steps_left = progress
        left = dataclasses.replace(budget, iterations=budget.iterations - done.iterations)
        expansion = Expansion(solvers, done.memory, part, old, left, rough)
        step = expansion.by_gram(columns.gram(expansion.weights()))
        w, z, value = line_search(part, old, step.w)
        done = done.then(dataclasses.replace(step, w=w, evaluations=step.evaluations + (not exact)))
        if exact:
            return _Progress(dataclasses.replace(old, z=z, value=value), done, steps_left)
        new = part.examine(w, z, value, own_squares)
        again = (
            (new.residual > enough) & (value < old.value) & (done.iterations < budget.iterations)
        )
        return _Progress(new, done, jnp.where(again, steps_left - 1, 0))

    own_fit = dataclasses.replace(
        fit,
        w=pick(fit.w, indices),
        gradient=pick(fit.gradient, indices),
        unit=pick(fit.unit, indices),
        penalised=pick(fit.penalised, indices),
    )
    own_learned = working_set.pick_leaves(learned, indices, fit.w)
    no_step = Step.none(own_fit.w, own_learned)
    start = _Progress(own_fit, no_step, jnp.int32(_MOST_STEPS))
    end = improve(start) if exact else lax.while_loop(lambda p: p.steps_left > 0, improve, start)
    parts = end.step.w, end.step.memory
    w, learned = working_set.put_leaves((fit.w, learned), parts, indices, fit.w)
    return Move(dataclasses.replace(end.step, w=w, memory=learned), end.fit.z, end.fit.value)
