"""The one derivative rule.

A solution is a root of an optimality condition `R(data, root) = 0`, so
`d root = −(∂R/∂root)⁻¹ (∂R/∂data) d data`. The rule is linear in its tangents, so JAX transposes it
for reverse mode, and it calls itself, so it holds at every order. It never sees the iterations.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.pytree import moving_part, select
from osop_jax.core.loop import Task
from osop_jax.core.solution import Solution, Status
from osop_jax.linalg import Operator

Solve = Callable[[Any], Any]

_SMALL_ARRAY = 1024


class DifferentiableTask(Task):
    """A task that can state its optimality condition. Its floating leaves are the data."""

    def root(self, solution: Solution) -> tuple[Any, Any]:
        """The unknowns of the condition, and constants that it needs, such as a step size."""
        raise NotImplementedError

    def verify(self, root: Any, constants: Any) -> tuple[Any, Any]:
        """The root and the constants, once what the condition assumes is checked and corrected.

        It runs only when a derivative is taken, and is never differentiated.
        """
        return root, constants

    def condition(self, root: Any, constants: Any) -> Any:
        """A tree shaped like the root, which is zero at a solution."""
        raise NotImplementedError

    def inverse(self, root: Any, constants: Any) -> tuple[Solve, Solve]:
        """Functions that solve with the condition's Jacobian in the root, and with its transpose.

        They are never differentiated. One that fails must return NaN.
        """
        raise NotImplementedError

    def outputs(self, root: Any, constants: Any) -> dict[str, Any]:
        """The Solution's differentiable fields by name, as functions of the data and the root."""
        raise NotImplementedError

    differentiable: tuple[str, ...] = ("x", "value")
    """The names that `outputs` gives."""


@jax.jit
@solver_settings()
def attach(task: DifferentiableTask, solution: Solution) -> Solution:
    """Give a solution that was computed without derivatives its derivatives in the task's data."""
    usable = solution.status <= int(Status.STALLED)
    root, constants = task.root(solution)
    root = select(usable, root, jax.tree.map(jnp.zeros_like, root))
    fields = {name: getattr(solution, name) for name in task.differentiable}
    fields = _identity(_shield(task, usable), root, fields, constants, usable)[1]
    return type(solution)(**{**vars(solution), **fields})


def _is_operator(node: Any) -> bool:
    return isinstance(node, Operator)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _can_shield(node: Any) -> bool:
    """Masking a matrix would copy it for each member of a batch."""
    shape = getattr(node, "shape", ())
    return not _is_operator(node) and (len(shape) <= 1 or math.prod(shape) <= _SMALL_ARRAY)


def _shield(task: DifferentiableTask, usable: Array) -> DifferentiableTask:
    """Cut a failed solve off from its data, so that its NaN cannot reach a shared gradient."""

    def cut(node: Any) -> Any:
        if _can_shield(node) and _is_float(node):
            return jnp.where(usable, node, lax.stop_gradient(node))
        return node

    return jax.tree.map(cut, task, is_leaf=_is_operator)


def _tame(leaf: Any) -> Any:
    """Make a leaf finite, so that zero times it is zero."""
    return jnp.nan_to_num(leaf, posinf=1e19, neginf=-1e19) if _is_float(leaf) else leaf


@jax.custom_jvp
def _identity(task: Any, root: Any, fields: Any, constants: Any, usable: Array) -> tuple[Any, Any]:
    return root, fields


@solver_settings()
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    task, root, fields, constants, usable = primals
    root, constants = lax.stop_gradient(task).verify(lax.stop_gradient(root), constants)
    root, fields = _identity(task, root, fields, constants, usable)
    nodes = jax.tree.leaves(tangents[0], is_leaf=_is_operator)
    if any(moving_part(node, node)[2] for node in nodes if not _can_shield(node)):
        task = jax.tree.map(_tame, task)
    rebuild, data, data_dot = moving_part(task, tangents[0])

    def masked(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), tree)

    def jacobian(direction: Any) -> Any:
        image = jax.jvp(lambda r: task.condition(r, constants), (root,), (direction,))[1]
        # JAX fails to differentiate a linear solve whose operator reads the root without depending
        # on it, as a quadratic's does. So the operator depends on it in form.
        return jax.tree.map(lambda leaf, r, d: leaf + (0 * r) * d, image, root, direction)

    pull = jax.jvp(lambda d: rebuild(d).condition(root, constants), (data,), (data_dot,))[1]
    solve, solve_transposed = lax.stop_gradient(task).inverse(lax.stop_gradient(root), constants)
    root_dot = lax.custom_linear_solve(
        lambda direction: masked(jacobian(direction)),
        masked(jax.tree.map(jnp.negative, pull)),
        lambda _, b: masked(solve(masked(b))),
        lambda _, b: masked(solve_transposed(masked(b))),
    )
    fields_dot = jax.jvp(
        lambda d, r: rebuild(d).outputs(r, constants), (data, root), (data_dot, root_dot)
    )[1]
    return (root, fields), (root_dot, masked(fields_dot))


_identity.defjvp(_derivative, symbolic_zeros=True)
