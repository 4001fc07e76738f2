"""Small loops as one native kernel on the CPU.

XLA runs a loop's body as a list of separately compiled kernels, and for short vectors the dispatch
costs several times the arithmetic. For the smallest loops it marks a call to be compiled whole
instead. `single_kernel` sets the same mark, on programs made of operations that this route can
compile. Everywhere else it changes nothing, and results differ by rounding alone.
"""

import contextlib
import functools
import math
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from osop_jax.backend.compile import quick_options
from osop_jax.backend.platform import is_on, on_one_cpu, self_test

T = TypeVar("T")

_MARK = "xla_cpu_small_call"
_TESTED_JAX = ((0, 10), (0, 11), (0, 12))

# From this size on, XLA hands a sum or a maximum to a library, which a kernel cannot call.
_LIBRARY_REDUCTION = 4096

_PLAIN = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp concatenate cond
    convert_element_type copy custom_jvp_call div dynamic_slice dynamic_update_slice eq exp expm1
    gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow reduce rem reshape rsqrt scan select_n sign slice split sqrt
    square squeeze stack stop_gradient sub transpose unstack while xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"})


class _Tracing(threading.local):
    in_a_kernel = False


_TRACING = _Tracing()


@contextlib.contextmanager
def _in_a_kernel() -> Iterator[None]:
    _TRACING.in_a_kernel = True
    try:
        yield
    finally:
        _TRACING.in_a_kernel = False


def holds(length: int) -> bool:
    """Whether a kernel can take sums and products over so many entries."""
    return length < _LIBRARY_REDUCTION


def is_in_a_kernel() -> bool:
    """Whether what is being traced is meant for a `single_kernel`."""
    return _TRACING.in_a_kernel


def kernels_available() -> bool:
    """Whether `single_kernel` acts. With several devices XLA may put communication in a loop."""
    return (
        is_on("OSOP_JAX_SINGLE_KERNELS")
        and jax.__version_info__[:2] in _TESTED_JAX
        and on_one_cpu()
        and _mark_works()
    )


@self_test
def _mark_works() -> bool:
    """Whether XLA keeps a marked loop apart, and gets its result right.

    XLA aborts on some kernels that it cannot compile, so only tested versions get this far.
    """

    def double_past_100(x: Array) -> list[Array]:
        return [lax.while_loop(lambda x: lax.lt(x, np.int32(100)), lambda x: lax.add(x, x), x)]

    start = jax.device_put(np.int32(3))
    program = jax.jit(_marked(double_past_100)).lower(start).compile(quick_options())
    # XLA marks the smallest loops by itself, but with the first attribute alone.
    lines = (program.as_text() or "").splitlines()
    is_kept = any(" call(" in line and _MARK in line and "inlineable" in line for line in lines)
    return is_kept and jax.device_get(program(start)) == [192]


def single_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, compiled as one kernel if it can be. It has no reverse mode.

    It can be if it holds no scatter (use `with_entry` for `.at[].set`), sort, callback,
    factorisation or product of two matrices, and no long reduction outside `lax.reduce`. Under
    `vmap` the kernel takes the members one by one, so each does only its own work.
    """
    if not kernels_available() or _TRACING.in_a_kernel:
        return function(*arguments)
    trace = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)
    with _in_a_kernel():
        program, shapes = trace()
    if not fits(program.jaxpr):  # Its parts may still be kernels.
        return function(*arguments)

    def call(*captures: Any) -> list[Any]:
        return jax.core.eval_jaxpr(program.jaxpr, captures)

    results = _marked(call)(*program.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def for_a_kernel(rewrite: Callable[[T], T], value: T) -> T:
    """The value in an equal form that only a kernel gains by, or as it is if there are none."""
    return rewrite(value) if kernels_available() else value


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """The function, which a batch calls for each member in turn, to spare its memory."""
    return function if _TRACING.in_a_kernel else jax.custom_batching.sequential_vmap(function)


def entry(array: Array, index: Array) -> Array:
    """`array[index]` in the form that a kernel compiles best. Out of range gives the last."""
    return lax.dynamic_index_in_dim(array, _unsigned(index), keepdims=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, value, _unsigned(index), 0)


def _unsigned(index: Array) -> Array:
    """XLA clamps every index, and an unsigned one needs half of the work."""
    return lax.convert_element_type(index, jnp.uint32)


def _marked(call: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def reading_every_input(*inputs: Any) -> tuple[list[Any], Any]:
        """XLA aborts on a kernel that ignores an input, so one result reads an entry of each.

        The mark goes on whatever made a value, so the copies keep any input from being a result.
        """
        whole = [v if v.size else jnp.zeros_like(v) for v in inputs]
        reads: list[Any] = [v.ravel()[0] != 0 for v in whole if v.size]
        return list(map(jnp.copy, call(*whole))), functools.reduce(operator.xor, reads, False)

    @custom_vmap
    def kernel(*inputs: Any) -> list[Any]:
        # The barriers keep XLA from moving constants in, or dropping results.
        results = jax.jit(reading_every_input)(*lax.optimization_barrier(inputs))
        results = set_xla_metadata(results, **{_MARK: "true", "inlineable": "false"})
        return lax.optimization_barrier(results)[0]

    @kernel.def_vmap
    def in_turn(size: int, mapped: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        def over_members(*values: Any) -> list[Any]:
            def member(own: list[Any]) -> list[Any]:
                return call(*(a if m else b for m, a, b in zip(mapped, own, values, strict=True)))

            return lax.map(member, [v if m else None for m, v in zip(mapped, values, strict=True)])

        results = _marked(over_members)(*inputs)
        return results, [True] * len(results)

    return kernel


def fits(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_supported, jaxpr.eqns)) and all(map(fits, _inner_programs(jaxpr)))


def _inner_programs(jaxpr: core.Jaxpr) -> list[core.Jaxpr]:
    options = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    unwrapped = (v.jaxpr if isinstance(v, core.ClosedJaxpr) else v for v in options)
    return [v for v in unwrapped if isinstance(v, core.Jaxpr)]


def _is_supported(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    if name in _REDUCTIONS:
        return math.prod(shapes[0]) < _LIBRARY_REDUCTION
    if name == "dot_general":  # XLA may turn one with a thin matrix into a reduction.
        fewest, most = sorted(map(len, shapes))
        return fewest <= 1 and most <= 2 and max(1, *shapes[0], *shapes[1]) < _LIBRARY_REDUCTION
    return name in _PLAIN
