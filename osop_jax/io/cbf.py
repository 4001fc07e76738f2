"""The Conic Benchmark Format, and the way from its cones to those of `Cones`."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.cones import Cones
from osop_jax.cones.psd import length_of
from osop_jax.io import source
from osop_jax.io.problems import CONTINUOUS_ONLY, SENSES, ConicProgram
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, quote
from osop_jax.io.tables import Record, Table, psd_order, read_table, within_limit

_LAYOUTS = {
    "OBJFCOORD": "matrix i j value",
    "OBJACOORD": "variable value",
    "FCOORD": "row matrix i j value",
    "ACOORD": "row variable value",
    "BCOORD": "row value",
    "HCOORD": "constraint variable i j value",
    "DCOORD": "constraint i j value",
}
_STRUCTURE = ("VER", "POWCONES", "POW*CONES", "PSDVAR", "VAR", "INT", "PSDCON", "CON")
_KEYWORDS = {*_STRUCTURE, *_LAYOUTS, "OBJSENSE", "OBJBCOORD", "CHANGE"}
_LATEST_VERSION = 4
_LEAST_SIZES = {"F": 0, "L+": 0, "L-": 0, "L=": 0, "Q": 1, "QR": 2}
_POWER_CONE = re.compile(r"@([0-9]{1,9}):(POW\*?)")
_CONE_NAMES = "F, L+, L-, L=, Q, QR, EXP, EXP*, @k:POW, @k:POW* and SVECPSD"

_KINDS = ("zero", "nonnegative", "second_order", "psd", "exponential", "dual_exponential", "power")


def read_cbf(
    path: FilePath, *, relax: bool = False, encoding: str = "utf-8", max_bytes: int = MAX_BYTES
) -> ConicProgram:
    """Read a continuous conic program in the Conic Benchmark Format.

    ``x`` holds the file's scalar variables, then each PSD variable in the layout of a PSD block,
    then any variables that power cones of more than three rows need. Of a sequence of problems
    (``CHANGE``), the first is read.

    Args:
        path: The file, plain or packed with gzip, bzip2 or xz.
        relax: Whether to drop integrality, and so read the continuous relaxation.
        encoding: That of the text, by Python's name for it.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: With the line and the cause, if the file is malformed or past a limit, or has
            integer variables that are not relaxed.
    """
    with source.naming(path):
        return parse_cbf(source.read_text(path, max_bytes, encoding), relax)


def is_cbf(text: str) -> bool:
    """Whether the text begins with a keyword that only this format has."""
    first = next(_records(text), None)
    return first is not None and first.fields[0].upper() in _STRUCTURE


def parse_cbf(text: str, relax: bool) -> ConicProgram:
    """The problem in a decoded CBF file."""
    return _program(_Sections(text, relax))


def _records(text: str) -> Iterator[Record]:
    for number, line in source.lines(text):
        if fields := line.partition("#")[0].split():
            yield Record(number, fields)


class _Domain(NamedTuple):
    """A cone as the file declares it."""

    name: str
    size: int
    weights: Sequence[float] = ()
    """Those of a power cone."""


class _Sections:
    """What a file declares and lists, with its counts checked."""

    def __init__(self, text: str, relax: bool) -> None:
        self.maximize = False
        self.constant = 0.0
        self.weights: dict[str, list[list[float]]] = {"POW": [], "POW*": []}
        self.domains: dict[str, list[_Domain]] = {"VAR": [], "CON": []}
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        self.tables = {name: read_table(iter(()), layout) for name, layout in _LAYOUTS.items()}
        self._records = _records(text)
        self._relax = relax
        self._keyword = ""
        seen: set[str] = set()
        for line, fields in self._records:
            keyword = " ".join(fields).upper()
            if keyword not in _KEYWORDS:
                advice = f"; check the count of {self._keyword}" if seen else " such as VER"
                found = quote(" ".join(fields))
                raise FormatError(f"found {found} in place of a keyword{advice}", line)
            if keyword == "CHANGE":
                break
            if keyword in seen:
                raise FormatError(f"{keyword} appears twice", line)
            seen.add(keyword)
            self._keyword = keyword
            self._section()
        for keyword in ("VER", "OBJSENSE"):
            if keyword not in seen:
                raise FormatError(f"the file has no {keyword}")

    def _section(self) -> None:
        match keyword := self._keyword:
            case "VER":
                record = self._next("version")
                if record.size(0, "a version", least=1) > _LATEST_VERSION:
                    raise FormatError(f"versions up to {_LATEST_VERSION} are read", record.line)
            case "OBJSENSE":
                line, (sense,) = self._next("sense")
                if sense.upper() not in SENSES:
                    raise FormatError(f"expected MIN or MAX, but found {quote(sense)}", line)
                self.maximize = SENSES[sense.upper()]
            case "INT":
                record = self._next("count")
                count = record.size(0, "a count")
                if count and not self._relax:
                    cause = f"the file has integer variables; {CONTINUOUS_ONLY}"
                    raise FormatError(cause, record.line)
                for _ in range(count):
                    self._next("variable").size(0, "a variable")
            case "OBJBCOORD":
                self.constant = self._next("value").number(0)
            case "POWCONES" | "POW*CONES":
                self.weights[keyword.removesuffix("CONES")] = self._weights()
            case "VAR" | "CON":
                self.domains[keyword] = self._domains()
            case "PSDVAR" | "PSDCON":
                records = (self._next("order") for _ in range(self._count()))
                self.orders[keyword] = [psd_order(r.size(0, "an order"), r.line) for r in records]
            case _:
                self.tables[keyword] = self._table()

    def _next(self, layout: str) -> Record:
        record = next(self._records, None)
        if record is None:
            raise FormatError(f"the file ends inside {self._keyword}; it may be cut short")
        if len(record.fields) != len(layout.split()):
            found = quote(" ".join(record.fields))
            cause = f"expected '{layout}' in {self._keyword}, but found {found}"
            raise FormatError(cause, record.line)
        return record

    def _count(self) -> int:
        return self._next("count").size(0, "a count")

    def _table(self) -> Table:
        count = self._count()
        advice = f"; {self._keyword} states {count} entries"
        table = read_table(itertools.islice(self._records, count), _LAYOUTS[self._keyword], advice)
        if table.lines.size < count:
            raise FormatError(f"the file ends inside {self._keyword}; it may be cut short")
        return table

    def _weights(self) -> list[list[float]]:
        header = self._next("cones weights")
        cones = []
        for _ in range(header.size(0, "a count")):
            records = [self._next("weight") for _ in range(self._count())]
            for record in records:
                if record.number(0) <= 0:
                    raise FormatError("a power cone's weights must be positive", record.line)
            cones.append([record.number(0) for record in records])
        self._check_total(header, 1, sum(map(len, cones)))
        return cones

    def _domains(self) -> list[_Domain]:
        header = self._next("size cones")
        header.size(0, "the size")
        domains = [self._domain(self._next("cone size")) for _ in range(header.size(1, "a count"))]
        self._check_total(header, 0, sum(domain.size for domain in domains))
        return domains

    def _check_total(self, header: Record, at: int, total: int) -> None:
        stated = header.size(at, "a count")
        if stated != total:
            cause = f"{self._keyword} states {stated} entries, but its cones have {total}"
            raise FormatError(cause, header.line)

    def _domain(self, record: Record) -> _Domain:
        name = record.fields[0].upper()
        size = record.size(1, "a cone's size")
        weights: list[float] = []
        if name in _LEAST_SIZES:
            fits = size >= _LEAST_SIZES[name]
        elif name in ("EXP", "EXP*"):
            fits = size == 3
        elif name == "SVECPSD":
            fits = size == length_of(psd_order(math.isqrt(2 * size), record.line))
        elif match := _POWER_CONE.fullmatch(name):
            name = match[2]
            if int(match[1]) >= len(self.weights[name]):
                raise FormatError(f"no {name}CONES above declares {match[0]}", record.line)
            weights = self.weights[name][int(match[1])]
            fits = size >= len(weights) > 0
        else:
            cause = f"the cone {quote(record.fields[0])} is not read; the cones are {_CONE_NAMES}"
            raise FormatError(cause, record.line)
        if not fits:
            raise FormatError(f"this {name} cone cannot have the size {size}", record.line)
        return _Domain(name, size, weights)


class _Axis:
    """The variables or the constraints: first the scalar ones, then each PSD block."""

    def __init__(self, domains: list[_Domain], orders: list[int], what: str) -> None:
        self.what = what
        self.domains = domains + [_Domain("SVECPSD", length_of(order)) for order in orders]
        self.orders = np.array(orders, np.int64)
        self.scalars = sum(domain.size for domain in domains)
        lengths = length_of(self.orders)
        self.starts = self.scalars + np.cumsum(lengths) - lengths
        self.size = within_limit(self.scalars + int(lengths.sum()), f"the number of {what}s", None)

    def scalar(self, table: Table, column: int) -> np.ndarray:
        return table.indices(column, self.what, self.scalars)

    def matrix(self, table: Table, column: int) -> tuple[np.ndarray, ...]:
        """Each entry's place on this axis, its value there, and the side of its diagonal."""
        block = table.indices(column, f"PSD {self.what}", self.orders.size)
        place, values, mirrored = table.triangle(self.orders[block])
        return self.starts[block] + place, values, mirrored


