"""A Hermitian block `H` and its real form `[[Re H, −Im H], [Im H, Re H]]`, of twice the order.

Each is semidefinite just if the other is. Modelling tools hand over the real form, which costs
several times as much to decompose.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from osop_jax.cones.product import Cones
from osop_jax.cones.psd import entry_of, length_of, row_of

# The two copies of an entry come from the same sums, though perhaps in another order.
_ROUNDING = 8 * np.finfo(float).eps


def embedding(order: int) -> sparse.csr_array:
    """The orthonormal columns that take the rows of `H` to those of its real form, over √2."""
    rows = np.arange(length_of(order, hermitian=True))
    i, j = entry_of(rows, order, hermitian=True)
    is_imaginary = i > j
    first = row_of(np.where(is_imaginary, order + i, i), j, 2 * order)
    second = row_of(order + j, np.where(is_imaginary, i, order + i), 2 * order)
    signs = np.concatenate([np.ones(rows.size), np.where(is_imaginary, -1, 1)])
    places = np.concatenate([first, second]), np.tile(rows, 2)
    return sparse.csr_array((signs / np.sqrt(2), places), (length_of(2 * order), rows.size))


def as_hermitian(cones: Cones, data: Any) -> tuple[Cones, sparse.csr_array | None]:
    """Turn each PSD block that is a real form, whatever the variables, into a complex one.

    Args:
        cones: With no complex block.
        data: A sparse matrix with a row for each of theirs, whose columns span all that the slack
            may be, such as `[A, b]`.

    Returns:
        The new cones, and a matrix `E` with orthonormal columns, or None if no block changes. The
        new program has `EᵀA` and `Eᵀb`, and `E` takes its `s` and `y` back.
    """
    if all(order % 2 for order in cones.psd):
        return cones, None
    data = sparse.csr_array(data)
    identity = sparse.eye_array(cones.size, format="csc")
    first = cones.psd_rows.start
    real, hermitian = [], []
    for order in cones.psd:
        rows = slice(first, first + length_of(order))
        first = rows.stop
        # A block of order 2 gains nothing.
        if order > 2 and order % 2 == 0 and _spans(basis := embedding(order // 2), data[rows]):
            hermitian.append((order // 2, identity[:, rows] @ basis))
        else:
            real.append((order, identity[:, rows]))
    if not hermitian:
        return cones, None
    columns = [identity[:, : cones.psd_rows.start], *(block for _, block in real + hermitian)]
    E = sparse.hstack([*columns, identity[:, first:]], format="csr")
    orders = {"psd": [n for n, _ in real], "complex_psd": [n for n, _ in hermitian]}
    return dataclasses.replace(cones, **orders), E  # type: ignore[arg-type]


def _spans(basis: sparse.csr_array, block: sparse.csr_array) -> bool:
    """Whether each entry of the block is what its projection onto the basis has, to rounding."""
    excess = abs(basis @ (basis.T @ block) - block) - _ROUNDING * abs(block)
    return bool(np.all(excess.data <= 0))
