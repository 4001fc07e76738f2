"""Telling the formats apart."""

from pathlib import Path

from osop_jax.io.cbf import is_cbf, parse_cbf
from osop_jax.io.foreign import naming_foreign_text
from osop_jax.io.libsvm import parse_libsvm
from osop_jax.io.mat import is_mat, parse_mat
from osop_jax.io.mps import parse_mps
from osop_jax.io.mps_records import SECTIONS, is_comment
from osop_jax.io.problems import ConicProgram, Dataset, QuadraticProgram
from osop_jax.io.sdpa import is_sdpa, parse_sdpa
from osop_jax.io.source import MAX_BYTES, FilePath, FormatError, contents, decode, lines, quote


def read(
    path: FilePath, *, max_bytes: int = MAX_BYTES
) -> QuadraticProgram | ConicProgram | Dataset:
    """Read a file in any supported format, which is known from its content, not its name.

    Args:
        path: An MPS, QPS, ``.mat``, SDPA, CBF or LIBSVM file, plain or packed with gzip, bzip2
            or xz.
        max_bytes: The limit on the unpacked size.

    Returns:
        A ``Dataset`` for LIBSVM text, a ``ConicProgram`` for SDPA and CBF, and otherwise a
        ``QuadraticProgram``.

    Raises:
        FormatError: With the line and the cause, if the file cannot be read as any of them.
    """
    with contents(path, max_bytes) as data:
        suffixes = Path(path).name.lower().split(".")[1:]
        if is_mat(data) or ("mat" in suffixes and b"\0" * 4 in data[:1024]):
            return parse_mat(data, path, max_bytes)
        text = decode(data)
        if is_cbf(text):
            return parse_cbf(text)
        if is_sdpa(text):
            return parse_sdpa(text)
        with naming_foreign_text(text):
            return _parse_text(text)


def _parse_text(text: str) -> QuadraticProgram | Dataset:
    records = ((number, line) for number, line in lines(text) if not is_comment(line))
    number, line = next(records, (0, ""))
    if not line:
        raise FormatError("the file holds only comments")
    word = line.split(None, 1)[0]
    if word.upper() in SECTIONS:
        return parse_mps(text)
    if word[0] in "+-.0123456789":
        return parse_libsvm(text)
    raise FormatError(
        "not an MPS, QPS, MATLAB, SDPA, CBF or LIBSVM file: expected a section such as NAME or "
        f"VER, or a number, but found {quote(line.strip())}",
        number,
    )
