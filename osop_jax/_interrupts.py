"""Ctrl-C around a compiled call."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred_ctrl_c() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends.

    JAX may run a host callback on the main thread. An interrupt raised inside one would reach the
    user as an internal error of XLA.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
