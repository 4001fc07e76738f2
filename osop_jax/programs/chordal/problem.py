"""A conic program whose method iterates on the cliques of its PSD blocks.

Each candidate is tested as a point of the user's program. The result and its derivatives are that
program's too, so an entry off the pattern has its true derivative.
"""

import dataclasses
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced, pytree
from osop_jax.cones import Cones
from osop_jax.core import Budget, Ending, Report, Setup, Work
from osop_jax.core.solution import Solution, Status
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.sparse_matrix import coordinates
from osop_jax.linalg.vectors import take
from osop_jax.programs import kkt
from osop_jax.programs.chordal.analysis import Pattern, analyse
from osop_jax.programs.chordal.cliques import LEAST_ORDER
from osop_jax.programs.chordal.decomposition import Decomposition
from osop_jax.programs.conic.pairs import Listed
from osop_jax.programs.conic.problem import ConicProblem
from osop_jax.programs.problem import Context, Guess
from osop_jax.programs.scaled import PrimalDual, ScaledProgram


def decomposition_of(Q: Matrix, A: Matrix, b: Any, cones: Cones) -> Decomposition | None:
    """That of a program's sparse PSD blocks, if its pattern is known and that pays."""
    is_large = max(cones.psd_orders, default=0) >= LEAST_ORDER
    if not (is_large and isinstance(Q, Dense | Sparse) and isinstance(A, Dense | Sparse)):
        return None
    is_known = not is_traced((b, A if isinstance(A, Dense) else (A.rows, A.cols)))
    if not (is_known and importlib.util.find_spec("qdldl")):
        return None
    if isinstance(A, Dense):
        places = np.flatnonzero(np.asarray(A.matrix))
        rows, cols = np.divmod(places, A.shape[1])
    else:
        places = np.arange(A.rows.size)
        rows, cols = np.asarray(A.rows), np.asarray(A.cols)
    pattern = Pattern(rows, cols, places, np.flatnonzero(np.asarray(b) != 0))
    return analyse(cones, A.shape[1], _values(A).size, pattern)


def _values(A: Any) -> Array:
    return A.matrix if isinstance(A, Dense) else A.values


@pytree
class _OfCliques(ConicProblem):
    """The program of the cliques. It judges a point, and builds a result, as the user's `whole`.

    Attributes:
        outer: The context of `whole`.
    """

    whole: ConicProblem
    outer: Context
    decomposition: Decomposition

    def _lifted(self, point: PrimalDual) -> tuple[Array, Array, Array]:
        """The user's point, but for the multipliers off the pattern, which no equation reads."""
        y = self.decomposition.partial(point.y[: self.b.size], self.outer.sizes)
        assert point.slack is not None
        return point.x[: self.whole.q.size], y, self.decomposition.total(point.slack)

    def assess(
        self, context: Context, given: PrimalDual, tol: Array, rows_only: Array
    ) -> kkt.Assessment:
        x, y, s = self._lifted(given)
        found = self.whole.assess(
            self.outer, PrimalDual(x, jnp.pad(y, (0, x.size)), s), tol, rows_only
        )
        return found._replace(point=given._replace(y=context.program.region.signed(given.y)))

    def solution(
        self, context: Context, best: kkt.Assessment, ray: PrimalDual, memory: Any, **fields: Any
    ) -> Solution:
        status = fields["status"]
        x, y, s = self._lifted(best.point)
        y, is_sound = self.decomposition.completed(y, self.outer.sizes.units.rows)
        y = jnp.pad(y, (0, x.size))

        # A certificate stands in for its part of the point, and has a largest entry of 1.
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        unbounded = status == int(Status.DUAL_INFEASIBLE)
        size = jnp.where(unbounded, jnp.max(jnp.abs(x)), 1)
        x, s = x / size, s / size
        # A linear row was judged with the slack that `x` leaves it.
        region = self.whole.data().region.head(s.size)
        left = region.b - jnp.clip(self.whole.A.apply(x), region.lower, region.upper)
        s = jnp.where(unbounded, s, region.join(left, s))
        y = y / jnp.where(infeasible, jnp.max(jnp.abs(y)), 1)
        ray = PrimalDual(*map(jnp.where, (unbounded, infeasible, unbounded), (x, y, s), (0, 0, 0)))

        rests_on_y = infeasible | (status == int(Status.SOLVED))
        fields["status"] = jnp.where(rests_on_y & ~is_sound, int(Status.STALLED), status)
        best = best._replace(point=PrimalDual(x, y, s))
        return self.whole.solution(self.outer, best, ray, memory, **fields)

    def by_whole_rows(self, learned: Any) -> Any:
        """What a method keeps for each row, after anything that it keeps for all, by the user's."""
        m = self.b.size

        def spread(leaf: Array) -> Array:
            if leaf.ndim != 1 or leaf.size < m:
                return leaf
            return jnp.concatenate([leaf[:-m], take(leaf[-m:], self.decomposition.owner)])

        return jax.tree.map(spread, learned)


class _Context(NamedTuple):
    cliques: _OfCliques
    inner: Context


@pytree
class ChordalProblem(ConicProblem):
    """The user's program, which hands the loop's work to that of its cliques."""

    decomposition: Decomposition

    def _of_cliques(self, whole: ConicProblem, outer: Context) -> _OfCliques:
        parts = self.decomposition
        n = parts.A.shape[1]
        Q = coordinates(self.Q)  # type: ignore[arg-type]
        values = jnp.append(_values(self.A), jnp.array([1, -1], self.q.dtype))
        changed: dict[str, Any] = {
            "Q": Sparse(Q.values, Q.rows, Q.cols, (n, n), symmetric=Q.symmetric),
            "q": jnp.pad(self.q, (0, n - self.q.size)),
            "A": parts.A.map_entries(lambda places: take(values, places)),
            "b": parts.owned(self.b),
            "cones": parts.cones,
            "linear_solver": "sparse",
            "streams": self.streams and not isinstance(parts.A, Listed),  # That drops the list.
        }
        return _OfCliques(**(vars(whole) | changed), whole=whole, outer=outer, decomposition=parts)

    def _guess(self, init: Guess) -> Guess:
        parts = self.decomposition
        s = self.b - self.A.apply(init.x) if init.s is None else init.s
        s, passed_on = parts.shares(s, self.rounding)
        y = None if init.y is None else take(init.y, parts.source)
        return Guess(jnp.concatenate([init.x, passed_on]), y, s=s, status=init.status)

    def setup(self, init: Guess | None) -> Setup:
        names = (field.name for field in dataclasses.fields(ConicProblem))
        whole = ConicProblem(**{name: getattr(self, name) for name in names})
        outer = whole.setup(None)
        cliques = self._of_cliques(whole, outer.context)
        inner = cliques.setup(None if init is None else self._guess(init))
        context = _Context(cliques, inner.context)
        return dataclasses.replace(inner, context=context, fault=outer.fault)

    def view(self, context: Any, monitor: Any) -> ScaledProgram:
        return context.cliques.view(context.inner, monitor)

    def check(
        self, context: Any, monitor: Any, candidate: Any, budget: Budget, work: Work
    ) -> tuple[Any, Report]:
        return context.cliques.check(context.inner, monitor, candidate, budget, work)

    def finish(self, context: Any, ending: Ending, **fields: Any) -> Solution:
        """The result has the form of an undecomposed solve's, so either can start the other."""
        cliques = context.cliques
        memory = cliques.by_whole_rows(ending.memory)
        found = cliques.finish(context.inner, dataclasses.replace(ending, memory=memory), **fields)
        return dataclasses.replace(found, preconditioner=memory.weights)
