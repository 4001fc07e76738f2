"""What the methods for programs share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import same_layout, select
from osop_jax.core import Budget, Kept, Method, Start, Work
from osop_jax.programs.scaled import Candidate, ScaledProgram


class ProgramMethod(Method):
    """A method that `solve_qp` or `solve_conic` can run, on a `ScaledProgram`.

    It defines `init(program, x, y)` and `step(program, state)`. For a conic program, `init` also
    gets the slack of the start. The state has `x`, the stacked multipliers `y` (with
    `Qx + q + Cᵀy = 0` at a solution) and `evaluations`, the count so far. `observe` gets a
    `Progress`.
    """

    kinds: ClassVar[tuple[str, ...] | None] = ("qp", "conic")
    default_max_iter: ClassVar[int] = 100_000

    equilibrates: ClassVar[bool] = False
    """Whether `solve_qp` equilibrates unless told otherwise. `solve_conic` always does."""

    factors: ClassVar[bool] = True
    """If not, "auto" neither expands nor factors a matrix, for its checks or for derivatives."""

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
        """Return how many checks without progress mean that the solve has stalled."""
        return 20_000

    def memory(self, state: Any) -> Any:
        """Return what was learned, for `Solution.state`. It holds no factor and no matrix."""
        return None

    def resume(self, program: ScaledProgram, x: Array, y: Array, memory: Any, /) -> Any:
        """Return the state at `(x, y)`, with the `memory` of an earlier solve.

        It is needed only if there is a `memory`. After that, it gets whatever else `init` does.
        """
        raise NotImplementedError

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
        return Candidate(state.x, state.y)

    def _warm(self, problem: Any, start: Start, memory: Any) -> Any:
        x, y, *rest = start.point
        return self.resume(problem, x, y, memory, *rest)
