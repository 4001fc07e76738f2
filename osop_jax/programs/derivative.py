"""The optimality condition that derivatives come from.

The root is one vector: `x`, then the multipliers of the rows, then those of the bounds. `sides`
says which rows are held: +1 at the upper bound, −1 at the lower, and 0 for a row that exerts no
force. A held row is at its bound, less a slack that the kind of program works out. On an active set
that slack is zero; in a cone it is a projection; on the central path it is about `κ/y`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.linalg.krylov import Product
from osop_jax.linalg.solvers.condensed import SmallSolver
from osop_jax.programs.data import Data
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

BlockSolve = Callable[[Array, Array], tuple[Array, Array]]
"""From the right-hand sides of the columns and of the rows, to the changes of `x` and `y`."""


class Constants(NamedTuple):
    """What the derivative assumes.

    Attributes:
        doubtful: Whether `sides` must be verified before it is used.
        sound: False if `sides` could not be verified.
    """

    units: Scaling
    sides: Array
    doubtful: Array
    sound: Array


def _excess(data: Data, x: Array, sides: Array) -> Array:
    """Return `Cx − bound` on the held rows, and 0 on the others."""
    bound = jnp.where(sides < 0, data.lower, 0)
    bound = jnp.where(sides > 0, data.upper, bound)
    Cx = jnp.concatenate([data.A.apply(x), x])
    return jnp.where(sides == 0, 0, Cx - bound)


def condition(data: Data, root: Array, sides: Array, slack: Array | None) -> Array:
    """Stationarity, each held row at its bound but for `slack`, and no force on the others.

    `slack` is for the first rows, and is negative at a lower bound.
    """
    m, n = data.A.shape
    x = root[:n]
    y = root[n:]
    force = jnp.where(sides == 0, 0, y)
    gradient = data.Q.apply(x) + data.q
    stationarity = gradient + data.A.apply_transpose(force[:m]) + force[m:]
    inactive_multipliers = y - force
    complementarity = _excess(data, x, sides) - inactive_multipliers
    if slack is not None:
        complementarity += jnp.pad(slack, (0, y.size - slack.size))
    return jnp.concatenate([stationarity, complementarity])


def objective(data: Data, x: Array) -> Array:
    """`½xᵀQx + qᵀx`."""
    return x @ (data.Q.apply(x) / 2 + data.q)


def inverse(program: ScaledProgram, sides: Array, sound: Array, solve: BlockSolve) -> Product:
    """A solve with the Jacobian of `condition`, given one on the held rows in equilibrated units.

    It gives NaN unless it is `sound`.
    """
    n = program.q.size
    units = program.scaling
    held = sides != 0

    def in_user_units(rhs: Array) -> Array:
        r = units.cost * units.columns * rhs[:n]
        t = jnp.where(held, units.stacked * rhs[n:], 0)
        x, y, _ = units.to_user(PrimalDual(*solve(r, t)))
        # The condition of a row that is not held is `−y = 0`.
        y = jnp.where(held, y, -rhs[n:])
        return jnp.where(sound, jnp.concatenate([x, y]), jnp.nan)

    return as_kernel(program, in_user_units)


def as_kernel(program: ScaledProgram, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as one kernel, if the program is small."""
    return partial(single_kernel, function) if isinstance(program.solver, SmallSolver) else function
