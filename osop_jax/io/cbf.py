"""The Conic Benchmark Format."""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from osop_jax.cones.psd import length_of
from osop_jax.io.cbf_cones import Arrangement, Domain
from osop_jax.io.foreign import naming_foreign_text
from osop_jax.io.mps_records import SENSES
from osop_jax.io.problems import CONTINUOUS_ONLY, ConicProgram
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, contents, decode, lines, quote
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


def read_cbf(path: FilePath, *, max_bytes: int = MAX_BYTES) -> ConicProgram:
    """Read a continuous conic program in the Conic Benchmark Format.

    ``x`` holds the file's scalar variables, then each PSD variable in the layout of a PSD block,
    then any variables that power cones of more than three rows need. Of a sequence of problems
    (``CHANGE``), the first is read.

    Args:
        path: The file, plain or packed with gzip, bzip2 or xz.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: With the line and the cause, if the file is malformed or past a limit, or has
            integer variables.
    """
    with contents(path, max_bytes) as data:
        text = decode(data)
        with naming_foreign_text(text, unless=is_cbf):
            return parse_cbf(text)


def is_cbf(text: str) -> bool:
    """Whether the text begins with a keyword that only this format has."""
    first = next(_records(text), None)
    return first is not None and first.fields[0].upper() in _STRUCTURE


def parse_cbf(text: str) -> ConicProgram:
    """The problem in a decoded CBF file."""
    return _program(_Sections(text))


def _records(text: str) -> Iterator[Record]:
    for number, line in lines(text):
        if fields := line.partition("#")[0].split():
            yield Record(number, fields)


class _Sections:
    """What a file declares and lists, with its counts checked."""

    def __init__(self, text: str) -> None:
        self.maximize = False
        self.constant = 0.0
        self.weights: dict[str, list[list[float]]] = {"POW": [], "POW*": []}
        self.domains: dict[str, list[Domain]] = {"VAR": [], "CON": []}
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        self.tables = {name: read_table(iter(()), layout) for name, layout in _LAYOUTS.items()}
        self._records = _records(text)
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
        if seen.isdisjoint(_LAYOUTS):
            raise FormatError("the file has no coefficients; it may be cut short")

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
                if record.size(0, "a count"):
                    cause = f"the file has integer variables; {CONTINUOUS_ONLY}"
                    raise FormatError(cause, record.line)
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

    def _domains(self) -> list[Domain]:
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

    def _domain(self, record: Record) -> Domain:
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
        return Domain(name, size, weights)


class _Axis:
    """The variables or the constraints: first the scalar ones, then each PSD block."""

    def __init__(self, domains: list[Domain], orders: list[int], what: str) -> None:
        self.what = what
        self.domains = domains + [Domain("SVECPSD", length_of(order)) for order in orders]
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
    arrangement = Arrangement(rows.size + columns.size)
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
