"""A program's data, the region that must hold `Cx`, and the checks on their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.core.arrays import all_finite, divide, epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.bordered import Padded
from osop_jax.linalg.vectors import fold

NO_CONES = Cones()


@pytree
class Region:
    """The `z` with `b − z ∈ cones` in their first rows, and `lower ≤ z ≤ upper` in the others.

    In a row of the cones, `upper` is `b`, and `lower` is `b` for the zero cone and else −∞. So zero
    and non-negative rows are rows of the box too, and only the "curved" cones need more than a
    clip. Which rows those are is known when a program is traced, so a box pays nothing for them.

    A multiplier `y` is normal to the region: it is positive at an upper bound, negative at a lower
    one, and in the dual cones. A "slack" is `b − z`, for the rows of the cones alone.
    """

    lower: Array
    upper: Array
    cones: Cones = NO_CONES

    @property
    def b(self) -> Array:
        return self.upper[: self.cones.size]

    @property
    def is_curved(self) -> bool:
        """Whether some cone is neither zero nor non-negative."""
        return self.cones.size > self.cones.zero + self.cones.nonnegative

    @property
    def equalities(self) -> Array:
        """Which rows have one value only."""
        return self.lower == self.upper

    @property
    def free_rows(self) -> Array:
        """Which rows may have any value."""
        return jnp.isinf(self.lower) & jnp.isinf(self.upper)

    def head(self, rows: int) -> Region:
        """The region of the first rows, which include all those of the cones."""
        return Region(self.lower[:rows], self.upper[:rows], self.cones)

    def recession_cone(self) -> Region:
        """The moves that never leave the region."""
        lower, upper = (jnp.where(jnp.isinf(v), v, 0) for v in (self.lower, self.upper))
        return Region(lower, upper, self.cones)

    def join(self, on_box: Array, on_cones: Array) -> Array:
        """`on_box`, with the entries of `on_cones` in the curved rows."""
        first = self.cones.zero + self.cones.nonnegative
        end = self.cones.size
        return jnp.concatenate([on_box[:first], on_cones[first:end], on_box[end:]])

    def splice(self, on_box: Array, on_cones: Callable[[], Array]) -> Array:
        """`join`, which works `on_cones` out only if there are curved rows."""
        return self.join(on_box, on_cones()) if self.is_curved else on_box

    def _left(self, v: Array) -> Array:
        return self.b - v[: self.cones.size]

    def slack(self, v: Array) -> Array | None:
        """The slack of the nearest point to `v`, or None if there are no cones."""
        return self.cones.project(self._left(v)) if self.cones.size else None

    def project(self, v: Array, slack: Array | None = None) -> Array:
        """The nearest point to `v`. In the curved rows, a given `slack` stands for it."""
        clipped = jnp.clip(v, self.lower, self.upper)
        if not self.is_curved:
            return clipped
        slack = self.cones.project(self._left(v)) if slack is None else slack
        return self.join(clipped, self.b - slack)

    def normal(self, v: Array, slack: Array | None) -> Array:
        """`v − project(v)`, given `slack(v)`. It is exactly zero in a cone that holds `v`."""
        outside = v - jnp.clip(v, self.lower, self.upper)
        return outside if slack is None else self.join(outside, slack - self._left(v))

    def around(self, v: Array, dtype: Any) -> Callable[[Array], Array]:
        """The function from a change of `v` to that of its projection, both in `dtype`."""
        z = self.project(v)
        if self.is_curved:
            return lambda dv: (self.project(v + dv) - z).astype(dtype)
        outside = (v - z).astype(dtype)
        lower = (self.lower - z).astype(dtype)
        upper = (self.upper - z).astype(dtype)

        def change(dv: Array) -> Array:
            # `jnp.clip` also passes on a NaN bound, which would take a third of a step's time.
            moved = outside + dv
            moved = jnp.where(moved > upper, upper, moved)
            return jnp.where(moved < lower, lower, moved)

        return change

    def signed(self, y: Array) -> Array:
        """`y` without the entries that push against an infinite bound. Curved rows are kept."""
        is_unbounded = jnp.isinf(jnp.where(y > 0, self.upper, self.lower))
        return self.splice(jnp.where(is_unbounded, 0, y), lambda: y)

    def pressed_bounds(self, y: Array) -> Array:
        """The bound that each multiplier pushes against. Times `y`, it sums to the support."""
        bounds = jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, 0))
        return self.splice(bounds, lambda: self.b)

    def pooled(self, values: Array) -> Array:
        """The values, each replaced by its mean over the rows that a projection couples."""
        return self.splice(values, lambda: geometry_of(self.cones).mean(values[: self.cones.size]))

    def pooled_sizes(self, sizes: Array) -> Array:
        """Likewise, by the root mean square of those that are not zero."""

        def on_cones() -> Array:
            share = self.pooled((sizes != 0).astype(sizes.dtype))
            return jnp.sqrt(divide(self.pooled(sizes**2), share))

        return self.splice(sizes, on_cones)

    def bound_sizes(self) -> Array:
        """The magnitudes of the lower and the upper bounds, stacked. A cone has one."""
        return jnp.abs(jnp.stack([self.lower, self.pooled_sizes(self.upper)]))

    def holds_origin(self) -> Array:
        """For each row of the cones, whether its cone is slack at the origin."""
        return geometry_of(self.cones).is_interior(self.b)

    def distances(self) -> Array:
        """About how far each row must move from the origin, with a sign that means nothing."""

        def on_cones() -> Array:
            return jnp.where(self.holds_origin(), 0, self.pooled_sizes(self.b))

        return self.splice(jnp.clip(0, self.lower, self.upper), on_cones)


INFINITY = 1e19  # Files spell it 1e20, and rounding leaves some just below that.

NOISE = 1e-12
"""Data files hold entries such as 1e-16 where they mean zero. They lie below this share."""

# How far rounding the entries of a semidefinite matrix to about six digits can move an eigenvalue.
_ROUNDED_DATA = 1e-5


class Data(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `[A; I]x ∈ region`, with a symmetric `Q`."""

    Q: Matrix
    q: Array
    A: Matrix
    lower: Array
    upper: Array
    cones: Cones = NO_CONES

    @property
    def region(self) -> Region:
        return Region(self.lower, self.upper, self.cones)


