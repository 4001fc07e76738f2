"""From a path to bytes and to lines: unpacking, decoding, limits and error locations."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

MAX_BYTES = 2**30
"""The default limit on a file's unpacked size."""

MAX_INDEX = 100_000_000
"""The largest feature index, or matrix dimension, that a file may state."""

FilePath = str | os.PathLike[str]

# Work goes a megabyte at a time, so that a limit is noticed before much memory is spent.
_CHUNK = 2**20
# Up to this size a stream is unpacked once. A larger one is measured first, and so unpacked twice.
_SMALL = 2**26
_LOAD_ARRAYS = "load it with numpy.load, and pass its arrays to solve_qp or solve_lasso"
_PACKINGS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
}
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FormatError(ValueError):
    """A file is malformed, past a limit, or states a problem of a kind that is not supported.

    Attributes:
        cause: What is wrong.
        line: The line at fault, counted from 1, or None where no one line is.
        path: The file.
    """

    def __init__(self, cause: str, line: int | None = None, path: str | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.path = path

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.path, f"line {self.line}" if self.line else None]))
        return f"{place}: {self.cause}" if place else self.cause


def quote(text: str) -> str:
    """A piece of a file, short and printable enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def too_large(max_bytes: int) -> FormatError:
    """The refusal of a file past the limit on size."""
    return FormatError(
        f"the unpacked size is past the limit of {max_bytes:,} bytes; "
        "raise max_bytes (--max-bytes) if that is intended"
    )


@contextmanager
def contents(path: FilePath, max_bytes: int) -> Iterator[bytes]:
    """The unpacked bytes of a file. A ``FormatError`` raised in the block gains the path."""
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > max_bytes:
                raise too_large(max_bytes)
            data = b"".join(_chunks(file, max_bytes))
        yield _unpack(data, max_bytes)
    except FormatError as error:
        error.path = os.fspath(path)
        raise


def _chunks(stream: Any, max_bytes: int) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        if size > max_bytes:
            raise too_large(max_bytes)
        yield chunk


def _unpack(data: bytes, max_bytes: int) -> bytes:
    if data.startswith(b"PK\x03\x04"):
        raise FormatError(_describe_zip(data))
    if data.startswith(b"\x93NUMPY"):
        raise FormatError(f"this is a NumPy .npy file; {_LOAD_ARRAYS}")
    for magic, (packing, open_packed) in _PACKINGS.items():
        if data.startswith(magic):
            try:
                return _measure_then_read(open_packed(io.BytesIO(data)), max_bytes)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise FormatError(f"the {packing} data is truncated or damaged ({error})") from None
    return data


def _describe_zip(data: bytes) -> str:
    """What a zip archive is, from the name of its first member, which follows a 30-byte header."""
    length = int.from_bytes(data[26:28], "little")
    member = data[30 : 30 + length]
    if member.endswith(b".npy"):
        return f"this is a NumPy .npz file; {_LOAD_ARRAYS}"
    if member.startswith((b"[Content_Types]", b"_rels/", b"docProps/", b"xl/")):
        return "this is an Office file, such as an .xlsx workbook, which is not read"
    return "this is a zip archive; extract the problem file from it first"


def _measure_then_read(stream: Any, max_bytes: int) -> bytes:
    """Measure a large stream before keeping it, so that a refusal costs little memory."""
    with stream:
        data = stream.read(min(_SMALL, max_bytes))
        if not stream.read(1):
            return data
        stream.seek(0)
        size = sum(map(len, _chunks(stream, max_bytes)))
        stream.seek(0)
        return stream.read(size)


def _encoding(data: bytes) -> str | None:
    """The wide encoding that a mark, or the zero bytes of ASCII characters, gives away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, most bytes at one parity are zero, and few at the other.
    head = data[:4096]
    even = head[0::2]
    odd = head[1::2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 2 * odd.count(0):
        return "utf-16-be"
    return None


def decode(data: bytes) -> str:
    """The text of a file, with LF line ends. What is not Unicode is taken as Windows-1252."""
    wide = _encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise FormatError(f"the {wide.upper()} text is damaged ({error.reason})") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:  # Windows-1252 leaves five bytes undefined.
            text = data.decode("latin-1")
    text = text.replace("\ufeff", "")  # Byte order marks.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")  # The end-of-file mark of DOS.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FormatError("found binary data where text was expected", line)
    if not text or text.isspace():
        raise FormatError("the file is empty")
    return text


def blocks(text: str) -> Iterator[tuple[int, str]]:
    """Runs of whole lines of about a megabyte, each with the number of its first line."""
    start = 0
    line = 1
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        block = text[start:end]
        if not block.isspace():
            yield line, block
        start = end
        line += block.count("\n")


def numbered(block: str, first: int) -> list[tuple[int, str]]:
    """The lines of a block that are not blank, with their numbers."""
    return [pair for pair in enumerate(block.split("\n"), first) if pair[1].strip()]


def lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines of a text that are not blank, with their numbers."""
    for first, block in blocks(text):
        yield from numbered(block, first)
