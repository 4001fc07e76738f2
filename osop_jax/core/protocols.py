"""What a problem and a method must provide. The loop, the driver and derivatives need no more.

A problem holds the data, tests a point and states the optimality condition. A method iterates. The
loop passes between them:

    problem.setup ─> method.setup ─> [ method.iterate ─> problem.check ─> method.observe ]
                                                                  └─> problem.finish

Each base class has a few simple hooks, which are enough for most uses, and defaults for the rest.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

from osop_jax.backend.branches import when
from osop_jax.backend.pytree import ByValue, pytree, select, static
from osop_jax.core.arrays import all_finite, epsilon, max_abs
from osop_jax.core.options import Options
from osop_jax.core.solution import Fault, Solution, Status

T = TypeVar("T")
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
        memory: What `Method.keep` returned in an earlier solve, which may be another method's.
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
        watch: All that the checks remember from one to the next.
        fault: Unless it is 0, the solve ends at once with `INVALID_DATA`.
    """

    start: Start
    point: Any
    context: Any = None
    watch: Any = None
    fault: Any = 0


@pytree
class Turn:
    """What the loop asks of one step.

    Attributes:
        tol: The target for the residual.
        budget: The iterations left. It is 0 at the first step, which checks the start.
        lean: Whether fallbacks are left out of the program.
    """

    tol: Array
    budget: Array
    lean: bool = static(default=False)

    def fallback(self, needed: Array, update: Callable[[T], T], value: T) -> tuple[T, Any]:
        """`update(value)` if it is `needed`, for work that most solves never need.

        An eager call first runs a lean program, which compiles sooner because it lacks such work.
        The second result says that it was missed. Pass that on as `deferred`, in a `Work` or a
        `Report`, and the steps are made again by the whole program.
        """
        return (value, needed) if self.lean else (when(needed, update, value), False)


@pytree
class Work:
    """What one step of a method cost.

    Attributes:
        deferred: See `Turn.fallback`.
    """

    iterations: Any
    evaluations: Any
    deferred: Any = False


@pytree
class HeadStart:
    """What a method did before the loop.

    Attributes:
        found: For `Method.take_over`.
        work: It counts towards the solve's, so it must keep within `max_iter`.
        finished: Whether the first check is likely to end the solve.
        few_fail: Whether that is expected of nearly all members of a batch.
    """

    found: Any
    work: Work
    finished: Array
    few_fail: bool = static(default=False)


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
        deferred: See `Turn.fallback`.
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
    deferred: Any = False


@pytree
class Ending:
    """What a problem builds its Solution from.

    Attributes:
        point: The best `Report.point`.
        last: The method's last candidate.
        watch: What the last check left.
        memory: What the method keeps.
    """

    point: Any
    last: Any
    watch: Any
    memory: Any


class Method(ByValue):
    """An algorithm: a pure `init`/`step` pair, in a class that `osop.core.pytree` has decorated.

    A new method defines `init` and `step`, and `output` unless its state is the point itself.
    """

    kinds: ClassVar[tuple[str, ...] | None] = None
    """The `Problem.kind`s that it solves. With None, any kind of your own."""

    default_max_iter: ClassVar[int] = 100_000

    prefers_proxes: ClassVar[bool] = False
    """Whether a smooth function should be offered by its prox, where that is as cheap."""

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

    def last_preconditioner(self, problem: Any, state: Any) -> Any:
        """`Solution.preconditioner`, in the user's units and in the form that a start takes."""
        return self.preconditioner(state)

    def keep(self, state: Any) -> Any:
        """What was learned, for `Solution.state`. A warm start gets it as `Start.memory`."""
        return None

    def setup(self, problem: Any, start: Start) -> tuple[Any, Any]:
        """A fixed object that stands in for `problem` from now on, or None; and the first state."""
        return None, self.init(problem, start.point)

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart | None:
        """Work that a batch does best all together, before the loop takes its members apart.

        `problem` is the `Problem` itself. A first state may then be checked before any `iterate`.
        """
        return None

    def take_over(self, problem: Any, state: Any, found: Any, /) -> Any:
        """The first state, given that of `setup` and what the head start `found`."""
        return state

    def iterate(self, problem: Any, state: Any, turn: Turn) -> tuple[Any, Work]:
        """Make at least one iteration and at most `turn.budget`, or none if that is 0."""
        moves = turn.budget > 0
        return when(moves, lambda old: self.step(problem, old), state), Work(moves, moves)

    def candidate(self, problem: Any, state: Any) -> Any:
        """What the problem checks: the `output`, or a form of it that spares work."""
        return self.output(problem, state)

    def observe(self, problem: Any, state: Any, progress: Any, /) -> Any:
        """The state after hearing `Report.progress`."""
        return state

    def may_stop(self, state: Any) -> Array | bool:
        """Whether the method has no more to do for a point that meets the tolerance."""
        return True

    def stage(self, state: Any) -> Any:
        """The kind of the next step, from 0 to 3. Members of a batch that agree step together."""
        return jnp.int32(0)

    def patience(self, dtype: Any) -> int:
        """How many steps without progress mean a stall, if fewer than the problem allows."""
        return 10**9

    def traced(self, rehearse: Callable[..., None], *arguments: Any) -> Self:
        """This method with its Python callables traced afresh, so that no program is stale.

        `rehearse(method, *arguments)` sets up a solve and makes one step.
        """
        return self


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

    in_stages: ClassVar[bool] = False
    """Whether the members of a batch need such different work that it pays to step them apart."""

    def value(self, x: Any) -> Array:
        """The objective at a point."""
        raise NotImplementedError

    def optimality(self, x: Any) -> Any:
        """A tree shaped like `x` that is zero just at a solution. `tol` bounds its entries."""
        raise NotImplementedError

    @property
    def is_brief(self) -> bool:
        """Whether a solve always ends so soon that it need not pause for Ctrl-C."""
        return False

    @property
    def is_tiny(self) -> bool:
        """Whether a step is so little work that the whole loop is best compiled as one kernel."""
        return False

    @property
    def has_fallbacks(self) -> bool:
        """Whether an eager call should try a lean program first: see `Turn.fallback`."""
        return False

    def setup(self, init: Any) -> Setup:
        """Scale and check the data, and find the start from the user's `init`."""
        x0, memory = init
        valid = all_finite(*jax.tree.leaves((x0, self.optimality(x0))))
        fault = jnp.where(valid, int(Fault.NONE), int(Fault.START))
        return Setup(Start(x0, memory), jax.tree.map(jnp.nan_to_num, x0), fault=fault)

    def view(self, context: Any, watch: Any) -> Any:
        """What the problem offers to a method; by default, itself."""
        return self

    def check(
        self, context: Any, watch: Any, candidate: Any, turn: Turn, work: Work
    ) -> tuple[Any, Report]:
        """Test a method's candidate, and return the next `watch` with the findings."""
        residual = max_abs(ravel_pytree(self.optimality(candidate))[0])
        status = jnp.where(residual <= turn.tol, int(Status.SOLVED), RUNNING)
        x = ravel_pytree(candidate)[0]
        return watch, Report(candidate, self.value(candidate), residual, status, x=x)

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
