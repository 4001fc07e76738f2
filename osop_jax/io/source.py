"""From a path to bytes and to lines: unpacking, decoding, limits and error locations."""

import bz2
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

NOT_READ = (
    "LP format, CSV, JSON, zip and NumPy files are not read: export a model as MPS, or data as "
    "LIBSVM"
)

# Work goes a megabyte at a time, so that memory grows with the file and not with the limit.
_CHUNK = 2**20
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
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
def naming(path: FilePath) -> Iterator[None]:
    """A ``FormatError`` raised in the block gains the path."""
    try:
        yield
    except FormatError as error:
        error.path = os.fspath(path)
        raise


def read_bytes(path: FilePath, max_bytes: int) -> bytes:
    """The unpacked bytes of a file."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > max_bytes:
            raise too_large(max_bytes)
        for magic, unpacker in _UNPACKERS.items():
            if file.peek().startswith(magic):
                try:
                    return _up_to(max_bytes, unpacker(file))
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    cause = f"the packed data is truncated or damaged ({error})"
                    raise FormatError(cause) from None
        return _up_to(max_bytes, file)


def _up_to(max_bytes: int, stream: Any) -> bytes:
    data = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        data.write(chunk)
        if data.tell() > max_bytes:
            raise too_large(max_bytes)
    return data.getvalue()


def read_text(path: FilePath, max_bytes: int, encoding: str) -> str:
    """The text of a file."""
    return decode(read_bytes(path, max_bytes), encoding)


def decode(data: bytes, encoding: str) -> str:
    """The text, with LF line ends, and with no byte-order mark or DOS end-of-file mark."""
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"`encoding` must name a text encoding, but is {encoding!r}.") from None
    except UnicodeDecodeError as error:
        raise _not_text(encoding, data.count(b"\n", 0, error.start) + 1) from None
    text = text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise _not_text(encoding, text.count("\n", 0, text.index("\0")) + 1)
    if not text or text.isspace():
        raise FormatError("the file is empty")
    return text


def _not_text(encoding: str, line: int) -> FormatError:
    return FormatError(
        f"found binary data, or text that is not {encoding.upper()}. Save text as UTF-8, or give "
        f"its encoding (--encoding), such as utf-16 or cp1252. {NOT_READ}",
        line,
    )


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
