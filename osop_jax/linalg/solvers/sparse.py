"""Sparse LDLᵀ of the quasi-definite KKT matrix, by qdldl on the host."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from osop_jax.backend.pytree import pytree
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.operators import Dense, Operator
from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.cache import FACTORS, Matrix
from osop_jax.linalg.solvers.entries import coordinates
from osop_jax.linalg.sparse_operator import Sparse

# A token is 64 bits, held as two words so that it needs no 64-bit mode.
_TOKEN = jax.ShapeDtypeStruct((2,), np.int32)
_FLAG = jax.ShapeDtypeStruct((1,), np.bool_)


def _members(out: np.ndarray) -> Iterator[tuple[int, ...]]:
    return np.ndindex(out.shape[:-1]) if out.ndim > 1 else iter([()])


def _pick(buffer: Any, member: tuple[int, ...]) -> np.ndarray:
    """One member's part of an argument, whose batch axes have length 1 where it is shared."""
    array = np.asarray(buffer)
    if not member:
        return array
    return array[tuple(i if size > 1 else 0 for i, size in zip(member, array.shape, strict=False))]


def _matrix(buffers: tuple[Any, ...], member: tuple[int, ...]) -> Matrix:
    indices, values, diagonal = (_pick(buffer, member) for buffer in buffers)
    return indices.reshape(2, -1), values, diagonal


def _factor(out: np.ndarray, *matrix: Any) -> None:
    tokens = out.view(np.int64)
    for count, member in enumerate(_members(out)):
        tokens[member] = FACTORS.factor(_matrix(matrix, member), spare=count)


def _solve(out: np.ndarray, token: Any, b: Any, *matrix: Any) -> None:
    for member in _members(out):
        key = int.from_bytes(_pick(token, member).tobytes(), sys.byteorder, signed=True)
        out[member] = FACTORS.solve(key, partial(_matrix, matrix, member), _pick(b, member))


def _test(out: np.ndarray, *matrix: Any) -> None:
    for member in _members(out):
        out[member] = FACTORS.is_definite(_matrix(matrix, member))


def _on_host(fill: Callable[..., None], result: jax.ShapeDtypeStruct, *vectors: Array) -> Array:
    """Call `fill(out, *vectors)` on the host, once for a whole batch."""

    def in_place(_: Any, out: Any, *buffers: Any) -> None:
        with np.errstate(all="ignore"):
            fill(np.asarray(out), *buffers)

    if jax.default_backend() == "cpu":
        return buffer_callback(in_place, result, vmap_method="expand_dims")(*vectors)

    # `pure_callback` narrows 64-bit arrays by the setting of the thread that runs it, which knows
    # nothing of a local `jax.enable_x64`. So they travel as pairs of 32-bit words.
    dtypes = [vector.dtype for vector in vectors]
    packed = jax.eval_shape(_as_words, result)

    def by_copy(*words: Any) -> np.ndarray:
        arrays = [np.ascontiguousarray(w).view(t) for w, t in zip(words, dtypes, strict=True)]
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        out = np.empty(batch + result.shape, result.dtype)
        in_place(None, out, *arrays)
        return out.view(packed.dtype)

    found = jax.pure_callback(by_copy, packed, *map(_as_words, vectors), vmap_method="expand_dims")
    if found.dtype == result.dtype:
        return found
    return lax.bitcast_convert_type(found.reshape(-1, 2), result.dtype)


def _as_words(vector: Array) -> Array:
    is_wide = vector.dtype.itemsize == 8
    return lax.bitcast_convert_type(vector, np.uint32).ravel() if is_wide else vector


@pytree
class SparseSolver(KKTSolver):
    """Factors `[Q + diag(shift), Aᵀ; A, −diag(1/weights)]`, in float64 whatever the data's type.

    A factor is a token into the host's cache, with the diagonal that can rebuild it.
    """

    Q: Operator
    A: Operator
    indices: Array
    values: Array

    @classmethod
    def of(cls, Q: Dense | Sparse, A: Dense | Sparse) -> "SparseSolver":
        """Lay out the entries of `Q` and `Aᵀ`."""
        top, side = coordinates(Q), coordinates(A)
        indices = jnp.concatenate([top.rows, side.cols, top.cols, side.rows + Q.shape[0]])
        return cls(Q, A, indices, jnp.concatenate([top.values, side.values]))

    @property
    def regularisation(self) -> tuple[float, float]:
        return (1e-9, 1e-9) if epsilon(self.Q) < 1e-10 else (1e-6, 1e-6)

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        diagonal = jnp.concatenate([shift, jnp.maximum(-1 / weights, jnp.finfo(shift.dtype).min)])
        return _on_host(_factor, _TOKEN, self.indices, self.values, diagonal), diagonal

    def solve(
        self, factor: tuple[Array, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        (token, diagonal), b = factor, jnp.concatenate([r, t])
        result = jax.ShapeDtypeStruct(b.shape, b.dtype)
        both = _on_host(_solve, result, token, b, self.indices, self.values, diagonal)
        return both[: r.size], both[r.size :]

    def is_definite(self, shift: Array) -> Array:
        Q = coordinates(self.Q)  # type: ignore[arg-type]
        return _on_host(_test, _FLAG, jnp.concatenate([Q.rows, Q.cols]), Q.values, shift)[0]
