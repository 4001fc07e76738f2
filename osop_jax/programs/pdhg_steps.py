"""The step of each column and row in `pdhg`, and how they are learned.

Columns have weights `d`, rows have weights `w`, and `ω` is the primal weight. The steps are

    τⱼ = dⱼ / (ω (|A|ᵀw)ⱼ + (|Q|d)ⱼ),    σᵢ = ω wᵢ / (|A|d)ᵢ.

By Schur's test `diag(1/τ) ⪰ Aᵀ diag(σ) A + Q` for any positive weights, so every choice converges.
These are Pock and Chambolle's steps for the matrix `diag(w) A diag(d)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide
from osop_jax.linalg import Dense, Sparse
from osop_jax.linalg.krylov import Product, estimate_norm, lanczos_steps
from osop_jax.linalg.vectors import fold, take
from osop_jax.programs.scaled import ScaledProgram

_MARGIN = 0.998  # It keeps the metric of the iteration definite.

# Where entries of mixed sign cancel, Schur's bound is loose. Below this share of it, the true norm
# gains more iterations than its estimates cost.
_LOOSE = 0.7

_LEAST_COUPLING = 0.1  # Of what `Q` adds to `1/τ`. From 0.03 to 0.3 do as well.

# Passes over the entries for the first weights: geometric ones, and then Ruiz's.
_GEOMETRIC_PASSES = 12
_RUIZ_PASSES = 10

# A part of the feedback counts only above this share of the mean, so that noise teaches nothing.
_DAMPING = 0.01

_STEP_SHARE = 0.7  # In the feedback, the last step is stretched to this share of the move's length.


class Pair(NamedTuple):
    """A vector for the columns, and one for the rows of `A`."""

    x: Array
    y: Array


class Magnitudes(NamedTuple):
    """The products with `|A|`, `|A|ᵀ` and `|Q|`, in the program's units.

    Attributes:
        known: If not, a matrix has only products. Ones stand in for those of its magnitude, and
            its norm must be estimated.
    """

    rows: Product
    columns: Product
    hessian: Product
    known: bool

    @classmethod
    def of(cls, program: ScaledProgram) -> "Magnitudes":
        columns, rows, cost = program.scaling
        A = program.solver.A.magnitude()
        Q = program.solver.Q.magnitude()

        def product(matrix: Any, left: Array, right: Array, transposed: bool = False) -> Product:
            if matrix is None:
                return lambda _: jnp.ones_like(left)
            apply = matrix.apply_transpose if transposed else matrix.apply
            return lambda v: left * apply(right * v)

        return cls(
            rows=product(A, rows, columns),
            columns=product(A, columns, rows, transposed=True),
            hessian=jnp.zeros_like if program.is_linear else product(Q, cost * columns, columns),
            known=A is not None and Q is not None,
        )


class Metric(NamedTuple):
    """All that makes the steps but `ω`.

    Attributes:
        inverse: `1/τ` and `1/σ` by Schur's test, at `ω = 1` and with no `Q`.
        curvature: What `Q` adds to `1/τ` by that test.
        norms: The shares of Schur's bounds that `A` and `Q` reach, or 1 where those are tight.
    """

    weights: Pair
    inverse: Pair
    curvature: Array
    norms: tuple[Array, Array]

    @classmethod
    def unmeasured(cls, like: Pair) -> "Metric":
        ones = Pair(jnp.ones_like(like.x), jnp.ones_like(like.y))
        zero = jnp.zeros((), like.x.dtype)
        return cls(ones, ones, ones.x, (zero, zero))

    def steps(self, omega: Array) -> Pair:
        """`τ` and `σ`."""
        of_A, of_Q = self.norms
        tau = _MARGIN / (omega * of_A * self.inverse.x + of_Q * self.curvature)
        return Pair(tau, _MARGIN * omega / (of_A * self.inverse.y))

    def lengths(self, move: Pair) -> tuple[Array, Array]:
        """The norms of a move's two parts, at `ω = 1`."""
        primal, dual = fold(sums=[self.inverse.x * move.x**2, self.inverse.y * move.y**2])
        return jnp.sqrt(primal), jnp.sqrt(dual)

    def least_omega(self, move: Pair) -> Array:
        """Below it `Q` holds back the primal steps, and only the dual ones would shrink."""
        of_A, of_Q = self.norms
        by_Q, by_A = fold(sums=[self.curvature * move.x**2, self.inverse.x * move.x**2])
        return _LEAST_COUPLING * divide(of_Q * by_Q, of_A * by_A)


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def first_weights(program: ScaledProgram) -> Array:
    """The logarithms of weights that bring the entries of `A` near 1, and balance `q` and `b`."""
    A = program.solver.A
    m, n = A.shape
    region = program.region.head(m)
    logarithms = Pair(jnp.zeros(n, A.dtype), jnp.zeros(m, A.dtype))
    if isinstance(A, Dense | Sparse) and m:
        logarithms = _evened(program, A)
    bounds = region.bound_sizes()
    bounds = jnp.exp(logarithms.y) * jnp.max(jnp.where(jnp.isinf(bounds), 0, bounds), axis=0)
    costs = jnp.exp(logarithms.x) * program.q
    omega = (1 + jnp.linalg.norm(costs)) / (1 + jnp.linalg.norm(bounds))
    return jnp.concatenate([logarithms.x, logarithms.y + jnp.log(omega)])


