"""Keys that two traced programs share only if they compute the same values and derivatives."""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# A solver takes one derivative of a callable, and each derivative of its solution takes one more.
# Rules that call other rules are followed this far, which covers third derivatives of a solution.
RULE_DEPTH = 4

CUSTOM_JVP = "custom_jvp_call"
CUSTOM_VJP = "custom_vjp_call"

# JAX keeps the trace of a jitted function, so its key is worked out only once.
_JITTED: "weakref.WeakKeyDictionary[Any, Keyed]" = weakref.WeakKeyDictionary()


class Keyed:
    """Any object, made hashable and comparable by a key."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value = value
        self._key = key
        self._hash = hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return f"<{type(self.value).__name__}>"


def content_key(array: Any) -> Hashable:
    """A key for the entries of an array. A traced array has none, and equals only itself."""
    if isinstance(array, jax.core.Tracer):
        return Keyed(array, id(array))
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    entries = np.asarray(array)
    return entries.shape, entries.dtype, hashlib.sha256(entries.tobytes()).digest()


def apply(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    """The results of one equation at other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def rule_of(equation: core.JaxprEqn) -> tuple[Callable[..., Any], tuple[Any, Any, Any]]:
    """A call's custom rule, and examples of its arguments.

    The rule maps the call's constants, its inputs and the (co)tangents to its results and the
    (co)tangents. Only floating values have those.
    """
    operands = [_example(atom.aval) for atom in equation.invars]
    results = [_example(atom.aval) for atom in equation.outvars]
    is_forward = equation.primitive.name == CUSTOM_JVP

    def rule(constants: list[Any], inputs: list[Any], directions: list[Any]) -> tuple[Any, Any]:
        def call(*moving: Any) -> tuple[list[Any], list[Any]]:
            rest = iter(moving)
            values = [next(rest) if is_floating(value) else value for value in inputs]
            found = apply(equation, *constants, *values)
            return floating(found), found

        if is_forward:
            _, tangents, found = jax.jvp(call, floating(inputs), directions, has_aux=True)
            return found, tangents
        _, pullback, found = jax.vjp(call, *floating(inputs), has_aux=True)
        return found, list(pullback(directions))

    count = equation.params["num_consts"]
    constants = operands[:count]
    inputs = operands[count:]
    return rule, (constants, inputs, floating(inputs if is_forward else results))


def with_rule(
    equation: core.JaxprEqn, value: Callable[..., list[Any]], derivative: Callable[..., Any]
) -> Callable[[Any, list[Any]], list[Any]]:
    """`value(fixed, inputs)` with a custom rule of the equation's kind.

    `derivative(fixed, inputs, directions)` is that rule, in the form that `rule_of` gives.
    """

    def tangents(primals: Any, dots: Any) -> tuple[list[Any], list[Any]]:
        fixed, inputs = primals
        moving = [dot for dot, leaf in zip(dots[1], inputs, strict=True) if is_floating(leaf)]
        results, found = derivative(fixed, inputs, moving)
        return results, _with_float0(found, results)

    def forward(fixed: Any, inputs: list[Any]) -> tuple[list[Any], Any]:
        kinds = floating(jax.eval_shape(value, fixed, inputs))
        zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
        return derivative(fixed, inputs, zeros)[0], (fixed, inputs)

    def backward(saved: Any, cotangents: Any) -> tuple[None, list[Any]]:
        fixed, inputs = saved
        return None, _with_float0(derivative(fixed, inputs, floating(cotangents))[1], inputs)

    call: Any
    if equation.primitive.name == CUSTOM_JVP:
        call = jax.custom_jvp(value)
        call.defjvp(tangents)
    else:
        call = jax.custom_vjp(value)
        call.defvjp(forward, backward)
    return call


def _with_float0(directions: list[Any], values: list[Any]) -> list[Any]:
    """A (co)tangent for each value, from those of the floating ones."""
    rest = iter(directions)
    return [
        next(rest) if is_floating(value) else np.zeros(jnp.shape(value), jax.dtypes.float0)
        for value in values
    ]


def is_floating(value: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, np.inexact)


def floating(values: Any) -> list[Any]:
    return list(filter(is_floating, values))


def _example(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class Fingerprint:
    """Works out the keys of programs.

    JAX traces a custom derivative rule only when it is needed, and hides what the rule captures.
    So each rule is traced here, which also fixes it as it is now.

    Attributes:
        hidden: The traced values that the rules so far capture. A key holds their types alone.
    """

    def __init__(self) -> None:
        self.hidden: list[Any] = []
        self._callers: list[Hashable] = []

    def program(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        def describe(equation: core.JaxprEqn) -> Hashable:
            atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
            return equation.primitive, atoms, self.options(equation)

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))

    def options(self, equation: core.JaxprEqn) -> Hashable:
        options = equation.params
        if equation.primitive.name in (CUSTOM_JVP, CUSTOM_VJP):
            return self._custom_call(equation)
        if equation.primitive.name == "jit":
            options = {**options, "jaxpr": self._jitted(options["jaxpr"])}
        return tuple((name, self._option(options[name])) for name in sorted(options))

    def _option(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self.program(value.jaxpr), *map(self._constant, value.consts)
        if isinstance(value, core.Jaxpr):
            return self.program(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._option, value))
        if isinstance(value, np.ndarray):
            return content_key(value)
        return value if isinstance(value, Hashable) else Keyed(value, id(value))

    def _constant(self, value: Any) -> Hashable:
        if not isinstance(value, jax.core.Tracer):
            return content_key(value)
        self.hidden.append(value)
        return value.aval

    def _jitted(self, program: core.ClosedJaxpr) -> Keyed:
        if (key := _JITTED.get(program)) is not None:
            return key
        hidden_before = len(self.hidden)
        key = Keyed(None, self._option(program))
        # Inside a rule the key is cut short where it meets the rule's own function.
        if len(self.hidden) == hidden_before and not self._callers:
            _JITTED[program] = key
        return key

    def _custom_call(self, equation: core.JaxprEqn) -> Hashable:
        program = equation.params["call_jaxpr"]
        value = self._option(program)
        caller = value, program.jaxpr.debug_info.func_src_info
        # Most rules call their own function, and that call has the same rule.
        if caller in self._callers or len(self._callers) == RULE_DEPTH:
            return value
        rule, examples = rule_of(equation)
        try:
            traced = jax.make_jaxpr(rule)(*examples)
        except Exception:  # It may never be needed. If it is, it raises again.
            return Keyed(equation, id(equation))
        self._callers.append(caller)
        derivative = self._option(traced)
        self._callers.pop()
        return value, derivative
