"""How far ADMM's output point is from optimal, in norms that no change of units alters.

This test is cheap enough for every iteration. A point that passes must pass `entrywise` too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.admm.blocks import Block
from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.splitting import Point, weigh
from osop_jax.core.arrays import divide, epsilon, max_abs

# Each error comes from a solve and a few products, and so holds several roundings of its terms.
_ROUNDING = 8
# `Kᵀy` is 0 at the solution if the block's function is, so a share of `‖K‖‖y‖` backs it up.
_SHARE = 0.01


class Scales(NamedTuple):
    """The natural penalty, and each block's curvature."""

    penalty: Array
    curvatures: tuple[Array, Array]

    @classmethod
    def of(cls, problem: TwoBlocks) -> "Scales":
        curvatures = problem.first.curvature(), problem.second.curvature()
        return cls(problem.natural_penalty(), curvatures)


class _Test(NamedTuple):
    """An error, the size to compare it with, and the size of the terms whose rounding it holds."""

    error: Array
    size: Array
    terms: Array

    def net_of(self, share: float) -> "_Test":
        """The test with this share of its terms excused."""
        return self._replace(error=jnp.maximum(self.error - share * self.terms, 0))

    def relative(self) -> Array:
        """Where the size vanishes at the solution, the error must fall to rounding instead."""
        eps = epsilon(self.error)
        floor = eps**0.5 * self.terms
        excused = jnp.where(self.size < floor, _ROUNDING * eps * self.terms, 0)
        error = jnp.maximum(self.error - excused, 0)
        return jnp.where(error == 0, 0, error / jnp.maximum(self.size, floor))


def relative_residual(problem: TwoBlocks, scales: Scales, point: Point) -> tuple[Array, Array]:
    """The largest relative error of any test, and the same net of rounding."""
    feasibility = _feasibility(problem, scales, point)
    gap = _gap(problem, scales, point, feasibility)
    tests = [feasibility, gap, *_stationarity(problem, scales, point)]
    # This is for a float32 solve that can get no further, so it allows for more rounding.
    slack = 4 * _ROUNDING * epsilon(point.r)
    net = [test.net_of(slack) for test in tests]
    return _worst(tests), _worst(net)


def _worst(tests: list[_Test]) -> Array:
    return jnp.max(jnp.stack([test.relative() for test in tests]))


def _feasibility(problem: TwoBlocks, scales: Scales, point: Point) -> _Test:
    Ax = point.r + problem.b - point.Bz
    size = max_abs(jnp.stack([Ax, point.Bz, problem.b]))
    # The updates add `ν/γ` to the blocks, which passes its rounding on to `r`.
    carried = max_abs(point.nu) / jnp.maximum(point.gamma, scales.penalty)
    return _Test(max_abs(point.r), size, problem.magnitude(point) + carried)


def lift(problem: TwoBlocks, scales: Scales, y: Array) -> Array:
    """How far `y` lifts the smooth blocks above their minima: a scale if the value is 0."""
    total = jnp.zeros((), y.dtype)
    for block, curvature in zip((problem.first, problem.second), scales.curvatures, strict=True):
        if block.function.smooth:
            total += divide(jnp.sum(block.K.rmv(y) ** 2), curvature)
    return total


def multiplier_size(block: Block, y: Array, pull: Array) -> Array:
    """What a block's stationarity is measured against, given `pull = Kᵀy`."""
    return jnp.maximum(max_abs(pull), _SHARE * block.gain * max_abs(y))


def _gap(problem: TwoBlocks, scales: Scales, point: Point, feasibility: _Test) -> _Test:
    """The value is too low by about `yᵀr`, which many small violations can make large."""
    y = point.multiplier
    rise = lift(problem, scales, y)
    coupling = jnp.abs(y) @ jnp.abs(point.Bz)
    size = max_abs(jnp.array([point.value, coupling, rise]))
    terms = jnp.where(rise > 0, problem.magnitude(point), feasibility.terms)
    return _Test(jnp.abs(y @ point.r), size, jnp.linalg.norm(y) * terms)


def _stationarity(problem: TwoBlocks, scales: Scales, point: Point) -> list[_Test]:
    y = point.multiplier
    carried = jnp.minimum(point.gamma, scales.penalty) * problem.magnitude(point)

    def test(block: Block, u: Array, implied: Array, curvature: Array) -> _Test:
        pull = block.K.rmv(y)
        error = block.stationarity(u, pull, implied, point.gamma)
        terms = curvature * max_abs(u) + block.gain * (carried + max_abs(y))
        return _Test(error, multiplier_size(block, y, pull), terms)

    # `x` was found for the multiplier `y`, but `z` for `ν = y − γr`.
    lag = point.gamma * max_abs(problem.second.K.rmv(weigh(point.weights, point.r)))
    first_curvature, second_curvature = scales.curvatures
    return [
        test(problem.first, point.x, jnp.zeros_like(point.gamma), first_curvature),
        test(problem.second, point.z, lag, second_curvature),
    ]
