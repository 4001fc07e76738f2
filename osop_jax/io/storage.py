"""Saving and loading methods and solutions."""

import os
from typing import Any

import numpy as np

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method
from osop_jax.core.solution import Solution
from osop_jax.io.archive import read_archive, write_archive
from osop_jax.io.encoding import decode, encode, without_loss
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError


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
    contents = encode(thing, arrays, "method" if isinstance(thing, Method) else "solution")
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
    try:
        return _build(*read_archive(path, max_bytes))
    except FormatError as error:
        error.path = os.fspath(path)
        raise


def _build(contents: Any, arrays: dict[str, np.ndarray]) -> Any:
    try:
        thing = decode(contents, {name: without_loss(array) for name, array in arrays.items()})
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
