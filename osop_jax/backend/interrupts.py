"""Ctrl-C around a compiled call."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def deferred_ctrl_c() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the block ends, or calls the function that it is given.

    JAX may run a host callback on the main thread. An interrupt raised inside one would reach the
    user as an internal error of XLA.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    held: list[Any] = []

    def deliver() -> None:
        if held:
            arguments = held[0]
            held.clear()
            handler(*arguments)

    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()
