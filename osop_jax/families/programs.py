"""Training on quadratic and conic programs: a penalty and a relaxation for each row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from osop_jax.backend.compile import compiled
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core import Method
from osop_jax.families.family import Call, Family, Outcome, Trainer
from osop_jax.linalg.sparse_matrix import with_reverse_mode
from osop_jax.programs.data import Region
from osop_jax.programs.head_start import fixed_admm, linear_step
from osop_jax.programs.head_start.learned import learned_conic, learned_qp
from osop_jax.programs.head_start.linear_step import Settings

# The loss is the mean logarithm of the error over the later half of so many steps.
_UNROLLED = 40
# A row's `log ρ` stays this near the common one. A row that no training member presses would
# otherwise get so loose that a new member which does press it could not finish.
_SPREAD = 5.0
# A dense factorisation for so many rows and variables takes about a second.
_MOST_MEASURED = 2000
# A step of a batch that shares a dense factor costs about this share of a member's own solve.
_SHARED_SOLVE = 0.1


class Parameters(NamedTuple):
    """Changes from the typical settings: of `log ρ`, for all rows and each, and of `logit α/2`."""

    level: Any
    rows: Any
    relaxation: Any


@pytree
class _ProgramTrainer(Trainer):
    """Learns the head start of `head_start.learned`, through its unrolled iterations.

    Attributes:
        region: That of some member, for the rows that it couples.
        shared: Whether a batch's steps are products with one matrix.
    """

    typical: Settings
    region: Region
    variables: int = static()
    shared: bool = static()

    batch = 16
    most_members = 256
    build: ClassVar[Callable[..., Any]]

    @classmethod
    def of(cls, family: Family) -> Self:
        return _typical(_Unstarted(cls), family)

    def default(self) -> Method:
        return type(self).build(*self.typical, np.int32(0), self.variables)

    def starts(self, outcome: Outcome) -> list[Parameters]:
        zeros = np.zeros_like(self.typical.rho)
        levels = np.log(fixed_admm.FACTORS).astype(zeros.dtype)
        return [Parameters(np.asarray(level), zeros, zeros) for level in levels]

    def _settings(self, parameters: Parameters) -> Settings:
        pooled = self.region.pooled
        own = _SPREAD * jnp.tanh(pooled(parameters.rows) / _SPREAD)
        logits = logit(self.typical.relaxation / 2) + pooled(parameters.relaxation)
        log_rho = pooled(jnp.log(self.typical.rho)) + parameters.level + own
        return Settings(jnp.exp(log_rho), 2 * lax.logistic(logits))

    def loss(self, parameters: Parameters, family: Family) -> Array:
        settings = self._settings(parameters)

        def of_member(call: Call) -> Array:
            solver, member, _ = _unscaled(type(self), call)
            linear = linear_step.Differentiable.of(with_reverse_mode(solver), settings)
            weights = member.weights(settings)
            enough = fixed_admm.error_for(call.options.tol)

            def step(v: Array, _: None) -> tuple[Array, Array]:
                residual = fixed_admm.residual_at(linear, member.q, member.region, v)
                return v + settings.relaxation * residual, jnp.sum((weights * residual) ** 2)

            squares = lax.scan(step, member.first_iterate(settings), length=_UNROLLED)[1]
            return jnp.mean(jnp.log(squares[_UNROLLED // 2 :] + enough**2)) / 2

        return family.map(of_member)

    def method(self, parameters: Parameters) -> Method:
        most = np.int32(fixed_admm.worthwhile_epochs(self.variables))
        return type(self).build(*_settings_of(self, parameters), most, self.variables)

    def cost(self, outcome: Outcome) -> Any:
        iterations = outcome.work.iterations - outcome.ahead.iterations
        evaluations = outcome.work.evaluations - outcome.ahead.evaluations
        ahead = outcome.ahead.evaluations * (_SHARED_SOLVE if self.shared else 1)
        return ahead + self._own_cost(iterations, evaluations)

    def _own_cost(self, iterations: Any, evaluations: Any) -> Any:
        """Return the cost of the default's own work, in linear solves."""
        raise NotImplementedError


@pytree
class QPTrainer(_ProgramTrainer):
    """For `solve_qp`."""

    build = staticmethod(learned_qp)

    def _own_cost(self, iterations: Any, evaluations: Any) -> Any:
        return evaluations + 10 * iterations  # A factorisation and a check cost about ten solves.


@pytree
class ConicTrainer(_ProgramTrainer):
    """For `solve_conic`."""

    build = staticmethod(learned_conic)

    def _own_cost(self, iterations: Any, evaluations: Any) -> Any:
        # An interior step counts two more evaluations than iterations, and costs about twelve more.
        return evaluations + 6 * (evaluations - iterations)


@pytree
class _Unstarted:
    kind: type[_ProgramTrainer] = static()


def _unscaled(kind: type[_ProgramTrainer], call: Call) -> fixed_admm.Unscaled:
    """The problem as the kind's learned methods see it, which is the same for all of them."""
    any_method = kind.build(np.ones(1), np.ones(1), 0, 1)
    return fixed_admm.unscaled(call.problem, call.problem.setup(call.init), any_method)


@compiled
def _typical(unstarted: _Unstarted, family: Family) -> Any:
    kind = unstarted.kind
    programs = family.map(lambda call: _unscaled(kind, call))
    first = jax.tree.map(lambda leaf: leaf[0], programs)
    shared = family.shares(lambda problem: (problem.Q, problem.A))
    return kind(
        typical=fixed_admm.typical(
            first.solver, programs.member.region, programs.rho, _MOST_MEASURED
        ),
        region=first.member.region,
        variables=first.member.q.size,
        shared=shared and linear_step.is_a_product(first.solver),
    )


_settings_of = compiled(_ProgramTrainer._settings)
