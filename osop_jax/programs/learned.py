"""What `osop.learn` returns for quadratic and conic programs.

Each is the default method with a head start: ADMM at a fixed penalty and relaxation for each row.
The default's own test judges the point that this reaches, and the default goes on if it fails.
Until then an iteration is an epoch of ten steps.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import Setup, Start, Work
from osop_jax.core.hints import HeadStart
from osop_jax.core.options import Options
from osop_jax.core.recipes import storable
from osop_jax.core.settings import count
from osop_jax.linalg.solvers import kkt_solver
from osop_jax.linalg.solvers.entries import symmetric_part
from osop_jax.programs import fixed_admm
from osop_jax.programs.conic.scaled import Point, Program, to_scaled, to_user
from osop_jax.programs.conic_drs import weights
from osop_jax.programs.conic_drs.method import ConicDRS
from osop_jax.programs.conic_drs.named import os_conic_drs
from osop_jax.programs.fixed_admm import Posed
from osop_jax.programs.fixed_splitting import Member, Settings, ShiftedCones
from osop_jax.programs.newton_admm.method import NewtonADMM, os_newton_admm

# The penalty on a conic program's `x`, in equilibrated units, as on a free row of a quadratic one.
_PROXIMAL = {32: 1e-3, 64: 1e-6}
# The test of a conic program asks no margin for the objective, so its epochs can end sooner.
_CONIC_SLACK = 5


@pytree
class Lesson:
    """What was learned of a family.

    Attributes:
        rho, relaxation: For the rows and then the variables. `rho` is in the units of the data.
        epochs: The most epochs before the default takes over.
        variables: How many the family has.
    """

    rho: Any
    relaxation: Any
    epochs: Any
    variables: int = static()

    def head_start(self, posed: Posed, options: Options, even_alone: Any = True) -> HeadStart:
        """Run the epochs on a member of the family. `even_alone` is as in `fixed_admm.run`."""
        self._check_shape(*posed.solver.A.shape)
        dtype = posed.rho.dtype
        # The cones may be other ones than those of the family.
        pooled = posed.member.region.pooled
        rho = jnp.exp(pooled(jnp.log(jnp.asarray(self.rho)).astype(dtype)))
        settings = Settings(rho, pooled(jnp.asarray(self.relaxation, dtype)))
        epochs = jnp.minimum(self.epochs, options.max_iter).astype(jnp.int32)
        goal = fixed_admm.Goal(fixed_admm.error_for(options.tol), epochs)
        found = fixed_admm.run(posed.solver, settings, posed.member, goal, jnp.asarray(even_alone))
        return HeadStart(found, Work(found.epochs, found.solves), found.finished, few_fail=True)

    def _check_shape(self, m: int, n: int) -> None:
        rows = np.shape(self.rho)[-1] - self.variables
        if (m, n) != (rows, self.variables):
            raise ValueError(
                f"This method was learned for problems of another shape: {self.variables} "
                f"variables and {rows} rows, where this one has {n} and {m}. Learn one for this "
                "family, or leave `method` out."
            )


@pytree
class LearnedQP(NewtonADMM):
    """`os_newton_admm`, with a head start that was learned for a family."""

    lesson: Lesson = dataclasses.field(kw_only=True)

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart:
        # From an earlier solution, the default's first active-set step is usually its last. That
        # takes one factorisation, so only epochs that share theirs can do better.
        is_cold = setup.start.memory is None or jnp.logical_not(setup.start.usable)
        return self.lesson.head_start(self.pose(problem, setup), options, even_alone=is_cold)


@pytree
class LearnedConic(ConicDRS):
    """`os_conic_drs`, with a head start that was learned for a family."""

    lesson: Lesson = dataclasses.field(kw_only=True)

    def pose(self, problem: Any, setup: Setup) -> Posed:
        """The program in the units of the data, where a batch can share its matrices."""
        program = problem.view(setup.context, setup.monitor)
        units = program.units
        solver = kkt_solver(problem.linear_solver, symmetric_part(problem.Q), problem.A)
        x, s, y = to_user(setup.start.point, units)
        zeros = jnp.zeros(x.shape, x.dtype)
        member = Member(
            q=problem.q,
            region=ShiftedCones(jnp.concatenate([problem.b, zeros]), problem.cones),
            Cx=jnp.concatenate([problem.b - s, x]),
            y=jnp.concatenate([y, zeros]),
            row_units=units.stacked,
            force_units=units.cost / units.stacked,
        )
        on_rows = weights.initial(program, self.learner, None).memory().weights
        on_x = _PROXIMAL[jnp.finfo(x.dtype).bits] / (units.cost * units.columns**2)
        return Posed(solver, member, jnp.concatenate([on_rows, on_x]))

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart:
        looser = dataclasses.replace(options, tol=_CONIC_SLACK * options.tol)
        return self.lesson.head_start(self.pose(problem, setup), looser)

    def setup(self, problem: Program, start: Start) -> tuple[None, Any]:
        """The start may be checked as it stands, so it is first brought into the cones."""
        x, s, y = start.point
        slack = problem.cones.project(s - y)
        point = Point(x, slack, slack - (s - y))
        return super().setup(problem, dataclasses.replace(start, point=point))

    def take_over(self, problem: Program, state: Any, found: fixed_admm.Result) -> Any:
        m = problem.b.size
        b = problem.b / problem.units.rows
        point = to_scaled(Point(found.z[m:], b - found.z[:m], found.y[:m]), problem.units)
        moved = self.setup(problem, Start(point, self.keep(problem, state).memory))[1]
        return select(found.is_near, moved, state)


def _lesson(rho: Array, relaxation: Array, epochs: Any, variables: int) -> Lesson:
    if np.ndim(rho) != 1 or np.shape(relaxation) != np.shape(rho) or np.ndim(epochs):
        raise ValueError("`rho` and `relaxation` must be vectors of one length, `epochs` a number.")
    return Lesson(rho, relaxation, epochs, count(variables, "variables", high=np.size(rho)))


@storable("learned_qp")
def learned_qp(rho: Array, relaxation: Array, epochs: Any, variables: int) -> LearnedQP:
    """The default of `solve_qp`, after the head start of this `Lesson`."""
    return LearnedQP(**vars(os_newton_admm()), lesson=_lesson(rho, relaxation, epochs, variables))


@storable("learned_conic")
def learned_conic(rho: Array, relaxation: Array, epochs: Any, variables: int) -> LearnedConic:
    """The default of `solve_conic`, after the head start of this `Lesson`."""
    return LearnedConic(**vars(os_conic_drs()), lesson=_lesson(rho, relaxation, epochs, variables))
