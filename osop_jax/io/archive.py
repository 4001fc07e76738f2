"""The container of a saved file: an uncompressed ``.npz`` archive that ends in a checksum."""

import contextlib
import errno
import glob
import hashlib
import io
import json
import os
import secrets
import stat
import time
import zipfile
from typing import Any

import numpy as np

from osop_jax.io.source import FilePath, FormatError

VERSION = 1
"""The format that is written. It rises with any change that an earlier release could misread."""

_FORMAT = "osop_jax"
_CHECKSUM_LABEL = b"sha256:"
_CHECKSUM_DIGITS = 64
_DAMAGED = "the file is damaged or cut short"
_FOREIGN = "this file was not written by osop.save"
# No save that is still alive leaves its temporary file unwritten for so many seconds.
_ABANDONED = 3600


def write_archive(path: FilePath, contents: Any, arrays: dict[str, np.ndarray]) -> None:
    """Write a JSON value and the arrays that it names."""
    text = json.dumps(contents, allow_nan=False).encode()
    members = {
        "format": np.asarray(_FORMAT),
        "format_version": np.asarray(VERSION, np.int32),
        "contents": np.asarray(text),
        **arrays,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = _CHECKSUM_LABEL + bytes(_CHECKSUM_DIGITS)
        for name, array in members.items():
            # A bare `ZipInfo` has a fixed date, so that equal things give equal files.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
    data = buffer.getbuffer()
    data[-_CHECKSUM_DIGITS:] = _checksum(data)
    _replace(path, data)


def read_archive(path: FilePath, max_bytes: int) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the JSON value and the arrays of a file that is whole, and of a known version."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > max_bytes:
            raise FormatError(
                f"the file is past the limit of {max_bytes:,} bytes; "
                "raise max_bytes if that is intended"
            )
        data = file.read(size)
    if data.startswith(b"\x80"):
        raise FormatError(f"{_FOREIGN}. It looks like a pickle, and none is ever loaded")
    if not data.startswith(b"PK\x03\x04"):
        raise FormatError(f"{_FOREIGN}, or is damaged" if data else "the file is empty")
    try:
        return _read_members(data)
    except FormatError:
        raise
    except Exception as error:  # The readers of zip and .npy raise a dozen kinds on bad bytes.
        raise FormatError(f"{_DAMAGED} ({error})") from None


def _read_members(data: bytes) -> tuple[Any, dict[str, np.ndarray]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    has_checksum = archive.comment.startswith(_CHECKSUM_LABEL)
    if has_checksum and data[-_CHECKSUM_DIGITS:] != _checksum(memoryview(data)):
        raise FormatError(f"{_DAMAGED}: its checksum does not match")
    if not {"format", "format_version"} <= members.keys():
        raise FormatError(f"{_FOREIGN}. For another .npz file, use numpy.load")
    # Nothing is compressed, so a file cannot claim more memory than its own size.
    if sum(info.file_size for info in members.values()) > len(data):
        raise FormatError(f"{_FOREIGN}: its members are compressed, or overlap")

    def take(name: str) -> np.ndarray:
        info = members.pop(name)
        with archive.open(info) as member:
            return _parse_array(member.read(info.file_size))

    if take("format").item() != _FORMAT:
        raise FormatError(_FOREIGN)
    version = take("format_version").item()
    if version > VERSION:
        raise FormatError(
            f"the file has format version {version}, from a newer release. This one reads up to "
            f"version {VERSION}, so upgrade osop_jax"
        )
    if not has_checksum or version < 1:
        raise FormatError(f"{_DAMAGED}, or another program has rewritten it")
    contents = json.loads(take("contents").item())
    return contents, {name: take(name) for name in list(members)}


def _parse_array(data: bytes) -> np.ndarray:
    """Read a ``.npy`` member. NumPy's own reader would allocate whatever its header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    entries = np.frombuffer(data[stream.tell() :], dtype)  # It refuses Python objects.
    array = entries.reshape(shape, order="F" if by_columns else "C")
    return array.astype(dtype.newbyteorder("="))


def _checksum(data: memoryview) -> bytes:
    """The SHA-256 of all that comes before the checksum's own digits."""
    return hashlib.sha256(data[:-_CHECKSUM_DIGITS]).hexdigest().encode()


def _replace(path: FilePath, data: memoryview) -> None:
    """Write a file all at once or not at all, and otherwise as `open(path, "wb")` would."""
    mode = _mode_of_existing(path)
    target = os.path.realpath(path)  # A link is followed, not replaced.
    folder, name = os.path.split(target)
    prefix = f".osop-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}-"
    is_written = False
    while not is_written:
        temporary = os.path.join(folder, f"{prefix}{secrets.token_hex(8)}.tmp")
        try:
            is_written = _write_through(temporary, target, data, mode)
        except BaseException as error:
            with contextlib.suppress(OSError):
                os.remove(temporary)
            if isinstance(error, OSError) and error.filename == temporary:
                raise OSError(error.errno, error.strerror, os.fspath(path)) from None
            raise
    _remove_strays(folder, prefix)


def _write_through(temporary: str, target: str, data: memoryview, mode: int | None) -> bool:
    """False if a rival save of the same target took the temporary file for a stray."""
    with open(temporary, "xb") as file:
        try:
            if mode is not None:
                os.chmod(temporary, mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            file.close()  # Windows renames no file that is open.
            os.replace(temporary, target)
        except FileNotFoundError:
            if os.path.exists(temporary):
                raise
            return False
    return True


def _remove_strays(folder: str, prefix: str) -> None:
    """Remove what killed saves left: at once for this target, and for any other once it is old."""
    for name in glob.glob(".osop-*.tmp", root_dir=folder):
        stray = os.path.join(folder, name)
        with contextlib.suppress(OSError):
            if name.startswith(prefix) or time.time() - os.path.getmtime(stray) > _ABANDONED:
                os.remove(stray)


def _mode_of_existing(path: FilePath) -> int | None:
    """The permissions of the file at `path`, if there is one. It raises if that may not go."""
    name = os.fspath(path)
    if os.path.isdir(name) or not os.path.basename(name):
        raise IsADirectoryError(errno.EISDIR, "The path must name a file, not a folder", name)
    try:
        mode = os.stat(name).st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "Only a regular file can be replaced", name)
    if not os.access(name, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), name)
    return stat.S_IMODE(mode)
