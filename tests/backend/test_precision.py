"""Float64 work keeps its digits under every transformation, with `jax_enable_x64` off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from osop_jax.backend.tracing.precision import in_float64

pytestmark = pytest.mark.usefixtures("float32")


def cube(x):
    """`x³`, by way of a sum that float32 would round to nothing, in its derivatives too."""

    def wide(x, offset):
        x = x.astype(jnp.float64)
        large = offset * (1 + x) ** 2
        cubed = lax.optimization_barrier(large + x**3) - large
        return {"value": cubed.astype(jnp.float32), "steps": jnp.int32(1)}

    return in_float64(wide, x, 1e8)["value"]


X = np.float32([0.5, 1.0, 1.5])
WAYS = {
    "eager": (cube, X**3),
    "vmap of jit": (jax.vmap(jax.jit(cube)), X**3),
    "in a scan": (lambda xs: lax.map(cube, xs), X**3),
    "vmap of grad": (jax.vmap(jax.grad(cube)), 3 * X**2),
    "vmap of jit of grad": (jax.vmap(jax.jit(jax.grad(cube))), 3 * X**2),
    "grad of vmap": (jax.jit(jax.grad(lambda xs: jax.vmap(cube)(xs).sum())), 3 * X**2),
    "jacfwd": (lambda xs: jnp.diag(jax.jacfwd(jax.jit(cube))(xs)), 3 * X**2),
    "jacrev": (lambda xs: jnp.diag(jax.jacrev(cube)(xs)), 3 * X**2),
    "hessian": (jax.vmap(jax.hessian(cube)), 6 * X),
    "grad of grad": (jax.vmap(jax.grad(jax.grad(jax.checkpoint(cube)))), 6 * X),
}


@pytest.mark.parametrize("way", WAYS)
def test_no_digit_is_lost(way):
    function, expected = WAYS[way]
    found = function(X)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_it_exports_for_several_platforms():
    def root(x):
        return in_float64(lambda x: jnp.linalg.cholesky(x.astype(jnp.float64)).astype(x.dtype), x)

    matrix = np.float32([[4.0]])
    exported = jax.export.export(jax.jit(root), platforms=["cpu", "cuda"])(matrix)
    assert exported.call(matrix) == 2


def test_it_holds_operations_that_jax_expands_only_when_it_lowers():
    def place(x):
        return jnp.searchsorted(jnp.arange(3.0), x.astype(jnp.float64)).astype(jnp.int32)

    assert jax.vmap(jax.jit(lambda x: in_float64(jax.jit(place), x)))(X).tolist() == [1, 1, 2]
