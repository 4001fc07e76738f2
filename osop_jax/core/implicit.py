"""The one derivative rule.

A solution is a root of an optimality condition `R(data, root) = 0`, so
`d root = −(∂R/∂root)⁻¹ (∂R/∂data) d data`. The rule is linear in its tangents, so JAX transposes it
for reverse mode, and it calls itself, so it holds at every order. It never sees the iterations.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.tracing.pytree import moving_part, select
from osop_jax.core.protocols import Problem
from osop_jax.core.solution import Solution, Status

_SMALL_ARRAY = 1024  # A copy of so few numbers for each member of a batch costs little.


@jax.jit
@solver_settings()
def attach(problem: Problem, solution: Solution) -> Solution:
    """Give a solution that was computed without derivatives those in the problem's data."""
    usable = solution.status <= int(Status.STALLED)
    root, constants = problem.root(solution)
    root = select(usable, root, jax.tree.map(jnp.zeros_like, root))
    fields = {name: getattr(solution, name) for name in problem.differentiable}
    fields = _identity(_shield(problem, usable), root, fields, constants, usable)[1]
    return type(solution)(**{**vars(solution), **fields})


def _is_operator(node: Any) -> bool:
    return hasattr(node, "column_squares")


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _can_shield(node: Any) -> bool:
    """Masking a matrix would copy it for each member of a batch."""
    shape = getattr(node, "shape", ())
    return not _is_operator(node) and (len(shape) <= 1 or math.prod(shape) <= _SMALL_ARRAY)


def _shield(problem: Problem, usable: Array) -> Problem:
    """Cut a failed solve off from its data, so that its NaN cannot reach a shared gradient."""

    def cut(node: Any) -> Any:
        if _can_shield(node) and _is_float(node):
            return jnp.where(usable, node, lax.stop_gradient(node))
        return node

    return jax.tree.map(cut, problem, is_leaf=_is_operator)


def _tame(leaf: Any) -> Any:
    """Make a leaf finite, so that zero times it is zero."""
    return jnp.nan_to_num(leaf, posinf=1e19, neginf=-1e19) if _is_float(leaf) else leaf


def _tied(tree: Any) -> Any:
    """The same tree, in which each leaf depends in form on all of them.

    JAX cannot transpose a linear solve if some part of its right side has no tangent.
    """
    leaves = jax.tree.leaves(tree)
    if len(leaves) < 2:
        return tree
    nothing = sum(jnp.sum(lax.slice_in_dim(leaf[None], 0, 0)).real for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing, leaf.dtype), tree)


@jax.custom_jvp
def _identity(
    problem: Any, root: Any, fields: Any, constants: Any, usable: Array
) -> tuple[Any, Any]:
    return root, fields


@solver_settings()
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, root, fields, constants, usable = primals
    root, constants = lax.stop_gradient(problem).verify(lax.stop_gradient(root), constants)
    root, fields = _identity(problem, root, fields, constants, usable)
    nodes = jax.tree.leaves(tangents[0], is_leaf=_is_operator)
    if any(moving_part(node, node)[2] for node in nodes if not _can_shield(node)):
        problem = jax.tree.map(_tame, problem)
    rebuild, data, data_dot = moving_part(problem, tangents[0])

    def masked(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), tree)

    def jacobian(direction: Any) -> Any:
        image = jax.jvp(lambda r: problem.condition(r, constants), (root,), (direction,))[1]
        # JAX fails to differentiate a linear solve whose operator reads the root without depending
        # on it, as a quadratic's does. So the operator depends on it in form.
        return jax.tree.map(lambda leaf, r, d: leaf + (0 * r) * d, image, root, direction)

    pull = jax.jvp(lambda d: rebuild(d).condition(root, constants), (data,), (data_dot,))[1]
    solve, solve_transposed = lax.stop_gradient(problem).inverse(lax.stop_gradient(root), constants)
    root_dot = lax.custom_linear_solve(
        lambda direction: masked(jacobian(direction)),
        masked(jax.tree.map(jnp.negative, _tied(pull))),
        lambda _, b: masked(solve(masked(b))),
        lambda _, b: masked(solve_transposed(masked(b))),
    )
    fields_dot = jax.jvp(
        lambda d, r: rebuild(d).outputs(r, constants), (data, root), (data_dot, root_dot)
    )[1]
    return (root, fields), (root_dot, masked(fields_dot))


_identity.defjvp(_derivative, symbolic_zeros=True)
