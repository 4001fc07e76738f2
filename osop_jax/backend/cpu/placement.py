"""Copying data to the device once, for several compiled calls."""

from typing import Any

import jax
import numpy as np

from osop_jax.backend.platform import is_on, on_cpu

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
