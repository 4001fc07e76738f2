"""`degenerate` tells a solution at a kink from one clear of it, in each general call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.terms.cases import misfit

DOORS = {
    "composite": lambda f, g, x0: osop.solve(f, g, x0),
    "term": lambda f, g, x0: osop.solve(f, None, x0, terms=[(g, None)]),
    "g": lambda f, g, x0: osop.solve(None, g, x0, terms=[(f, None)]),
    "solve_admm": lambda f, g, x0: osop.solve_admm(f, g, 1, -1, x0),
}


@pytest.mark.parametrize(
    "door",
    [name if name == "composite" else pytest.param(name, marks=pytest.mark.full) for name in DOORS],
)
def test_it_is_true_just_at_the_threshold(door, float32):
    def solve(unit, middle):
        b = unit * jnp.array([3, middle, 0.2])
        solution = DOORS[door](misfit(b), fn.l1(unit), 0 * b)
        return solution.success, solution.degenerate

    units = np.float32([1, 1, 1, 1e4, 1e4, 1e-4, 1e-4])
    middles = np.float32([1, 0.99, 1.01, 1, 0.99, -1, -1.01])
    solved, degenerate = quick_jit(jax.vmap(solve))(units, middles)
    assert solved.all()
    assert degenerate.tolist() == (np.abs(middles) == 1).tolist()
