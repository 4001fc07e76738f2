"""From the cones of a CBF file to those of `Cones`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.cones import Cones

_KINDS = ("zero", "nonnegative", "second_order", "psd", "exponential", "dual_exponential", "power")


class Domain(NamedTuple):
    """A cone as the file declares it."""

    name: str
    size: int
    weights: Sequence[float] = ()
    """Those of a power cone."""


class Arrangement:
    """Sorts a file's expressions, which are known by their indices, into the rows of `Cones`.

    Args:
        count: The number of expressions. Each auxiliary variable is one more after them.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.auxiliary = 0
        self.entries: dict[str, list[tuple[np.ndarray, ...]]] = {kind: [] for kind in _KINDS}
        self.heights = dict.fromkeys(_KINDS, 0)
        self.sizes: dict[str, list[Any]] = {"second_order": [], "psd": [], "power": []}

    def add(self, domain: Domain, start: int) -> None:
        """Put the expressions from `start` on into a cone."""
        if domain.name == "F" or domain.size == 0:
            return
        members = np.arange(start, start + domain.size)
        match domain.name:
            case "L=":
                self._rows("zero", members)
            case "L+":
                self._rows("nonnegative", members)
            case "L-":
                self._rows("nonnegative", members, -1.0)
            case "Q":
                self._second_order(members)
            case "QR":
                self._rotated(members)
            case "SVECPSD":
                self._rows("psd", members)
                self.sizes["psd"].append(math.isqrt(2 * domain.size))
            case "EXP":
                self._rows("exponential", members[::-1])
            case "EXP*":
                self._rows("dual_exponential", members[::-1])
            case _:
                self._power(members, np.array(domain.weights), dual=domain.name == "POW*")

    def finish(self) -> tuple[sparse.csr_array, Cones]:
        """The matrix from the expressions to the rows, and their cones."""
        shape = (0, self.count + self.auxiliary)
        parts = [sparse.csr_array(shape)]
        for kind, entries in self.entries.items():
            if entries:
                rows, members, factors = map(np.concatenate, zip(*entries, strict=True))
                size = (self.heights[kind], shape[1])
                parts.append(sparse.csr_array((factors, (rows, members)), size))
        cones = Cones(
            zero=self.heights["zero"],
            nonnegative=self.heights["nonnegative"],
            second_order=self.sizes["second_order"],
            psd=self.sizes["psd"],
            exponential=self.heights["exponential"] // 3,
            dual_exponential=self.heights["dual_exponential"] // 3,
            power=self.sizes["power"],
        )
        return sparse.vstack(parts, format="csr"), cones

    def _rows(self, kind: str, members: Any, factors: Any = 1.0) -> np.ndarray:
        rows = self.heights[kind] + np.arange(len(members))
        self.entries[kind].append((rows, np.asarray(members), np.full(len(members), factors)))
        self.heights[kind] += len(members)
        return rows

    def _variable(self) -> int:
        self.auxiliary += 1
        return self.count + self.auxiliary - 1

    def _second_order(self, members: np.ndarray, factors: Any = 1.0) -> np.ndarray:
        self.sizes["second_order"].append(len(members))
        return self._rows("second_order", members, factors)

    def _rotated(self, members: np.ndarray) -> None:
        """`2pq ≥ ‖x‖²` is the second-order cone of `((p + q)/√2, (p − q)/√2, x)`."""
        half = math.sqrt(0.5)
        factors = np.r_[half, -half, np.ones(len(members) - 2)]
        rows = self._second_order(members, factors)
        self.entries["second_order"].append((rows[:2], members[1::-1], np.full(2, half)))

    def _power(self, members: np.ndarray, weights: np.ndarray, dual: bool) -> None:
        """A weighted geometric mean that bounds a norm, as a chain of cones of three rows."""
        bases, normed = np.split(members, [len(weights)])
        if normed.size == 0:
            self._rows("nonnegative", bases)
            return
        if bases.size == 1:
            self._second_order(members)
            return
        bound = normed[0]
        if normed.size > 1:
            bound = self._variable()
            self._second_order(np.r_[bound, normed])
        remaining = np.cumsum(weights[::-1])[::-1]
        for k, base in enumerate(bases[:-1]):
            # This is at most the mean of the later bases. The dual cone splits in the same way.
            mean = bases[-1] if k == bases.size - 2 else self._variable()
            self._rows("power", [base, mean, bound])
            self.sizes["power"].append((-1 if dual else 1) * weights[k] / remaining[k])
            bound = mean
