"""What the library's own problems and methods tell the loop, for speed. None of it is public."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.options import Options
from osop_jax.core.protocols import Budget, Method, Problem, Setup, Work

T = TypeVar("T")


class CompileHints:
    """A second base class for a `Problem` that knows how it is best compiled."""

    in_stages: ClassVar[bool] = False
    """Whether the members of a batch need such different work that it pays to step them apart."""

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
        """Whether an eager call should try a lean program first: see `fallback`."""
        return False


def hints_of(problem: Problem) -> CompileHints:
    """The problem's own hints, or else none."""
    return problem if isinstance(problem, CompileHints) else CompileHints()


def fallback(budget: Budget, needed: Array, update: Callable[[T], T], value: T) -> tuple[T, Any]:
    """`update(value)` if it is `needed`, for work that most solves never need.

    An eager call first runs a lean program, which compiles sooner because it lacks such work. The
    second result says that it was missed. Pass that on as `deferred`, in a `Work` or a `Report`,
    and the steps are made again by the whole program.
    """
    return (value, needed) if budget.lean else (when(needed, update, value), False)


@pytree
class HeadStart:
    """What a method did before the loop.

    Attributes:
        found: For `PhasedMethod.take_over`.
        work: It counts towards the solve's, so it must keep within `max_iter`.
        finished: Whether the first check is likely to end the solve.
        few_fail: Whether that is expected of nearly all members of a batch.
    """

    found: Any
    work: Work
    finished: Array
    few_fail: bool = static(default=False)


class PhasedMethod(Method):
    """A method that passes through phases, such as splitting and then Newton's steps."""

    def stage(self, state: Any) -> Any:
        """The kind of the next step, from 0 to 3. Members of a batch that agree step together."""
        raise NotImplementedError

    def may_stop(self, state: Any) -> Array | bool:
        """Whether the method has no more to do for a point that meets the tolerance."""
        return True

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart | None:
        """Work that a batch does best all together, before the loop takes its members apart.

        `problem` is the `Problem` itself. A first state may then be checked before any `iterate`.
        """
        return None

    def take_over(self, problem: Any, state: Any, found: Any, /) -> Any:
        """The first state, given that of `setup` and what the head start `found`."""
        return state
