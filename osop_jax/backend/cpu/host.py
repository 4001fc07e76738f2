"""Calls from a compiled program to a Python function on the host.

The structures are those of `xla/ffi/api/c_api.h`, which jaxlib ships, as far as they are read
here. That header promises to keep their layout within a major version.

JAX's own callbacks put an address into the program, so its persistent cache keeps no such program.
On the CPU the call goes instead to one FFI target, and names its function.
"""

import atexit
import contextlib
import ctypes
import functools
import math
import operator
import re
import threading
import traceback
from collections.abc import Callable, Generator, Iterator
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from osop_jax.backend.platform import has_accelerator, is_on, on_cpu, self_test

_MAJOR = 0
_MINOR = 3
_METADATA_EXTENSION = 1
_INTERNAL_ERROR = 13
_DTYPES = {1: np.bool_, 4: np.int32, 5: np.int64, 8: np.uint32, 11: np.float32, 12: np.float64}


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD: dict[str, Any] = {"struct_size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Metadata = _structure(struct_size=c_size_t, version=_Version, traits=c_uint32)
_Extension = _structure(
    struct_size=c_size_t, type=c_int, next=c_void_p, metadata=POINTER(_Metadata)
)
_Error = _structure(**_HEAD, message=c_char_p, code=c_int)
_CreateError = ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
_Api = _structure(**_HEAD, version=_Version, internal=c_void_p, create_error=c_void_p)
_Text = _structure(start=c_void_p, length=c_size_t)
_Buffer = _structure(**_HEAD, dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _structure(**_HEAD, size=c_int64, types=c_void_p, items=POINTER(c_void_p))
_Attributes = _structure(
    **_HEAD, size=c_int64, types=c_void_p, names=c_void_p, items=POINTER(POINTER(_Text))
)
_Frame = _structure(
    **_HEAD,
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


def is_known_version() -> bool:
    """Whether jaxlib's header has the layout that this module reads."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(version["MAJOR"]) == _MAJOR and int(version["MINOR"]) >= _MINOR


class Buffers:
    """XLA's buffers as NumPy arrays, which are valid until the call returns.

    An array is made only when it is asked for, since most calls read few of their arguments.
    """

    def __init__(self, buffers: Any) -> None:
        self._size = buffers.size
        self._items = buffers.items

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: int) -> np.ndarray:
        if not 0 <= index < self._size:
            raise IndexError(index)
        buffer = _Buffer.from_address(self._items[index])
        return _view(buffer.data, buffer.dtype, *buffer.dims[: buffer.rank])


@functools.lru_cache(maxsize=256)
def _view(address: int | None, code: int, *shape: int) -> np.ndarray:
    """The array at an address. It owns nothing, and a loop meets the same few again and again."""
    dtype = np.dtype(_DTYPES[code])
    size = math.prod(shape) * dtype.itemsize
    if not (address and size):
        return np.empty(shape, dtype)
    return np.ndarray(shape, dtype, memoryview((ctypes.c_char * size).from_address(address)))


Serve = Callable[[bytes, np.ndarray, Buffers], None]


class Handler:
    """Calls `serve(name, result, arguments)` for a call with one result and one text attribute.

    An exception becomes an error of XLA, which ends the program and is raised to its caller.
    """

    def __init__(self, serve: Serve) -> None:
        self._serve = serve
        self._create_error: Any = None
        self.pointer = ctypes.CFUNCTYPE(c_void_p, c_void_p)(_Entrance(self._answers))
        # XLA keeps the pointer for good, so not even the interpreter's exit may free it.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def _answers(self) -> Generator[int | None, int, None]:
        """For the address of each call frame, that of an error, or None.

        If an exception escaped, ctypes would hand XLA an arbitrary pointer. Ctrl-C can strike a
        function before its first `try`, but a generator resumes inside one.
        """
        error = None
        while True:
            try:
                while True:
                    self._answer(_Frame.from_address((yield error)))
                    error = None
            except GeneratorExit:
                return
            except BaseException:
                error = self._error(traceback.format_exc())

    def _answer(self, frame: Any) -> None:
        if frame.extension and _describe(_Extension.from_address(frame.extension)):
            return
        if self._create_error is None:
            self._create_error = _CreateError(frame.api[0].create_error)
        if frame.struct_size < ctypes.sizeof(_Frame):
            raise RuntimeError("XLA's call frame is smaller than its header says.")
        text = frame.attributes.items[0][0]
        name = ctypes.string_at(text.start, text.length)
        self._serve(name, Buffers(frame.results)[0], Buffers(frame.arguments))

    def _error(self, message: str) -> int | None:
        if self._create_error is None:  # No program has run yet, so the self-test will fail.
            return None
        text = message.encode(errors="replace")
        return self._create_error(_Error(ctypes.sizeof(_Error), None, text, _INTERNAL_ERROR))


def _describe(extension: Any) -> bool:
    """Tell XLA the handler's version, if that is what the call asks for."""
    if extension.type != _METADATA_EXTENSION:
        return False
    metadata = extension.metadata[0]
    if metadata.struct_size >= _Metadata.traits.offset + _Metadata.traits.size:
        metadata.version = _Version(ctypes.sizeof(_Version), None, _MAJOR, _MINOR)
        metadata.traits = 0
    return True


class _Entrance(threading.local):
    """Sends its argument to the calling thread's own generator, with no Python code in between."""

    __call__ = property(operator.attrgetter("send"))

    def __init__(self, answers: Callable[[], Generator[int | None, int, None]]) -> None:
        # Keep Python's state for this thread. For one of XLA's it would be built in every call.
        ctypes.pythonapi.PyGILState_Ensure()
        generator = answers()
        next(generator)
        self.send = generator.send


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
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(Handler(_serve).pointer))


@self_test
def _target_works() -> bool:
    """Register the target, and try it on a program that is too small to need machine code."""
    if not is_known_version():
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
