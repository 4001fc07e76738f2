"""How far ADMM's output point is from optimal, in norms that no change of units alters.

This test is cheap enough for every iteration. A point that passes must pass `entrywise` too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.splittings.admm.base import Point
from osop_jax.splittings.admm.blocks import Block
from osop_jax.splittings.admm.general import TwoBlocks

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
    slack = 4 * _ROUNDING * epsilon(point.r)
    net = [test._replace(error=jnp.maximum(test.error - slack * test.terms, 0)) for test in tests]
    worst = [jnp.max(jnp.stack([test.relative() for test in group])) for group in (tests, net)]
    return worst[0], worst[1]


def _feasibility(problem: TwoBlocks, scales: Scales, point: Point) -> _Test:
    Ax = point.r + problem.b - point.Bz
    size = max_abs(jnp.stack([Ax, point.Bz, problem.b]))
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
    size = max_abs(jnp.array([point.value, jnp.abs(y) @ jnp.abs(point.Bz), rise]))
    terms = jnp.where(rise > 0, problem.magnitude(point), feasibility.terms)
    return _Test(jnp.abs(y @ point.r), size, jnp.linalg.norm(y) * terms)


def _stationarity(problem: TwoBlocks, scales: Scales, point: Point) -> list[_Test]:
    y, gamma = point.multiplier, point.gamma
    carried = jnp.minimum(gamma, scales.penalty) * problem.magnitude(point)
    implied = jnp.zeros_like(gamma), gamma * max_abs(problem.second.K.rmv(point.r))
    tests = []
    for block, u, exact, curvature in zip(
        (problem.first, problem.second), (point.x, point.z), implied, scales.curvatures, strict=True
    ):
        pull = block.K.rmv(y)
        size = multiplier_size(block, y, pull)
        terms = curvature * max_abs(u) + block.gain * (carried + max_abs(y))
        tests.append(_Test(block.stationarity(u, pull, exact, gamma), size, terms))
    return tests
