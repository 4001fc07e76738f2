"""The iterations of `pdhg` between two restarts, as offsets from the point of the first.

An offset is rounded at its own size, and not at that of the point. So each restart is a step of
iterative refinement, and a small row can be met to its last digits. The anchor of Halpern's
iteration is then the origin, and an iteration reads and writes few vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import while_in_blocks
from osop_jax.linalg.vectors import fold
from osop_jax.programs.pdhg_steps import Pair, row_products
from osop_jax.programs.scaled import ScaledProgram

BLOCK = 50
"""The iterations between checks. A check costs about as much as four of them."""


class Anchor(NamedTuple):
    """The point of a restart, with the gradient of the Lagrangian in `x` there, and `Ax`."""

    point: Pair
    gradient: Array
    Ax: Array

    @classmethod
    def at(cls, program: ScaledProgram, point: Pair) -> "Anchor":
        return cls(point, gradient_at(program, point), row_products(program)[0](point.x))


def gradient_at(program: ScaledProgram, point: Pair) -> Array:
    """That of the Lagrangian in `x`."""
    gradient = program.q + row_products(program)[1](point.y)
    return gradient if program.is_linear else gradient + program.hessian(point.x)


class Stepped(NamedTuple):
    """One step `T` from a point `z`.

    Attributes:
        offset, step: `z` less the anchor, and `Tz − z`.
        image: `Tz`, which is exactly at each bound that holds it.
        residual: The length of `step`, in the metric in which `T` does not expand.
    """

    offset: Pair
    step: Pair
    image: Pair
    residual: Array

    @classmethod
    def unmoved(cls, point: Pair) -> "Stepped":
        zeros = jax.tree.map(jnp.zeros_like, point)
        return cls(zeros, zeros, point, jnp.zeros((), point.x.dtype))

    @property
    def move(self) -> Pair:
        """`Tz` less the anchor."""
        return jax.tree.map(jnp.add, self.offset, self.step)


class Epoch:
    """The step `T` around an anchor.

    Inside, an offset of `x` is in the user's units, so that a product needs no pass to scale it.
    """

    def __init__(self, program: ScaledProgram, anchor: Anchor, steps: Pair) -> None:
        x, y = anchor.point
        self.program = program
        self.anchor = anchor
        self.steps = steps
        self.columns, self.rows, _ = program.scaling
        self.box = program.lower[y.size :], program.upper[y.size :]
        self.region = program.region.head(y.size)
        self.tau = steps.x * self.columns**2
        self.drift = steps.x * self.columns * anchor.gradient
        self.least, self.most = (self.columns * (bound - x) for bound in self.box)
        self.room_below = steps.y * (anchor.Ax - self.region.lower)
        self.excess = steps.y * (anchor.Ax - self.region.upper)

    def first(self) -> Stepped:
        """The step from the anchor."""
        origin = jax.tree.map(jnp.zeros_like, self.anchor.point)
        return self._recorded(origin, self._step(origin, origin.x))

    def advance(self, last: Stepped, age: Array, count: Array) -> Stepped:
        """Make `count` iterations, which hold no reduction, after the epoch's first `age`."""
        end = age + count - 1

        def pulled(age: Array, reflected: Pair) -> Pair:
            share = 1 - 1 / (age + 2).astype(reflected.x.dtype)
            return jax.tree.map(lambda v: share * v, reflected)

        def halpern(carry: tuple[Array, Pair]) -> tuple[Array, Pair]:
            old = pulled(*carry)
            new = self._step(old, self._force(old))
            return carry[0] + 1, jax.tree.map(lambda a, b: b + (b - a), old, new)

        x, y = jax.tree.map(lambda z, step: z + 2 * step, last.offset, last.step)
        first = age, Pair(self.columns * x, y)
        offset = pulled(*while_in_blocks(lambda carry: carry[0] < end, halpern, first, BLOCK - 1))
        return self._recorded(offset, self._step(offset, self._force(offset)))

    def _force(self, offset: Pair) -> Array:
        """What an offset adds to the gradient, in the user's units."""
        solver = self.program.solver
        force = solver.A.apply_transpose(self.rows * offset.y)
        if self.program.is_linear:
            return force
        return force + self.program.scaling.cost * solver.Q.apply(offset.x)

    def _step(self, offset: Pair, force: Array) -> Pair:
        """The offset of the image under `T`."""
        x = _clipped(offset.x - (self.tau * force + self.drift), self.least, self.most)
        ahead = self.program.solver.A.apply(x + (x - offset.x))
        ascent = offset.y + self.steps.y * self.rows * ahead
        # A multiplier is positive only above the upper bound, and negative only below the lower.
        at_zero = -self.anchor.point.y
        y = _clipped(at_zero, ascent + self.excess, ascent + self.room_below)
        return Pair(x, self.region.splice(y, lambda: self._on_cones(ascent + self.excess)))

    def _on_cones(self, ascent: Array) -> Array:
        """Project on the dual cones by Moreau's identity, which is exact for a slack cone."""
        cones = self.region.cones
        y = self.anchor.point.y[: cones.size]
        wanted = y + ascent[: cones.size]
        return (wanted + cones.project(-wanted)) - y

    def _recorded(self, old: Pair, new: Pair) -> Stepped:
        """The step between two offsets, in the program's units."""
        start = self.anchor.point
        x = jnp.where(new.x <= self.least, self.box[0], start.x + new.x / self.columns)
        image = Pair(jnp.where(new.x >= self.most, self.box[1], x), start.y + new.y)
        step = Pair((new.x - old.x) / self.columns, new.y - old.y)
        coupling = 2 * self.rows * self.program.solver.A.apply(new.x - old.x)
        tau, sigma = self.steps
        # A gradient step on `Q` is a proximal step in a metric that lacks `Q`.
        bend = 0 if self.program.is_linear else self.program.hessian(step.x)
        primal, dual = fold(
            sums=[step.x * (step.x / tau - bend), step.y * (step.y / sigma - coupling)]
        )
        residual = jnp.sqrt(jnp.maximum(primal + dual, 0))
        return Stepped(Pair(old.x / self.columns, old.y), step, image, residual)


def _clipped(v: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` also passes on a NaN bound, which takes time."""
    return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))
