"""What the primal-dual methods share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.core import Method
from osop_jax.functions.points import as_tree
from osop_jax.linalg import trees
from osop_jax.terms.arguments import check_arguments
from osop_jax.terms.metric import SumWithBounds
from osop_jax.terms.splitting import ROUND, Pair

# Checks every `n` of `k` iterations cost `k/n` checks, and overshoot the end by `n/2`. A check
# takes a few iterations' time, so the sum is least near `n = √(this·k)`.
_SPACING = 4
# A longer wait would delay Ctrl-C and the time limit.
_MOST_ROUNDS = 8

# Steps of the loop without progress before a stall. Residuals have long plateaus, but in float32 a
# plateau is more often rounding.
_PATIENCE = {"float32": 60, "float64": 300}


class PrimalDualMethod(Method):
    """A method for `solve` with `terms`: a pure `init`/`step` pair.

    Its state has the `point`, with `x` and the multipliers `y`, and counts its `iterations`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> f, method, x0 = osop.functions, osop.methods.chambolle_pock(), jnp.zeros(1)
        >>> problem = method.prepare(None, f.shifted(f.squared_l2(), 3.0), x0, [(f.l1(1.0), None)])
        >>> state = method.init(problem, x0)
        >>> for _ in range(30):
        ...     state = method.step(problem, state)
        >>> method.output(problem, state).round(3).tolist()
        [2.0]
    """

    kinds = ("terms",)

    prefers_proxes: ClassVar[bool] = False
    """Whether `f` is to become `g`, or one more term, where that spares its gradient."""

    def prepare(self, f: Any, g: Any, x0: Any, terms: Sequence[tuple[Any, Any]]) -> Any:
        """The fixed part of a solve, from the arguments of `solve`."""
        with jax.default_matmul_precision("highest"):
            problem, guess = check_arguments(
                f, g, x0, terms, None, prefers_proxes=self.prefers_proxes
            )
            setup = problem.setup(guess)
            view = problem.view(setup.context, setup.monitor)
            stand_in, _ = self.setup(view, setup.start)
            return view if stand_in is None else stand_in

    def output(self, problem: Any, state: Any) -> Any:
        """The estimate of the solution, shaped like `x0`."""
        return state.point.x

    def candidate(self, problem: Any, state: Any) -> Pair:
        return state.point


def first_point(problem: SumWithBounds, x0: Any) -> Pair:
    """`x0` with multipliers of 0, unless it is a `Pair` already."""
    if isinstance(x0, Pair):
        return x0
    x = jax.tree.map(jnp.asarray, as_tree(x0, "x0", problem.curvature.bound.dtype))
    return Pair(x, trees.zeros(tuple(term.K.output for term in problem.objective.terms)))


def iterations_until_check(done: Array, budget: Array) -> Array:
    """A whole number of rounds, unless the budget ends sooner."""
    rounds = jnp.sqrt(_SPACING * done.astype(jnp.float32)) / ROUND
    return jnp.minimum(ROUND * jnp.clip(rounds.astype(jnp.int32), 1, _MOST_ROUNDS), budget)


def patience_in(dtype: jnp.dtype) -> int:
    """The checks without progress that make a stall."""
    return _PATIENCE[dtype.name]
