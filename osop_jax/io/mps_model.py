"""What the records of an MPS file mean. Each check and conversion runs over many at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.io.problems import CONTINUOUS_ONLY, QuadraticProgram, with_infinities
from osop_jax.io.source import FormatError, quote
from osop_jax.io.tables import Records, among, declare, is_number, look_up

QUADRATIC_SECTIONS = ("QUADOBJ", "QMATRIX", "QSECTION")
RECORD_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *QUADRATIC_SECTIONS)

_MARKERS = ("INTORG", "INTEND", "SOSORG")
_DISCRETE_BOUNDS = {"BV": "binary", "LI": "integer", "UI": "integer"}
_DISCRETE_BOUNDS |= {"SC": "semi-continuous", "SI": "semi-integer"}
_BOUNDS = ("LO", "UP", "FX", "FR", "MI", "PL", *_DISCRETE_BOUNDS)
_BOUND_NUMBERS = {kind: number for number, kind in enumerate(_BOUNDS)}
_GIVEN_TWICE = "the entry of {} and {} is given twice; QUADOBJ lists one triangle, and QMATRIX both"


class _Entries(NamedTuple):
    """A section as a sparse matrix. In BOUNDS, `i` is the type; in RHS and RANGES, `j` is 0."""

    i: np.ndarray
    j: np.ndarray
    values: np.ndarray
    lines: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        """One number for each position, by columns."""
        return self.j.astype(np.int64) << 32 | self.i

    def where(self, chosen: np.ndarray) -> "_Entries":
        return _Entries(*(part[chosen] for part in self))

    def transposed(self) -> "_Entries":
        return self._replace(i=self.j, j=self.i)

    def mirrors(self) -> np.ndarray:
        """For each entry the index of the one at `(j, i)`, or −1."""
        keys = self.keys, self.transposed().keys
        _, found, seekers = np.intersect1d(*keys, assume_unique=True, return_indices=True)
        mirrors = np.full(self.i.size, -1)
        mirrors[seekers] = found
        return mirrors

    def matrix(self, shape: tuple[int, int]) -> sparse.csc_array:
        matrix = sparse.csc_array((self.values, (self.i, self.j)), shape)
        matrix.eliminate_zeros()
        return matrix

    def vector(self, size: int, default: float) -> np.ndarray:
        vector = np.full(size, default)
        vector[self.i] = self.values
        return vector


_NO_ENTRIES = _Entries(*(np.zeros(0, dtype) for dtype in (np.int32, np.int32, float, int)))


class Model:
    """Collects the records of one file. Rows, ``N`` rows included, and columns are numbered.

    After a run of records is refused, those before the fault can still be taken.
    """

    def __init__(self, relax: bool) -> None:
        self.relax = relax
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries: dict[str, list[_Entries]] = {}
        self.set_names: dict[str, str] = {}
        self.integers = [_NO_ENTRIES.j]
        # What one run of records leaves for the next.
        self.last_column = -1
        self.within_integers = False
        self.bounds_omit_set: bool | None = None

    def take(self, section: str, records: Records) -> None:
        """Check and keep a run of records."""
        match section:
            case "ROWS":
                return self._rows(records)
            case "COLUMNS":
                entries = self._columns(records)
            case "RHS" | "RANGES":
                entries = self._row_values(section, records)
            case "BOUNDS":
                entries = self._bounds(records)
            case _:
                entries = self._quadratic_terms(records)
        self.entries.setdefault(section, []).append(entries)

    def _rows(self, records: Records) -> None:
        records.expect((2,), "a row type and a name")
        kinds = list(map(str.upper, records.field(0)))
        records.refuse(~among(kinds, set("NELG")), "the row type {} is not N, E, L or G")
        names = records.field(1)
        is_new = declare(names, self.rows) == len(self.row_types) + np.arange(records.size)
        records.refuse(~is_new, "the row {} is declared twice", 1)
        self.row_types += kinds
        if self.objective is None and "N" in kinds:
            self.objective = names[kinds.index("N")]

    def _columns(self, records: Records) -> _Entries:
        is_marker, opens = self._markers(records)
        states = np.r_[self.within_integers, opens]
        is_integer = states[np.cumsum(is_marker)][~is_marker]
        records = records.where(~is_marker)

        # A record that leaves its column's name blank means the one above.
        continues = np.isin(records.counts, (2, 4))
        continues[:1] &= self.last_column >= 0
        even = records.where(continues)
        continues[continues] = among(even.field(0), self.rows) & among(even.field(-2), self.rows)
        records.expect((3, 5), "a column, then one or two rows with a value each", continues)
        named = declare(records.where(~continues).field(0), self.columns)
        named = np.insert(named, 0, self.last_column)
        columns = named[np.cumsum(~continues)]

        origin, pairs = records.pairs(~continues)
        entries = _Entries(self._row_numbers(pairs), columns[origin], pairs.numbers(1), pairs.lines)
        self.last_column = named[-1]
        self.within_integers = states[-1]
        self.integers.append(columns[is_integer])
        return entries

    def _markers(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Which records are markers, and which of those open a run of integer columns."""
        ends = records.field(-1)
        together = " ".join(ends).upper()
        if not any(marker in together for marker in _MARKERS):  # The usual case, which is quick.
            return np.zeros(records.size, bool), np.zeros(0, bool)
        words = np.array([end.strip("'\"").upper() for end in ends], object)
        words[records.counts < 3] = ""
        is_marker = among(words.tolist(), _MARKERS)
        records.refuse(words == "SOSORG", "special ordered sets are not supported")
        if not self.relax:
            records.refuse(is_marker, f"this marker declares integer variables; {CONTINUOUS_ONLY}")
        return is_marker, words[is_marker] == "INTORG"

    def _row_values(self, section: str, records: Records) -> _Entries:
        """Records of RHS or RANGES, whose leading set name may be left out."""
        records.expect((2, 3, 4, 5), "a set name, then one or two rows with a value each")
        has_set = records.counts % 2 == 1
        even = records.where(~has_set)
        is_cut = ~among(even.field(0), self.rows) & among(even.field(1), self.rows)
        even.refuse(is_cut, "the row {} has no value", -1)
        self._check_set(section, records.where(has_set), 0)
        _, pairs = records.pairs(has_set)
        rows = self._row_numbers(pairs)
        is_constant = rows == self.rows.get(self.objective or "", -1)
        values = pairs.numbers(1, finite=is_constant)
        values = np.where(is_constant, values, with_infinities(values))
        return _Entries(rows, np.zeros_like(rows), values, pairs.lines)

    def _bounds(self, records: Records) -> _Entries:
        records.expect((2, 3, 4), "a bound type, a set name, a column and a value")
        kinds = look_up(map(str.upper, records.field(0)), _BOUND_NUMBERS)
        records.refuse(kinds < 0, "the bound type {} is not LO, UP, FX, FR, MI or PL")
        for kind, what in () if self.relax else _DISCRETE_BOUNDS.items():
            cause = f"{kind} makes a variable {what}; {CONTINUOUS_ONLY}"
            records.refuse(_is_of(kinds, [kind]), cause)
        is_valued = ~_is_of(kinds, ["FR", "MI", "PL", "BV"])
        is_cut = is_valued & (records.counts == 2)
        for kind in kinds[is_cut][:1]:
            records.refuse(is_cut, f"a bound of type {_BOUNDS[kind]} needs a column and a value")

        has_value = self._end_in_values(records, is_valued)
        values = np.zeros(records.size)
        values[has_value] = with_infinities(records.where(has_value).numbers(-1, finite=False))
        self._check_set("BOUNDS", records.where(records.counts - has_value == 3), 1)
        columns = self._column_numbers(records.field(-1 - has_value), records.lines)
        return _Entries(kinds, columns, np.where(is_valued, values, 0), records.lines)

    def _end_in_values(self, records: Records, is_valued: np.ndarray) -> np.ndarray:
        """Some writers add an idle value to FR, MI, PL or BV, with a set name or without."""
        first_is_column = among(records.field(1), self.columns)
        last_is_column = among(records.field(-1), self.columns)
        may_be_idle = ~is_valued & (records.counts == 3) & (first_is_column | ~last_is_column)
        may_be_idle[may_be_idle] = [is_number(end) for end in records.where(may_be_idle).field(-1)]
        is_idle = may_be_idle & first_is_column & ~last_is_column
        has_value = is_valued | (records.counts == 4) | is_idle
        # Where columns are new or named by numbers, it takes the first record to tell.
        if self.bounds_omit_set is None:
            self.bounds_omit_set = records.counts[0] - has_value[0] == 2
        return has_value | (may_be_idle & self.bounds_omit_set)

    def _quadratic_terms(self, records: Records) -> _Entries:
        records.expect((3, 5), "two columns and a value")
        origin, pairs = records.pairs(1)
        values = pairs.numbers(1)
        names = np.array([records.where(origin).field(0), pairs.field(0)], object)
        columns = self._column_numbers(names.ravel("F").tolist(), pairs.lines.repeat(2))
        i, j = columns.reshape(-1, 2).T
        return _Entries(i, j, values, pairs.lines)

    def _check_set(self, section: str, records: Records, at: int) -> None:
        if names := records.field(at):
            first = self.set_names.setdefault(section, names[0])
            cause = f"{section} has a second set, {{}}, beside {quote(first)}; keep only one"
            records.refuse(~among(names, {first}), cause, at)

    def _row_numbers(self, pairs: Records) -> np.ndarray:
        rows = look_up(pairs.field(0), self.rows)
        pairs.refuse(rows < 0, "the row {} is not declared in ROWS")
        return rows

    def _column_numbers(self, names: list[str], lines: np.ndarray) -> np.ndarray:
        """A column may be new here, unless its name shows a record that is split wrongly."""
        columns = look_up(names, self.columns)
        for at in np.flatnonzero(columns < 0):
            name = names[at]
            if " " in name or not name.strip("$*#") or name == self.set_names.get("BOUNDS"):
                cause = f"the column {quote(name)} is not declared in COLUMNS"
                raise FormatError(cause, int(lines[at]))
            columns[at] = self.columns.setdefault(name, len(self.columns))
        return columns

    def tables(self) -> dict[str, _Entries]:
        """Each section's entries. One that is repeated with the same value counts once."""
        tables = {}
        for section, parts in self.entries.items():
            entries = _Entries(*map(np.concatenate, zip(*parts, strict=True)))
            keys = entries.keys
            order = np.argsort(keys, kind="stable")
            repeats = np.flatnonzero(np.diff(keys[order]) == 0)
            earlier = order[repeats]
            later = order[repeats + 1]
            for at in np.sort(later[entries.values[earlier] != entries.values[later]])[:1]:
                raise self._repeat(section, entries, at)
            tables[section] = _Entries(*(np.delete(part, later) for part in entries))
            if section in QUADRATIC_SECTIONS:
                self._check_mirrors(section, tables[section])
        return tables

    def _repeat(self, section: str, entries: _Entries, at: int) -> FormatError:
        i = entries.i[at]
        j = entries.j[at]
        rows = list(self.rows)
        columns = list(self.columns)
        if section == "COLUMNS":
            cause = f"column {quote(columns[j])} has a second entry in row {quote(rows[i])}"
        elif section == "BOUNDS":
            cause = f"the column {quote(columns[j])} has a second {_BOUNDS[i]} bound"
        elif section in QUADRATIC_SECTIONS:
            cause = _GIVEN_TWICE.format(quote(columns[i]), quote(columns[j]))
        else:
            cause = f"the row {quote(rows[i])} has a second value in {section}"
        return FormatError(cause, int(entries.lines[at]))

    def _check_mirrors(self, section: str, entries: _Entries) -> None:
        mirrors = entries.mirrors()
        is_second = (mirrors >= 0) & (mirrors < np.arange(mirrors.size))
        if section != "QMATRIX":
            for at in np.flatnonzero(is_second)[:1]:
                raise self._repeat(section, entries, at)
        for at in np.flatnonzero(is_second & (entries.values != entries.values[mirrors]))[:1]:
            cause = f"QMATRIX is not symmetric: this differs from line {entries.lines[mirrors[at]]}"
            raise FormatError(cause, int(entries.lines[at]))

    def problem(self, tables: dict[str, _Entries], name: str, maximize: bool) -> QuadraticProgram:
        """The problem of a whole file, from its `tables`."""
        m = len(self.rows)
        n = len(self.columns)
        if not n:
            raise FormatError("the file declares no variables in COLUMNS")
        objective = self._objective_row()
        sign = -1.0 if maximize else 1.0
        tables = dict.fromkeys(RECORD_SECTIONS, _NO_ENTRIES) | tables
        rhs = tables["RHS"].vector(m + 1, 0.0)
        kinds = np.array(self.row_types, "U1")
        l, u = _sides(kinds, rhs[:m], tables["RANGES"].vector(m, np.nan))
        kept = np.flatnonzero(kinds != "N")
        coefficients = tables["COLUMNS"].matrix((m + 1, n))
        return QuadraticProgram(
            sign * _hessian(tables, n),
            sign * coefficients[[objective]].toarray().ravel(),
            coefficients[kept],
            l[kept],
            u[kept],
            *_variable_bounds(tables["BOUNDS"], np.concatenate(self.integers), n),
            constant=0.0 - sign * float(rhs[objective]),
            maximize=maximize,
            name=name,
            row_names=tuple(np.array(list(self.rows), object)[kept]),
            column_names=tuple(self.columns),
        )

    def _objective_row(self) -> int:
        """With no objective, this is a row of zeros after the others."""
        if not self.objective:
            return len(self.rows)
        if self.objective not in self.rows:
            raise FormatError(f"the row {quote(self.objective)} is not declared in ROWS")
        if self.row_types[self.rows[self.objective]] != "N":
            raise FormatError(f"the objective {quote(self.objective)} is not a row of type N")
        return self.rows[self.objective]


