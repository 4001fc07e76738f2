"""A solve that works in another precision than its data has, whatever `jax_enable_x64` says.

The front door poses the problem in the data's precision. The solve converts it, and hands its
result to the derivative rule as bits, so that no digit is lost between the two. Where
`Options.working` is None, each function here only makes its call.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from osop_jax.backend.compile import compiled
from osop_jax.backend.tracing.precision import as_bits, from_bits, in_float64, with_precision
from osop_jax.core.options import Options

Solve = Callable[[Any, Any, Options], Any]


def converted(tree: Any, precision: np.dtype) -> Any:
    """The tree in a precision: its arrays, and the types that our classes hold as static fields."""

    def is_ours(node: Any) -> bool:
        return dataclasses.is_dataclass(node) and type(node).__module__.startswith("osop_jax.")

    def convert(node: Any) -> Any:
        if is_ours(node):
            fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            node = copy.copy(node)
            vars(node).update(converted(fields, precision))
            return node
        if isinstance(node, np.dtype):
            return with_precision(node, precision)
        if isinstance(node, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(node.shape, with_precision(node.dtype, precision))
        if isinstance(node, jax.Array | np.ndarray):
            return node.astype(with_precision(node.dtype, precision))
        return node

    return jax.tree.map(convert, tree, is_leaf=is_ours)


def for_work(given: tuple[Any, Any, Options]) -> tuple[Any, Any, Options]:
    """A task, a start and options, as if the data had come in the working precision."""
    task, init, options = given
    return converted((task, init, dataclasses.replace(options, working=None)), options.working)


def _packed(solution: Any) -> Any:
    """As bits. `as_bits` passes over a weak type, which would then leave with its 64 bits."""
    return as_bits(jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), solution))


def _rounded(solution: Any, options: Options) -> Any:
    return converted(solution, options.tol.dtype)


_compiled_for_work = compiled(for_work)
_compiled_rounded = compiled(_rounded)
_compiled_packed = compiled(_packed)


def eagerly(solve: Solve, task: Any, init: Any, options: Options, *, for_attach: bool) -> Any:
    """`solve(task, init, options)` on known data: the Solution, or what `attached` takes."""
    if options.working is None:
        return solve(task, init, options)
    with jax.enable_x64(True):
        solution = solve(*_compiled_for_work((task, init, options)))
        if for_attach:
            return _compiled_packed(solution)
        return _compiled_rounded(solution, options)


def staged(solve: Solve, task: Any, init: Any, options: Options) -> Any:
    """The same on traced data that has no derivative, for `attached`."""
    return (solve if options.working is None else _staged(solve))(task, init, options)


@functools.cache
def _staged(solve: Solve) -> Solve:
    def work(given: tuple[Any, Any, Options]) -> Any:
        return _packed(solve(*for_work(given)))

    return compiled(lambda *given: in_float64(work, given))


def attached(attach: Callable[[Any, Any], Any], problem: Any, found: Any, options: Options) -> Any:
    """The Solution with its derivatives. `attach(problem, solution)` must be a pytree."""
    if options.working is None:
        return attach(problem, found)
    return _attached(attach, problem, found, options)


@compiled
def _attached(attach: Callable[[Any, Any], Any], problem: Any, found: Any, options: Options) -> Any:
    def work(attach: Callable[[Any, Any], Any], problem: Any, found: Any) -> Any:
        attach, problem = converted((attach, problem), options.working)
        return _rounded(attach(problem, from_bits(found)), options)

    return in_float64(work, attach, problem, found)


def widened(attach: Callable[[Any, Any], Any]) -> Partial:
    """`attach` for a solve in float32, whose derivative is to be worked out in float64."""
    options = Options(np.float32(0), np.int32(0), working=np.dtype(np.float64))
    return Partial(attached, Partial(_attach_wide, attach), options=options)


def _attach_wide(attach: Callable[[Any, Any], Any], problem: Any, solution: Any) -> Any:
    return attach(problem, converted(solution, np.dtype(np.float64)))
