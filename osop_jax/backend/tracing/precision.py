"""Work in float64 inside a program that has `jax_enable_x64` off.

`jax.enable_x64` round a call is not enough: `vmap` of `jit` or of `grad` transforms the traced
program later, outside that scope, and rounds it. So the work is one primitive, whose operands and
results have at most 32 bits, and each of whose rules enters the scope again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from osop_jax.backend.tracing.pytree import pytree, static

T = TypeVar("T")

_PRIMITIVE = core.Primitive("in_float64")
_PRIMITIVE.multiple_results = True


def with_precision(dtype: Any, precision: Any) -> np.dtype:
    """A real or complex type in another precision. Float32 has no 64-bit integers beside it."""
    dtype, precision = np.dtype(dtype), np.dtype(precision)
    if dtype.kind == "c":
        return np.result_type(precision, np.complex64)
    if dtype.kind in "iu" and dtype.itemsize > precision.itemsize:
        return np.dtype(f"{dtype.kind}4")
    return precision if dtype.kind == "f" else dtype


@pytree
class _Bits:
    words: Array
    dtype: np.dtype = static()


def as_bits(tree: Any) -> Any:
    """The tree with its floating and 64-bit leaves as 32-bit words, which nothing rounds.

    Nor does `jax_debug_nans` see a NaN in them.
    """

    def encode(leaf: Any) -> Any:
        kind = jax.typeof(leaf)
        is_plain = not jnp.issubdtype(kind.dtype, jnp.inexact) and kind.dtype.itemsize <= 4
        # A Python number would come back with a type of its own, and promote what it meets.
        if is_plain or kind.weak_type:
            return leaf
        return _Bits(jnp.asarray(leaf)[..., None].view(np.uint32), kind.dtype)

    return jax.tree.map(encode, tree)


def from_bits(tree: Any) -> Any:
    """Undo `as_bits`. Any other tree stays as it is."""

    def decode(node: Any) -> Any:
        return node.words.view(node.dtype)[..., 0] if isinstance(node, _Bits) else node

    return jax.tree.map(decode, tree, is_leaf=lambda node: isinstance(node, _Bits))


def in_float64(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which may work in 64 bits, but takes and returns at most 32.

    It can be jitted, batched and differentiated. Its derivative runs the function again, so keep
    costly work that has no derivative in a call of its own. It must capture no traced value.
    """
    operands, structure = jax.tree.flatten(arguments)
    structures = []

    def flat(*operands: Any) -> list[Any]:
        results, found = jax.tree.flatten(function(*jax.tree.unflatten(structure, operands)))
        structures.append(found)
        return results

    # A Python number takes its type out here, where it has 32 bits.
    results = _bind(flat, [jnp.asarray(operand) for operand in operands])
    return jax.tree.unflatten(structures[0], results)


def _bind(function: Callable[..., Sequence[Any]], operands: Sequence[Any]) -> list[Any]:
    with jax.enable_x64(True):
        program = jax.make_jaxpr(function)(*operands)
    return _PRIMITIVE.bind(*operands, program=program)


def _run(*operands: Any, program: core.ClosedJaxpr) -> list[Any]:
    with jax.enable_x64(True):
        return core.jaxpr_as_fun(program)(*operands)


def _shapes(*_: Any, program: core.ClosedJaxpr) -> tuple[Any, Any]:
    return program.out_avals, program.effects


def _lower(context: Any, *operands: Any, program: core.ClosedJaxpr) -> Any:
    # An export's platform and symbolic sizes are integers whose width follows `jax_enable_x64`.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
    context = context.replace(dim_var_values=sizes)
    with jax.enable_x64(True):
        return mlir.lower_fun(_run, multiple_results=True)(context, *operands, program=program)


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, program: core.ClosedJaxpr) -> Any:
    results = _bind(jax.vmap(core.jaxpr_as_fun(program), tuple(axes)), operands)
    return results, [0] * len(results)


def _with(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """The values, with new ones at those places."""
    replaced = dict(zip(places, new, strict=True))
    return [replaced.get(place, value) for place, value in enumerate(values)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: core.ClosedJaxpr) -> Any:
    """The tangents come from a call of their own, which is linear in them."""
    results = _PRIMITIVE.bind(*primals, program=program)
    moving = [place for place, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)]
    kinds = program.out_avals
    moved = [place for place, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def push(*operands: Any) -> list[Any]:
        point, dots = operands[: len(primals)], operands[len(primals) :]

        def of_the_moving(*values: Any) -> list[Any]:
            results = core.jaxpr_as_fun(program)(*_with(point, moving, values))
            return [results[place] for place in moved]

        return jax.jvp(of_the_moving, tuple(point[place] for place in moving), dots)[1]

    dots = _bind(push, [*primals, *(tangents[place] for place in moving)])
    return results, _with([ad.Zero(kind.to_tangent_aval()) for kind in kinds], moved, dots)


def _transpose(cotangents: Sequence[Any], *operands: Any, program: core.ClosedJaxpr) -> list[Any]:
    """Results with no cotangent are left out, so the work that only they need is dead."""
    linear = [place for place, value in enumerate(operands) if ad.is_undefined_primal(value)]
    known = [place for place in range(len(operands)) if place not in linear]
    pulled = [place for place, value in enumerate(cotangents) if not isinstance(value, ad.Zero)]

    def pull(*given: Any) -> Sequence[Any]:
        point = _with(operands, known, given[: len(known)])

        def of_the_linear(*values: Any) -> list[Any]:
            results = core.jaxpr_as_fun(program)(*_with(point, linear, values))
            return [results[place] for place in pulled]

        examples = [operands[place].aval for place in linear]
        return jax.linear_transpose(of_the_linear, *examples)(list(given[len(known) :]))

    given = [operands[place] for place in known] + [cotangents[place] for place in pulled]
    return _with([None] * len(operands), linear, _bind(pull, given))


# JAX expands some operations just before it lowers. `_lower` has that done within the scope.
_PRIMITIVE.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_PRIMITIVE.def_impl(_run)
_PRIMITIVE.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_PRIMITIVE, _lower)
batching.primitive_batchers[_PRIMITIVE] = _batch
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
