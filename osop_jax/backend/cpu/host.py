"""Calls from a compiled program to a Python function on the host.

JAX's own callbacks put an address into the program, so its persistent cache keeps no such program.
On the CPU the call goes instead to one FFI target, and names its function.
"""

import atexit
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from osop_jax.backend.cpu import call_frame
from osop_jax.backend.platform import has_accelerator, is_on, on_cpu, self_test

_TARGET = "osop_jax_host_callback"


class Vectors(Protocol):
    """The arguments of a call, as NumPy arrays that must be neither changed nor kept."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> np.ndarray: ...


Fill = Callable[[np.ndarray, Vectors, int], None]

_FUNCTIONS: dict[bytes, Fill] = {}
_EXITING = threading.Event()


def on_host(fill: Fill, result: jax.ShapeDtypeStruct, *vectors: Array) -> Array:
    """The vector that `fill(out, vectors, member)` writes into `out`. It has no derivative.

    `fill` must be pure, and defined at the top of a module. Under `vmap` one trip to the host
    serves the whole batch, and `member` counts its members from 0.
    """
    by_copy = functools.partial(_by_copy, fill, result)
    in_place = functools.partial(_in_place, fill, result)
    if not on_cpu():
        return by_copy(*vectors)
    if has_accelerator():  # Under `jit` the route is a guess, and only a copy works everywhere.
        return lax.platform_dependent(*vectors, cpu=in_place, default=by_copy)
    return in_place(*vectors)


def _in_place(fill: Fill, result: jax.ShapeDtypeStruct, *vectors: Array) -> Array:
    """The call from a CPU, whose buffers the host reads and writes where they lie."""
    if is_on() and _target_works():
        return _by_name(fill, result, *vectors)

    def call(_: Any, out: Any, *buffers: Any) -> None:
        _fill_batch(fill, np.asarray(out), list(map(np.asarray, buffers)))

    return buffer_callback(call, result, vmap_method="expand_dims")(*vectors)


@np.errstate(all="ignore")  # As in JAX, an overflow shows in the result alone.
def _fill_batch(fill: Fill, out: np.ndarray, vectors: Vectors) -> None:
    if out.ndim == 1:
        fill(out, vectors, 0)
        return
    batch = out.shape[:-1]
    rows = [_rows(vectors[index], batch) for index in range(len(vectors))]
    for member, (own_out, *own) in enumerate(zip(_rows(out, batch), *rows, strict=True)):
        fill(own_out, own, member)


def _rows(array: np.ndarray, batch: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Each member's vector. A batch axis has length 1 where the members share it."""
    if array.shape[:-1] != batch:
        array = np.broadcast_to(array, batch + array.shape[-1:])
    return iter(array) if len(batch) == 1 else (array[index] for index in np.ndindex(batch))


def _by_name(fill: Fill, result: jax.ShapeDtypeStruct, *vectors: Array) -> Array:
    name = f"{fill.__module__}.{fill.__qualname__}"
    _FUNCTIONS[name.encode()] = fill
    return jax.ffi.ffi_call(_TARGET, result, vmap_method="expand_dims")(*vectors, function=name)


def _serve(name: bytes, out: np.ndarray, vectors: Vectors) -> None:
    if _EXITING.is_set():
        raise RuntimeError("Python is exiting.")
    _fill_batch(_FUNCTIONS[name], out, vectors)


def _subtract(out: np.ndarray, vectors: Vectors, member: int) -> None:
    out[:] = vectors[0] - vectors[1]


@functools.cache
def _register() -> None:
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(call_frame.Handler(_serve).pointer))


@self_test
def _target_works() -> bool:
    """Register the target, and try it on a program that is too small to need machine code."""
    if not call_frame.is_known_version():
        return False
    _register()
    result = jax.ShapeDtypeStruct((2,), np.float32)
    given = np.array([5, 7], np.float32), np.array([1, 2], np.int32)
    vectors = jax.device_put(given, _host_device())
    program = jax.jit(functools.partial(_by_name, _subtract, result)).lower(*vectors).compile()
    works = jax.device_get(program(*vectors)).tolist() == [4, 5]
    atexit.register(_stop_programs, lambda: program(*vectors))
    return works


def _stop_programs(run_another: Callable[[], Array]) -> None:
    """End the programs that nobody waited for, while they can still call Python."""
    _EXITING.set()
    with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        run_another().block_until_ready()  # It takes its turn after them, and fails as they do.
    _EXITING.clear()  # A later exit handler may still solve.


def _by_copy(fill: Fill, result: jax.ShapeDtypeStruct, *vectors: Array) -> Array:
    """The call from any device.

    `pure_callback` narrows 64-bit arrays by the setting of the thread that runs it, which knows
    nothing of a local `jax.enable_x64`. So they travel as pairs of 32-bit words.
    """
    _host_device()  # `pure_callback` needs it, and would fail only once the program ran.
    dtypes = [vector.dtype for vector in vectors]
    packed = jax.eval_shape(_as_words, result)

    def call(*words: Any) -> np.ndarray:
        arrays = [np.ascontiguousarray(w).view(t) for w, t in zip(words, dtypes, strict=True)]
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        out = np.empty(batch + result.shape, result.dtype)
        _fill_batch(fill, out, arrays)
        return out.view(packed.dtype)

    found = jax.pure_callback(call, packed, *map(_as_words, vectors), vmap_method="expand_dims")
    if found.dtype == result.dtype:
        return found
    return lax.bitcast_convert_type(found.reshape(-1, 2), result.dtype)


def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "This solve calls the host, as a sparse factorisation does, but JAX has no CPU device. "
            'Set JAX_PLATFORMS=cuda,cpu, or leave it unset. `linear_solver="cg"` or `"dense"` '
            "keeps a program's solve on the accelerator."
        ) from error


def _as_words(vector: Array) -> Array:
    is_wide = vector.dtype.itemsize == 8
    return lax.bitcast_convert_type(vector, np.uint32).ravel() if is_wide else vector
