"""Whether the back end may act: the user's switches, the platform, and self-tests.

The switches are read whenever a program is traced.
"""

import functools
import os
import threading
from collections.abc import Callable

import jax


def is_on(switch: str = "OSOP_JAX_BACKEND") -> bool:
    """Whether neither this environment variable nor the one for the whole back end is 0."""
    return "0" not in (os.environ.get(switch), os.environ.get("OSOP_JAX_BACKEND"))


def on_cpu() -> bool:
    """Whether programs run on the CPU."""
    return jax.default_backend() == "cpu"


def on_one_cpu() -> bool:
    """Whether there is a single device, and it is the CPU."""
    return on_cpu() and jax.device_count() == 1


def self_test(check: Callable[[], bool]) -> Callable[[], bool]:
    """Run a check once in a process, when first asked. If it raises, it has failed."""

    @functools.cache
    @functools.wraps(check)
    def passes() -> bool:
        outcome = [False]

        def run() -> None:
            try:
                outcome[0] = bool(check())
            except Exception:  # Whatever went wrong, the plain route still works.
                return

        # A new thread is outside the caller's traces, meshes and local settings.
        thread = threading.Thread(target=run)
        thread.start()
        thread.join()
        return outcome[0]

    return passes
