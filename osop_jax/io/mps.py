"""MPS and QPS, in fixed and free form: their sections, comments and fields."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from osop_jax.io import source
from osop_jax.io.mps_model import QUADRATIC_SECTIONS, RECORD_SECTIONS, Model
from osop_jax.io.problems import SENSES, QuadraticProgram
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, quote
from osop_jax.io.tables import Records, among

_UNSUPPORTED_SECTIONS = {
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
SECTIONS = _BARE | _WITH_ARGUMENT | set(_UNSUPPORTED_SECTIONS)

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


def read_mps(
    path: FilePath, *, relax: bool = False, encoding: str = "utf-8", max_bytes: int = MAX_BYTES
) -> QuadraticProgram:
    """Read a linear or quadratic program from an MPS or QPS file, in fixed or free form.

    The objective is the first ``N`` row (or the one in ``OBJNAME``), and its constant is minus
    that row's right-hand side. ``QUADOBJ`` lists one triangle of ``Q`` and ``QMATRIX`` all of it.
    A variable is non-negative unless a bound says otherwise; a negative ``UP`` with no lower bound
    frees it below. Without ``OBJSENSE``, a comment such as PuLP's ``*SENSE:Maximize`` sets the
    sense.

    Relaxed, a binary variable lies in [0, 1], as does a marked integer one that ``BOUNDS`` does not
    name. The interval of a semi-continuous or semi-integer one is widened to hold 0.

    Args:
        path: The file, plain or packed with gzip, bzip2 or xz.
        relax: Whether to drop integrality, and so read the continuous relaxation.
        encoding: That of the text, by Python's name for it.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: With the line and the cause, if the file is truncated or malformed, or has
            constraints that are not linear, or integer variables that are not relaxed.
    """
    with source.naming(path):
        return parse_mps(source.read_text(path, max_bytes, encoding), relax)


def parse_mps(text: str, relax: bool) -> QuadraticProgram:
    """The problem in a decoded MPS file, in the first form that reads all of it."""
    errors = []
    for split in _FORMS:
        try:
            return _Reader(split, Model(relax)).read(text)
        except FormatError as error:
            errors.append(error.with_traceback(None))
    # The form that read furthest is most likely the file's own.
    raise max(errors, key=lambda error: error.line or 0)


class _Reader:
    """Follows the sections of one file, and hands their records to the model in runs."""

    def __init__(self, split: Callable[[str], list[str]], model: Model) -> None:
        self.split = split
        self.model = model
        self.sections = [""]
        self.name = ""
        self.maximize: bool | None = None
        self.commented_maximize = False
        # The current block's lines by their numbers, and the line for a fault that names none.
        self.text: dict[int, str] = {}
        self.line = 0

    def read(self, text: str) -> QuadraticProgram:
        try:
            try:
                for first, block in source.blocks(text):
                    self.take_block(block, first)
            finally:  # A repeat is found only now, but comes before any other fault.
                tables = self.model.tables()
            if "ENDATA" not in self.sections:
                raise FormatError("the file ends before ENDATA; it may be truncated")
            maximize = self.commented_maximize if self.maximize is None else self.maximize
            return self.model.problem(tables, self.name, maximize)
        except FormatError as error:
            error.line = error.line or self.line or None
            raise

    def take_block(self, block: str, first: int) -> None:
        """Only the lines that may be comments or headers are looked at one by one."""
        records, is_marked = _split_block(block, first)
        words = records.field(0)
        keywords = {word for word in set(words) if word.upper() in SECTIONS}
        is_unusual = is_marked | (records.counts == 1) | among(words, keywords)
        if is_unusual.any() or not self.splits_at_spaces:
            self.text = dict(enumerate(block.split("\n"), first))
        is_record = np.ones(records.size, bool)

        def take_run(start: int, end: int) -> None:
            run = start + np.flatnonzero(is_record[start:end])
            self.take_records(records.where(run), bool(is_marked[run].any()))

        start = 0
        for at in np.flatnonzero(is_unusual).tolist():
            line = self.text[records.lines[at]]
            if is_comment(line):
                is_record[at] = False
                if "COLUMNS" not in self.sections and (word := _commented_sense(line)):
                    self.commented_maximize = SENSES[word]
            elif self.header(line) or (records.counts[at] == 1 and not line[0].isspace()):
                take_run(start, at)
                self.take_line(int(records.lines[at]))
                start = at + 1
        take_run(start, records.size)
        self.line = int(records.lines[-1])

    @property
    def splits_at_spaces(self) -> bool:
        """Whether a line with no comment on it needs no second look."""
        return self.split is _free and self.sections[-1] in RECORD_SECTIONS

    def header(self, line: str) -> tuple[str, str] | None:
        return _header(line, is_first=self.sections[-1] in ("", "NAME"))

    def take_line(self, number: int) -> None:
        """A line that is no record of a table."""
        self.line = number
        line = self.text[number]
        section = self.sections[-1]
        if section == "ENDATA":
            raise FormatError(f"found {quote(line.strip())} after ENDATA")
        if header := self.header(line):
            self.open(*header)
        elif section == "OBJSENSE":
            self.sense(line.split()[0])
        elif section == "OBJNAME" and self.model.objective is None:
            self.model.objective = _without_comment(line)
        else:
            raise FormatError(f"expected an MPS section such as ROWS, found {quote(line.strip())}")

    def take_records(self, records: Records, has_marks: bool) -> None:
        if self.sections[-1] not in RECORD_SECTIONS:
            for number in records.lines.tolist():
                self.take_line(number)
        elif records.size:
            try:
                is_split = self.splits_at_spaces and not has_marks
                fields = records if is_split else self.split_each(records.lines)
                self.model.take(self.sections[-1], fields)
            except FormatError as error:
                # Each check runs over all records, so an earlier one may fail a later check.
                self.take_records(records.where(records.lines < error.line), has_marks)
                raise

    def split_each(self, lines: np.ndarray) -> Records:
        rows = []
        for number in lines.tolist():
            try:
                rows.append(self.without_note(self.split(self.text[number])) or [""])
            except FormatError as error:
                raise FormatError(error.cause, number) from None
        counts = np.array([len(row) for row in rows])
        fields = np.fromiter(itertools.chain.from_iterable(rows), object)
        return Records(lines, np.cumsum(counts) - counts, counts, fields)

    def without_note(self, fields: list[str]) -> list[str]:
        """The fields before a `$note`. Names may start with `$` too, so its place must tell."""
        section = self.sections[-1]
        names = self.model.rows if section in ("COLUMNS", "RHS", "RANGES") else self.model.columns
        for at, field in enumerate(fields[2:], 2):
            if field.startswith("$") and (section == "ROWS" or field not in names):
                return fields[:at]
        return fields

    def open(self, section: str, argument: str) -> None:
        if section == "QSECTION" and argument and argument != self.model.objective:
            section = "QCMATRIX"
        if section in _UNSUPPORTED_SECTIONS:
            raise FormatError(f"{_UNSUPPORTED_SECTIONS[section]} are not supported")
        rivals = QUADRATIC_SECTIONS if section in QUADRATIC_SECTIONS else [section]
        if any(rival in self.sections for rival in rivals):
            raise FormatError(f"{section} repeats an earlier section")
        if self.sections[-1] == "OBJSENSE" and self.maximize is None:
            raise FormatError("OBJSENSE is not followed by MIN or MAX")
        self.sections.append(section)
        if section == "NAME":
            self.name = argument
        elif section == "OBJSENSE" and argument:
            self.sense(argument)
        elif section == "OBJNAME":
            self.model.objective = argument or None

    def sense(self, word: str) -> None:
        if word.upper() not in SENSES or self.maximize is not None:
            raise FormatError(f"OBJSENSE takes one MIN or MAX, found {quote(word)}")
        self.maximize = SENSES[word.upper()]


def is_comment(line: str) -> bool:
    """A mark in column 1, or an indented one that does not begin the name in a record."""
    return _COMMENT.match(line) is not None


def _commented_sense(line: str) -> str | None:
    """The word, in capitals, of a comment that states the sense and nothing else."""
    match = _SENSE.fullmatch(line)
    return match[1].upper() if match else None


def _without_comment(text: str) -> str:
    """A header's argument, without what follows a comment mark."""
    return _TRAILING_COMMENT.sub("", text).strip()


def _header(line: str, is_first: bool) -> tuple[str, str] | None:
    """The section that a line opens, and the argument after its name; None for a record."""
    word = line.split(None, 1)[0]
    section = word.upper()
    if section not in SECTIONS:
        return None
    argument = _without_comment(line.lstrip()[len(word) :])
    if section not in ("NAME", "OBJNAME", "QSECTION") and not line[0].isspace():
        argument = _NOTE.sub("", f" {argument}").strip()
    if not argument or (section in _WITH_ARGUMENT and (is_first or not line[0].isspace())):
        return ("OBJSENSE" if section == "OBJSENS" else section), argument
    return None


def _free(line: str) -> list[str]:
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
_FORMS: tuple[Callable[[str], list[str]], ...] = (_free, _fixed, _tabbed)


def _split_block(block: str, first: int) -> tuple[Records, np.ndarray]:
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
