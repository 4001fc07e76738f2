"""Readers for problem files: MPS and QPS, the Maros-Mészáros ``.mat`` layout, SDPA, CBF and LIBSVM.

Each unpacks gzip, bzip2 and xz, and returns float64 NumPy and SciPy data.
"""

from pathlib import Path

from osop_jax.io import source
from osop_jax.io.cbf import is_cbf, parse_cbf, read_cbf
from osop_jax.io.libsvm import is_libsvm, parse_libsvm, read_libsvm
from osop_jax.io.mat import is_mat, parse_mat, read_mat
from osop_jax.io.mps import SECTIONS, is_comment, parse_mps, read_mps
from osop_jax.io.problems import ConicProgram, Dataset, QuadraticProgram
from osop_jax.io.sdpa import is_sdpa, parse_sdpa, read_sdpa
from osop_jax.io.source import MAX_BYTES, MAX_INDEX, FilePath, FormatError

__all__ = [
    "MAX_BYTES",
    "MAX_INDEX",
    "ConicProgram",
    "Dataset",
    "FormatError",
    "QuadraticProgram",
    "read",
    "read_cbf",
    "read_libsvm",
    "read_mat",
    "read_mps",
    "read_sdpa",
]


def read(
    path: FilePath, *, relax: bool = False, encoding: str = "utf-8", max_bytes: int = MAX_BYTES
) -> QuadraticProgram | ConicProgram | Dataset:
    """Read a file in any supported format, which is known from its content, not its name.

    Args:
        path: An MPS, QPS, ``.mat``, SDPA, CBF or LIBSVM file, plain or packed with gzip, bzip2
            or xz.
        relax: Whether to drop integrality, and so read the continuous relaxation.
        encoding: That of the text, by Python's name for it.
        max_bytes: The limit on the unpacked size.

    Returns:
        A ``Dataset`` for LIBSVM text, a ``ConicProgram`` for SDPA and CBF, and otherwise a
        ``QuadraticProgram``.

    Raises:
        FormatError: With the line and the cause, if the file cannot be read as any of them.
    """
    with source.naming(path):
        data = source.read_bytes(path, max_bytes)
        suffixes = Path(path).name.lower().split(".")[1:]
        if is_mat(data) or ("mat" in suffixes and b"\0" * 4 in data[:1024]):
            return parse_mat(data, path, max_bytes)
        return _parse_text(source.decode(data, encoding), relax)


def _parse_text(text: str, relax: bool) -> QuadraticProgram | ConicProgram | Dataset:
    records = ((number, line) for number, line in source.lines(text) if not is_comment(line))
    number, line = next(records, (0, ""))
    if not line:
        raise FormatError("the file holds only comments")
    if line.split()[0].upper() in SECTIONS:
        return parse_mps(text, relax)
    if is_cbf(text):
        return parse_cbf(text, relax)
    if is_sdpa(text):
        return parse_sdpa(text, relax)
    if is_libsvm(text, line):
        return parse_libsvm(text)
    found = source.quote(line.strip())
    cause = f"not an MPS, QPS, MATLAB, SDPA, CBF or LIBSVM file: it starts with {found}"
    raise FormatError(f"{cause}. {source.NOT_READ}", number)