def _evened(program: ScaledProgram, A: Dense | Sparse) -> Pair:
    """The logarithms of factors that even out the entries.

    A geometric pass centres the least and the largest entry of each row, and then of each column,
    on 1. One of Ruiz's moves the largest halfway there.
    """
    columns, rows, _ = program.scaling
    pooled = program.region.head(rows.size).pooled

    def excess(factors: Pair, axis: int, is_geometric: Array) -> Array:
        logarithms = Pair(factors.x + jnp.log(columns), factors.y + jnp.log(rows))
        peaks = _extremes(A, logarithms, axis)
        largest, negated_least = jnp.where(peaks > -jnp.inf, peaks, 0).T
        return (largest - is_geometric * negated_least) / 2

    def one_pass(number: Array, old: Pair) -> Pair:
        is_geometric = number < _GEOMETRIC_PASSES
        new = Pair(old.x, old.y - pooled(excess(old, 1, is_geometric)))
        seen = select(is_geometric, new, old)
        return new._replace(x=old.x - excess(seen, 0, is_geometric))

    none = Pair(jnp.zeros_like(columns), jnp.zeros_like(rows))
    return lax.fori_loop(0, _GEOMETRIC_PASSES + _RUIZ_PASSES, one_pass, none)


def _extremes(A: Dense | Sparse, factors: Pair, axis: int) -> Array:
    """Along an axis, the largest logarithm of a scaled entry, beside the negated least."""
    if isinstance(A, Dense):
        values = A.matrix
        shift = factors.y[:, None] + factors.x
    else:
        values = A.values
        shift = take(factors.y, A.rows) + take(factors.x, A.cols)
    sizes = jnp.log(_or_one(jnp.abs(values))) + shift
    both = [jnp.where(values != 0, v, -jnp.inf) for v in (sizes, -sizes)]
    if isinstance(A, Dense):
        return jnp.stack([v.max(axis) for v in both], axis=1)
    none = jnp.full(A.shape[1 - axis], -jnp.inf, A.dtype)
    return jnp.stack([none.at[A.rows if axis else A.cols].max(v) for v in both], axis=1)


