"""MPS and QPS, in fixed and free form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from osop_jax.io import mps_records as records
from osop_jax.io.foreign import naming_foreign_text
from osop_jax.io.problems import CONTINUOUS_ONLY, QuadraticProgram
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, contents, decode, lines, quote

_VALUED_BOUNDS = ("LO", "UP", "FX")
_BARE_BOUNDS = ("FR", "MI", "PL")
_DISCRETE_BOUNDS = {"BV": "binary", "LI": "integer", "UI": "integer"}
_DISCRETE_BOUNDS |= {"SC": "semi-continuous", "SI": "semi-integer"}


def read_mps(path: FilePath, *, max_bytes: int = MAX_BYTES) -> QuadraticProgram:
    """Read a linear or quadratic program from an MPS or QPS file, in fixed or free form.

    The objective is the first ``N`` row (or the one in ``OBJNAME``), and its constant is minus
    that row's right-hand side. ``QUADOBJ`` lists one triangle of ``Q`` and ``QMATRIX`` all of it.
    A variable is non-negative unless a bound says otherwise; a negative ``UP`` with no lower bound
    frees it below. Without ``OBJSENSE``, a comment such as PuLP's ``*SENSE:Maximize`` sets the
    sense.

    Args:
        path: The file, plain or packed with gzip, bzip2 or xz.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: With the line and the cause, if the file is truncated or malformed, or has
            integer variables or constraints that are not linear.
    """
    with contents(path, max_bytes) as data:
        text = decode(data)
        with naming_foreign_text(text):
            return parse_mps(text)


def parse_mps(text: str) -> QuadraticProgram:
    """The problem in a decoded MPS file, in the first form that reads all of it."""
    errors = []
    for split in records.FORMS:
        try:
            return _Reader(split).read(text)
        except FormatError as error:
            errors.append(error.with_traceback(None))
    # The form that read furthest is most likely the file's own.
    raise max(errors, key=lambda error: error.line or 0)


class _Reader:
    """Collects the records of one file. Rows, ``N`` rows included, and columns are numbered."""

    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self.split = split
        self.line = 0
        self.sections: list[str] = []
        self.name = ""
        self.maximize: bool | None = None
        self.commented_maximize = False
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.columns: dict[str, int] = {}
        self.last_column = ""
        self.entries: dict[tuple[int, int], float] = {}
        self.quadratic: dict[tuple[int, int], float] = {}
        # The quadratic entries as written, and the mirror images that QMATRIX still owes, by line.
        self.listed: set[tuple[int, int]] = set()
        self.unpaired: dict[tuple[int, int], int] = {}
        self.row_values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[tuple[str, int], float] = {}
        self.set_names: dict[str, str] = {}

    def read(self, text: str) -> QuadraticProgram:
        try:
            for self.line, line in lines(text):
                if not records.is_comment(line):
                    self.take(line)
                elif "COLUMNS" not in self.sections and (word := records.commented_sense(line)):
                    self.commented_maximize = records.SENSES[word]
            if "ENDATA" not in self.sections:
                raise FormatError("the file ends before ENDATA; it may be truncated")
            return self.problem()
        except FormatError as error:
            error.line = error.line or self.line or None
            raise

    def take(self, line: str) -> None:
        section = self.sections[-1] if self.sections else ""
        if section == "ENDATA":
            raise FormatError(f"found {quote(line.strip())} after ENDATA")
        if header := records.header(line, is_first=section in ("", "NAME")):
            self.open(*header)
        elif section == "OBJSENSE":
            self.sense(line.split()[0])
        elif section == "OBJNAME" and self.objective is None:
            self.objective = records.without_comment(line)
        elif section in _RECORDS and (line[0].isspace() or len(line.split()) > 1):
            _RECORDS[section](self, self.without_note(self.split(line)))
        else:
            raise FormatError(f"expected an MPS section such as ROWS, found {quote(line.strip())}")

    def without_note(self, fields: list[str]) -> list[str]:
        """The fields before a `$note`. Names may start with `$` too, so its place must tell."""
        section = self.sections[-1]
        for at, field in enumerate(fields[2:], 2):
            if not field.startswith("$"):
                continue
            names_rows = section in ("COLUMNS", "RHS", "RANGES")
            if section == "ROWS" or field not in (self.rows if names_rows else self.columns):
                return fields[:at]
        return fields

    def open(self, section: str, argument: str) -> None:
        if section == "QSECTION" and argument and argument != self.objective:
            section = "QCMATRIX"
        if section in records.UNSUPPORTED_SECTIONS:
            raise FormatError(f"{records.UNSUPPORTED_SECTIONS[section]} are not supported")
        rivals = records.QUADRATIC_SECTIONS if section in records.QUADRATIC_SECTIONS else [section]
        if any(rival in self.sections for rival in rivals):
            raise FormatError(f"{section} repeats an earlier section")
        if self.sections[-1:] == ["OBJSENSE"] and self.maximize is None:
            raise FormatError("OBJSENSE is not followed by MIN or MAX")
        self.sections.append(section)
        if section == "NAME":
            self.name = argument
        elif section == "OBJSENSE" and argument:
            self.sense(argument)
        elif section == "OBJNAME":
            self.objective = argument or None

    def sense(self, word: str) -> None:
        if word.upper() not in records.SENSES or self.maximize is not None:
            raise FormatError(f"OBJSENSE takes one MIN or MAX, found {quote(word)}")
        self.maximize = records.SENSES[word.upper()]

    def row(self, fields: list[str]) -> None:
        kind, name = _expect(fields, (2,), "a row type and a name")
        if kind.upper() not in ("N", "E", "L", "G"):
            raise FormatError(f"the row type {quote(kind)} is not N, E, L or G")
        if name in self.rows:
            raise FormatError(f"the row {quote(name)} is declared twice")
        self.rows[name] = len(self.rows)
        self.row_types.append(kind.upper())
        if self.objective is None and kind.upper() == "N":
            self.objective = name

    def column(self, fields: list[str]) -> None:
        marker = fields[-1].strip("'\"").upper() if len(fields) > 2 else None
        if marker in ("INTORG", "INTEND", "SOSORG"):
            raise FormatError(f"this marker declares integer variables; {CONTINUOUS_ONLY}")
        if len(fields) in (2, 4) and self.continues_column(fields):
            fields = [self.last_column, *fields]
        name, *pairs = _expect(fields, (3, 5), "a column, then one or two rows with a value each")
        column = self.columns.setdefault(name, len(self.columns))
        for row, value in zip(pairs[::2], pairs[1::2], strict=True):
            at = self.row_number(row), column
            number = records.coefficient(value)
            if self.entries.setdefault(at, number) != number:
                raise FormatError(f"column {quote(name)} has a second entry in row {quote(row)}")
        self.last_column = name

    def continues_column(self, fields: list[str]) -> bool:
        """Whether a record leaves its column's name blank, and so means the one above."""
        return bool(self.last_column) and all(row in self.rows for row in fields[::2])

    def row_value(self, fields: list[str]) -> None:
        """A record of RHS or RANGES, whose leading set name may be left out."""
        section = self.sections[-1]
        pairs = _expect(fields, (2, 3, 4, 5), "a set name, then one or two rows with a value each")
        has_set_name = len(fields) % 2 == 1
        if not has_set_name and fields[1] in self.rows and fields[0] not in self.rows:
            raise FormatError(f"the row {quote(fields[-1])} has no value")
        if has_set_name:
            self.check_set(fields[0])
            pairs = fields[1:]
        for name, value in zip(pairs[::2], pairs[1::2], strict=True):
            row = self.row_number(name)
            parse = records.coefficient if name == self.objective else records.bound
            number = parse(value)
            if self.row_values[section].setdefault(row, number) != number:
                raise FormatError(f"the row {quote(name)} has a second value in {section}")

    def bound(self, fields: list[str]) -> None:
        kind = _expect(fields, (2, 3, 4), "a bound type, a set name, a column and a value")[0]
        kind = kind.upper()
        names = fields[1:]
        value = 0.0
        if kind in _DISCRETE_BOUNDS:
            raise FormatError(
                f"{kind} makes a variable {_DISCRETE_BOUNDS[kind]}; {CONTINUOUS_ONLY}"
            )
        if kind not in _VALUED_BOUNDS + _BARE_BOUNDS:
            raise FormatError(f"the bound type {quote(kind)} is not LO, UP, FX, FR, MI or PL")
        if kind in _VALUED_BOUNDS and len(names) == 1:
            raise FormatError(f"a bound of type {kind} needs a column and a value")
        if kind in _VALUED_BOUNDS:
            value = records.bound(names.pop())
        elif self.ends_in_idle_value(names):
            records.bound(names.pop())
        if len(names) == 2:
            self.check_set(names[0])
        if self.bounds.setdefault((kind, self.column_number(names[-1])), value) != value:
            raise FormatError(f"the column {quote(names[-1])} has a second {kind} bound")

    def ends_in_idle_value(self, names: list[str]) -> bool:
        """Whether FR, MI or PL has the value that some writers add, with a set name or without."""
        if len(names) != 2:
            return len(names) == 3
        first, second = names
        if first not in self.columns or not records.is_number(second):
            return False
        # Where columns are named by numbers, it takes an earlier record with no set name to tell.
        return second not in self.columns or (bool(self.bounds) and "BOUNDS" not in self.set_names)

    def quadratic_term(self, fields: list[str]) -> None:
        name, *pairs = _expect(fields, (3, 5), "two columns and a value")
        for other, field in zip(pairs[::2], pairs[1::2], strict=True):
            i = self.column_number(name)
            j = self.column_number(other)
            value = records.coefficient(field)
            awaited = self.unpaired.pop((i, j), None)
            if awaited and self.quadratic[i, j] != value:
                raise FormatError(f"QMATRIX is not symmetric: this differs from line {awaited}")
            if not awaited and (i, j) in self.listed and self.quadratic[i, j] == value:
                continue
            self.listed.add((i, j))
            if not awaited and (i, j) in self.quadratic:
                raise FormatError(
                    f"the entry of {quote(name)} and {quote(other)} is given twice; "
                    "QUADOBJ lists one triangle, and QMATRIX both"
                )
            self.quadratic[i, j] = self.quadratic[j, i] = value
            if self.sections[-1] == "QMATRIX" and i != j and not awaited:
                self.unpaired[j, i] = self.line

    def check_set(self, name: str) -> None:
        first = self.set_names.setdefault(self.sections[-1], name)
        if name != first:
            raise FormatError(
                f"{self.sections[-1]} has a second set, {quote(name)}, beside {quote(first)}; "
                "keep only one"
            )

    def row_number(self, name: str) -> int:
        if name not in self.rows:
            raise FormatError(f"the row {quote(name)} is not declared in ROWS")
        return self.rows[name]

    def column_number(self, name: str) -> int:
        if name not in self.columns:
            raise FormatError(f"the column {quote(name)} is not declared in COLUMNS")
        return self.columns[name]

    def check_complete(self) -> None:
        if not self.columns:
            raise FormatError("the file declares no variables in COLUMNS")
        if self.objective and self.row_types[self.row_number(self.objective)] != "N":
            raise FormatError(f"the objective {quote(self.objective)} is not a row of type N")
        for at, line in self.unpaired.items():
            if self.quadratic[at]:
                cause = "this QMATRIX entry has no mirror image; use QUADOBJ for one triangle"
                raise FormatError(cause, line)

    def problem(self) -> QuadraticProgram:
        self.check_complete()
        n = len(self.columns)
        maximize = self.commented_maximize if self.maximize is None else self.maximize
        sign = -1.0 if maximize else 1.0
        rhs = self.row_values["RHS"]
        ranges = self.row_values["RANGES"]
        table = _matrix(self.entries, (len(self.rows) + 1, n))  # The last row stays zero.
        objective = self.rows[self.objective] if self.objective else len(self.rows)
        kept = {name: i for name, i in self.rows.items() if self.row_types[i] != "N"}
        sides = [_sides(self.row_types[i], rhs.get(i, 0.0), ranges.get(i)) for i in kept.values()]
        l, u = np.reshape(sides, (-1, 2)).T.copy()
        return QuadraticProgram(
            sign * _matrix(self.quadratic, (n, n)).tocsc(),
            sign * table[[objective]].toarray().ravel(),
            table[list(kept.values())].tocsc(),
            l,
            u,
            *_variable_bounds(self.bounds, n),
            constant=0.0 - sign * rhs.get(objective, 0.0),
            maximize=maximize,
            name=self.name,
            row_names=tuple(kept),
            column_names=tuple(self.columns),
        )


