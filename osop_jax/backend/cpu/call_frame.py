"""A Python function as a handler of XLA's foreign function interface.

The structures are those of `xla/ffi/api/c_api.h`, which jaxlib ships, as far as they are read
here. That header promises to keep their layout within a major version.
"""

import ctypes
import functools
import math
import operator
import re
import threading
import traceback
from collections.abc import Callable, Generator
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import jax
import numpy as np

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
