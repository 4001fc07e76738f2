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
from osop_jax.core.options import Options, count
from osop_jax.core.recipes import storable
from osop_jax.programs.conic.form import ConicForm
from osop_jax.programs.conic.method import ConicDRS, os_conic_drs
from osop_jax.programs.head_start import fixed_admm
from osop_jax.programs.head_start.linear_step import Settings
from osop_jax.programs.qp.method import NewtonADMM, os_newton_admm
from osop_jax.programs.scaled import PrimalDual, ScaledProgram

# The penalty on a conic program's `x`, in equilibrated units, as on a free row of a quadratic one.
_PROXIMAL = {32: 1e-3, 64: 1e-6}
# The test of a conic program asks no margin for the objective, so its epochs can end sooner.
_CONIC_SLACK = 5


@pytree
class FamilySettings:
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

    def head_start(
        self, program: fixed_admm.Unscaled, options: Options, even_alone: Any = True
    ) -> HeadStart:
        """Run the epochs on a member of the family. `even_alone` is as in `fixed_admm.run`."""
        self._check_shape(*program.solver.A.shape)
        dtype = program.rho.dtype
        # The cones may be other ones than those of the family.
        pooled = program.member.region.pooled
        rho = jnp.exp(pooled(jnp.log(jnp.asarray(self.rho)).astype(dtype)))
        settings = Settings(rho, pooled(jnp.asarray(self.relaxation, dtype)))
        most = jnp.minimum(self.epochs, options.max_iter).astype(jnp.int32)
        goal = fixed_admm.Goal(fixed_admm.error_for(options.tol), most)
        found = fixed_admm.run(
            program.solver, settings, program.member, goal, jnp.asarray(even_alone)
        )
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

    lesson: FamilySettings = dataclasses.field(kw_only=True)

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart:
        # From an earlier solution, the default's first active-set step is usually its last. That
        # takes one factorisation, so only epochs that share theirs can do better.
        is_cold = setup.start.memory is None or jnp.logical_not(setup.start.usable)
        program = fixed_admm.unscaled(problem, setup, self)
        return self.lesson.head_start(program, options, even_alone=is_cold)


@pytree
class LearnedConic(ConicDRS):
    """`os_conic_drs`, with a head start that was learned for a family."""

    lesson: FamilySettings = dataclasses.field(kw_only=True)

    def first_weights(self, program: ScaledProgram) -> Array:
        """The first `ρ` of each row of `C`, in the units of the data."""
        columns, _, cost = program.scaling
        on_rows = self.cold_weights(program).memory().weights
        on_x = _PROXIMAL[jnp.finfo(columns.dtype).bits] / (cost * columns**2)
        return jnp.concatenate([on_rows, on_x])

    def head_start(self, problem: Any, setup: Setup, options: Options) -> HeadStart:
        looser = dataclasses.replace(options, tol=_CONIC_SLACK * options.tol)
        return self.lesson.head_start(fixed_admm.unscaled(problem, setup, self), looser)

    def init(  # type: ignore[override]
        self, program: ScaledProgram, x: Array, y: Array, slack: Array | None = None
    ) -> Any:
        """The start may be checked as it stands, so it is first brought into the cones."""
        m = program.cones.size
        difference = ConicForm.of_view(program).point(x, y, slack).s - y[:m]
        slack = program.cones.project(difference)
        return super().init(program, x, jnp.concatenate([slack - difference, y[m:]]), slack)

    def take_over(self, program: ScaledProgram, state: Any, found: fixed_admm.Result) -> Any:
        m = program.cones.size
        x, y, _ = program.scaling.to_scaled(PrimalDual(found.z[m:], found.y))
        slack = program.region.b - program.scaling.rows * found.z[:m]
        moved = self.setup(program, Start((x, y, slack), self.memory(state)))[1]
        return select(found.is_near, moved, state)


def _settings(rho: Array, relaxation: Array, epochs: Any, variables: int) -> FamilySettings:
    if np.ndim(rho) != 1 or np.shape(relaxation) != np.shape(rho) or np.ndim(epochs):
        raise ValueError("`rho` and `relaxation` must be vectors of one length, `epochs` a number.")
    return FamilySettings(rho, relaxation, epochs, count(variables, "variables", high=np.size(rho)))


@storable
def learned_qp(rho: Array, relaxation: Array, epochs: Any, variables: int) -> LearnedQP:
    """The default of `solve_qp`, after the head start of these `FamilySettings`."""
    return LearnedQP(**vars(os_newton_admm()), lesson=_settings(rho, relaxation, epochs, variables))


@storable
def learned_conic(rho: Array, relaxation: Array, epochs: Any, variables: int) -> LearnedConic:
    """The default of `solve_conic`, after the head start of these `FamilySettings`."""
    return LearnedConic(
        **vars(os_conic_drs()), lesson=_settings(rho, relaxation, epochs, variables)
    )
