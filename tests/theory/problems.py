"""Small problems, and the library's trajectories on them."""

import functools
from types import SimpleNamespace

import jax
import numpy as np

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit

N = 4
_rng = np.random.default_rng(0)
A, b = _rng.standard_normal((12, N)), 2 * _rng.standard_normal(12)
X0 = 3 * _rng.standard_normal(N)
PROBLEMS = {
    "lasso": (fn.least_squares(A, b), fn.l1(2.0)),
    "logistic": (fn.logistic(A, b > 0), fn.l1(0.03)),
}
PLAIN = {"fbs": osop.methods.fbs, "drs": osop.methods.drs}
ENVELOPES = {"fbs": osop.fbe, "drs": osop.dre}


@functools.cache
def solved(name):
    solution = osop.solve(*PROBLEMS[name], X0, method="fbs", tol=1e-13)
    return SimpleNamespace(x=np.asarray(solution.x), value=float(solution.value))


@quick_jit
def _states(counts, method, problem, *start):
    def step(state, _):
        return method.step(problem, state), state

    return jax.lax.scan(step, method.init(problem, *start), counts)[1]


def states(method, problem, iterations, *start):
    """The method's states at the iterations from 0 to `iterations`."""
    return jax.device_get(_states(np.arange(iterations + 1), method, problem, *start))


@quick_jit
def envelope(problem, points):
    """The envelope's value and gradient at each point."""
    return jax.vmap(jax.value_and_grad(lambda x: problem.envelope(x, problem.gamma)[0]))(points)


def squares(vectors):
    return np.sum(np.square(vectors), axis=-1)
