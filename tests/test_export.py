"""The dense and matrix-free paths lower for accelerators, with no call back to the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop

B = np.ones(40, "f4")
SOLVES = {
    "lasso": lambda A: osop.solve_lasso(A, B, 0.1, fit_intercept=True),
    "logistic": lambda A: osop.solve_logistic(A, B, 0.1),
    "composite": lambda A: osop.solve(
        osop.functions.least_squares(A, B), osop.functions.l1(0.1), jnp.zeros(200), method="os_drs"
    ),
}


@pytest.mark.parametrize("matrix_free", [False, True], ids=["dense", "matrix-free"])
@pytest.mark.parametrize("name", SOLVES)
def test_solve_and_gradient_lower(name, matrix_free, float32):
    def value(A):
        return SOLVES[name](osop.linear_operator(A.dot, A.shape) if matrix_free else A).x.sum()

    export = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])
    exported = export(jax.ShapeDtypeStruct((40, 200), np.float32))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
