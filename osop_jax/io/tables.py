"""The fields of a text: as numbers, as the tables of SDPA and CBF, and as the records of MPS."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osop_jax.cones import MAX_PSD_ORDER
from osop_jax.cones.psd import row_of, weight_of
from osop_jax.io.source import MAX_INDEX, FormatError, quote

# So many lines are held as strings at a time.
_BATCH = 2**16


def _to_float(field: str) -> float:
    """NaN for what is no number. Fortran writes 1.0D+2, and only Python reads 1_0."""
    try:
        return math.nan if "_" in field else float(field.replace("D", "e").replace("d", "e"))
    except ValueError:
        return math.nan


def is_number(field: str) -> bool:
    """Whether a field could be a value."""
    return not math.isnan(_to_float(field))


def to_floats(fields: Sequence[str]) -> np.ndarray:
    """The fields as numbers, with NaN for each that is none."""
    try:
        convert = _to_float if "_" in "".join(fields) else float
        return np.fromiter(map(convert, fields), float, len(fields))
    except ValueError:  # The slower way is needed only for Fortran's numbers, and for faults.
        return np.fromiter(map(_to_float, fields), float, len(fields))


def _to_numbers(fields: Sequence[str], lines: Any, finite: Any = True) -> np.ndarray:
    """The fields of these lines as numbers. `finite` says of each, or of all, if it must be."""
    values = to_floats(fields)
    for at in np.flatnonzero(np.isnan(values) | (np.isinf(values) & finite))[:1]:
        raise _not_finite(fields[at], int(lines[at]))
    return values


def _not_finite(field: str, line: int) -> FormatError:
    if is_number(field):
        return FormatError(f"the coefficient {quote(field)} is not finite", line)
    return FormatError(f"expected a number, found {quote(field)}", line)


class Record(NamedTuple):
    """A line that is neither blank nor a comment."""

    line: int
    fields: list[str]

    def number(self, at: int) -> float:
        """One field as a finite number."""
        value = _to_float(self.fields[at])
        if not math.isfinite(value):
            raise _not_finite(self.fields[at], self.line)
        return value

    def size(self, at: int, what: str, least: int = 0) -> int:
        """One field as a size."""
        value = self.number(at)
        if not value.is_integer() or value < least:
            found = quote(self.fields[at])
            raise FormatError(f"expected {what}, but found {found}", self.line)
        return within_limit(int(value), what, self.line)


def within_limit(size: int, what: str, line: int | None) -> int:
    """A size, unless it is too large."""
    if abs(size) > MAX_INDEX:
        raise FormatError(f"{what}, {size:.15g}, is past the limit of {MAX_INDEX:,}", line)
    return size


def psd_order(order: int, line: int) -> int:
    """The order of a PSD block, unless it is too large."""
    if order > MAX_PSD_ORDER:
        cause = f"a PSD block of order {order:,} is past the limit of {MAX_PSD_ORDER:,}"
        raise FormatError(cause, line)
    return order


class Table(NamedTuple):
    """For each entry its line, and its indices followed by its value."""

    lines: np.ndarray
    numbers: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.numbers[:, -1]

    def indices(self, column: int, what: str, size: Any, first: int = 0) -> np.ndarray:
        """A column of indices that count from `first`, made to count from 0."""
        index = self.numbers[:, column] - first
        sizes = np.broadcast_to(size, index.shape)
        for at in np.flatnonzero((index < 0) | (index >= sizes) | (index != np.floor(index)))[:1]:
            allowed = f"a whole number from {first} to {sizes[at] + first - 1}"
            cause = f"is not {allowed}" if sizes[at] else "is not declared"
            raise FormatError(f"{what} {index[at] + first:.15g} {cause}", int(self.lines[at]))
        return index.astype(np.int64)

    def distinct(self, *position: np.ndarray, mirrored: Any = False) -> np.ndarray:
        """The entries to keep: one for each position.

        A symmetric matrix may be listed in full, so a position may come once more if it is
        `mirrored` and has the same value. Any other repeat could mean a sum or a replacement.
        """
        mirrored = np.broadcast_to(mirrored, self.lines.shape)
        order = np.lexsort((mirrored, *position))
        repeats = np.all([np.diff(index[order]) == 0 for index in position], axis=0)
        same_side = np.diff(mirrored[order].astype(int)) == 0
        differs = self.values[order][1:] != self.values[order][:-1]
        for at in np.flatnonzero(repeats & (same_side | differs))[:1]:
            earlier, later = sorted(self.lines[order[at : at + 2]].tolist())
            cause = "repeats" if same_side[at] else "mirrors, with another value,"
            raise FormatError(f"this entry {cause} the one in line {earlier}", later)
        return np.delete(order, np.flatnonzero(repeats) + 1)

    def triangle(self, order: np.ndarray, first: int = 0) -> tuple[np.ndarray, ...]:
        """For entries that end in `i j value`: the row in a PSD block, its value, and `i > j`."""
        i = self.indices(-3, "the matrix row", order, first)
        j = self.indices(-2, "the matrix column", order, first)
        return row_of(i, j, order), self.values * weight_of(i, j), i > j


def read_table(records: Iterator[Record], layout: str, advice: str = "") -> Table:
    """All of the records, each of which must have the fields that `layout` names."""
    width = len(layout.split())
    lines = [np.zeros(0, np.int64)]
    numbers = [np.zeros((0, width))]
    while batch := list(itertools.islice(records, _BATCH)):
        for line, fields in batch:
            if len(fields) != width:
                found = quote(" ".join(fields))
                raise FormatError(f"expected '{layout}', but found {found}{advice}", line)
        lines.append(np.array([record.line for record in batch]))
        fields = [field for record in batch for field in record.fields]
        numbers.append(_to_numbers(fields, lines[-1].repeat(width)).reshape(-1, width))
    return Table(np.concatenate(lines), np.concatenate(numbers))


class Records(NamedTuple):
    """Many records: the line of each, where its fields start in `fields`, and their count."""

    lines: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    fields: np.ndarray

    @property
    def size(self) -> int:
        return self.lines.size

    def where(self, chosen: Any) -> "Records":
        """Some of the records."""
        return Records(self.lines[chosen], self.starts[chosen], self.counts[chosen], self.fields)

    def field(self, at: Any) -> list[str]:
        """One field of each record. It may be another one for each, and −1 is the last."""
        return self.fields[self.starts + np.where(at < 0, at + self.counts, at)].tolist()

    def numbers(self, at: int, finite: Any = True) -> np.ndarray:
        """One field of each record as a number."""
        return _to_numbers(self.field(at), self.lines, finite)

    def pairs(self, skipped: Any) -> tuple[np.ndarray, "Records"]:
        """Each name and value after the first fields as a record, and which one it came from."""
        origin = np.repeat(np.arange(self.size), (self.counts - skipped) // 2)
        is_second = np.diff(origin, prepend=-1) == 0
        starts = (self.starts + skipped)[origin] + 2 * is_second
        return origin, Records(self.lines[origin], starts, np.full(origin.size, 2), self.fields)

    def refuse(self, is_faulty: Any, cause: str, at: int = 0) -> None:
        """Raise for the first faulty record. `{}` in the cause stands for its field `at`."""
        if (faulty := self.where(np.flatnonzero(is_faulty)[:1])).size:
            cause = cause.replace("{}", quote(faulty.field(at)[0]), 1)
            raise FormatError(cause, int(faulty.lines[0]))

    def expect(self, counts: tuple[int, ...], what: str, implied: Any = 0) -> None:
        """Raise unless each record, with the fields that it implies, has one of these counts."""
        for at in np.flatnonzero(~np.isin(self.counts + implied, counts))[:1]:
            found = " ".join(self.fields[self.starts[at] :][: self.counts[at]])
            raise FormatError(f"expected {what}, found {quote(found)}", int(self.lines[at]))


def among(names: list[str], known: Collection[str]) -> np.ndarray:
    """Which of the names are known."""
    return np.fromiter(map(known.__contains__, names), bool, len(names))


def look_up(names: Iterable[str], numbers: Mapping[str, int]) -> np.ndarray:
    """The number of each name, or −1."""
    return np.fromiter(map(numbers.get, names, itertools.repeat(-1)), np.int32)


def declare(names: list[str], numbers: dict[str, int]) -> np.ndarray:
    """The number of each name. One that is new gets the next."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int32)
