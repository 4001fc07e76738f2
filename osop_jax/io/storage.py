"""Saving and loading methods and solutions, as JSON with the arrays apart.

`docs/storage.md` gives the forms.
"""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from osop_jax import methods
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method
from osop_jax.core.optimizers import has_own_optimizer
from osop_jax.core.recipes import FACTORIES, find_recipe
from osop_jax.core.solution import Solution
from osop_jax.io.archive import read_archive, write_archive
from osop_jax.io.records import RECORDS
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, naming, quote
from osop_jax.scaling.learner import Learner

_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}
_NUMERIC = "biufc"
_ADAGRAD = "adagrad"


def save(path: FilePath, thing: Method | Solution) -> None:
    """Write a method, or a Solution with its warm start, to a file that later releases can read.

    The file holds arrays, JSON and a format version, and no code. It is replaced all at once, so
    an earlier file survives a failure.

    Args:
        path: Used as it is: no suffix is added.
        thing: A method from `osop.methods` or `osop.learn`, or any `Solution`, batched or not.

    Raises:
        TypeError: If it holds an optimiser or a class of your own. Nothing is written then.

    Example:
        >>> import osop_jax as osop, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "method.osop")
        ...     osop.save(path, osop.methods.os_lbfgs(memory=5))
        ...     osop.load(path) == osop.methods.os_lbfgs(memory=5)
        True
    """
    _check_path(path)
    if not isinstance(thing, Method | Solution):
        raise TypeError(f"`thing` must be a method or a Solution, but is {type(thing).__name__}.")
    if is_traced(thing):
        raise TypeError("`thing` is traced. Call osop.save outside jit, vmap and grad.")
    arrays: dict[str, np.ndarray] = {}
    contents = _encode(thing, arrays, "method" if isinstance(thing, Method) else "solution")
    write_archive(path, contents, arrays)


def load(path: FilePath, *, max_bytes: int = MAX_BYTES) -> Any:
    """Read the method or the Solution that `save` wrote. Nothing in the file is run or imported.

    Arrays keep their types. Without `jax_enable_x64`, those of 64 bits are NumPy arrays.

    Args:
        max_bytes: The limit on the file's size.

    Raises:
        osop_jax.io.FormatError: If the file is damaged, too large, of another kind, or from a
            newer release. It is a `ValueError`.
    """
    _check_path(path)
    with naming(path):
        return _build(*read_archive(path, max_bytes))


def _build(contents: Any, arrays: dict[str, np.ndarray]) -> Any:
    try:
        thing = _decode(contents, {name: _without_loss(array) for name, array in arrays.items()})
    except FormatError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise FormatError(
            f"the contents are not valid, or need a newer release ({error!r})"
        ) from None
    if not isinstance(thing, Method | Solution):
        raise FormatError("the file holds neither a method nor a Solution")
    return thing


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"`path` comes first, and must be a str or a Path, but is {type(path).__name__}."
        )


def _encode(value: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    """Return the JSON form of a value, and add its arrays to `arrays`. `where` is for errors."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {name: _encode(part, arrays, f"{where}.{name}") for name, part in parts.items()}

    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is float:
        return {"float": repr(value)}
    if isinstance(value, jax.Array | np.ndarray | np.generic | complex):
        name = f"array_{len(arrays)}"
        arrays[name] = _on_host(value, where)
        return {"array": name}
    if kind in (list, tuple):
        parts = [_encode(part, arrays, f"{where}[{i}]") for i, part in enumerate(value)]
        return parts if kind is list else {"tuple": parts}
    if kind is dict and all(type(key) in (int, str) for key in value):
        return {"dict": [[k, _encode(v, arrays, f"{where}[{k!r}]")] for k, v in value.items()]}
    if kind in _RECORD_NAMES:
        fields = RECORDS[_RECORD_NAMES[kind]].fields(value)
        if fields.get("layout") == _adagrad_layout():
            fields["layout"] = _ADAGRAD
        return {"record": _RECORD_NAMES[kind], "fields": each(fields)}
    if isinstance(value, type):
        for name, method in methods.BY_NAME.items():
            if type(method) is value:
                return {"made_by": name}
    elif recipe := find_recipe(value):
        return {"factory": recipe.name, "arguments": each(recipe.arguments)}
    raise _refusal(value, where)


def _decode(node: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `_encode`. Names are only looked up, in the package's own tables."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {
            name: (_warm_start if name == "warm_start" else _decode)(part, arrays)
            for name, part in parts.items()
        }

    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return [_decode(part, arrays) for part in node]
        case {"float": str(text)}:
            return float(text)
        case {"array": str(name)}:
            return arrays[name]
        case {"tuple": list(parts)}:
            return tuple(_decode(parts, arrays))
        case {"dict": list(pairs)}:
            return {key: _decode(part, arrays) for key, part in pairs}
        case {"record": str(name), "fields": dict(stored)}:
            fields = each(stored)
            if fields.get("layout") == _ADAGRAD:
                fields["layout"] = _adagrad_layout()
            return _known(RECORDS, name).build(fields)
        case {"made_by": str(name)}:
            return type(_known(methods.BY_NAME, name))
        case {"factory": str(name), "arguments": dict(arguments)}:
            return _known(FACTORIES, name)(**each(arguments))
    raise FormatError(f"the contents are not valid at {quote(str(node))}")


def _without_loss(array: np.ndarray) -> Any:
    """A JAX array, or the NumPy array itself if JAX would round it to 32 bits."""
    if array.dtype.kind not in _NUMERIC:
        raise FormatError(f"an array has the type {array.dtype}, which is not numeric")
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)


def _warm_start(node: Any, arrays: dict[str, Any]) -> Any:
    """Without a warm start that fits this release, a solve starts from the public fields alone."""
    try:
        return _decode(node, arrays)
    except (FormatError, KeyError, TypeError):
        return None


def _known(table: dict[str, Any], name: str) -> Any:
    if name not in table:
        raise FormatError(
            f"the file holds a {quote(name)}, which this release does not know. It may come from "
            "a newer one, so upgrade osop_jax"
        )
    return table[name]


@functools.cache
def _adagrad_layout() -> str:
    """The default optimiser's layout. Its text depends on JAX and Optax, so it is not stored."""
    parameter = jax.ShapeDtypeStruct((1,), np.float32)
    return jax.eval_shape(Learner(1.0, None).init, parameter).optimizer_state.layout


def _on_host(value: Any, where: str) -> np.ndarray:
    if isinstance(value, complex) or value.dtype.kind in _NUMERIC:
        return np.asarray(value)
    raise TypeError(f"`{where}` has the type {value.dtype}, which cannot be saved.")


def _refusal(value: Any, where: str) -> TypeError:
    name = value.__name__ if isinstance(value, type) else type(value).__name__
    if ".warm_start" in where:
        mend = "To save the rest, pass dataclasses.replace(solution, state=None)."
    elif has_own_optimizer(value):
        mend = "It holds your own `optimizer`. Use the default one, with `learning_rate`."
    elif isinstance(value, Method):
        mend = "Pass one method from osop.methods or osop.learn, with valid settings."
    else:
        mend = "Use arrays in dictionaries, lists and tuples."
    return TypeError(f"`{where}` ({name}) cannot be saved, since a file holds no code. {mend}")
