"""Python callables as pytrees.

A callable hides the arrays that it captures, and each new lambda looks new to `jax.jit`. Tracing
it gives a program, compared by structure, and its captures as ordinary leaves. So captures can be
differentiated and batched, and an equal lambda reuses the compiled solver.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from osop_jax.backend.tracing.fingerprint import (
    CUSTOM_JVP,
    CUSTOM_VJP,
    RULE_DEPTH,
    Fingerprint,
    Keyed,
    apply,
    rule_of,
    with_rule,
)
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.backend.tracing.retyping import Retyping, has_fixed_types


@pytree
class Closure:
    """A traced callable. It takes arguments of the traced shapes, and works in their precision."""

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

    def reads(self, position: int) -> bool:
        """Whether the program uses one leaf of the arguments."""
        jaxpr = self.program.value[0]
        variable = jaxpr.invars[len(self.captures) :][position]
        used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        return any(atom is variable for atom in used)

    def in_precision_of(self, *arguments: Any) -> "Closure":
        """The same callable, with a program that takes these arguments and its captures uncast."""
        given = [jax.typeof(leaf).dtype for leaf in jax.tree.leaves((self.captures, arguments))]
        traced = [variable.aval.dtype for variable in self.program.value[0].invars]
        return self if given == traced else lift(self, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, structure = self.program.value
        leaves = jax.tree.leaves(arguments)
        traced, given = _precision(self.takes), _precision(map(jax.typeof, leaves))
        if traced is not None and given is not None and traced != given:
            return structure.unflatten(Retyping(traced, given).run(jaxpr, *self.captures, *leaves))
        inputs = zip(leaves, self.takes, strict=True)
        flat = [jnp.asarray(leaf, kind.dtype) for leaf, kind in inputs]
        captures = map(_as_traced, self.captures, jaxpr.invars)
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, (), *captures, *flat))


def _precision(kinds: Iterable[Any]) -> np.dtype | None:
    """The real type of the widest floating one, if any. A Python number has no say."""
    types = [kind.dtype for kind in kinds if not kind.weak_type]
    reals = [np.finfo(dtype).dtype for dtype in types if getattr(dtype, "kind", "") in ("f", "c")]
    return np.result_type(np.float32, *reals) if reals else None


def _as_traced(capture: Any, variable: Any) -> Any:
    """A capture in the type of its variable, which a change of precision may have altered."""
    dtype = variable.aval.dtype
    return capture if jax.typeof(capture).dtype == dtype else jnp.asarray(capture, dtype)


def has_fixed_precision(tree: Any) -> bool:
    """Whether a tree holds a callable that works only in the precision of its trace."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    closures = filter(is_closure, jax.tree.leaves(tree, is_leaf=is_closure))
    return any(has_fixed_types(closure.program.value[0]) for closure in closures)


def lift(function: Callable[..., Any], *examples: Any) -> Closure:
    """Trace a callable at arguments shaped like the examples, and expose all that it captures."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    # A product keeps the precision that it was traced with, wherever its program is later run.
    with jax.default_matmul_precision("highest"):
        closure, hidden = _trace(function, shapes)
        if not hidden:
            return closure
        # A rule may also capture the callable's own intermediate values. Those are new in each
        # trace, and out of reach once it has ended.
        again = _trace(function, shapes)[1]
        outer = set(map(id, hidden)) & set(map(id, again))
        exposed = _trace(functools.partial(_call_exposing, closure, outer, RULE_DEPTH), shapes)[0]
    captures = [_underivable(leaf) if id(leaf) in outer else leaf for leaf in exposed.captures]
    return Closure(captures, Keyed(exposed.program.value, (closure.program, exposed.program)))


def _trace(function: Callable[..., Any], shapes: Any) -> tuple[Closure, list[Any]]:
    """The callable as a pytree, and the traced values that its custom rules still hide."""
    # A new lambda each time, or JAX would reuse a trace whose captures have since changed.
    closed, out = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*shapes)
    jaxpr, numbers = _open(closed.jaxpr)
    structure = jax.tree.structure(out)
    fingerprint = Fingerprint()
    program = Keyed((jaxpr, structure), (fingerprint.program(jaxpr), structure))
    return Closure([*closed.consts, *numbers], program), fingerprint.hidden


def _open(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Make a program's constants, then the factors and offsets written into it, its first inputs.

    They are plain inputs because versions of JAX differ on what a constant without a value is.
    """
    variables = []
    numbers = []
    equations = []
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


def _call_exposing(closure: Closure, outer: set[int], depth: int, *arguments: Any) -> Any:
    """`closure(*arguments)`, with the traced values that its rules capture passed as arguments.

    A rule that this cannot be done for raises if it is used. `outer` holds the `id` of each value
    that is within reach.
    """
    jaxpr, structure = closure.program.value
    inputs = [*closure.captures, *jax.tree.leaves(arguments)]
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        fingerprint = Fingerprint()
        fingerprint.options(equation)
        hidden = set(map(id, fingerprint.hidden))
        if not hidden:
            results = apply(equation, *operands)
        elif depth and hidden <= outer and equation.primitive.name in (CUSTOM_JVP, CUSTOM_VJP):
            results = _custom_call_exposing(equation, operands, outer, depth)
        else:
            results = apply(equation, *_underivable(operands))
        values.update(zip(equation.outvars, results, strict=True))
    return structure.unflatten(map(read, jaxpr.outvars))


def _custom_call_exposing(
    equation: core.JaxprEqn, operands: list[Any], outer: set[int], depth: int
) -> list[Any]:
    """The same call and rule, as a function of what they capture and of the inputs."""
    function, examples = rule_of(equation)
    original = _trace(function, examples)[0]
    rule = _trace(functools.partial(_call_exposing, original, outer, depth - 1), examples)[0]
    program = rule.program  # The new rule must not capture `rule`, which holds traced values.

    def value(fixed: Any, inputs: list[Any]) -> list[Any]:
        return core.jaxpr_as_fun(equation.params["call_jaxpr"])(*fixed[1], *inputs)

    def derivative(fixed: Any, inputs: list[Any], directions: list[Any]) -> tuple[Any, Any]:
        captures, constants = fixed
        return Closure(captures, program)(constants, inputs, directions)

    count = len(examples[0])
    call = with_rule(equation, value, derivative)
    return call((rule.captures, operands[:count]), operands[count:])


@jax.custom_jvp
def _underivable(values: Any) -> Any:
    """The values. Asking for their derivative is an error, where JAX would take it for zero."""
    return values


@_underivable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A custom_jvp or custom_vjp function captures a traced value, and JAX cannot take this "
        "derivative through that. Pass that value to the function as an argument, and give the "
        "rule its derivative too. If it is a constant, compute it outside the callable, or capture "
        "jax.lax.stop_gradient of it."
    )
