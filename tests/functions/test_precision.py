"""A GPU rounds the factors of a product to 10 bits, unless the program asks for more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osop_jax import Cones
from osop_jax import functions as fn
from tests.functions.catalogue import CASES, each


def rough_products(function, *data):
    """How many products lack full precision, in a function and in its gradient under `jit`."""

    def total(*data):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(function(*data)))

    # `jit` puts off the tracing of custom derivative rules until the function has returned.
    gradient = jax.grad(jax.jit(total), range(len(data)))
    text = str(jax.make_jaxpr(total)(*data)) + str(jax.make_jaxpr(gradient)(*data))
    return text.count("dot_general[") - text.count(
        "precision=(Precision.HIGHEST, Precision.HIGHEST)"
    )


def test_a_plain_product_is_noticed():
    assert rough_products(lambda X: X @ X, np.eye(2)) > 0


QUICK = ("least_squares", "nuclear", "psd_cone", "log_det", "affine", "sorted_l1", "proximable")


@each([name if name in QUICK else pytest.param(name, marks=pytest.mark.full) for name in CASES])
def test_a_function_called_directly_keeps_full_precision(name):
    case = CASES[name]

    def calls(v, *data):
        f = case.build(*data)
        results = [f(v), f.prox(v, 0.5), f.conjugate_prox(v, 0.5), f.valid(), f.convex()]
        return results, (f.value_and_grad(v), f.lipschitz()) if f.smooth else f.conjugate_at(v)

    assert rough_products(calls, np.ones(case.shape), *case.data) == 0
    assert jax.config.jax_default_matmul_precision is None


def test_second_derivatives_of_a_spectral_prox_keep_full_precision():
    slope = jax.grad(jax.jit(lambda X: fn.nuclear().prox(X, 1.0)[0, 1]))
    assert rough_products(slope, np.eye(2)) == 0


def test_cones_keep_full_precision():
    cones = Cones(1, 1, [3], [2], 1, 1, [0.5])

    def calls(v):
        return cones.project(v), cones.project_dual(v), cones.linearize(v)(v)

    assert rough_products(calls, np.ones(cones.size)) == 0
