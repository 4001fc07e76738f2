"""The wait to compile follows the number of kernels, so each default has a budget of them.

The count is of the fusions in the optimised program, under a user's `jit` and with float32 data.
"""

import jax
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax.backend.compile import quick_options
from osop_jax.backend.cpu.kernel import kernels_available

RNG = np.random.default_rng(0)
A = RNG.normal(size=(60, 30)).astype(np.float32)
Q = A.T @ A
B = RNG.random(60).astype(np.float32)
COSTS = RNG.normal(size=(128, 30)).astype(np.float32)
DIFFERENCES = np.diff(np.eye(30, dtype=np.float32), axis=0)
CONES = osop.Cones(zero=5, nonnegative=35, second_order=[10, 10])


def qp(q, Q, A, b):
    return osop.solve_qp(Q, q, A, u=b).x


def qp_gradient(*data):
    return jax.grad(lambda *data: (qp(*data) ** 2).sum())(*data)


def shared_batch_gradient(_, *shared):
    return jax.vmap(lambda q: qp_gradient(q, *shared))(COSTS)


def lasso(q, Q, A, b):
    return osop.solve_lasso(A, b, 0.1).x


def logistic(q, Q, A, b):
    return osop.solve_logistic(A, b > 0.5, 0.01).x


def conic(q, Q, A, b):
    return osop.solve_conic(Q, q, A, b, CONES).x


def terms(q, Q, A, b):
    return osop.solve(fn.least_squares(A, b), None, q, terms=[(fn.l1(0.1), DIFFERENCES)]).x


def admm(q, Q, A, b):
    return osop.solve_admm(fn.least_squares(A, b), fn.l1(0.1), DIFFERENCES).x


# The budgets are for JAX 0.10. From the same program, later versions make up to a sixth more.
ALLOWANCE = 1.0 if jax.__version_info__ < (0, 11) else 1.18
BUDGETS = [
    (qp, 400),
    (qp_gradient, 600),
    pytest.param(shared_batch_gradient, 870, marks=pytest.mark.full),
    pytest.param(lasso, 300, marks=pytest.mark.full),
    pytest.param(logistic, 410, marks=pytest.mark.full),
    pytest.param(conic, 670, marks=pytest.mark.full),
    pytest.param(terms, 620, marks=pytest.mark.full),
    pytest.param(admm, 380, marks=pytest.mark.full),
]


def count_kernels(function):
    # LLVM's work comes after the count. The emitters are a user's, whatever XLA_FLAGS says.
    options = {"xla_backend_optimization_level": 0}
    if "xla_cpu_use_fusion_emitters" in quick_options():
        options["xla_cpu_use_fusion_emitters"] = True
    program = jax.jit(function).lower(COSTS[0], Q, A, B).compile(options)
    return program.as_text().count(" fusion(")


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("function", "budget"), BUDGETS)
def test_a_default_keeps_within_its_budget(function, budget):
    if not kernels_available():
        pytest.skip("the budgets are those of one CPU")
    # A count far below the budget means that it has stopped counting, or that the budget can fall.
    assert budget / 2 < count_kernels(function) <= ALLOWANCE * budget
