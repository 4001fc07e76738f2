"""Reading from its program whether a callable is linear, and a bound on its matrix's entries."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from osop_jax.backend.tracing.closure import Closure
from osop_jax.backend.tracing.fingerprint import CUSTOM_JVP, CUSTOM_VJP, apply


class _Kind(enum.Enum):
    """How a value depends on the argument. One that is none of these has a reason in its place."""

    ZERO = enum.auto()
    CONSTANT = enum.auto()
    LINEAR = enum.auto()


_ZERO, _CONSTANT, _LINEAR = _Kind
_Found = _Kind | str
_AFFINE = "adds a constant, or a traced value that may not be zero"

_ALL = slice(None)
_FIRST = slice(1)
# Primitives that move and add entries, with the operands that they are jointly linear in.
_POSITIVE = {
    **dict.fromkeys(["add", "add_any", "concatenate", "pad", "stack"], _ALL),
    **dict.fromkeys(["broadcast_in_dim", "reshape", "rev", "squeeze", "transpose", "tile"], _FIRST),
    **dict.fromkeys(["dynamic_slice", "gather", "slice", "split", "unstack"], _FIRST),
    **dict.fromkeys(["cumsum", "reduce_sum", "reduce_window_sum"], _FIRST),
    **dict.fromkeys(["convert_element_type", "copy", "sharding_constraint"], _FIRST),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    **dict.fromkeys(["segment_gather", "segment_sum"], _FIRST),  # A GPU's sparse product.
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
_JOINTLY_LINEAR = {
    **_POSITIVE,
    **dict.fromkeys(["sub", "complex"], _ALL),
    **dict.fromkeys(["neg", "div", "conj", "real", "imag", "fft"], _FIRST),
    "scatter-sub": slice(0, 3, 2),
}
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
# Primitives that call a program once, with the option that holds it.
_CALLS = {
    **dict.fromkeys(["jit", "checkpoint", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", CUSTOM_JVP, CUSTOM_VJP], "call_jaxpr"),
}


def nonlinearity(function: Closure) -> str | None:
    """What keeps a callable from being linear over the reals, or `None` if nothing does."""
    jaxpr = function.program.value[0]
    arguments = [_LINEAR] * len(function.takes)

    def reason(captures: list[_Kind]) -> str | None:
        joined = _join(_read(jaxpr, [*captures, *arguments]))
        return _AFFINE if joined is _CONSTANT else joined if isinstance(joined, str) else None

    # Captured arrays are searched for zeros only if the answer turns on them.
    if reason([_CONSTANT if np.ndim(leaf) else _kind_of(leaf) for leaf in function.captures]):
        return reason(list(map(_kind_of, function.captures)))
    return None


def _kind_of(value: Any) -> _Kind:
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        jax.typeof(value).dtype, jax.dtypes.prng_key
    ):
        return _CONSTANT
    return _CONSTANT if np.asarray(value).any() else _ZERO


def _join(kinds: Sequence[_Found]) -> _Found:
    """The kind of a sum of such values."""
    for kind in kinds:
        if isinstance(kind, str):
            return kind
    if _LINEAR in kinds:
        return _AFFINE if _CONSTANT in kinds else _LINEAR
    return _CONSTANT if _CONSTANT in kinds else _ZERO


def _parts(program: Any) -> tuple[core.Jaxpr, list[Any]]:
    """A program, closed or not, and its constants."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def _read(program: Any, inputs: Sequence[_Found]) -> list[_Found]:
    """The kinds of a program's results."""
    jaxpr, constants = _parts(program)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    kinds = dict(zip(variables, [*map(_kind_of, constants), *inputs], strict=True))

    def kind(atom: Any) -> _Found:
        return _kind_of(atom.val) if isinstance(atom, core.Literal) else kinds[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(kind, equation.invars)))
        kinds.update(zip(equation.outvars, results, strict=True))
    return list(map(kind, jaxpr.outvars))


def _results(equation: core.JaxprEqn, operands: list[_Found]) -> list[_Found]:
    name = equation.primitive.name
    if name in _CALLS:
        return _read(equation.params[_CALLS[name]], operands)
    if name == "scan":
        return _scanned(equation, operands)
    if name == "cond" and operands[0] in (_ZERO, _CONSTANT):
        branches = [_read(branch, operands[1:]) for branch in equation.params["branches"]]
        return list(map(_join, zip(*branches, strict=True)))
    return [_result(equation, operands)] * len(equation.outvars)


def _scanned(equation: core.JaxprEqn, operands: list[_Found]) -> list[_Found]:
    start, count = _carry_of(equation)
    carried = slice(start, start + count)
    operands = list(operands)
    while True:
        results = _read(equation.params["jaxpr"], operands)
        carry = list(map(_join, zip(operands[carried], results[:count], strict=True)))
        if carry == operands[carried]:
            return [*carry, *results[count:]]
        operands[carried] = carry


