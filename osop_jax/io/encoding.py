"""Methods and solutions as JSON, with their arrays apart. `docs/storage.md` gives the forms."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from osop_jax import methods, scaling
from osop_jax.core import Method
from osop_jax.core.optimizers import has_own_optimizer
from osop_jax.core.recipes import FACTORIES, find_recipe
from osop_jax.io.records import RECORDS
from osop_jax.io.source import FormatError, quote
from osop_jax.scaling.learner import Learner

FACTORIES.update({name: getattr(methods, name) for name in methods._BY_NAME})
FACTORIES.update(diagonal_set=scaling.diagonal, scalar_set=scaling.scalar, dense_set=scaling.dense)

_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}
_NUMERIC = "biufc"
_ADAGRAD = "adagrad"


def encode(value: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    """Return the JSON form of a value, and add its arrays to `arrays`. `where` is for errors."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(part, arrays, f"{where}.{name}") for name, part in parts.items()}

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
        parts = [encode(part, arrays, f"{where}[{i}]") for i, part in enumerate(value)]
        return parts if kind is list else {"tuple": parts}
    if kind is dict and all(type(key) in (int, str) for key in value):
        return {"dict": [[k, encode(v, arrays, f"{where}[{k!r}]")] for k, v in value.items()]}
    if kind in _RECORD_NAMES:
        fields = RECORDS[_RECORD_NAMES[kind]].fields(value)
        if fields.get("layout") == _adagrad_layout():
            fields["layout"] = _ADAGRAD
        return {"record": _RECORD_NAMES[kind], "fields": each(fields)}
    if isinstance(value, type):
        for name, method in methods._BY_NAME.items():
            if type(method) is value:
                return {"made_by": name}
    elif recipe := find_recipe(value):
        return {"factory": recipe.name, "arguments": each(recipe.arguments)}
    raise _refusal(value, where)


def decode(node: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `encode`. Names are only looked up, in the package's own tables."""

    def each(parts: dict[str, Any]) -> dict[str, Any]:
        return {
            name: (_warm_start if name == "warm_start" else decode)(part, arrays)
            for name, part in parts.items()
        }

    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return [decode(part, arrays) for part in node]
        case {"float": str(text)}:
            return float(text)
        case {"array": str(name)}:
            return arrays[name]
        case {"tuple": list(parts)}:
            return tuple(decode(parts, arrays))
        case {"dict": list(pairs)}:
            return {key: decode(part, arrays) for key, part in pairs}
        case {"record": str(name), "fields": dict(stored)}:
            fields = each(stored)
            if fields.get("layout") == _ADAGRAD:
                fields["layout"] = _adagrad_layout()
            return _known(RECORDS, name).build(fields)
        case {"made_by": str(name)}:
            return type(_known(methods._BY_NAME, name))
        case {"factory": str(name), "arguments": dict(arguments)}:
            return _known(FACTORIES, name)(**each(arguments))
    raise FormatError(f"the contents are not valid at {quote(str(node))}")


def without_loss(array: np.ndarray) -> Any:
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
        return decode(node, arrays)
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
