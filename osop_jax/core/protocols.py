"""What a problem and a method must provide. The loop, the driver and derivatives need no more.

A problem holds the data, tests a point and states the optimality condition. A method iterates. The
loop passes between them:

    problem.setup ─> method.setup ─> [ method.iterate ─> problem.check ─> method.observe ]
                                                                  └─> problem.finish

Each base class has a few simple hooks, which are enough for most uses, and defaults for the rest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import ByValue, pytree, select, static
from osop_jax.core.arrays import all_finite, epsilon, max_abs
from osop_jax.core.optimizers import has_own_optimizer
from osop_jax.core.solution import Fault, Solution, Status

Solve = Callable[[Any], Any]

RUNNING = -1
"""The status of a solve that goes on."""

# GMRES keeps this many vectors. With no more unknowns than that it is a direct method.
_KRYLOV_VECTORS = 64


@pytree
class Start:
    """Where a method starts.

    Attributes:
        point: A point in the problem's own form.
        memory: `Kept.memory` from an earlier solve, which may be another method's.
        usable: False if that solve failed, so that `memory` must be ignored.
    """

    point: Any
    memory: Any = None
    usable: Any = True


@pytree
class Setup:
    """What a problem works out before the first iteration.

    Attributes:
        start: For the method.
        point: A finite point in the form of `Report.point`, returned if no better one is found.
        context: All that stays fixed, such as scaled data. A batch that shares it stores it once.
        monitor: All that the checks remember from one to the next.
        fault: Unless it is 0, the solve ends at once with `INVALID_DATA`.
    """

    start: Start
    point: Any
    context: Any = None
    monitor: Any = None
    fault: Any = 0


@pytree
class Budget:
    """What the loop asks of one step.

    Attributes:
        tol: The target for the residual.
        iterations: The iterations left. It is 0 at the first step, which checks the start.
    """

    tol: Array
    iterations: Array
    lean: bool = static(default=False)  # The library's own: see `hints.fallback`.


@pytree
class Work:
    """What one step of a method cost.

    Attributes:
        patience: How many such steps without progress mean a stall, if fewer than the problem
            allows.
    """

    iterations: Any
    evaluations: Any
    deferred: Any = False  # The library's own: see `hints.fallback`.
    patience: int = static(default=10**9)


@pytree
class Kept:
    """What a Solution keeps of a method's last state.

    Attributes:
        memory: For `Solution.state`. A warm start gets it as `Start.memory`.
        preconditioner: For `Solution.preconditioner`: in the user's units, and in the form that a
            start takes.
    """

    memory: Any = None
    preconditioner: Any = None


@pytree
class Report:
    """What a problem found at a method's candidate.

    Attributes:
        point: The answer so far, in any form that the problem's `finish` understands.
        value, residual: As in `Solution`.
        status: `RUNNING`, or the `Status` that this point earns.
        acceptable: Whether the point is as good as float32 allows. Under the default tolerance of
            float32, a solve that stalls or runs out at such a point counts as solved.
        merit: The best point is the one with the least merit; by default, the least residual.
        envelope, x: Entries for the history, where there are any.
        progress: What the method is told, through `Method.observe`.
        restart: A condition and a `Start`. If the first holds, the method starts again from there.
    """

    point: Any
    value: Array
    residual: Array
    status: Array
    acceptable: Any = False
    merit: Array | None = None
    envelope: Array | None = None
    x: Array | None = None
    progress: Any = None
    restart: tuple[Array, Start] | None = None
    deferred: Any = False  # The library's own: see `hints.fallback`.


@pytree
class Ending:
    """What a problem builds its Solution from.

    Attributes:
        point: The best `Report.point`.
        last: The method's last candidate.
        monitor: What the last check left.
        memory: What the method keeps.
    """

    point: Any
    last: Any
    monitor: Any
    memory: Any


@pytree
class Method(ByValue):
    """An algorithm: a pure `init`/`step` pair, in a class that `osop.core.pytree` has decorated.

    A new method defines `init` and `step`, and `output` unless its state is the point itself.
    """

    kinds: ClassVar[tuple[str, ...] | None] = None
    """Each `Problem.kind` that it solves. With None, any kind of your own."""

    _factory: str | None = static(default=None, kw_only=True, repr=False)  # See `recipes`.

    def init(self, problem: Any, x0: Any, /) -> Any:
        """The state at a starting point. `problem` is what `Problem.view` offers."""
        raise NotImplementedError

    def step(self, problem: Any, state: Any, /) -> Any:
        """The state after one iteration."""
        raise NotImplementedError

    def output(self, problem: Any, state: Any, /) -> Any:
        """The point that the state stands for."""
        return state

    def preconditioner(self, state: Any) -> Array | None:
        """The diagonal of what is being learned, for `history="full"`."""
        return None

    def keep(self, problem: Any, state: Any, /) -> Kept:
        """What was learned, for the Solution."""
        return Kept(preconditioner=self.preconditioner(state))

    def setup(self, problem: Any, start: Start) -> tuple[Any, Any]:
        """A fixed object that stands in for `problem` from now on, or None; and the first state."""
        return None, self.init(problem, start.point)

    def iterate(self, problem: Any, state: Any, budget: Budget) -> tuple[Any, Work]:
        """Make at least one iteration and at most `budget.iterations`, or none if that is 0."""
        moves = budget.iterations > 0
        return when(moves, lambda old: self.step(problem, old), state), Work(moves, moves)

    def candidate(self, problem: Any, state: Any) -> Any:
        """What the problem checks: the `output`, or a form of it that spares work."""
        return self.output(problem, state)

    def observe(self, problem: Any, state: Any, progress: Any, /) -> Any:
        """The state after hearing `Report.progress`."""
        return state

    def _content(self) -> tuple[Any, ...]:
        """Two factories may build the same method."""
        return ByValue._content(dataclasses.replace(self, _factory=None))

    @functools.cached_property
    def _has_own_optimizer(self) -> bool:
        """Kept, since searching the tree would add a few percent to a tiny solve."""
        return has_own_optimizer(self)


class Problem:
    """A kind of problem, in a class that `osop.core.pytree` has decorated. Its fields are the data.

    A new kind defines `value` and `optimality`, and whatever its methods call. Stopping, history,
    batches and derivatives in the data then follow.
    """

    kind: ClassVar[str | None] = None
    """The name by which methods say that they solve it."""

    differentiable: ClassVar[tuple[str, ...]] = ("x", "value")
    """The names that `outputs` gives."""

    patience: ClassVar[int] = 2000
    """A solve has stalled after this many steps without progress, if they are also half of all its
    steps. Progress is a new least merit, or a clearly lower envelope or value."""

    def value(self, x: Any) -> Array:
        """The objective at a point."""
        raise NotImplementedError

    def optimality(self, x: Any) -> Any:
        """A tree shaped like `x` that is zero just at a solution. `tol` bounds its entries."""
        raise NotImplementedError

    def setup(self, init: Any) -> Setup:
        """Scale and check the data, and find the start from the user's `init`."""
        x0, memory = init
        valid = all_finite(*jax.tree.leaves((x0, self.optimality(x0))))
        fault = jnp.where(valid, int(Fault.NONE), int(Fault.START))
        return Setup(Start(x0, memory), jax.tree.map(jnp.nan_to_num, x0), fault=fault)

    def view(self, context: Any, monitor: Any) -> Any:
        """What the problem offers to a method; by default, itself."""
        return self

    def check(
        self, context: Any, monitor: Any, candidate: Any, budget: Budget, work: Work
    ) -> tuple[Any, Report]:
        """Test a method's candidate, and return the next `monitor` with the findings."""
        residual = max_abs(ravel_pytree(self.optimality(candidate))[0])
        status = jnp.where(residual <= budget.tol, int(Status.SOLVED), RUNNING)
        x = ravel_pytree(candidate)[0]
        return monitor, Report(candidate, self.value(candidate), residual, status, x=x)

    def finish(self, context: Any, ending: Ending, **fields: Any) -> Solution:
        """Build the Solution. `fields` are all of its fields but `x` and `state`."""
        return Solution(x=ending.point, state=ending.memory, **fields)

    def root(self, solution: Any) -> tuple[Any, Any]:
        """The unknowns of the `condition`, and constants that it needs, such as a step size."""
        return solution.x, None

    def verify(self, root: Any, constants: Any) -> tuple[Any, Any]:
        """The root and the constants, once what the condition assumes is checked and corrected.

        It runs only when a derivative is taken, and is never differentiated.
        """
        return root, constants

    def condition(self, root: Any, constants: Any) -> Any:
        """A tree shaped like the root, which is zero at a solution. Derivatives come from it."""
        return self.optimality(root)

    def inverse(self, root: Any, constants: Any) -> tuple[Solve, Solve]:
        """Functions that solve with the condition's Jacobian in the root, and with its transpose.

        They are never differentiated, and one that fails must return NaN. The default is GMRES.
        """
        jacobian = jax.linearize(lambda r: self.condition(r, constants), root)[1]
        transposed = jax.linear_transpose(jacobian, root)
        return _checked_gmres(jacobian), _checked_gmres(lambda v: transposed(v)[0])

    def outputs(self, root: Any, constants: Any) -> dict[str, Any]:
        """The Solution's differentiable fields by name, as functions of the data and the root."""
        return {"x": root, "value": self.value(root)}


def _checked_gmres(product: Solve) -> Solve:
    def solve(tree: Any) -> Any:
        b, unravel = ravel_pytree(tree)

        def flat_product(v: Array) -> Array:
            return ravel_pytree(product(unravel(v)))[0]

        # It aims for three quarters of the digits, and has failed with fewer than two fifths.
        eps = epsilon(b)
        v = gmres(
            flat_product, b, tol=eps**0.75, restart=_KRYLOV_VECTORS, solve_method="incremental"
        )[0]
        solved = jnp.linalg.norm(flat_product(v) - b) <= eps**0.4 * jnp.linalg.norm(b)
        return unravel(select(solved, v, jnp.full_like(v, jnp.nan)))

    return solve
