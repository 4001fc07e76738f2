"""The switches that turn `os_fbs` and `os_drs` into the paper's Algorithm 1 to the letter."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from osop_jax import functions, methods, scaling, theory


def run(method, f, g, x0, steps, preconditioner=None):
    problem = method.prepare(f, g, x0)

    def step(state, _):
        return 2 * (method.step(problem, state),)

    first = method.init(problem, x0, preconditioner=preconditioner)
    return jax.lax.scan(step, first, length=steps)[1]


@pytest.mark.parametrize("build", [methods.os_fbs, methods.os_drs])
def test_without_safeguards_only_the_envelopes_values_judge_a_probe(build):
    """The second entry adds a constant of 1e20, whose rounding hides every change."""
    f = functions.shifted(functions.squared_l2(), np.array([0.0, 1e10]))
    g = functions.box(np.array([-np.inf, 0]), np.array([np.inf, 0]))
    # The second entry starts at its fixed point. In the first, P overshoots, so probes are worse.
    x0 = np.array([1.0, 0 if build is methods.os_fbs else -5e9])

    def first_entry(safeguards):
        method = build(optax.sgd(0.0), gamma=0.5, safeguards=safeguards)
        return abs(float(run(method, f, g, x0, 1, np.array([10.0, 1])).point.x[0, 0]))

    assert first_entry(True) == 1
    assert first_entry(False) > 2


@pytest.mark.parametrize(("safeguards", "expected"), [(True, [500, 250]), (False, [1000, 1000])])
def test_a_probe_outside_the_domain_halves_the_preconditioner(safeguards, expected):
    def f(x):
        return jnp.sum(x - 2 * jnp.sqrt(x))

    method = methods.os_fbs(gamma=0.5, safeguards=safeguards)
    states = run(method, f, functions.zero(), np.array([4.0]), 2, np.array([1000.0]))
    assert states.point.x.ravel().tolist() == [4, 4]
    assert states.memory.parameter.ravel().tolist() == expected


def test_without_safeguards_there_is_no_restart_unless_it_is_asked_for():
    assert methods.os_fbs().restart == 50
    assert methods.os_fbs(safeguards=False).restart == 0
    assert methods.os_drs(safeguards=False, restart=7).restart == 7


def test_the_papers_regulariser_is_not_zero_for_the_logistic_loss():
    rng = np.random.default_rng(0)
    f = functions.logistic(rng.normal(size=(20, 3)), np.sign(rng.normal(size=20)))
    constants = theory.constants(f, functions.l1(0.1), np.zeros(3))
    beta = theory.prescribe(constants, 100, preconditioner=scaling.dense(1.0)).beta
    assert methods.os_fbs().scaling.beta == 0 < methods.os_fbs(beta=beta).scaling.beta