def is_empty(matrix: Matrix) -> bool:
    """Whether a matrix is known to have no entries."""
    return isinstance(matrix, Sparse) and not matrix.values.size


def _inspect(matrix: Matrix) -> tuple[Array, Array]:
    """Return whether a matrix is finite, and whether it has entries in one triangle only."""
    if isinstance(matrix, Padded):
        return _inspect(matrix.base)
    if not isinstance(matrix, Dense | Sparse):
        return matrix.is_finite(), jnp.bool_(False)
    if isinstance(matrix, Dense):
        values = matrix.matrix
        rows, cols = jnp.indices(matrix.shape, sparse=True)
    else:
        values = matrix.values
        rows = matrix.rows
        cols = matrix.cols
    above = jnp.where(rows < cols, values, 0)
    below = jnp.where(rows > cols, values, 0)
    broken, above, below = fold([~jnp.isfinite(values), above, below])
    return broken == 0, (above == 0) != (below == 0)


def find_fault(data: Data, given_Q: Matrix) -> Array:
    """Return the `Fault` of the data. `given_Q` is the matrix before it was made symmetric."""
    _, q, A, lower, upper, cones = data
    finite, one_triangle = _inspect(given_Q)
    slope, undefined, crossed = fold(
        [
            jnp.where(jnp.isfinite(q), q, jnp.inf),
            jnp.isnan(lower) | jnp.isnan(upper),
            (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf),
        ]
    )
    finite &= A.is_finite() & (slope < jnp.inf) & (undefined == 0)
    if cones.size:
        finite &= all_finite(data.region.b)
    fault = jnp.where(one_triangle, int(Fault.ONE_TRIANGLE), int(Fault.NONE))
    fault = jnp.where(crossed > 0, int(Fault.CROSSED_BOUNDS), fault)
    return jnp.where(finite, fault, int(Fault.NOT_FINITE))


def is_convex(solver: KKTSolver, rounding: float) -> Array:
    """Whether `Q`, brought to a unit diagonal, is semidefinite but for rounded entries."""
    size = jnp.abs(solver.Q.diagonal())
    noise = 8 * max(rounding, epsilon(size)) * fold([size])[0] + jnp.finfo(size.dtype).tiny ** 0.4
    root = jnp.sqrt(size + noise)
    return solver.is_definite(noise + _ROUNDED_DATA * root * solver.Q.row_norms(1 / root))
