"""The default for `f + g`: a learned diagonal with a quasi-Newton correction on the free set.

The paper's ideal preconditioner `(I − M)⁻¹` is the identity on the entries that the prox pins, and
an inverse Hessian on the others. This method estimates the second part alone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.line_search import LineSearch, Search
from osop_jax.composite.method import CompositeMethod, State, step_size
from osop_jax.composite.splitting import Point, Splitting
from osop_jax.core.arrays import shaped_like
from osop_jax.core.options import count
from osop_jax.core.recipes import storable
from osop_jax.scaling.learner import Learned, Learner, make_learner
from osop_jax.scaling.secants import lbfgs_direction
from osop_jax.scaling.shapes import check_start, start_like

# Entries of `P` within e^±20 leave float32 room for their products with squares.
_LARGEST_LOG = 20.0


@pytree
class OSLBFGS(LineSearch):
    # No user sets these two, and each leaf costs an eager call a transfer.
    shrink: float = static()
    decrease: float = static()
    learner: Learner
    free_set: bool = static()
    first_preconditioner: Any = None

    shortest = 0.05  # Three probes, and then the plain step.

    def direction(self, problem: Splitting, point: Point, search: Search) -> Array:
        P = jnp.exp(search.learned.parameter)
        return lbfgs_direction(search.pairs, point.residual, self._free(problem, point), P)

    def confine(self, problem: Splitting, point: Point, target: Array) -> Array:
        """The estimate holds for one free set, so entries stop at the kinks that they meet."""
        if not self.free_set:
            return target
        return jnp.where(point.is_pending, target, problem.g.confine(point.output, target))

    def learn(self, problem: Splitting, old: Point, probe: Point, search: Search) -> Learned:
        """One online step on `log(yᵀPy) + log(sᵀP⁻¹s)`, which is least when `Py` is along `s`."""
        free = self._free(problem, probe)
        s = jnp.where(free, probe.x - old.x, 0)
        y = jnp.where(free, probe.residual - old.residual, 0)
        usable = s @ y > 0
        # Stand-ins keep the logarithms finite in a step that is then skipped.
        s = jnp.where(usable, s, 1)
        y = jnp.where(usable, y, 1)

        def feedback(log_P: Array) -> Array:
            return jnp.log(y**2 @ jnp.exp(log_P)) + jnp.log(s**2 @ jnp.exp(-log_P))

        value, gradient = jax.value_and_grad(feedback)(search.learned.parameter)
        moved = self.learner.update(search.learned, gradient, value=value, usable=usable)
        bounded = jnp.clip(moved.parameter, -_LARGEST_LOG, _LARGEST_LOG)
        return dataclasses.replace(moved, parameter=bounded)

    def gives_up(self, t: Array, detour: Array, r: Array) -> Array:
        # Along a flat direction the step may be too long by any factor, and still worth having.
        return super().gives_up(t, detour, r) & (detour @ detour <= 16 * (r @ r))

    def remember(self, x: Array) -> Search:
        learned = self.learner.init(first_logarithm(self.first_preconditioner, x))
        return dataclasses.replace(super().remember(x), learned=learned)

    def preconditioner(self, state: State) -> Array:
        return jnp.exp(state.memory.learned.parameter)

    def _remember_with(self, x: Array, preconditioner: Any) -> Search:
        learned = self.learner.init(jnp.log(shaped_like(preconditioner, "preconditioner", x)))
        return dataclasses.replace(self.remember(x), learned=learned)

    def _free(self, problem: Splitting, point: Point) -> Any:
        return problem.g.free(point.output) if self.free_set else True


def first_logarithm(preconditioner: Any, like: Array) -> Array:
    """`log P` at the start: that of the user's `preconditioner`, or else zero."""
    if preconditioner is None:
        return jnp.zeros_like(like)
    P = start_like(preconditioner, jnp.ones_like(like))
    return jnp.clip(jnp.log(P), -_LARGEST_LOG, _LARGEST_LOG)


@storable
def os_lbfgs(
    optimizer: optax.GradientTransformation | None = None,
    memory: int = 20,
    gamma: float | None = None,
    *,
    learning_rate: float | None = None,
    free_set: bool = True,
    preconditioner: ArrayLike | None = None,
) -> CompositeMethod:
    """Online scaling with a quasi-Newton correction: the default of `solve`.

    This is our extension, and not in the paper. Optax learns a diagonal `P`, which seeds an L-BFGS
    product on the entries that the prox leaves free. An entry that would cross a kink of `g` stops
    there. A line search on the forward-backward envelope safeguards each step, and each of its
    probes counts as an iteration.

    Args:
        optimizer: Updates `log P`; by default AdaGrad.
        memory: The number of pairs kept.
        gamma: The step size; by default 0.9/L.
        learning_rate: The rate of the default optimiser, 0.3 if left out. At 0, `P` stays `I`.
        free_set: Whether to restrict the correction to the free entries, and stop it at kinks.
        preconditioner: The first diagonal of `P`, such as a `Solution.preconditioner`.
    """
    learner = make_learner(optimizer, learning_rate, default_rate=0.3)
    start = None if preconditioner is None else check_start(preconditioner)
    memory = count(memory, "memory")
    return OSLBFGS(step_size(gamma), memory, 0.25, 0.5, learner, bool(free_set), start)