def metric_at(program: ScaledProgram, theta: Array, old: Metric) -> tuple[Metric, Array]:
    """The metric at the log-weights `θ`, and the pairs of products that it took."""
    magnitudes = Magnitudes.of(program)
    d, w = jnp.split(jnp.exp(theta), [program.q.size])
    region = program.region.head(w.size)
    # The rows of a cone need one step. So they divide its weight in proportion to their sums.
    row_sums = magnitudes.rows(d)
    on_rows = _or_one(region.pooled(row_sums)) / region.pooled(w)
    w = row_sums / on_rows
    column_sums = magnitudes.columns(w)
    curvature = magnitudes.hessian(d) / d
    # With no entry in `A`, any step will do that `Q` allows.
    on_columns = jnp.where(column_sums + curvature > 0, column_sums, 1) / d

    def norm(
        apply: Product, adjoint: Product, left: Array, right: Array, last: Array
    ) -> tuple[Array, Array]:
        """That of a matrix between these two metrics, unless Schur's bound was tight last time."""
        left, right = divide(1, jnp.sqrt(left)), divide(1, jnp.sqrt(right))
        is_loose = last < _LOOSE if magnitudes.known else last == 0
        estimate = when(
            is_loose,
            lambda _: estimate_norm(
                lambda v: left * apply(right * v), lambda v: right * adjoint(left * v), right, left
            ),
            last,
        )
        if magnitudes.known:
            estimate = jnp.where(estimate < _LOOSE, estimate, 1)
        return _or_one(estimate), is_loose * lanczos_steps(right)

    of_A = of_Q = jnp.ones_like(old.norms[0])
    products = jnp.int32(1)
    if w.size:
        of_A, count = norm(*row_products(program), on_rows, on_columns, old.norms[0])
        products += count
    if not program.is_linear:
        of_Q, count = norm(program.hessian, program.hessian, curvature, curvature, old.norms[1])
        products += count
    metric = Metric(Pair(d, w), Pair(on_columns, on_rows), curvature, (of_A, of_Q))
    return metric, products.astype(jnp.int32)


def row_products(program: ScaledProgram) -> tuple[Product, Product]:
    """The products with `A` and with `Aᵀ`, in the program's units."""
    columns, rows, _ = program.scaling
    A = program.solver.A
    return lambda x: rows * A.apply(columns * x), lambda y: columns * A.apply_transpose(rows * y)


def feedback_parts(
    program: ScaledProgram, metric: Metric, move: Pair, step: Pair
) -> tuple[Array, Array]:
    """The parts of `Σ Δx²/τ + Σ Δy²/σ` that fall and that rise with each weight.

    `ω` is taken where the two sums are equal. The whole is least at `d = |Δx|` and `w = |Δy|`:
    what has stopped moving gives its share of the step to what still moves.

    `Δ²` is the square of the `move` since the restart, plus a multiple of that of the last `step`.
    An entry that circles its solution shows only in the second.
    """
    magnitudes = Magnitudes.of(program)
    d, w = metric.weights
    pooled = program.region.head(w.size).pooled
    share = divide(jnp.hypot(*metric.lengths(move)), jnp.hypot(*metric.lengths(step)))
    move = jax.tree.map(lambda a, b: jnp.hypot(a, _STEP_SHARE * share * b), move, step)
    primal, dual = metric.lengths(move)
    omega = _or_one(divide(dual, primal))
    of_Q = metric.norms[1] / metric.norms[0]
    squares = Pair(move.x**2, pooled(move.y**2))
    per_weight = Pair(squares.x / d, divide(squares.y, pooled(w)))

    falling = Pair(
        squares.x * (omega * metric.inverse.x + of_Q * metric.curvature),
        squares.y * metric.inverse.y / omega,
    )
    rising = Pair(
        d * (magnitudes.columns(per_weight.y) / omega + of_Q * magnitudes.hessian(per_weight.x)),
        pooled(omega * w * magnitudes.rows(per_weight.x)),
    )
    totals = fold(sums=[falling.x + rising.x, falling.y + rising.y])
    floors = [_DAMPING / 2 * total / max(v.size, 1) for total, v in zip(totals, move, strict=True)]
    first, second = (
        jnp.concatenate([part.x + floors[0], part.y + floors[1]]) for part in (falling, rising)
    )
    return first, second
