"""Sparse LDLᵀ factors on the host, in a cache that is bounded in bytes and safe across threads.

A matrix is given as `indices` (rows and columns of its upper triangle; repeats add up, and entries
below the diagonal are ignored), `values` and an extra `diagonal`. Its token is a hash of these, so
the cache changes only the speed: what is missing is factored again.
"""

import contextlib
import importlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from osop_jax.linalg.solvers import multifrontal
from osop_jax.linalg.solvers.multifrontal import Multifrontal, Plan, ZeroPivotError

MAX_BYTES = 2**30  # A small share of a workstation's memory.
MAX_FACTORS = 4096  # A factor for each member of a large batch.

# After a zero pivot the diagonal moves away from zero by these fractions of the entries, in turn:
# from just above rounding until it dominates.
_SHIFTS = 10.0 ** np.arange(-14, 12, 2)

Triangle = tuple[np.ndarray, np.ndarray, np.ndarray]
T = TypeVar("T")


def require_qdldl() -> ModuleType:
    """The package that orders and factors. Only sparse factors need it."""
    try:
        return importlib.import_module("qdldl")
    except ImportError as error:
        raise ImportError(
            "A sparse factorisation needs qdldl. Run `pip install qdldl`. Or pass dense matrices, "
            'or `linear_solver="dense"` or `"cg"` where the call takes that.'
        ) from error


