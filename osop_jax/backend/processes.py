"""What the processes that share a solve must agree on."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def spans_processes(leaves: Sequence[Any]) -> bool:
    """Whether another process holds a part of some array."""
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)


def from_first_process(*numbers: float) -> list[float]:
    """The numbers that the first process gave, in float32. Every process must call it."""
    return multihost_utils.broadcast_one_to_all(np.array(numbers, np.float32)).tolist()
