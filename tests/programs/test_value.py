"""The gradient of a program's optimal value is read off the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from tests.compiling import quick_jit

POINT = np.array([3.0, 4.0])


def beyond_a_plane(limit):
    """Half the squared distance from the point to `3x + 4y ≤ 5·limit`, less a constant."""
    return osop.solve_qp(np.eye(2), -POINT, POINT[None] / 5, u=limit[None])


def beyond_a_ball(limit):
    """The same, to the ball of that radius."""
    A, b = -np.eye(3, 2, -1), jnp.pad(limit[None], (0, 2))
    return osop.solve_conic(np.eye(2), -POINT, A, b, osop.Cones(second_order=[3]))


def loops(function):
    return quick_jit(function).lower(1.0).compile().as_text().count(" while(")


@pytest.mark.full
@pytest.mark.parametrize("solve", [beyond_a_plane, beyond_a_ball])
def test_it_adds_no_loop_to_the_solve(solve):
    alone = loops(lambda limit: solve(limit).value)
    assert 0 < loops(jax.value_and_grad(lambda limit: solve(limit).value)) <= alone


@pytest.mark.full
@pytest.mark.parametrize("solve", [beyond_a_plane, beyond_a_ball])
def test_it_has_the_closed_form_to_second_order(solve):
    slope = jax.grad(lambda limit: solve(limit).value)
    assert_allclose(quick_jit(jax.value_and_grad(slope))(1.0), [1 - 5, 1], rtol=1e-5)
