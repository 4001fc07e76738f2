"""The platform whose route a solve takes, the user's switches, and self-tests.

All are read whenever a program is traced.
"""

import functools
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, ParamSpec, TypeVar

import jax
from jax import lax

P = ParamSpec("P")
T = TypeVar("T")
Platform = Literal["cpu", "gpu"]

# It is part of the key of `jit`'s caches, so no program is reused for another route.
_CHOSEN = jax.make_user_context(default_value=None)


def route_for(platform: Platform) -> AbstractContextManager[Any]:
    """A context in which solves take this platform's route, wherever they run.

    A route is a choice of method, linear solver and loops. Each gives the same answers to within
    the tolerance, on any device. By default it follows the data, and else `jax.default_device`.
    Name it to export for another platform, or where `jit` hides that the data is off the default
    device. The environment variable `OSOP_JAX_ROUTE` names it for a whole process.

    Args:
        platform: "cpu", or "gpu" for any accelerator.

    Example:
        >>> import osop_jax as osop
        >>> with osop.route_for("gpu"):
        ...     print(osop.solve_lasso([[1.0]], [3.0], 1.0).x.round(3))
        [2.]
    """
    return _CHOSEN(_checked(platform, "`platform`"))


def _checked(platform: Any, name: str) -> Platform:
    if platform not in ("cpu", "gpu"):
        raise ValueError(f'{name} must be "cpu" or "gpu", but is {platform!r}.')
    return platform


def _named() -> Platform | None:
    named = _CHOSEN.value or os.environ.get("OSOP_JAX_ROUTE")
    return _checked(named, "OSOP_JAX_ROUTE") if named else None


def _route_of(device: Any) -> Platform:
    """`jax.default_device` takes a device, or the name of a platform."""
    return "cpu" if getattr(device, "platform", device) == "cpu" else "gpu"


def platform() -> Platform:
    """The platform whose route is being taken."""
    return _named() or _route_of(jax.config.jax_default_device or jax.default_backend())  # type: ignore[attr-defined]


def follows_data(front_door: Callable[P, T]) -> Callable[P, T]:
    """Make a function take the route of the device that its arguments are committed to."""

    @functools.wraps(front_door)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        found = _route_of_data((arguments, keywords)) if has_accelerator() else None
        if found is None or found == platform() or _named():
            return front_door(*arguments, **keywords)
        with route_for(found):
            return front_door(*arguments, **keywords)

    return call


def _route_of_data(tree: Any) -> Platform | None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            leaf = lax.stop_gradient(leaf)  # Under `grad` alone, this is the array itself.
        is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if is_known and leaf.committed:
            return _route_of(next(iter(leaf.devices())))
    return None


def has_accelerator() -> bool:
    """Whether this process may run a program on something other than the CPU."""
    platforms = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    return platforms != "cpu" or jax.default_backend() != "cpu"


def has_float64() -> bool:
    """Whether the hardware computes in float64, as a TPU does not."""
    return on_cpu() or jax.default_backend() != "tpu"


def on_cpu() -> bool:
    """Whether the CPU's route is being taken."""
    return platform() == "cpu"


def on_one_cpu() -> bool:
    """Whether it is, and there is a single CPU device."""
    return on_cpu() and jax.device_count("cpu") == 1


def is_on(switch: str = "OSOP_JAX_BACKEND") -> bool:
    """Whether neither this environment variable nor the one for the whole back end is 0."""
    return "0" not in (os.environ.get(switch), os.environ.get("OSOP_JAX_BACKEND"))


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
