"""The command's compiled programs, kept on disk from one run to the next."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from osop_jax.backend.compile import enable_compilation_cache

# Some hundreds of solvers. JAX's own limit needs a package that we do not depend on.
MAX_BYTES = 2**28

_SETTINGS = (
    "jax_enable_compilation_cache",
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
)


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """Within the block, JAX's persistent cache is in the command's own folder.

    If the user has given JAX a folder or turned its cache off, that holds.
    """
    before = {name: jax.config.values[name] for name in _SETTINGS}
    is_on, users_folder, _ = before.values()
    try:
        folder = _own_folder() if wanted and is_on and not users_folder else None
        if folder is not None:
            with _tended(folder):
                yield
        else:
            jax.config.update("jax_enable_compilation_cache", wanted and is_on)
            jax.config.update("jax_compilation_cache_dir", users_folder)
            compilation_cache.reset_cache()
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    """Turn the cache on, in a folder apart from what the user keeps. None if it is not writable."""
    folder = enable_compilation_cache(enable_compilation_cache() / "command")
    if not folder.is_absolute():  # The user has no home.
        return None
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there.
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


@contextlib.contextmanager
def _tended(folder: Path) -> Iterator[None]:
    """Keep the folder within its bound, and empty it if JAX finds it damaged or the disk full.

    JAX then warns and compiles anew, but would never replace a damaged file.
    """
    room = MAX_BYTES
    show = warnings.showwarning

    def hear(message: Any, *details: Any) -> None:
        nonlocal room
        if "persistent compilation cache" in str(message):
            room = 0
        else:
            show(message, *details)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", ".*persistent compilation cache")
        warnings.showwarning = hear  # type: ignore[assignment]
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Another run may be trimming too.
                _trim(folder, room)


def _trim(folder: Path, room: int) -> None:
    """Keep as many of the most recently used programs as fit."""
    files = {path: path.stat() for path in folder.glob("*-cache")}
    for path in sorted(files, key=lambda path: -max(files[path].st_atime, files[path].st_mtime)):
        room -= files[path].st_size
        if room <= 0:
            path.unlink()
