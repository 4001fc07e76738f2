"""What the methods for quadratic programs share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import same_layout, select
from osop_jax.core import Budget, Kept, Method, Start, Work
from osop_jax.programs.qp.scaled import PrimalDual, Progress, ScaledQP


class QPMethod(Method):
    """A method that `solve_qp` can run: a pytree with a pure `init`/`step` pair.

    Its state has `x`, the stacked multipliers `y` (with `Qx + q + Cᵀy = 0` at a solution) and
    `evaluations`, the number of linear solves so far.
    """

    kinds: ClassVar[tuple[str, ...] | None] = ("qp",)
    default_max_iter: ClassVar[int] = 100_000

    ruiz_passes: ClassVar[int] = 0
    """How many passes of equilibration `solve_qp` applies unless told otherwise."""

    differentiates_products: ClassVar[bool] = True
    """If not, it is given quicker products with sparse matrices, which have no reverse mode."""

    @property
    def margin(self) -> float:
        """How far inside the tolerance the errors' effect on the objective must lie.

        That effect is estimated with the point's own multipliers. At a point that is slightly
        infeasible they can be far too small, so a method that can afford a margin should ask one.
        """
        return 1.0

    def patience(self, dtype: Any) -> int:
        """Return how many iterations without progress mean that the solve has stalled."""
        return 20_000

    def init(self, qp: ScaledQP, x: Array, y: Array) -> Any:  # type: ignore[override]
        """Return the state at the primal-dual point `(x, y)`."""
        raise NotImplementedError

    def step(self, qp: ScaledQP, state: Any) -> Any:
        """Return the state after one iteration."""
        raise NotImplementedError

    def memory(self, state: Any) -> Any:
        """Return what was learned, for `Solution.state`. It holds no factor and no matrix."""
        return None

    def resume(self, qp: ScaledQP, x: Array, y: Array, memory: Any) -> Any:
        """Return the state at `(x, y)`, with the `memory` of an earlier solve."""
        return self.init(qp, x, y)

    def observe(self, qp: ScaledQP, state: Any, progress: Progress) -> Any:
        """Return the state after hearing how good its point is."""
        return state

    def keep(self, problem: Any, state: Any) -> Kept:
        return Kept(self.memory(state), self.preconditioner(state))

    def setup(self, problem: Any, start: Start) -> tuple[None, Any]:
        state = self.init(problem, *start.point)
        cold = self.memory(state)
        if start.memory is None or not same_layout(start.memory, cold):
            return None, state
        return None, self._warm(problem, start, select(start.usable, start.memory, cold))

    def iterate(self, problem: Any, state: Any, budget: Budget) -> tuple[Any, Work]:
        new, work = super().iterate(problem, state, budget)
        # The first check counts the solves that set-up made.
        before = jnp.where(budget.iterations > 0, state.evaluations, 0)
        return new, Work(
            work.iterations, new.evaluations - before, patience=self.patience(budget.tol.dtype)
        )

    def candidate(self, problem: Any, state: Any) -> Any:
        return PrimalDual(state.x, state.y)

    def _warm(self, problem: Any, start: Start, memory: Any) -> Any:
        x, y = start.point
        return self.resume(problem, x, y, memory)