def _carry_of(scan: core.JaxprEqn) -> tuple[int, int]:
    """Where the carry starts among a scan's operands, and its length."""
    body = _parts(scan.params["jaxpr"])[0]

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # Counted from the shapes, since versions of JAX record it in different ways.
    count = unsliced(scan.outvars, body.outvars)
    return unsliced(scan.invars, body.invars) - count, count


def _result(equation: core.JaxprEqn, operands: list[_Found]) -> _Found:
    name = equation.primitive.name
    refusal = f"applies `{name}` to the variable"
    for kind in operands:
        if isinstance(kind, str):
            return kind
    if name in _PRODUCTS:
        if operands.count(_LINEAR) > 1:
            return "multiplies the variable by itself"
        return next(kind for kind in (_ZERO, _LINEAR, _CONSTANT) if kind in operands)
    if name not in _JOINTLY_LINEAR:
        if _LINEAR not in operands:
            return _CONSTANT
        return _LINEAR if _transposes(equation, operands) else refusal
    data = operands[_JOINTLY_LINEAR[name]]
    if data.count(_LINEAR) < operands.count(_LINEAR):
        return refusal
    result: Any = equation.outvars[0].aval
    if _LINEAR in data and not jnp.issubdtype(result.dtype, jnp.inexact):
        return "rounds the variable"
    # A gather's default filling, NaN, marks a bad index and is no offset.
    filling = np.nan_to_num(equation.params.get("fill_value") or 0)
    return _join([*data, _kind_of(filling)])


def _transposes(equation: core.JaxprEqn, operands: list[_Found]) -> bool:
    """Whether JAX can transpose an equation in its linear operands, as it can a linear solve."""
    moving = [index for index, kind in enumerate(operands) if kind is _LINEAR]

    def transpose(inputs: list[Any], cotangents: list[Any]) -> Any:
        def call(*values: Any) -> list[Any]:
            replaced = dict(zip(moving, values, strict=True))
            return apply(equation, *(replaced.get(i, given) for i, given in enumerate(inputs)))

        return jax.linear_transpose(call, *(inputs[index] for index in moving))(cotangents)

    inputs = _examples([atom.aval for atom in equation.invars])
    try:
        jax.eval_shape(transpose, inputs, _examples([atom.aval for atom in equation.outvars]))
    except Exception:  # JAX has no one error for this: it asserts, or finds no rule.
        return False
    return True


def _examples(kinds: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]


class _NoMagnitudeError(Exception):
    """The program has a step whose entries cannot be bounded one by one."""


def has_magnitude(function: Closure) -> bool:
    """Whether `magnitude_of` can bound a linear callable."""
    try:
        jax.eval_shape(magnitude_of, function, _examples(function.takes))
    except _NoMagnitudeError:
        return False
    return True


def magnitude_of(function: Closure, v: Any) -> Any:
    """`M v`, where `M` bounds the absolute entries of a real, linear callable's matrix.

    It runs the program with every sign dropped. That bounds each step's entries, and so those of
    their product.
    """
    function = function.in_precision_of(v)
    jaxpr, structure = function.program.value
    pairs = zip(jax.tree.leaves(v), function.takes, strict=True)
    arguments = [(jnp.asarray(leaf, kind.dtype), True) for leaf, kind in pairs]
    results = _run_unsigned(jaxpr, [*((leaf, False) for leaf in function.captures), *arguments])
    return structure.unflatten([value for value, _ in results])


def _run_unsigned(program: Any, inputs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Run a program on values, each paired with whether it depends on the argument."""
    jaxpr, constants = _parts(program)
    given = [*((constant, False) for constant in constants), *inputs]
    if any(moves and np.iscomplexobj(value) for value, moves in given):
        raise _NoMagnitudeError
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        moves = any(moving for _, moving in operands)
        if moves and (name := equation.primitive.name) in _CALLS:
            results = _run_unsigned(equation.params[_CALLS[name]], operands)
        elif moves:
            results = [(value, True) for value in _apply_unsigned(equation, operands)]
        else:
            results = [(value, False) for value in apply(equation, *(v for v, _ in operands))]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply_unsigned(equation: core.JaxprEqn, operands: list[tuple[Any, bool]]) -> list[Any]:
    name = equation.primitive.name
    values = [value for value, _ in operands]
    result: Any = equation.outvars[0].aval
    if np.iscomplexobj(result):
        raise _NoMagnitudeError
    if name in _POSITIVE:
        return apply(equation, *values)
    if name in (*_PRODUCTS, "div"):
        return apply(equation, *(value if moves else jnp.abs(value) for value, moves in operands))
    if name == "neg":
        return values
    if name == "sub":
        return [jax.lax.add(*values)]
    raise _NoMagnitudeError
