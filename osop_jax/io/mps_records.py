"""The lines of an MPS file: comments, section headers, and three ways to split a record."""

import math
import re
from collections.abc import Callable

from osop_jax.io.problems import INFINITE_BOUND
from osop_jax.io.source import FormatError, quote

# Whether each word asks to maximise.
SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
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


def _free(line: str) -> list[str]:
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
FORMS: tuple[Callable[[str], list[str]], ...] = (_free, _fixed, _tabbed)


def _float(field: str) -> float:
    try:
        value = float(field.replace("D", "e").replace("d", "e"))  # Fortran writes 1.0D+2.
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in field:
        raise FormatError(f"expected a number, found {quote(field)}")
    return value


def is_number(field: str) -> bool:
    """Whether a field could be a value."""
    try:
        _float(field)
    except FormatError:
        return False
    return True


def coefficient(field: str) -> float:
    """A finite number."""
    value = _float(field)
    if math.isinf(value):
        raise FormatError(f"the coefficient {quote(field)} is not finite")
    return value


def bound(field: str) -> float:
    """A number, of which a huge one means infinity."""
    value = _float(field)
    return value if abs(value) < INFINITE_BOUND else math.copysign(math.inf, value)
