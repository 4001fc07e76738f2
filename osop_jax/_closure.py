"""Python callables as pytrees.

A callable hides the arrays that it captures, and each new lambda looks new to `jax.jit`. Tracing
it gives a program, compared by structure, and its captures as ordinary leaves. So captures can be
differentiated and batched, and an equal lambda reuses the compiled solver.
"""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from osop_jax._pytree import pytree, static

_MAX_DEPTH = 12


class Keyed:
    """Any object, made hashable and comparable by a key."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self._key, self._hash = value, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return f"<{type(self.value).__name__}>"


def by_content(value: Any) -> Keyed:
    """Wrap an object so that functions with the same code and the same captures are equal."""
    return Keyed(value, _fingerprint(value, _MAX_DEPTH))


def _fingerprint(value: Any, depth: int) -> Hashable:
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return type(value).__name__, repr(value)
    if depth and isinstance(value, tuple | list):
        return type(value), *(_fingerprint(item, depth - 1) for item in value)
    if depth and isinstance(value, dict):
        return dict, _fingerprint(list(value.items()), depth)
    if depth and isinstance(value, functools.partial):
        return _fingerprint((value.func, value.args, value.keywords), depth - 1)
    if depth and isinstance(value, types.FunctionType) and "<" in value.__code__.co_qualname:
        return value.__code__, _fingerprint(_captures(value), depth - 1)
    return Keyed(value, id(value))


def _captures(function: types.FunctionType) -> list[Any]:
    """All that a local function or lambda reads from outside, the globals that it names too."""
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    return [cells, named, function.__defaults__, function.__kwdefaults__]


@pytree
class Closure:
    """A traced callable. It accepts arguments of the shapes and types that it was traced at."""

    captures: list[Any]
    program: Keyed = static()

    @property
    def takes(self) -> list[Any]:
        """The shape and type of each leaf of the arguments."""
        return [variable.aval for variable in self.program.value[0].invars[len(self.captures) :]]

    @property
    def returns(self) -> Any:
        """The result, with a shape and a type in place of each leaf."""
        jaxpr, structure = self.program.value
        return structure.unflatten([variable.aval for variable in jaxpr.outvars])

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, structure = self.program.value
        inputs = zip(jax.tree.leaves(arguments), self.takes, strict=True)
        flat = [jnp.asarray(leaf, kind.dtype) for leaf, kind in inputs]
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, (), *self.captures, *flat))


def lift(function: Callable[..., Any], *examples: Any) -> Closure:
    """Trace a callable at arguments shaped like the examples, and expose all that it captures."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    # A product keeps the precision that it was traced with, wherever its program is later run.
    with jax.default_matmul_precision("highest"):
        # A new lambda each time, or JAX would reuse a trace whose captures have since changed.
        closed, out = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*shapes)
    jaxpr, numbers = _open(closed.jaxpr)
    structure = jax.tree.structure(out)
    rules: list[Any] = []
    key = _program_key(jaxpr, rules), structure, by_content(function) if rules else None
    return Closure([*closed.consts, *numbers], Keyed((jaxpr, structure), key))


def _open(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Make a program's constants, then the factors and offsets written into it, its first inputs.

    They are plain inputs because versions of JAX differ on what a constant without a value is.
    """
    variables, numbers, equations = [], [], []
    for equation in jaxpr.eqns:
        inputs = list(equation.invars)
        for position, atom in enumerate(inputs):
            if isinstance(atom, core.Literal) and equation.primitive.name in _ARITHMETIC:
                inputs[position] = core.Var(atom.aval)
                variables.append(inputs[position])
                numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        equations.append(equation.replace(invars=inputs))
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), numbers


_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "max", "min"})


def _program_key(jaxpr: core.Jaxpr, rules: list[Any] | None) -> Hashable:
    """A key that two programs share only if they compute the same function.

    Custom derivative rules are new objects in each trace, so they are left out and appended to
    `rules`. Inside a jitted function, whose trace JAX keeps, they are compared by identity.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe(equation: core.JaxprEqn) -> Hashable:
        options = dict(equation.params)
        kind = equation.primitive.name
        if rules is not None and kind in ("custom_jvp_call", "custom_vjp_call"):
            rules.append(equation)
            options = {k: v for k, v in options.items() if isinstance(v, core.ClosedJaxpr | int)}
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        inner = None if kind == "jit" else rules
        return equation.primitive, atoms, _option_key(sorted(options.items()), inner)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _option_key(value: Any, rules: list[Any] | None) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _program_key(value.jaxpr, rules), *(Keyed(c, id(c)) for c in value.consts)
    if isinstance(value, core.Jaxpr):
        return _program_key(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_option_key(item, rules) for item in value)
    return value if isinstance(value, Hashable) else Keyed(value, id(value))
