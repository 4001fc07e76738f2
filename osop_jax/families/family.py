"""The problems that a user's function poses, and what `learn` needs to know of their kind."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.api.defaults import StandIn
from osop_jax.backend.compile import compiled
from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core import Method, Problem, Work, driver, loop
from osop_jax.core.options import Options

T = TypeVar("T")
Solve = Callable[[Any, Any], Any]


class Call(NamedTuple):
    """What a front door hands to the driver."""

    problem: Problem
    init: Any
    options: Options


@pytree
class Family:
    """The calls of many members. A leaf that `varies` has the members as its first axis."""

    calls: Call
    varies: tuple[bool, ...] = static()

    @property
    def axes(self) -> Any:
        """The `in_axes` of the calls."""
        axes = [0 if varies else None for varies in self.varies]
        return jax.tree.unflatten(jax.tree.structure(self.calls), axes)

    def take(self, members: Any) -> Family:
        """The family of the members at these indices."""
        leaves, structure = jax.tree.flatten(self.calls)
        pairs = zip(leaves, self.varies, strict=True)
        taken = [leaf[members] if varies else leaf for leaf, varies in pairs]
        return Family(jax.tree.unflatten(structure, taken), self.varies)

    def map(self, function: Callable[[Call], T]) -> T:
        """`function(call)` for each member."""
        return jax.vmap(function, (self.axes,))(self.calls)

    def shares(self, part: Callable[[Any], Any]) -> bool:
        """Whether all members have the same `part(problem)`."""
        return not jax.tree.leaves(part(self.axes.problem))


def checked_members(members: Any) -> tuple[Any, np.ndarray]:
    """Return the members as NumPy arrays, and the indices of those that hold no NaN."""
    if is_traced(members):
        raise ValueError("`learn` cannot run under jit, vmap or grad. Pass it concrete `members`.")
    paths, structure = jax.tree.flatten_with_path(members)
    if not paths:
        raise ValueError("`members` holds no array. Pass a pytree of arrays with a leading axis.")
    arrays = {f"members{jax.tree_util.keystr(path)}": np.asarray(leaf) for path, leaf in paths}
    first = next(iter(arrays))
    for name, array in arrays.items():
        if array.dtype.kind in "OSU":
            raise TypeError(f"`{name}` must be an array of numbers, but has type {array.dtype}.")
        if not array.ndim:
            raise ValueError(
                f"`{name}` has no leading axis. Each array of `members` needs one entry for each "
                "member: stack a list of members, and let `solve` close over what they share."
            )
        if len(array) != len(arrays[first]):
            raise ValueError(
                f"The arrays of `members` must have the same leading axis, but `{first}` has "
                f"{len(arrays[first])} entries and `{name}` has {len(array)}."
            )
    broken = [np.isnan(array).any(axis=tuple(range(1, array.ndim))) for array in arrays.values()]
    return jax.tree.unflatten(structure, arrays.values()), np.flatnonzero(~np.any(broken, axis=0))


class _Notes:
    """What has been seen of the user's first solve that gets `method`."""

    def __init__(self) -> None:
        self.kinds: list[tuple[Method, str | None]] = []
        self.calls: list[Call] = []

    def listen(self, problem: Problem, init: Any, options: Options) -> bool:
        """Note that solve, and skip it and all later ones."""
        if self.kinds:
            unwatched = dataclasses.replace(options, rows=0, full=False, verbose=0)
            self.calls.append(Call(problem, init, unwatched))
        return bool(self.kinds)


@pytree
class _Marker(StandIn):
    """The `method` that the user's function gets. It stands for the default, and notes the kind."""

    notes: _Notes = static()

    def in_place_of(self, default: Method | None, kind: str | None) -> Method:
        if default is None:
            raise ValueError(
                "`learn` needs a default method to beat, and `solve_problem` has none."
            )
        self.notes.kinds.append((default, kind))
        return default


def _notes_on(solve: Solve, member: Any) -> _Notes:
    notes = _Notes()
    with driver.listening(notes.listen):
        solve(member, _Marker(notes))
    return notes


def find_kind(solve: Solve, members: Any) -> tuple[Method, str | None]:
    """Return the default method and the kind of the first solve that gets `method`."""
    kinds: list[tuple[Method, str | None]] = []
    jax.eval_shape(jax.vmap(lambda member: kinds.extend(_notes_on(solve, member).kinds)), members)
    if not kinds:
        raise ValueError(
            "`solve(member, method)` did not use `method`. Pass it on, as in "
            "`osop.solve_qp(..., method=method)`."
        )
    return kinds[0]


def find_family(solve: Solve, members: Any) -> Family:
    """Return the calls that `solve` makes, without solving them."""
    shared: list[Any] = []

    def ask(member: Any) -> Call:
        # Without `jit`, a call that the user has wrapped in one is made in the open.
        with jax.disable_jit():
            call = _notes_on(solve, member).calls[0]
        shared.extend(None if is_traced(leaf) else leaf for leaf in jax.tree.leaves(call))
        # What is shared must not be copied for each member.
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else False, call)

    own, structure = jax.tree.flatten(jax.vmap(ask)(jax.tree.map(jnp.asarray, members)))
    varies = tuple(leaf is None for leaf in shared)
    if not any(varies):
        raise ValueError("`solve(member, method)` poses the same problem whatever the `member`.")
    leaves: list[Array] = [
        mine if common is None else common for mine, common in zip(own, shared, strict=True)
    ]
    return Family(jax.tree.unflatten(structure, leaves), varies)


class Outcome(NamedTuple):
    """What the solves of some members came to.

    Attributes:
        work: That of the whole solve.
        ahead: The part of it that a head start made.
    """

    status: Array
    work: Work
    ahead: Work
    preconditioner: Any


@compiled
def try_method(family: Family, method: Method) -> Outcome:
    """Solve each member."""

    def solve(call: Call) -> Outcome:
        task = loop.Task(call.problem, method)
        setup = call.problem.setup(call.init)
        ahead = loop.head_start(task, setup, call.options)
        solution = loop.complete_from(task, setup, call.options, ahead)
        work = Work(solution.iterations, solution.evaluations)
        before = Work(0, 0) if ahead is None else ahead.work
        return Outcome(solution.status, work, before, solution.preconditioner)

    return family.map(solve)


class Trainer:
    """The parameters of one kind's learned method, and their loss. It is a pytree.

    Parameters are a tree of arrays for Optax, in which a change of 0.1 is a fair step.
    """

    batch: ClassVar[int]
    """The members in one step of the optimiser, and in one trial of a method."""

    most_members: ClassVar[int]
    """More than these would add time, and little else."""

    loss_ranks_starts: ClassVar[bool] = True
    """Whether the loss tells which start is best. If not, each is tried on a few members."""

    @classmethod
    def of(cls, family: Family) -> Trainer:
        """Return the trainer for a family like these few members."""
        raise NotImplementedError

    def default(self) -> Method:
        """Return a method that works as the default does, if it can in the form of `method`."""
        raise NotImplementedError

    def starts(self, outcome: Outcome) -> list[Any]:
        """Return parameters to start from, given how the default fared on the training members."""
        raise NotImplementedError

    def loss(self, parameters: Any, family: Family) -> Array:
        """Return the loss of each member. JAX differentiates it."""
        raise NotImplementedError

    def method(self, parameters: Any) -> Method:
        """Return the method with these parameters."""
        raise NotImplementedError

    def cost(self, outcome: Outcome) -> Any:
        """Return a count of work for each member, which stands for its time."""
        return outcome.work.evaluations
