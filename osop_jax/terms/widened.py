"""The derivative of a sum of terms that was solved in float32, worked out in float64.

Float32 finds a picture, but not which of its pixels sit at a kink. So the solve first goes on in
float64. That happens only when a derivative is taken.
"""

import jax.numpy as jnp
from jax.tree_util import Partial

from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core import implicit, loop, precision
from osop_jax.core.options import Options
from osop_jax.core.solution import Solution
from osop_jax.terms.derivative import Anchor
from osop_jax.terms.kkt import swamping
from osop_jax.terms.learned import os_primal_dual
from osop_jax.terms.problem import Guess, SumOfTerms
from osop_jax.terms.splitting import Pair

# The defaults of a solve in float64.
_TOL = 1e-6
_MAX_ITER = 100_000
# A hot pixel dominates the norms that `tol` bounds, so it tightens that, as far as can be met.
_LEAST_TOL = 1e-11


@pytree
class _Resumed(SumOfTerms):
    def verify(self, root: Pair, constants: Anchor) -> tuple[Pair, Anchor]:
        """The default method goes on first, since it also learns the steps that the rest needs."""
        # It learns them afresh. Those that suited a rough solve take longer, in all, than new ones.
        start = Guess(root.x, self._packed.stacking.unpack(root.y)[: self.given])
        tol = jnp.maximum(_TOL / swamping(root.x), _LEAST_TOL)
        options = Options(tol, jnp.where(constants.solved, _MAX_ITER, 0))
        solution = loop.complete(loop.Task(self, os_primal_dual()), self.setup(start), options)
        is_better = constants.solved & solution.success
        return super().verify(*select(is_better, self.root(solution), (root, constants)))


def attach(problem: SumOfTerms, solution: Solution) -> Solution:
    """`implicit.attach`, for a problem and its solution in float32."""
    return precision.widened(Partial(implicit.attach))(_Resumed(**vars(problem)), solution)