def _is_of(kinds: np.ndarray, wanted: Iterable[str]) -> np.ndarray:
    return np.isin(kinds, [_BOUND_NUMBERS[kind] for kind in wanted])


def _hessian(tables: dict[str, _Entries], n: int) -> sparse.csc_array:
    full = tables["QMATRIX"]
    if full.i.size:
        for line in full.lines[(full.mirrors() < 0) & (full.values != 0)][:1]:
            cause = "this QMATRIX entry has no mirror image; use QUADOBJ for one triangle"
            raise FormatError(cause, int(line))
        return full.matrix((n, n))
    triangle = tables["QSECTION" if tables["QSECTION"].i.size else "QUADOBJ"]
    mirrored = triangle.where(triangle.i != triangle.j).transposed()
    return triangle.matrix((n, n)) + mirrored.matrix((n, n))


def _sides(kinds: np.ndarray, rhs: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' bounds. A range (NaN for none) widens an equality in the direction of its sign."""
    is_equality = kinds == "E"
    widths = np.where(np.isnan(ranges), np.where(is_equality, 0.0, np.inf), np.abs(ranges))
    direction = np.where((kinds == "L") | (is_equality & (ranges < 0)), -1.0, 1.0)
    # An infinite width is not added, since an infinite `rhs` could turn the sum into NaN.
    far = direction * widths + np.where(np.isinf(widths), 0.0, rhs)
    return np.minimum(rhs, far), np.maximum(rhs, far)


def _variable_bounds(
    bounds: _Entries, integers: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of two records that set one side of a variable, the later counts."""
    kinds, columns, values, _ = bounds
    upper = np.full(n, np.inf)
    upper[np.setdiff1d(integers, columns)] = 1.0
    highs = np.select([_is_of(kinds, ["FR", "PL"]), _is_of(kinds, ["BV"])], [np.inf, 1.0], values)
    sets_upper = ~_is_of(kinds, ["LO", "LI", "MI"])
    upper[columns[sets_upper]] = highs[sets_upper]

    lower = np.where(upper < 0, -np.inf, 0.0)
    lows = np.where(_is_of(kinds, ["FR", "MI"]), -np.inf, values)
    sets_lower = _is_of(kinds, ["LO", "LI", "MI", "FX", "FR", "BV"])
    lower[columns[sets_lower]] = lows[sets_lower]

    may_be_zero = columns[_is_of(kinds, ["SC", "SI"])]
    lower[may_be_zero] = np.minimum(lower[may_be_zero], 0)
    upper[may_be_zero] = np.maximum(upper[may_be_zero], 0)
    return lower, upper
