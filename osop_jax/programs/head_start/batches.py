"""The head start of a large batch that nobody has trained on.

Small dense members get a dual active-set method, on a CPU, with one factor if they share `Q` and
`A`. Other members that share them, and those with little but bounds, get ADMM with one factor, at
the penalties that a trial on a few members chooses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.batching import if_shared, unless_shared
from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.cpu.reductions import largest
from osop_jax.backend.platform import on_cpu
from osop_jax.core import Work
from osop_jax.core.arrays import epsilon
from osop_jax.core.hints import HeadStart
from osop_jax.core.options import Options
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.condensed import SmallSolver
from osop_jax.programs.head_start import dual_active_set, fixed_admm, linear_step
from osop_jax.programs.head_start.dual_active_set import Factored, Vectors
from osop_jax.programs.head_start.fixed_admm import Goal, Member, Result, Unscaled
from osop_jax.programs.head_start.linear_step import Settings
from osop_jax.programs.scaled import FAR_OUT

# The trial costs about as much as twenty members, and either start a second to compile. So a
# smaller batch goes without.
_LEAST_BATCH = 64
_TRIAL_MEMBERS = 8
_TRIAL_EPOCHS = 3  # Enough to find most of the active set, and to show the rate after that.

# A member goes on to this share of the digits, about as far as an active-set step would take it.
_EXACT_DIGITS = 0.7

# Most solves need one or two. After so many, the barrier would have been quicker.
_PIVOTS_PER_VARIABLE = 8
# With more variables than this, and fewer rows for each, a shared step of ADMM beats pivots.
_FEW_VARIABLES = 32
_FEW_ROWS = 0.25


class _Own(NamedTuple):
    """A member's vectors, in the units of the data, and what it may spend."""

    member: Member
    goal: Goal
    rho: Array
    is_cold: Array


def head_start(program: Unscaled, is_cold: Array, options: Options) -> HeadStart | None:
    """Return that nothing was found, except in a large batch."""
    solver, member, rho = program
    if solver.iterative or not linear_step.is_a_product(solver):
        return None
    tol = options.tol
    error = jnp.minimum(fixed_admm.error_for(tol), epsilon(tol) ** _EXACT_DIGITS)
    # At a `tol` of 0 the user has asked for so many of the member's own iterations.
    allowed = (options.max_iter > 0) & (tol > 0)
    most = jnp.where(allowed, jnp.int32(fixed_admm.worthwhile_epochs(member.q.size)), 0)
    own = _Own(member, Goal(error, most), rho, is_cold)
    nothing = fixed_admm.nothing(rho), jnp.int32(0)
    # A pivot is a few numbers' work, for which a GPU would wait on the host.
    can_pivot = isinstance(solver, SmallSolver) and on_cpu()
    if can_pivot and not _is_mostly_bounds(*solver.A.shape):
        found, solves = if_shared(_pivot_together, solver, own, nothing, _LEAST_BATCH)
        skips_loop = jnp.bool_(False)  # The loop is one kernel, and quicker than a detour.
    else:
        found, solves = if_shared(_with_one_factor, solver, own, nothing, _LEAST_BATCH)
        skips_loop = found.finished
    if can_pivot:
        found, solves = unless_shared(_pivot_alone, solver, own, (found, solves), _LEAST_BATCH)
    # As ever, an iteration is a factorisation. One that did not finish takes none of the budget.
    iterations = (found.finished & (found.epochs > 0)).astype(jnp.int32)
    return HeadStart(found, Work(iterations, solves), skips_loop)


def _is_mostly_bounds(m: int, n: int) -> bool:
    """Each active bound takes a pivot of `4n²` operations, while ADMM finds them all at once."""
    return n > _FEW_VARIABLES and m < _FEW_ROWS * n


def _vectors(member: Member) -> Vectors:
    stiffness = member.row_units / member.force_units
    return Vectors(member.q, member.region.lower, member.region.upper, member.row_units, stiffness)


def _pivot_alone(solver: SmallSolver, own: _Own) -> tuple[Result, Array]:
    def solve() -> tuple[Result, Array]:
        qp = _vectors(own.member)
        equalities = own.member.region.equalities
        factored = dual_active_set.factor(
            solver.Q.matrix, solver.A.matrix, equalities, qp.stiffness
        )
        # From an earlier solution, one active-set step is quicker.
        return _pivot(factored, qp, own.goal, own.is_cold)

    return single_kernel(solve)


def _pivot_together(solver: SmallSolver, own: _Own) -> tuple[Result, Array]:
    members = _vectors(own.member)
    # A member with bad data says nothing of the equalities, nor of the units.
    equalities = ~jnp.any(members.lower < members.upper, axis=0)
    stiffness = members.stiffness[jnp.argmax(jnp.isfinite(members.stiffness[:, -1]))]
    factored = single_kernel(
        dual_active_set.factor, solver.Q.matrix, solver.A.matrix, equalities, stiffness
    )

    def solve(member: Member, goal: Goal) -> tuple[Result, Array]:
        return single_kernel(lambda: _pivot(factored, _vectors(member), goal, True))

    return jax.vmap(solve)(own.member, own.goal)


def _pivot(
    factored: Factored, qp: Vectors, goal: Goal, wanted: Array | bool
) -> tuple[Result, Array]:
    """The exact solution, as one epoch that has finished; or no epoch."""
    n = qp.q.size
    wanted &= goal.epochs > 0
    most_pivots = jnp.where(wanted, jnp.int32(_PIVOTS_PER_VARIABLE * n), 0)
    Cx, y, pivots, error = dual_active_set.solve(factored, qp, most_pivots)
    # A `Q` that is singular but for rounding gives a point so far out that it hides all errors.
    error = jnp.where(largest((qp.units * Cx)[-n:]) < FAR_OUT, error, jnp.inf)
    finished = wanted & (error <= goal.error)
    found = Result(jnp.clip(Cx, qp.lower, qp.upper), y, error, finished.astype(jnp.int32), finished)
    return found, jnp.where(wanted, pivots + 1, 0)


def _with_one_factor(solver: KKTSolver, own: _Own) -> tuple[Result, Array]:
    members, goals, rho, _ = own
    stride = len(rho) // _TRIAL_MEMBERS  # A batch may be sorted, so the trial is spread over it.
    few = slice(stride // 2, stride * _TRIAL_MEMBERS, stride)
    settings = _choose(solver, *jax.tree.map(lambda v: v[few], (members, rho, goals.error)))
    found = fixed_admm.run_batch(solver, settings, members, goals)
    return found, found.solves


def _choose(solver: KKTSolver, members: Member, rho: Array, error: Array) -> Settings:
    """Return the multiple of the typical penalties that takes these members nearest to `error`."""
    first = fixed_admm.typical(solver, members.region, rho, linear_step.MOST_EXPLICIT)
    goals = Goal(error, jnp.full(error.shape, _TRIAL_EPOCHS))

    def score(factor: Array) -> Array:
        linear = linear_step.for_a_batch(solver, first._replace(rho=factor * first.rho))
        reached = jax.vmap(fixed_admm.run_with, (None, 0, 0))(linear, members, goals).error
        # A member with bad data says nothing of the penalties.
        return jnp.nanmean(jnp.log(jnp.maximum(reached, error)))

    factors = jnp.asarray(fixed_admm.FACTORS, error.dtype)
    scores = lax.map(score, factors) if on_cpu() else jax.vmap(score)(factors)
    scores = jnp.nan_to_num(scores, nan=jnp.inf)
    return first._replace(rho=factors[jnp.argmin(scores)] * first.rho)
