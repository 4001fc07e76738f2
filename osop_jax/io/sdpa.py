"""SDPA's sparse format."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from osop_jax.cones import Cones
from osop_jax.cones.psd import length_of
from osop_jax.io import source
from osop_jax.io.problems import CONTINUOUS_ONLY, ConicProgram
from osop_jax.io.source import MAX_BYTES, MAX_INDEX, FilePath, FormatError, quote
from osop_jax.io.tables import Record, is_number, psd_order, read_table, within_limit

_PUNCTUATION = str.maketrans(",(){}=", "      ")
_COMMENT = re.compile(r'["*#%].*')
# An extension states `*INTEGER` and `*RANK1` in comments, and ignoring them would solve another
# problem. Remarks may follow the keyword, and then a comment lists the first index.
_EXTENSION = (
    r"(?m)^[ \t]*\*{}.*\n"
    r'(?:[ \t]*+(?!\*INTEGER|\*RANK1)(?:["*#%].*)?\n)*?'
    r"[ \t]*\*[ \t]*[0-9]"
)
# A count may be followed by any remark, such as `(1 variable)`, but not as in a row of a table.
_TABLE_ROW = re.compile(r"\s*[0-9]+(,[-+.0-9]|(\s+[-+.0-9]\S*)+\s*$)")
_LIBSVM_SAMPLE = re.compile(r"^[ \t]*[-+.0-9eE]+[ \t]+(qid|[0-9]+):", re.MULTILINE)
_ENTRY = "matrix block row column value"


def read_sdpa(
    path: FilePath, *, relax: bool = False, encoding: str = "utf-8", max_bytes: int = MAX_BYTES
) -> ConicProgram:
    """Read a semidefinite program in SDPA's sparse format (``.dat-s``).

    The file states: minimise ``cᵀx`` with ``Σ xᵢFᵢ − F₀`` positive semidefinite. The diagonal
    blocks become the non-negative rows, and the others follow in the file's order.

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
        return parse_sdpa(source.read_text(path, max_bytes, encoding), relax)


def is_sdpa(text: str) -> bool:
    """Whether the text begins with two counts, each on a line of its own."""
    content = (line for _, line in source.lines(text) if _fields(line))
    head = list(itertools.islice(content, 2))
    counts = all(_fields(line)[0].isdigit() and not _TABLE_ROW.match(line) for line in head)
    return bool(head) and counts and _LIBSVM_SAMPLE.search(text) is None


def parse_sdpa(text: str, relax: bool) -> ConicProgram:
    """The problem in a decoded SDPA file."""
    _refuse_extension(text, "RANK1", "rank constraints, which are not convex")
    if not relax:
        _refuse_extension(text, "INTEGER", f"integer variables; {CONTINUOUS_ONLY}")
    records = _records(text)
    variables = _count(records, "the number of variables")
    block_count = _count(records, "the number of blocks")
    sizes = np.array([_size(*field) for field in _list(records, block_count, "block sizes")])
    q = np.array([record.number(at) for record, at in _list(records, variables, "costs")])

    diagonal = sizes < 0
    lengths = np.where(diagonal, -sizes, length_of(sizes))
    height = within_limit(int(lengths.sum()), "the number of rows", None)
    order = np.argsort(~diagonal, kind="stable")
    starts = np.empty_like(lengths)
    starts[order] = np.cumsum(lengths[order]) - lengths[order]

    table = read_table(records, _ENTRY, "; the line may be cut short, or in SDPA's dense format")
    matrix = table.indices(0, "matrix", variables + 1)
    block = table.indices(1, "block", block_count, first=1)
    place, values, mirrored = table.triangle(np.abs(sizes)[block], first=1)
    i, j = table.numbers[:, 2:4].astype(np.int64).T
    for at in np.flatnonzero(diagonal[block] & (i != j))[:1]:
        cause = f"block {block[at] + 1} is diagonal, but this entry is off its diagonal"
        raise FormatError(cause, int(table.lines[at]))
    # The format has no end mark, but lists the matrices in order.
    if variables not in matrix:
        raise FormatError(f"the last matrix, {variables}, has no entry; the file may be cut short")
    rows = starts[block] + np.where(diagonal[block], i - 1, place)
    kept = table.distinct(rows, matrix, mirrored=mirrored)
    F = sparse.csc_array((-values[kept], (rows[kept], matrix[kept])), (height, variables + 1))
    F.eliminate_zeros()
    cones = Cones(nonnegative=lengths[diagonal].sum(), psd=sizes[~diagonal].tolist())
    return ConicProgram(None, q, F[:, 1:], F[:, [0]].toarray().ravel(), cones)


def _refuse_extension(text: str, keyword: str, what: str) -> None:
    if keyword in text and (match := re.search(_EXTENSION.format(keyword), text)):
        raise FormatError(f"the file has {what}", text.count("\n", 0, match.start()) + 1)


def _fields(line: str) -> list[str]:
    return _COMMENT.sub("", line).translate(_PUNCTUATION).split()


def _records(text: str) -> Iterator[Record]:
    for number, line in source.lines(text):
        if fields := _fields(line):
            yield Record(number, fields)


def _next(records: Iterator[Record], what: str) -> Record:
    """A line of the header, without the words that may follow its numbers."""
    record = next(records, None)
    if record is None:
        raise FormatError(f"the file ends before {what}; it may be cut short")
    if not is_number(record.fields[0]):
        raise FormatError(f"expected {what}, but found {quote(record.fields[0])}", record.line)
    return Record(record.line, list(itertools.takewhile(is_number, record.fields)))


def _count(records: Iterator[Record], what: str) -> int:
    return _next(records, what).size(0, what, least=1)


def _list(records: Iterator[Record], count: int, what: str) -> list[tuple[Record, int]]:
    """Where each number of a list is. The list may run over several lines."""
    found: list[tuple[Record, int]] = []
    while len(found) < count:
        record = _next(records, f"the rest of the {what}" if found else f"the {what}")
        if len(found) + len(record.fields) > count:
            before = f"{len(found)} up to line {found[-1][0].line}, and then " if found else ""
            cause = f"expected {count} {what}, but found {before}{len(record.fields)}"
            raise FormatError(cause, record.line)
        found += [(record, at) for at in range(len(record.fields))]
    return found


def _size(record: Record, at: int) -> int:
    if record.number(at) == 0:
        raise FormatError("a block has the size 0", record.line)
    size = record.size(at, "a block size", least=-MAX_INDEX)
    return psd_order(size, record.line)
