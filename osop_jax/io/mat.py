"""MATLAB files in the layout of the Maros-Mészáros set."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from osop_jax.io import source
from osop_jax.io.problems import QuadraticProgram, with_infinities
from osop_jax.io.source import MAX_BYTES, MAX_INDEX, FilePath, FormatError, too_large

_REQUIRED = ("P", "q", "A", "l", "u")
_OPTIONAL = ("r", "lb", "ub")
# Sizes and codes of the MAT-file level 5 format. The header ends in a version and a byte order.
_HEADER_SIZE = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS = 5
_DENSE_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_DAMAGED = "the MATLAB file is truncated or damaged"


def read_mat(path: FilePath, *, max_bytes: int = MAX_BYTES) -> QuadraticProgram:
    """Read ``P, q, r, A, l, u`` for: minimise ``½xᵀPx + qᵀx + r`` subject to ``l ≤ Ax ≤ u``.

    Where the last rows of ``A`` are the identity, they become the bounds ``lb`` and ``ub``. The
    file may also hold ``lb`` and ``ub`` themselves, and may leave out ``r``.

    Args:
        path: A MATLAB file of version 5 to 7, plain or packed with gzip, bzip2 or xz.
        max_bytes: The limit on the unpacked size.

    Raises:
        FormatError: If the file is damaged, past a limit, or in another layout.
    """
    with source.naming(path):
        return parse_mat(source.read_bytes(path, max_bytes), path, max_bytes)


def is_mat(data: bytes) -> bool:
    """Whether these bytes begin as a MATLAB file does."""
    return data.startswith(b"MATLAB") or data[124:_HEADER_SIZE] in _BYTE_ORDERS


def parse_mat(data: bytes, path: FilePath, max_bytes: int) -> QuadraticProgram:
    """The problem in the bytes of a MATLAB file."""
    found = _load(data, max_bytes)
    if missing := [name for name in _REQUIRED if name not in found]:
        raise FormatError(f"expected the variables P, q, A, l and u; missing: {', '.join(missing)}")
    n = found["P"].shape[0]
    m = found["A"].shape[0]
    q = _vector(found, "q", n)
    l = _vector(found, "l", m)
    u = _vector(found, "u", m)
    Q = _matrix(found, "P", (n, n))
    A = _matrix(found, "A", (m, n))
    (r,) = _vector(found, "r", 1, default=0.0)
    for name, values in (("P", Q.data), ("q", q), ("A", A.data), ("r", r)):
        if not np.isfinite(values).all():
            raise FormatError(f"{name} holds a value that is not finite")
    has_upper = sparse.triu(Q, 1).nnz > 0
    has_lower = sparse.tril(Q, -1).nnz > 0
    if has_upper != has_lower:
        raise FormatError("P holds only one triangle; save the full symmetric matrix")
    lb = _vector(found, "lb", n, default=-np.inf)
    ub = _vector(found, "ub", n, default=np.inf)
    rows = m - n
    ends_in_identity = rows >= 0 and (A[rows:] != sparse.eye_array(n)).nnz == 0
    if ends_in_identity:
        lb = np.maximum(lb, l[rows:])
        ub = np.minimum(ub, u[rows:])
        A = A[:rows]
        l = l[:rows]
        u = u[:rows]
    l, u, lb, ub = map(with_infinities, (l, u, lb, ub))
    name = Path(path).name.partition(".")[0]
    Q = (Q / 2 + Q.T / 2).tocsc()  # Halved first, so that the sum cannot overflow.
    return QuadraticProgram(Q, q, A, l, u, lb, ub, float(r), name=name)


def _vector(found: dict[str, Any], name: str, size: int, default: float = np.nan) -> np.ndarray:
    if name not in found:
        return np.full(size, default)
    value = found[name]
    rightly_empty = size == 0 and 0 in value.shape
    if value.shape not in ((size, 1), (1, size)) and not rightly_empty:
        raise FormatError(f"{name} should have {size} entries, but has the shape {value.shape}")
    vector = (value.toarray() if sparse.issparse(value) else value).astype(float).ravel()
    if np.isnan(vector).any():
        raise FormatError(f"{name} holds NaN")
    return vector


def _matrix(found: dict[str, Any], name: str, shape: tuple[int, int]) -> sparse.csc_array:
    value = found[name]
    if shape[0] == 0:
        return sparse.csc_array(shape)
    if value.shape != shape:
        raise FormatError(f"{name} should have the shape {shape}, but has {value.shape}")
    matrix = sparse.csc_array(value.astype(float))
    matrix.eliminate_zeros()
    return matrix


def _load(data: bytes, max_bytes: int) -> dict[str, Any]:
    """SciPy reads the variables, once they are measured and checked: it trusts a file's tags."""
    order = _BYTE_ORDERS.get(data[124:_HEADER_SIZE])
    if order is None:
        raise FormatError("not a whole MATLAB file of version 5 to 7; save it with save('-v7')")
    try:
        kept = [data[:_HEADER_SIZE]]
        for variable in _variables(data[_HEADER_SIZE:], order, max_bytes):
            if _is_needed(variable, order):
                kept += [struct.pack(order + "II", _MATRIX, len(variable)), variable]
        found = scipy.io.loadmat(io.BytesIO(b"".join(kept)), spmatrix=False)
        for value in filter(sparse.issparse, found.values()):
            _check_indices(value)
    except FormatError:
        raise
    except Exception as error:  # SciPy has no one error for a bad file.
        raise FormatError(f"{_DAMAGED} ({error})") from None
    return found


