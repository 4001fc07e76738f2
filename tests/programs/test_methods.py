"""One method serves both front doors, and each of the library's is an `init`/`step` pair."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import Status
from osop_jax.linalg import Dense
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.scaled import ScaledProgram
from tests.compiling import quick_jit

# The point of the unit disc that is nearest to (3, 4).
DISC = osop.Cones(second_order=[3])
ROWS = np.array([[0.0, 0], [-1, 0], [0, -1]])
B = np.array([1.0, 0, 0])
COSTS = np.array([-3.0, -4])


class Point(NamedTuple):
    x: jax.Array
    y: jax.Array
    evaluations: jax.Array


@osop.core.pytree
class Products(ProgramMethod):
    """Condat and Vũ's iteration, which needs only products and the projection."""

    equilibrates = True
    factors = False

    def init(self, program, x, y, slack=None):
        return Point(x, y, jnp.int32(0))

    def step(self, program, state):
        x, y, evaluations = state
        new = x - 0.2 * (program.hessian(x) + program.q + program.adjoint(y))
        v = y + program.rows(2 * new - x)
        return Point(new, v - program.project(v), evaluations + 1)


def as_qp(bound):
    return osop.solve_qp(np.eye(2), COSTS, np.ones((1, 2)), u=bound, lb=0, method=Products())


def as_conic(bound):
    return osop.solve_conic(np.eye(2), COSTS, ROWS, bound * B, DISC, method=Products())


@pytest.mark.parametrize(("solve", "x"), [(as_qp, [0.5, 1.5]), (as_conic, [1.2, 1.6])])
def test_a_method_of_products_alone_gets_every_verdict_with_no_factor(solve, x):
    program = quick_jit(solve).trace(2.0)
    assert "cholesky" not in str(program.jaxpr) and "callback" not in str(program.jaxpr)
    compiled = program.lower().compile()
    assert compiled(2.0).success
    assert_allclose(compiled(2.0).x, x, atol=1e-5)
    assert compiled(-1.0).status == Status.PRIMAL_INFEASIBLE


@pytest.mark.parametrize("name", ["conic_drs", "os_conic_drs"])
def test_a_conic_method_converges_by_its_steps_alone(name):
    method = getattr(osop.methods, name)()
    bounds = np.full(5, -np.inf), np.r_[B, np.inf, np.inf]

    @quick_jit
    def run(q):
        program = ScaledProgram.of(Dense(np.eye(2)), q, Dense(ROWS), *bounds, DISC, None, "lapack")
        state = method.init(program, jnp.zeros(2), jnp.zeros(5))
        state = jax.lax.fori_loop(0, 20, lambda _, old: method.step(program, old), state)
        return method.output(program, state)

    assert_allclose(run(COSTS).x, [0.6, 0.8], atol=1e-7)
