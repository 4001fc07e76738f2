"""A method as a lasting name and the public arguments that build it, which is what a file holds.

The arguments are read back off the method, so it may have passed through `jit` or through training.
A method knows which factory made it, and its recipe counts only if it gives that method again.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

Factory = TypeVar("Factory", bound=Callable[..., Any])

FACTORIES: dict[str, Callable[..., Any]] = {}
"""All that a file can name. A name, and its factory's argument names, must never change."""

# The fields that hold an argument under another name. The first that is set counts.
_HELD_AS = {
    "gamma": ("tau",),
    "learning_rate": ("rate",),
    "preconditioner": ("first_preconditioner", "first_steps", "start", "shape"),
    "restart": ("threshold",),
    "weights": ("rule",),
}


class Recipe(NamedTuple):
    """`FACTORIES[name](**arguments)` builds the thing."""

    name: str
    arguments: dict[str, Any]


def storable(factory: Factory) -> Factory:
    """A decorator that lets `osop.save` store the methods that a factory builds, under its name.

    Each argument is read from the field of the same name, in the method or else in the nearest
    dataclass that it holds. It may be None, a number, a string, an array, another storable thing,
    or a tuple, list or dictionary of those.
    """

    @functools.wraps(factory)
    def build(*arguments: Any, **keywords: Any) -> Any:
        return dataclasses.replace(factory(*arguments, **keywords), _factory=factory.__name__)

    FACTORIES[factory.__name__] = build
    return cast(Factory, build)


def find_recipe(thing: Any) -> Recipe | None:
    """The recipe that builds `thing`, or None if no registered factory does."""
    name = getattr(thing, "_factory", None)
    if name not in FACTORIES:
        return None
    settings = _settings(thing)
    wanted = inspect.signature(FACTORIES[name]).parameters
    arguments = {key: settings[key] for key in wanted if key in settings}
    try:
        rebuilt = FACTORIES[name](**arguments)
    except (TypeError, ValueError):  # Its settings have been changed to ones that are not valid.
        return None
    return Recipe(name, arguments) if _is_same(rebuilt, thing) else None


def _fields(thing: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a dataclass and of those within it, the nearest first."""
    queue = [thing]
    for node in queue:
        if dataclasses.is_dataclass(node) and not isinstance(node, type):
            for field in dataclasses.fields(node):
                queue.append(getattr(node, field.name))
                yield field.name, queue[-1]


def _settings(thing: Any) -> dict[str, Any]:
    """The value of each argument that might have built `thing`."""
    settings: dict[str, Any] = {}
    for name, value in _fields(thing):
        settings.setdefault(name, value)
    for argument, names in _HELD_AS.items():
        values = [settings[name] for name in names if settings.get(name) is not None]
        if values:
            settings.setdefault(argument, values[0])
    if "exact" in settings:
        settings.setdefault("hypergradient", "exact" if settings["exact"] is True else "efficient")
    return settings


def _is_same(first: Any, second: Any) -> bool:
    a, a_structure = jax.tree.flatten(first)
    b, b_structure = jax.tree.flatten(second)
    return a_structure == b_structure and all(  # type: ignore[operator]
        x is y or np.array_equal(x, y) for x, y in zip(a, b, strict=True)
    )
