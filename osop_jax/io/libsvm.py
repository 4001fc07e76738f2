"""LIBSVM (svmlight) text."""

import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.io import source
from osop_jax.io.problems import Dataset
from osop_jax.io.source import MAX_BYTES, MAX_INDEX, FilePath, FormatError, quote
from osop_jax.io.tables import to_floats

_NUMBER = re.compile(r"[-+.0-9eE]++")
_SAMPLE = re.compile(rf"\s*+{_NUMBER.pattern}(?:\s++[0-9]++:{_NUMBER.pattern})*+\s*+")
_ENTRY = re.compile(r"\s[0-9]+:")
_IGNORED = re.compile(r"#.*|(?<=\s)qid:[0-9]+(?!\S)")


class _Samples(NamedTuple):
    """For each sample its line, label and entry count; for each entry its index and value."""

    lines: np.ndarray
    labels: np.ndarray
    counts: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def line_of(self, entry: int | np.integer) -> int:
        return int(self.lines[np.searchsorted(np.cumsum(self.counts), entry, side="right")])


def read_libsvm(
    path: FilePath,
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
    encoding: str = "utf-8",
    max_bytes: int = MAX_BYTES,
) -> Dataset:
    """Read lines of the form ``label index:value index:value ...``.

    Comments (``#``) and ``qid:`` fields are skipped, and the indices may come in any order.

    Args:
        path: The file, plain or packed with gzip, bzip2 or xz.
        n_features: The number of columns. By default, as many as the largest index needs.
        zero_based: Whether indices count from 0. By default they do only if one of them is 0.
        encoding: That of the text, by Python's name for it.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: With the line and the cause, if the file is malformed or past a limit.
    """
    with source.naming(path):
        return parse_libsvm(source.read_text(path, max_bytes, encoding), n_features, zero_based)


def is_libsvm(text: str, first_line: str) -> bool:
    """Whether the text starts with a label, and has an `index:value` entry somewhere."""
    return first_line.lstrip()[0] in "+-.0123456789" and _ENTRY.search(text) is not None


def parse_libsvm(
    text: str, n_features: int | None = None, zero_based: bool | None = None
) -> Dataset:
    """The data set in a decoded LIBSVM file."""
    parts = [_parse_block(block, first) for first, block in source.blocks(text)]
    samples = _Samples(*map(np.concatenate, zip(*parts, strict=True)))
    if samples.indices.size == 0:
        raise FormatError("found no index:value entries; a line is 'label index:value ...'")
    base = int(samples.indices.min() > 0 if zero_based is None else not zero_based)
    width = int(samples.indices.max()) + 1 - base if n_features is None else n_features
    columns = samples.indices - base
    if (outside := np.flatnonzero((columns < 0) | (columns >= width))).size:
        raise FormatError(
            f"index {samples.indices[outside[0]]} is outside {base} to {width - 1 + base}; "
            "check n_features and zero_based",
            samples.line_of(outside[0]),
        )
    starts = np.concatenate([[0], np.cumsum(samples.counts)]).astype(np.int32)
    A = sparse.csr_array((samples.values, columns, starts), shape=(samples.labels.size, width))
    A.sort_indices()
    if not A.has_canonical_format:
        raise _repeated_index(A, samples, base)
    A.eliminate_zeros()
    return Dataset(A, samples.labels)


def _parse_block(block: str, first: int) -> _Samples:
    """Convert a block's numbers in one call; only a faulty block is gone through by token."""
    if "#" in block or "q" in block:
        block = _IGNORED.sub("", block)
    rows = source.numbered(block, first)
    numbers = to_floats(block.replace(":", " ").split())
    if not (np.isfinite(numbers).all() and all(_SAMPLE.fullmatch(row) for _, row in rows)):
        raise next(FormatError(cause, line) for line, row in rows if (cause := _fault(row)))
    counts = np.array([row.count(":") for _, row in rows], dtype=int)
    label_at = np.cumsum(2 * counts + 1) - (2 * counts + 1)
    indices, values = np.delete(numbers, label_at).reshape(-1, 2).T
    line_numbers = np.array([line for line, _ in rows], dtype=int)
    samples = _Samples(line_numbers, numbers[label_at], counts, indices, values.copy())
    if (large := np.flatnonzero(indices > MAX_INDEX)).size:
        cause = f"index {indices[large[0]]:.15g} is past the limit of {MAX_INDEX:,}"
        raise FormatError(cause, samples.line_of(large[0]))
    return samples._replace(indices=indices.astype(np.int32))


def _is_number(token: str) -> bool:
    return bool(_NUMBER.fullmatch(token) and np.isfinite(to_floats([token])[0]))


def _fault(row: str) -> str | None:
    """What is wrong with a line, if anything."""
    label, *entries = row.split()
    if ":" in label:
        return f"the line starts with {quote(label)}, where its label should be"
    if not _is_number(label):
        return f"the label {quote(label)} is not one finite number"
    for entry in entries:
        index, colon, value = entry.partition(":")
        if not colon or not value:
            return f"expected index:value, found {quote(entry)}; the line may be cut short"
        if not (index.isascii() and index.isdigit() and _is_number(index)):
            return f"the index in {quote(entry)} is not a whole number from 0 to {MAX_INDEX:,}"
        if not _is_number(value):
            return f"the value in {quote(entry)} is not a finite number"
    return None


def _repeated_index(A: sparse.csr_array, samples: _Samples, base: int) -> FormatError:
    rows = np.repeat(np.arange(A.shape[0]), samples.counts)
    repeats = (np.diff(A.indices) == 0) & (np.diff(rows) == 0)
    entry = np.flatnonzero(repeats)[0]
    return FormatError(f"index {A.indices[entry] + base} appears twice", samples.line_of(entry))