def _coefficients(file: _Sections, rows: _Axis, columns: _Axis) -> sparse.csr_array:
    """All coefficients, with the objective as the last row and the constants as the last column."""
    parts = []
    for name, table in file.tables.items():
        row = np.full(table.lines.size, rows.size)
        column = np.full(table.lines.size, columns.size)
        values = table.values
        mirrored = np.zeros(table.lines.size, bool)
        if name in ("FCOORD", "ACOORD", "BCOORD"):
            row = rows.scalar(table, 0)
        if name in ("HCOORD", "DCOORD"):
            row, values, mirrored = rows.matrix(table, 0)
        at = 0 if name.startswith("OBJ") else 1
        if name in ("OBJACOORD", "ACOORD", "HCOORD"):
            column = columns.scalar(table, at)
        if name in ("OBJFCOORD", "FCOORD"):
            column, values, mirrored = columns.matrix(table, at)
        kept = table.distinct(row, column, mirrored=mirrored)
        parts.append((row[kept], column[kept], values[kept]))
    row, column, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (row, column)), (rows.size + 1, columns.size + 1))


def _program(file: _Sections) -> ConicProgram:
    columns = _Axis(file.domains["VAR"], file.orders["PSDVAR"], "variable")
    rows = _Axis(file.domains["CON"], file.orders["PSDCON"], "constraint")
    if columns.size == 0:
        raise FormatError("the file declares no variables")
    coefficients = _coefficients(file, rows, columns)

    # The expressions are the constraints, then the variables, then the auxiliary variables.
    arrangement = _Arrangement(rows.size + columns.size)
    start = 0
    for domain in rows.domains + columns.domains:
        arrangement.add(domain, start)
        start += domain.size
    to_rows, cones = arrangement.finish()
    of_constraints = to_rows[:, : rows.size]
    linear = coefficients[:-1, :-1]
    linear.resize(rows.size, columns.size + arrangement.auxiliary)
    A = sparse.csc_array(-(of_constraints @ linear + to_rows[:, rows.size :]))
    b = of_constraints @ coefficients[:-1, [-1]].toarray().ravel()

    sign = -1.0 if file.maximize else 1.0
    q = np.pad(sign * coefficients[[-1], :-1].toarray().ravel(), (0, arrangement.auxiliary))
    return ConicProgram(None, q, A, b, cones, sign * file.constant, file.maximize)


class _Arrangement:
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

    def add(self, domain: _Domain, start: int) -> None:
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