def _distinct(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but far quicker on a few runs that are each sorted."""
    order = np.argsort(places, kind="stable")
    places = places[order]
    is_new = np.ones(places.size, bool)
    is_new[1:] = places[1:] != places[:-1]
    slots = np.empty_like(order)
    slots[order] = np.cumsum(is_new) - 1
    return places[is_new], slots


def _same_or_new(known: bytes, array: np.ndarray) -> bytes:
    """The array's bytes, as the very object `known` if they are the same. That makes no copy."""
    array = np.ascontiguousarray(array)
    return known if len(known) == array.nbytes and known.startswith(array.data) else array.tobytes()


class _Pattern:
    """Where each value goes in a compressed upper triangle with a full diagonal."""

    def __init__(self, key: tuple[int, bytes], indices: np.ndarray) -> None:
        self.key = key
        size = key[0]
        rows, cols = indices.astype(np.int64)
        self.upper = np.flatnonzero(rows <= cols)
        places = np.concatenate([(cols * size + rows)[self.upper], np.arange(size) * (size + 1)])
        places, slots = _distinct(places)
        self.slots = slots[: self.upper.size]
        self.diagonal = slots[self.upper.size :]
        self.rows = (places % size).astype(np.int32)
        self.starts = np.concatenate([[0], self.diagonal + 1]).astype(np.int32)
        self.factors: OrderedDict[int, _Factor] = OrderedDict()
        self.bytes_each = 0
        self.last_pivot: int | None = None
        self.plan: Plan | None = None


class _Factor:
    """An ordering and a symbolic factorisation, which `refactor` fills with numbers.

    qdldl orders the matrix. It also factors it, unless the fill makes dense fronts the quicker.
    """

    def __init__(self, pattern: _Pattern) -> None:
        self.pattern = pattern
        size = pattern.key[0]
        parts = np.zeros(pattern.rows.size), pattern.rows, pattern.starts
        self.matrix = scipy.sparse.csc_matrix(parts, (size, size))
        self.solver: Any = None
        self.lock = threading.Lock()
        self.token: int | None = None
        self.definite: bool | None = None
        self.broken = False
        # The values that `matrix` holds, and their part of its diagonal.
        self._values: bytes | None = None
        self._own_diagonal = np.zeros(size)
        # The last pivot's place, its unit vector, and its reciprocal as last seen.
        self._last_index = 0
        self._last = np.zeros(size)
        self._last_reciprocal = np.nan

    def refactor(self, token: int, values: np.ndarray, diagonal: np.ndarray, raw: bytes) -> None:
        """Factor the matrix or, if that meets a zero pivot, one as near to it as will do.

        `raw` is the bytes of `values`.
        """
        pattern = self.pattern
        data = self.matrix.data
        self.token = self.definite = None
        if raw != self._values:
            self._values = None  # In case of an interrupt.
            data[:] = np.bincount(pattern.slots, values[pattern.upper], data.size)
            self._own_diagonal = data[pattern.diagonal]
            self._values = raw
        data[pattern.diagonal] = self._own_diagonal + diagonal
        self.broken = False
        if not self._factorise():
            self.definite = False
            self.broken = not self._factorise_shifted(np.max(np.abs(values), initial=0) or 1.0)
        self.token = token

    def solve(self, b: np.ndarray) -> np.ndarray:
        return np.full(b.shape, np.nan) if self.broken else self.solver.solve(b)

    def is_definite(self) -> bool:
        if self.definite is None and isinstance(self.solver, Multifrontal):
            self.definite = self.solver.is_definite()
        if self.definite is None:
            self.definite = bool(np.all(self.solver.factors()[1] > 0))
        return self.definite

    def _factorise(self) -> bool:
        """Factor `matrix`, and tell whether that got past every pivot."""
        if self.solver is None and self.pattern.plan is None:
            complete = self._analyse()
            if self.pattern.plan is None:
                return complete
        # Also after the analysis, so that no answer depends on what the cache held.
        if self.pattern.plan is not None:
            return self._factorise_by_fronts(self.pattern.plan)
        # At a zero pivot `update` stops without a word, and the rest of the old factor stays.
        self.solver.update(self.matrix, upper=True)
        # Reading the pivots copies the whole factor. One solve shows the last of them, and if
        # that has changed, the factorisation reached it.
        before = self._last_reciprocal
        self._last_reciprocal = self.solver.solve(self._last)[self._last_index]
        change = abs(self._last_reciprocal - before)
        return bool(0 < change < np.inf or np.all(self.solver.factors()[1] != 0))

    def _factorise_by_fronts(self, plan: Plan) -> bool:
        self.solver = None  # Free the old factor first.
        with contextlib.suppress(ZeroPivotError):
            self.solver = Multifrontal(plan, self.matrix.data)
        return self.solver is not None

    def _factorise_shifted(self, scale: float) -> bool:
        data = self.matrix.data
        places = self.pattern.diagonal
        diagonal = data[places]
        away_from_zero = diagonal + np.where(diagonal < 0, -scale, scale)
        for shift in _SHIFTS:
            data[places] = diagonal + shift * away_from_zero
            if self._factorise():
                return True
        return False

    def _analyse(self) -> bool:
        """Order and factor. Only this first factorisation raises at a zero pivot."""
        pattern = self.pattern
        qdldl = require_qdldl()
        complete = True
        try:
            self.solver = qdldl.Solver(self.matrix, upper=True)
        except RuntimeError:
            complete = False
            identity = self.matrix.copy()
            identity.data[:] = 0
            identity.data[pattern.diagonal] = 1
            self.solver = qdldl.Solver(identity, upper=True)
        if pattern.last_pivot is None:
            lower, _, order = self.solver.factors()
            plan = multifrontal.plan(self.matrix, lower, order)
            # About 16 bytes for each entry that has an index, and 16 work vectors in float64.
            of_factor = 16 * lower.nnz if plan is None else 8 * plan.entries
            of_matrix = 16 * (3 * pattern.rows.size + 2 * pattern.upper.size)
            pattern.bytes_each = of_factor + of_matrix + 128 * pattern.key[0]
            pattern.plan = plan
            pattern.last_pivot = int(order[-1])
        self._last_index = pattern.last_pivot
        self._last[self._last_index] = 1
        return complete


class FactorCache:
    """Factors by token. The least recently used go first; the newest stays whatever its size."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self.max_bytes = max_bytes
        self._lock = threading.Lock()
        self._factors: OrderedDict[int, _Factor] = OrderedDict()
        self._patterns: dict[tuple[int, bytes], _Pattern] = {}
        self._recent = b"", b""
        self.bytes = 0

    def clear(self) -> None:
        """Forget every factor and ordering."""
        with self._lock:
            # One by one, which empties the patterns too: another thread may be about to add to one.
            for token in list(self._factors):
                self._remove(token)
            self._recent = b"", b""

    def factor(self, matrix: Triangle, spare: int = 0) -> int:
        """Factor a matrix and return its token.

        It overwrites the oldest factor of the same pattern, to reuse the ordering, unless that is
        one of the newest `spare`, which the caller still needs.
        """
        raw = self._as_bytes(matrix)
        token = hash((raw, matrix[2].tobytes()))
        if self._find(token) is None:
            self._build(token, matrix, raw, spare)
        return token

    def solve_if_kept(self, token: int, b: np.ndarray) -> np.ndarray | None:
        """Solve with the factor of a token, or return None if that factor is gone."""
        factor = self._find(token)
        if factor is None:
            return None
        with factor.lock:
            return factor.solve(b) if factor.token == token else None

    def solve(self, token: int, matrix: Callable[[], Triangle], b: np.ndarray) -> np.ndarray:
        """Solve with the factor of a token. `matrix` is called only if that factor is gone."""
        return self._use(token, matrix, _Factor.solve, b)

    def is_definite(self, matrix: Triangle) -> bool:
        """Whether every pivot of the matrix is positive."""
        return self._use(self.factor(matrix), lambda: matrix, _Factor.is_definite)

    def _as_bytes(self, matrix: Triangle) -> tuple[bytes, bytes]:
        """The indices and the values, as the very objects of last time if they have not changed.

        A solve changes the diagonal alone. Bytes remember their hash, and comparing them is many
        times quicker than hashing.
        """
        indices, values = self._recent
        self._recent = found = _same_or_new(indices, matrix[0]), _same_or_new(values, matrix[1])
        return found

    def _use(
        self, token: int, matrix: Callable[[], Triangle], act: Callable[..., T], *arguments: Any
    ) -> T:
        """Act on the factor of a token, while no other thread can overwrite it."""
        while True:
            factor = self._find(token)
            if factor is None:
                # Overwrite nothing: two solves would take turns robbing each other.
                given = matrix()
                factor = self._build(token, given, self._as_bytes(given), spare=MAX_FACTORS)
            with factor.lock:
                if factor.token == token:
                    return act(factor, *arguments)

    def _find(self, token: int) -> _Factor | None:
        with self._lock:
            factor = self._factors.get(token)
            if factor is not None:
                self._factors.move_to_end(token)
                factor.pattern.factors.move_to_end(token)
            return factor

    def _build(self, token: int, matrix: Triangle, raw: tuple[bytes, bytes], spare: int) -> _Factor:
        indices, values = raw
        key = matrix[2].size, indices
        with self._lock:
            pattern = self._patterns.get(key)
            reusable = pattern is not None and len(pattern.factors) > spare
            factor = self._remove(next(iter(pattern.factors))) if pattern and reusable else None
        factor = factor or _Factor(pattern or _Pattern(key, matrix[0]))
        with factor.lock:
            factor.refactor(token, matrix[1], matrix[2], values)
        with self._lock:
            self._insert(token, factor)
        return factor

    def _insert(self, token: int, factor: _Factor) -> None:
        if token in self._factors:
            self._remove(token)
        pattern = factor.pattern = self._patterns.setdefault(factor.pattern.key, factor.pattern)
        self._factors[token] = pattern.factors[token] = factor
        self.bytes += pattern.bytes_each
        while len(self._factors) > (1 if self.bytes > self.max_bytes else MAX_FACTORS):
            self._remove(next(iter(self._factors)))

    def _remove(self, token: int) -> _Factor:
        factor = self._factors.pop(token)
        pattern = factor.pattern
        del pattern.factors[token]
        if not pattern.factors:
            del self._patterns[pattern.key]
        self.bytes -= pattern.bytes_each
        return factor


FACTORS = FactorCache()
