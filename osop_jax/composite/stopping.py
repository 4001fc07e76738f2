"""When `solve`, under its default tolerance, pays for the tests of optimality."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.composite.optimality import Verdict, examine, leeway, loosest, tightest
from osop_jax.composite.splitting import Point, Splitting
from osop_jax.core import Budget
from osop_jax.core.arrays import epsilon, max_abs

# A point that passes has a residual of about its leeway, or less.
_FIRST_GATE = 2.0
# The tolerance first gives way after this many steps without progress, and again as they double.
_FIRST_REST = 16
# How far it gives way at once, to about 3e-5, when float32 has rounded the residual away.
_ROUNDED_SLACK = 128
# Three Hessian products find a valley between two steep walls. With few variables more are cheap.
_FEW_PRODUCTS, _MORE_PRODUCTS = 3, 8
_SMALL_SIZE = 32


@pytree
class Monitor:
    """What the default tolerance remembers from step to step.

    Attributes:
        gate: The next test comes when the residual falls below this multiple of the leeway.
        least_residual, least_envelope: The records so far. To beat either is progress.
        steps, idle: The steps in all, and since the last progress.
        verdict: What the last test found.
    """

    gate: Array
    least_residual: Array
    least_envelope: Array
    steps: Array
    idle: Array
    verdict: Verdict

    @classmethod
    def first(cls, like: Array) -> Self:
        infinity = jnp.full((), jnp.inf, like.dtype)
        verdict = Verdict.of(infinity, jnp.asarray(False))
        gate = jnp.full_like(infinity, _FIRST_GATE)
        return cls(gate, infinity, infinity, jnp.int32(0), jnp.int32(0), verdict)

    @property
    def passed(self) -> Array:
        return self.verdict.excess <= 1

    @property
    def has_doubted(self) -> Array:
        """Whether a point with a negligible residual has failed, at the present step size."""
        return self.gate < _FIRST_GATE

    def after(
        self, problem: Splitting, point: Point, start: Array, budget: Budget, wanted: Array
    ) -> Self:
        """Take in the next point, and test it if that is `wanted` and due, or the last chance."""
        last = budget.iterations == 1
        size = max_abs(point.residual)
        monitor = self._counting(point, size / point.gamma)
        idle = monitor.idle
        at_rest = (idle >= _FIRST_REST) & ((idle & (idle - 1) == 0) | last)
        slack = jnp.where(at_rest, (idle.astype(size.dtype) / 4) ** 2, 1)
        if size.dtype == jnp.float32:
            rounded = size <= epsilon(size) * max_abs(point.x)
            slack = jnp.maximum(slack, jnp.where(rounded, _ROUNDED_SLACK, 1))
        precision = jnp.minimum(slack * tightest(size), loosest(size))

        # The leeway grows with the entry, so the largest entries give the largest.
        room = leeway(max_abs(point.output), max_abs(start), precision)
        ratio = jnp.where(size == 0, 0, size / room)
        # A new step size changes the meaning of the residual.
        gate = jnp.where(point.is_pending, _FIRST_GATE, self.gate)
        due = ratio < jnp.where(at_rest, _FIRST_GATE, gate)
        # In a batch, a member that has finished must not ask for more tests.
        due &= wanted & ~point.is_pending & ~self.passed

        # The search for a valley costs a small share of the solve, or of the wait.
        least = _FEW_PRODUCTS if point.x.size > _SMALL_SIZE else _MORE_PRODUCTS
        products = jnp.minimum(least + monitor.steps // 8 + idle, 4 * point.x.size)

        def test(verdict: Verdict) -> Verdict:
            return examine(
                problem,
                point.output,
                start,
                point.gamma,
                precision,
                products,
                verdict.receding,
                budget,
            )

        untested = dataclasses.replace(self.verdict, excess=jnp.full_like(size, jnp.inf))
        verdict = when(due, test, untested)
        # Wait for the fall that the test asks for, within limits, since it is only an estimate.
        gate = jnp.where(due & ~at_rest, ratio / jnp.clip(verdict.excess, 1.5, 30), gate)
        return dataclasses.replace(monitor, gate=gate, verdict=verdict)

    def _counting(self, point: Point, residual: Array) -> Self:
        level = point.envelope
        # Rounding alone sets small records for ever, so each must be beaten clearly.
        smaller = ~point.is_pending & (residual < 0.9 * self.least_residual)
        lower = level + 100 * epsilon(level) * jnp.abs(level) < self.least_envelope
        return dataclasses.replace(
            self,
            least_residual=jnp.where(smaller, residual, self.least_residual),
            least_envelope=jnp.where(lower, level, self.least_envelope),
            steps=self.steps + 1,
            idle=jnp.where(smaller | lower, 0, self.idle + 1),
        )
