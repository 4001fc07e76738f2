"""The learner of log-weights, against its formulas."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from osop_jax.scaling.learner import Learner, LogWeightLearner, make_learner
from tests.compiling import quick_jit


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_settle_where_the_moves_balance_or_at_their_bound(dtype):
    dual = np.array([4.0, 1.0, 1e6, 0.0], dtype)
    primal = np.array([1.0, 9.0, 1.0, 0.0], dtype)
    learner = LogWeightLearner(Learner(1.0, None), bound=3.0)

    def learn(_, learned):
        weights = jnp.exp(learned.parameter)
        return learner.update(learned, dual / weights, primal * weights)

    learned = quick_jit(lambda x: lax.fori_loop(0, 100, learn, learner.init(x)))(0 * dual)
    assert learned.parameter.dtype == dtype
    np.testing.assert_allclose(np.exp(learned.parameter), [2, 1 / 3, np.exp(3), 1], rtol=1e-5)


@pytest.mark.parametrize("usable", [True, False])
def test_one_update_follows_the_formula(usable):
    theta, falling, rising = np.array([[0.5, -1.0], [3.0, 1.0], [1.0, 4.0]])
    learner = LogWeightLearner(make_learner(optax.sgd(2.0), None, 1.0), 5.0, share=0.5, decay=0.1)
    learned = learner.update(learner.init(theta), falling, rising, usable)
    slope = (rising - falling) / (rising + falling)
    np.testing.assert_allclose(learned.parameter, 0.9 * (theta - slope) if usable else theta)
