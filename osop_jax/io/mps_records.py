"""The lines of an MPS file: comments, headers, and records, which are split many at a time."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from osop_jax.io.source import FormatError, quote
from osop_jax.io.tables import to_numbers

QUADRATIC_SECTIONS = ("QUADOBJ", "QMATRIX", "QSECTION")
UNSUPPORTED_SECTIONS = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_BARE = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA"}
_WITH_ARGUMENT = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
SECTIONS = _BARE | _WITH_ARGUMENT | set(UNSUPPORTED_SECTIONS)

_TRAILING_COMMENT = re.compile(r"\s[$*#]+(?:\s.*)?$")
_COMMENT = re.compile(r"[*#]|\s+[*#]+(?:\s|$)|\s+[*#](?!.*\s[-+.0-9]\S*\s*$)")
_NOTE = re.compile(r"\s\$.*")
_SENSE = re.compile(
    r"[\s*#]+(?:obj(?:ective)?[ _]?)?sense\s*[:=]?\s*((?:max|min)(?:imi[sz]e)?)\s*", re.IGNORECASE
)
_WIDE_SPACE = re.compile(r"[^\S\0-\x7f]")
# For `bytes.translate`: 1 for each character that `str.split` splits at.
_IS_SPACE = bytes(code < 128 and chr(code).isspace() for code in range(256))
_MARKS = list(b"$*#")
_ROW_TYPES = tuple("NELGnelg")
# The six fields of the fixed form, and the columns before each, which must be blank.
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 38), slice(39, 47), slice(49, 71))
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(38, 39), slice(47, 49))


def is_comment(line: str) -> bool:
    """A mark in column 1, or an indented one that does not begin the name in a record."""
    return _COMMENT.match(line) is not None


def commented_sense(line: str) -> str | None:
    """The word, in capitals, of a comment that states the sense and nothing else."""
    match = _SENSE.fullmatch(line)
    return match[1].upper() if match else None


def without_comment(text: str) -> str:
    """A header's argument, without what follows a comment mark."""
    return _TRAILING_COMMENT.sub("", text).strip()


def header(line: str, is_first: bool) -> tuple[str, str] | None:
    """The section that a line opens, and the argument after its name; None for a record."""
    word = line.split(None, 1)[0]
    section = word.upper()
    if section not in SECTIONS:
        return None
    argument = without_comment(line.lstrip()[len(word) :])
    if section not in ("NAME", "OBJNAME", "QSECTION") and not line[0].isspace():
        argument = _NOTE.sub("", f" {argument}").strip()
    if not argument or (section in _WITH_ARGUMENT and (is_first or not line[0].isspace())):
        return ("OBJSENSE" if section == "OBJSENS" else section), argument
    return None


def free(line: str) -> list[str]:
    """The fields of a record in free form."""
    if "$" in line or "*" in line or "#" in line:
        line = _TRAILING_COMMENT.sub("", line)
    return line.split()


def _fixed(line: str) -> list[str]:
    line = line.expandtabs()
    # A `$` at the start of the third or the fifth field begins a comment.
    declares_row = len(line[:14].split()) == 2 and line[1:3].strip() in _ROW_TYPES
    if line[14:15] == "$" and declares_row:
        line = line[:14]
    if line[39:40] == "$":
        line = line[:39]
    if any(line[gap].strip() for gap in _GAPS) or line[71:72].strip():
        raise FormatError("the fields are not in the fixed columns that names with spaces need")
    return [field for at in _FIELDS if (field := line[at].strip())]


def _tabbed(line: str) -> list[str]:
    return [field for part in line.split("\t") if (field := part.strip())]


# Names with spaces fail in free form, and then need fixed columns or tabs between the fields.
FORMS: tuple[Callable[[str], list[str]], ...] = (free, _fixed, _tabbed)


class Records(NamedTuple):
    """For each record its line, where its fields start in `fields`, and how many they are."""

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
        return to_numbers(self.field(at), self.lines, finite)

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


def records_of(lines: np.ndarray, rows: list[list[str]]) -> Records:
    """The records of lines that were split one by one."""
    counts = np.array([len(row) for row in rows], int)
    fields = np.fromiter(itertools.chain.from_iterable(rows), object)
    return Records(lines, np.cumsum(counts) - counts, counts, fields)


def split_block(block: str, first: int) -> tuple[Records, np.ndarray]:
    """The lines that are not blank, split at spaces; and which have a field that starts `$*#`."""
    if not block.isascii():
        block = _WIDE_SPACE.sub(" ", block)
    # One byte for each character, so that NumPy can find the line of each field.
    raw = f" {block}\n".encode("ascii", "replace")
    codes = np.frombuffer(raw, np.uint8)
    is_space = np.frombuffer(raw.translate(_IS_SPACE), bool)
    initials = np.flatnonzero(is_space[:-1] > is_space[1:]) + 1
    ends = np.searchsorted(initials, np.flatnonzero(codes == ord("\n")))
    counts = np.diff(ends, prepend=0)
    fields = np.fromiter(block.split(), object, initials.size)
    records = Records(first + np.arange(ends.size), ends - counts, counts, fields)
    is_marked = np.zeros(ends.size, bool)
    is_marked[ends.searchsorted(np.flatnonzero(np.isin(codes[initials], _MARKS)), "right")] = True
    return records.where(counts > 0), is_marked[counts > 0]


def among(names: list[str], known: Collection[str]) -> np.ndarray:
    """Which of the names are known."""
    return np.fromiter(map(known.__contains__, names), bool, len(names))


def look_up(names: Iterable[str], numbers: Mapping[str, int]) -> np.ndarray:
    """The number of each name, or −1."""
    return np.fromiter(map(numbers.get, names, itertools.repeat(-1)), np.int32)


def declare(names: list[str], numbers: dict[str, int]) -> np.ndarray:
    """The number of each name. One that is new gets the next."""
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int32)