_RECORDS: dict[str, Callable[[_Reader, list[str]], None]] = {
    "ROWS": _Reader.row,
    "COLUMNS": _Reader.column,
    "RHS": _Reader.row_value,
    "RANGES": _Reader.row_value,
    "BOUNDS": _Reader.bound,
    **dict.fromkeys(records.QUADRATIC_SECTIONS, _Reader.quadratic_term),
}


def _expect(fields: list[str], counts: tuple[int, ...], what: str) -> list[str]:
    if len(fields) not in counts:
        raise FormatError(f"expected {what}, found {quote(' '.join(fields))}")
    return fields


def _matrix(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> Any:
    rows, columns = np.array(list(entries), dtype=np.int32).reshape(-1, 2).T
    matrix = sparse.csr_array((list(entries.values()), (rows, columns)), shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix


def _sides(kind: str, rhs: float, width: float | None) -> tuple[float, float]:
    """A row's bounds. A range widens an equality in the direction of its sign."""
    if width is None:
        width = 0.0 if kind == "E" else math.inf
    # An infinite width is not added, since an infinite `rhs` could turn the sum into NaN.
    if kind == "L" or (kind == "E" and width < 0):
        return -math.inf if math.isinf(width) else rhs - abs(width), rhs
    return rhs, math.inf if math.isinf(width) else rhs + abs(width)


def _variable_bounds(bounds: dict[tuple[str, int], float], n: int) -> tuple[np.ndarray, np.ndarray]:
    lower = np.full(n, np.nan)  # Until a bound is given.
    upper = np.full(n, np.inf)
    for (kind, column), value in bounds.items():
        if kind in ("LO", "FX", "MI", "FR"):
            lower[column] = value if kind in _VALUED_BOUNDS else -np.inf
        if kind in ("UP", "FX", "PL", "FR"):
            upper[column] = value if kind in _VALUED_BOUNDS else np.inf
    default = np.where(upper < 0, -np.inf, 0.0)
    return np.where(np.isnan(lower), default, lower), upper
