"""A bound on the norm of a map that is known only by its products."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core.arrays import divide, max_abs
from osop_jax.linalg import trees
from osop_jax.linalg.maps import real_dtype
from osop_jax.linalg.operators import probe_vectors

# From a random start, this many steps fall short by more than the margin with a chance under
# 2e-7 √n, whatever the spectrum (Kuczyński and Woźniakowski, SIAM J. Matrix Anal. Appl. 13, 1992).
_STEPS = 30
_MARGIN = 1.04


def lanczos_steps(example: Any) -> int:
    """The pairs of products that `estimate_norm` makes."""
    # A complex entry counts twice, and one more step than the dimension completes the bidiagonal.
    return min(_STEPS, 2 * count_entries(example) + 1)


def estimate_norm(
    apply: Callable[[Any], Any],
    adjoint: Callable[[Any], Any],
    example: Any,
    output: Any,
    most_steps: int = _STEPS,
) -> Array:
    """The 2-norm from above, by Golub and Kahan's form of Lanczos' method, on pytrees.

    It keeps no basis, so it needs the memory of a few pictures. Lost orthogonality only repeats
    singular values, and leaves the largest as it is.
    """
    dtype = precision_of(example)

    def extend(carry: tuple[Any, Any, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        v, u, beta = carry
        u, alpha = _normalised(_subtract(apply(v), beta, u), dtype)
        v, beta = _normalised(_subtract(adjoint(u), alpha, v), dtype)
        return (v, u, beta), (alpha, beta)

    leaves, structure = jax.tree.flatten(example)
    start = jax.tree.unflatten(structure, [_probe(leaf, seed) for seed, leaf in enumerate(leaves)])
    first = _normalised(start, dtype)[0], trees.zeros(output), jnp.zeros((), dtype)
    _, (alphas, betas) = lax.scan(extend, first, length=min(most_steps, lanczos_steps(example)))
    bidiagonal = lax.stop_gradient(jnp.diag(alphas) + jnp.diag(betas[:-1], 1))
    peak = max_abs(bidiagonal)
    unit = divide(bidiagonal, peak)
    return _MARGIN * peak * jnp.sqrt(jnp.linalg.eigvalsh(unit.T @ unit)[-1])


def precision_of(tree: Any) -> np.dtype:
    """The real type of the widest leaf."""
    return np.result_type(np.float32, *(real_dtype(leaf.dtype) for leaf in jax.tree.leaves(tree)))


def _probe(leaf: Any, seed: int) -> Array:
    count = 2 if np.iscomplexobj(leaf) else 1
    parts = probe_vectors(count, leaf.size, real_dtype(leaf.dtype), seed=jnp.int32(seed))
    return (lax.complex(*parts) if count == 2 else parts).reshape(leaf.shape)


def _subtract(tree: Any, factor: Array, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a - factor.astype(b.dtype) * b, tree, other)


def _normalised(tree: Any, dtype: np.dtype) -> tuple[Any, Array]:
    """The tree over its norm, and that norm. Squares are taken only after scaling."""
    sizes = [jnp.abs(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    zero = jnp.zeros((), dtype)
    peak = functools.reduce(jnp.maximum, map(max_abs, sizes), zero)
    norm = peak * jnp.sqrt(sum((jnp.sum(divide(size, peak) ** 2) for size in sizes), zero))
    return jax.tree.map(lambda leaf: leaf * divide(1, norm).astype(leaf.dtype), tree), norm