def _check_indices(matrix: Any) -> None:
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this for a matrix with no entries.
        raise FormatError(_DAMAGED)


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """The type and the content of each tagged element in a run of them."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # A small element keeps its size and content within the tag.
            size = kind >> 16
            kind &= 0xFFFF
            start = at + 4
            end = at + 8
        else:
            padding = 0 if kind == _COMPRESSED else -size % 8
            start = at + 8
            end = start + size + padding
        if kind == 0 or start + size > min(end, len(data)):
            raise FormatError(_DAMAGED)
        yield kind, data[start : start + size]
        at = end


def _variables(data: bytes, order: str, max_bytes: int) -> Iterator[bytes]:
    room = max_bytes
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            # The inner tag states the size, so the limit is checked before the rest is unpacked.
            tag = zlib.decompressobj().decompress(content, 8)
            _, size = struct.unpack(order + "II", tag)
            if (room := room - size) < 0:
                raise too_large(max_bytes)
            inflater = zlib.decompressobj()
            element = inflater.decompress(content, size + 16)  # With room for tag and padding.
            kind, content = next(_elements(element, order))
            if not inflater.eof:
                raise FormatError(_DAMAGED)
        if kind != _MATRIX:
            raise FormatError(_DAMAGED)
        yield content


def _is_needed(variable: bytes, order: str) -> bool:
    """Whether the layout uses this variable, which must then be a sound real matrix."""
    parts = list(_elements(variable, order))
    (_, flags), (_, dimensions), (_, raw_name) = parts[:3]
    name = raw_name.decode("latin-1")
    if name not in _REQUIRED + _OPTIONAL:
        return False
    bits, _ = struct.unpack(order + "II", flags)
    array_class = bits & 0xFF
    is_sparse = array_class == _SPARSE_CLASS
    if bits & _COMPLEX_FLAG or not (is_sparse or array_class in _DENSE_CLASSES):
        raise FormatError(f"{name} should hold real numbers")
    if len(dimensions) != 8:
        raise FormatError(f"{name} should have two dimensions")
    if max(struct.unpack(order + "II", dimensions)) > MAX_INDEX:
        raise FormatError(f"a dimension of {name} is past the limit of {MAX_INDEX:,}")
    # Flags, dimensions, name and values; a sparse matrix adds its row indices and column starts.
    expected = 6 if is_sparse else 4
    kinds = {kind for kind, _ in parts}
    if len(parts) != expected or not kinds <= _NUMBER_TYPES:
        raise FormatError(_DAMAGED)
    return True
