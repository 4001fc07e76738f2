"""Newton's method on the fixed point of a small splitting `T`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import epsilon, max_abs
from osop_jax.functions.points import Layout, layout_of
from osop_jax.linalg import trees
from osop_jax.terms.splitting import Pair

NEWTON_STEPS = 4
"""Newton's steps may go uphill, so this many are tried in a row."""

# This power of ε is added to the diagonal, since multipliers that are not unique make it singular.
# Passes of iterative refinement remove its bias, and the last must change the result by little.
_SHIFT = 0.6
_PASSES = {"float32": 24, "float64": 6}  # The shift of float32 is as large as true eigenvalues.
_LAST_CHANGE = 1e-3

Step = Callable[[Pair], Pair]


def error_at(step: Step, point: Pair, weights: Pair) -> Array:
    """The length of one step."""
    return trees.norm(trees.multiply(weights, trees.subtract(step(point), point)))


def newton(step: Step, start: tuple[Pair, Array], weights: Pair, aim: Any) -> tuple[Pair, Array]:
    """From a point and its error, the best of a few steps and its error. They stop at the `aim`."""

    def advance(carry: tuple[Array, Pair, Any]) -> tuple[Array, Pair, Any]:
        count, point, best = carry
        image, jacobian = jax.linearize(step, point)
        move = Factored.of(jacobian, point, weights).solve(trees.subtract(image, point))
        point = trees.add(point, move)
        error = error_at(step, point, weights)
        return count + 1, point, select(error < best[1], (point, error), best)

    def unfinished(carry: tuple[Array, Pair, Any]) -> Array:
        count, _, (_, error) = carry
        return (count < NEWTON_STEPS) & (error > aim)

    return lax.while_loop(unfinished, advance, (jnp.int32(0), start[0], start))[2]


class Factored(NamedTuple):
    """`I − ∂T` as a dense matrix, in the weights that give it a norm of about 1."""

    layout: Layout
    weights: Array
    matrix: Array
    factor: Any

    @classmethod
    def of(cls, jacobian: Step, root: Pair, weights: Pair) -> "Factored":
        layout = layout_of(root, trees.precision_of(root))
        spread = jax.tree.map(lambda w, leaf: jnp.broadcast_to(w, leaf.shape), weights, root)
        scale = layout.flatten_marks(spread)

        def column(unit: Array) -> Array:
            return unit - scale * layout.flatten(jacobian(layout.unflatten(unit / scale)))

        identity = jnp.eye(scale.size, dtype=layout.dtype)
        matrix = jax.vmap(column, out_axes=1)(identity)
        return cls(layout, scale, matrix, lu_factor(matrix + epsilon(matrix) ** _SHIFT * identity))

    def solve(self, b: Pair) -> Pair:
        u = lu_solve(self.factor, self.weights * self.layout.flatten(b))
        return self.layout.unflatten(u / self.weights)

    def solve_or_fail(self, b: Pair, trusted: Array, *, transposed: bool) -> Pair:
        # For complex entries JAX's transpose is the real one between two conjugations.
        signed = optax.tree.conj if transposed else lambda tree: tree
        weights = 1 / self.weights if transposed else self.weights
        matrix = self.matrix.T if transposed else self.matrix
        target = weights * self.layout.flatten(signed(b))

        def correct(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            u, _change = carry
            change = lu_solve(self.factor, target - matrix @ u, trans=int(transposed))
            return u + change, max_abs(change)

        first = jnp.zeros_like(target), max_abs(target)
        u, change = lax.fori_loop(0, _PASSES[target.dtype.name], correct, first)
        # Rounding alone moves `u` along the null space by ε over the shift.
        settled = change <= max(_LAST_CHANGE, epsilon(u) ** (1 - _SHIFT)) * max_abs(u)
        is_sound = (trusted & settled) | jnp.all(target == 0)
        return signed(self.layout.unflatten(jnp.where(is_sound, u / weights, jnp.nan)))
