"""Runs a traced program in another precision than the one that it was traced in.

Tracing the callable again would not do. With 64 bits it may draw other random numbers, or fail
where a captured array must have the type of the argument, as in a convolution or a loop's carry.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from osop_jax.backend.tracing.fingerprint import CUSTOM_JVP, CUSTOM_VJP, apply, rule_of, with_rule
from osop_jax.backend.tracing.precision import with_precision

# These only call a program, under this name.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
# These take their types from the programs that they hold.
_FOLLOWING = ("scan", "while", "cond", "custom_linear_solve", "scatter", "reduce", "select_and")
# These read the bits of a number, so they run as they were traced. No digit is lost to speak of.
_BITWISE = ("bitcast_convert_type", "nextafter")


def has_fixed_types(jaxpr: core.Jaxpr) -> bool:
    """Whether some step, such as a call to the host, runs only in the precision of its trace."""
    return any(_is_fixed(equation) or _holds_fixed(equation) for equation in jaxpr.eqns)


def _is_fixed(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in (*_CALLS, CUSTOM_JVP, CUSTOM_VJP) or name.startswith(_FOLLOWING):
        return False
    return name in ("pure_callback", "io_callback", "ffi_call") or bool(_programs(equation.params))


def _holds_fixed(equation: core.JaxprEqn) -> bool:
    return any(has_fixed_types(_parts(program)[0]) for program in _programs(equation.params))


def _is_program(value: Any) -> bool:
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)


def _programs(options: Any) -> list[Any]:
    return list(filter(_is_program, jax.tree.leaves(options)))


def _parts(program: Any) -> tuple[core.Jaxpr, Sequence[Any]]:
    is_closed = isinstance(program, core.ClosedJaxpr)
    return (program.jaxpr, program.consts) if is_closed else (program, ())


def _dtype(atom: Any) -> Any:
    return atom.aval.dtype


def _cast(value: Any, dtype: Any) -> Any:
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value, dtype)


class Retyping(NamedTuple):
    """A change of the real and complex types of one precision to those of another."""

    old: np.dtype
    new: np.dtype

    def dtype(self, dtype: Any) -> Any:
        """The type that takes the place of a traced one."""
        is_old = dtype in (self.old, np.result_type(self.old, np.complex64))
        return with_precision(dtype, self.new) if is_old else dtype

    def run(self, program: Any, *inputs: Any) -> list[Any]:
        """The results of a program, in the new types."""
        jaxpr, constants = _parts(program)
        values: dict[Any, Any] = {}

        def write(variables: Sequence[Any], results: Sequence[Any]) -> None:
            for variable, result in zip(variables, results, strict=True):
                values[variable] = _cast(result, self.dtype(_dtype(variable)))

        def read(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return values[atom]
            return np.asarray(atom.val, _dtype(atom)).astype(self.dtype(_dtype(atom)))

        write([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs])
        for equation in jaxpr.eqns:
            write(equation.outvars, self._apply(equation, list(map(read, equation.invars))))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.run(equation.params[_CALLS[name]], *operands)
        if name in (CUSTOM_JVP, CUSTOM_VJP):
            return self._custom_call(equation, operands)
        if name in _BITWISE or _is_fixed(equation):
            return apply(equation, *map(_cast, operands, map(_dtype, equation.invars)))
        options = {key: self._option(value) for key, value in equation.params.items()}
        return apply(equation.replace(params=options), *operands)

    def _option(self, value: Any) -> Any:
        if isinstance(value, np.dtype):
            return self.dtype(value)
        return jax.tree.map(self._program, value) if _programs(value) else value

    def _program(self, program: Any) -> Any:
        kinds: list[Any] = [variable.aval for variable in _parts(program)[0].invars]
        examples = [jax.ShapeDtypeStruct(kind.shape, self.dtype(kind.dtype)) for kind in kinds]
        traced = jax.make_jaxpr(functools.partial(self.run, program))(*examples)
        return traced if isinstance(program, core.ClosedJaxpr) else traced.jaxpr

    def _custom_call(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        """The same call, whose rule is retyped once it is needed."""
        rule, examples = rule_of(equation)

        def value(constants: list[Any], inputs: list[Any]) -> list[Any]:
            return self.run(equation.params["call_jaxpr"], *constants, *inputs)

        def derivative(*arguments: Any) -> tuple[Any, Any]:
            traced, shapes = jax.make_jaxpr(rule, return_shape=True)(*examples)
            results = self.run(traced, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        count = len(examples[0])
        return with_rule(equation, value, derivative)(operands[:count], operands[count:])
