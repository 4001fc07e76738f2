"""What a call would cost a GPU in waits and launches, counted while it runs on any device.

XLA asks the device for the condition of each branch, and of each trip of a loop of unknown length,
and the host waits for the answer. A loop of fixed length needs none. The program is run again with
a tally beside it, so the counts are those of the path that this data takes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

# The primitives that only wrap a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_ONE_WAIT, _ONE_OPERATION, _ONE_HOST_CALL = np.eye(3, dtype=np.float32)


class Tally(NamedTuple):
    """The counts of one call.

    Attributes:
        operations: JAX's primitives, one after another. XLA fuses several into each kernel.
    """

    waits: int
    operations: int
    host_calls: int


def tally(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Tally]:
    """The result of `jax.jit(function)(*arguments)`, and its counts."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    counted = jax.jit(lambda *leaves: _run(program, leaves, jnp.zeros(3, jnp.float32)))
    results, counts = counted(*jax.tree.leaves(arguments))
    result = jax.tree.unflatten(jax.tree.structure(shapes), results)
    return result, Tally(*map(int, counts))


def _run(program: core.ClosedJaxpr, inputs: Sequence[Any], counts: Array) -> tuple[list, Array]:
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    plain = np.zeros(3, np.float32)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = list(map(read, equation.invars))
        if name in _CALLS:
            results, counts = _run(equation.params[_CALLS[name]], operands, counts)
        elif name in _CONTROL:
            results, counts = _CONTROL[name](equation, operands, counts)
        else:
            results = _bind(equation, operands)
            plain += _ONE_OPERATION + _ONE_HOST_CALL * _calls_the_host(equation)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars)), counts + plain


def _bind(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _calls_the_host(equation: core.JaxprEqn) -> bool:
    return "callback" in equation.primitive.name + equation.params.get("target_name", "")


def _while(equation: core.JaxprEqn, operands: list[Any], counts: Array) -> tuple[list, Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any], counts: Array) -> tuple[list, Array, Array]:
        (running,), counts = _run(params["cond_jaxpr"], operands[:first] + carry, counts)
        return carry, running, counts + _ONE_WAIT

    def trip(state: tuple[list, Array, Array]) -> tuple[list, Array, Array]:
        old, running, counts = state
        new, counts = _run(params["body_jaxpr"], operands[first:second] + old, counts)
        return test([_where(running, a, b) for a, b in zip(new, old, strict=True)], counts)

    def any_running(state: tuple[list, Array, Array]) -> Array:
        return jnp.any(state[1])

    start = test(list(map(jnp.asarray, operands[second:])), counts)
    carry, _, counts = lax.while_loop(any_running, trip, start)
    return carry, counts


def _where(running: Array, new: Any, old: Any) -> Array:
    """Under `vmap` the condition has an entry for each member, along the first axes."""
    trailing = tuple(range(jnp.ndim(running), jnp.ndim(new)))
    return jnp.where(jnp.expand_dims(running, trailing), new, old)


def _scan(equation: core.JaxprEqn, operands: list[Any], counts: Array) -> tuple[list, Array]:
    params = equation.params
    # What is scanned has a leading axis that the body does not see.
    body = params["jaxpr"]
    scanned = sum(jnp.ndim(v) > kind.ndim for v, kind in zip(operands, body.in_avals, strict=True))
    stacked = sum(
        out.aval.ndim > kind.ndim
        for out, kind in zip(equation.outvars, body.out_avals, strict=True)
    )
    carried = len(body.out_avals) - stacked
    first = len(operands) - scanned - carried

    def trip(state: tuple[list, Array], xs: list[Any]) -> tuple[tuple[list, Array], list]:
        results, counts = _run(body, operands[:first] + state[0] + xs, state[1])
        return (results[:carried], counts), results[carried:]

    start, xs = operands[first : first + carried], operands[first + carried :]
    (carry, counts), ys = lax.scan(trip, (start, counts), xs, params["length"], params["reverse"])
    return carry + ys, counts


def _cond(equation: core.JaxprEqn, operands: list[Any], counts: Array) -> tuple[list, Array]:
    params = equation.params
    branches = params["branches"]
    if params.get(
        "branches_platforms"
    ):  # The compiler picks this one, and the last is the default.
        return _run(branches[-1], operands[1:], counts)
    ways = [lambda counts, way=way: _run(way, operands[1:], counts) for way in branches]
    return lax.switch(operands[0], ways, counts + _ONE_WAIT)


def _solve(equation: core.JaxprEqn, operands: list[Any], counts: Array) -> tuple[list, Array]:
    params = equation.params
    lengths = params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = operands[first : first + lengths.solve]
    return _run(params["jaxprs"].solve, own + operands[sum(lengths) :], counts)


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond, "custom_linear_solve": _solve}
