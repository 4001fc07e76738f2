"""Compiled calls as the solvers make them: `jax.jit`, Ctrl-C, meshes, and the copy of the data."""

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jax.sharding import PartitionSpec

from osop_jax.backend.platform import has_accelerator, is_on, on_cpu

P = ParamSpec("P")
T = TypeVar("T")

# These halve the time that XLA takes to compile a solver for the CPU, and do not slow it.
_QUICK_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}

with jax.core.eval_context():
    _OUTSIDE_ALL_TRANSFORMATIONS = core.get_opaque_trace_state()


def enable_compilation_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This turns on JAX's persistent cache, for every program of the process however quickly it
    compiles. JAX runs what it finds there, so use a folder that only you can write to.

    Args:
        path: The folder. By default the one that JAX already has, or else `osop_jax` in
            `$XDG_CACHE_HOME` or `~/.cache`.

    Returns:
        The folder in use. Delete it at any time to free the space.
    """
    if path is None:
        caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        path = jax.config.values["jax_compilation_cache_dir"] or Path(caches, "osop_jax")
    folder = os.path.expanduser(path)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads these settings once, at its first compilation.
    return Path(folder)


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    return core.get_opaque_trace_state() == _OUTSIDE_ALL_TRANSFORMATIONS


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """The settings that the solvers are traced under, as a context or a decorator.

    Products are in full precision, and ranks and types are promoted as in NumPy. The user's
    callables are traced before, under the user's own rules of promotion.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` under `solver_settings`, and quicker to compile when called eagerly.

    JAX takes compiler options on the outermost `jit` alone, so under a transformation the user's
    own apply.
    """
    precise = solver_settings()(function)
    inner = jax.jit(precise)

    @functools.cache
    def outermost() -> Callable[..., T]:
        return jax.jit(precise, compiler_options=quick_options())

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return (outermost() if is_eager() and is_on() else inner)(*arguments, **keywords)

    return call


@functools.cache
def quick_options() -> dict[str, Any]:
    """The quick options that this version of XLA knows."""
    if has_accelerator():
        return {}
    nothing = jax.jit(lambda: None).lower()
    options: dict[str, Any] = dict(_QUICK_COMPILE)
    while options:
        try:
            nothing.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # The message names the unknown option. If it names none, do without them all.
            for name in [name for name in options if name in str(error)] or list(options):
                del options[name]
        else:
            break
    return options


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


def on_any_mesh(solve: Callable[..., T], *data: Any) -> T:
    """`solve(*data)`, with XLA left to place the work whatever the type of the mesh's axes.

    On explicit axes each product would have to name the sharding of its result.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise ValueError(
            "A solve cannot track which of its values vary between devices. Pass check_vma=False "
            "to jax.shard_map."
        )
    mesh = next((kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return solve(*data)
    leaves, structure = jax.tree.flatten(data)

    def with_arrays(arrays: list[Any]) -> T:
        merged = (old if new is None else new for old, new in zip(leaves, arrays, strict=True))
        return solve(*jax.tree.unflatten(structure, merged))

    automatic = jax.sharding.auto_axes(
        with_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic([leaf if isinstance(leaf, jax.Array) else None for leaf in leaves])


# Up to this many entries, a copy in each call costs less than `device_put`.
_FEW_ENTRIES = 4096
# NumPy asks for huge pages from this size on.
_HUGE_PAGE_BYTES = 2**22
# XLA uses a NumPy array in place if its address is a multiple of this.
_ALIGNMENT = 64


def on_device(leaf: Any) -> Any:
    """A large NumPy array as a JAX array. Anything else stays as it is."""
    if not isinstance(leaf, np.ndarray) or leaf.size <= _FEW_ENTRIES:
        return leaf
    return jax.device_put(in_place(leaf))


def in_place(leaf: Any) -> Any:
    """A huge NumPy array where XLA need not copy it. Anything else stays as it is."""
    is_huge = isinstance(leaf, np.ndarray) and leaf.nbytes >= _HUGE_PAGE_BYTES
    return _aligned(leaf) if is_huge and leaf.flags.c_contiguous and on_cpu() and is_on() else leaf


def _aligned(array: np.ndarray) -> np.ndarray:
    """The array at an address that XLA can use in place.

    NumPy copies into huge pages, and XLA into small ones, which is several times slower.
    """
    if array.ctypes.data % _ALIGNMENT == 0:
        return array
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy
