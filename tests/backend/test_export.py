"""Solves lower for accelerators with no call back to the host, and can be serialised."""

import dataclasses
import functools
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import osop_jax as osop
from tests.io import saved_samples

B = np.ones(40, "f4")
SOLVES = {
    "lasso": lambda A: osop.solve_lasso(A, B, 0.1, fit_intercept=True),
    "logistic": lambda A: osop.solve_logistic(A, B, 0.1),
    "composite": lambda A: osop.solve(
        osop.functions.least_squares(A, B), osop.functions.l1(0.1), jnp.zeros(200), method="os_drs"
    ),
}


@pytest.mark.full
@pytest.mark.parametrize("matrix_free", [False, True], ids=["dense", "matrix-free"])
@pytest.mark.parametrize("name", SOLVES)
def test_solve_and_gradient_lower(name, matrix_free, float32):
    def value(A):
        return SOLVES[name](osop.linear_operator(A.dot, A.shape) if matrix_free else A).x.sum()

    export = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])
    exported = export(jax.ShapeDtypeStruct((40, 200), np.float32))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


A, LABELS = np.random.default_rng(0).normal(size=(8, 3)), np.tile([1.0, -1.0], 4)
FIT = osop.functions.least_squares(A, LABELS)
FRONT_DOORS = {
    "solve": lambda t: osop.solve(FIT, osop.functions.l1(t), jnp.zeros(3), history=True),
    "own optimiser": lambda t: osop.solve(
        FIT, osop.functions.l1(t), jnp.zeros(3), method=osop.methods.os_fbs(optax.adam(0.1))
    ),
    "lasso": lambda t: osop.solve_lasso(A, LABELS, t),
    "logistic path": lambda t: osop.logistic_path(A, LABELS, t * jnp.array([0.2, 0.1])),
    "qp": lambda t: osop.solve_qp(A.T @ A, -A.T @ LABELS, A, u=t),
    "admm": lambda t: osop.solve_admm(FIT, osop.functions.l1(t), 1.0),
}


@functools.cache
def serialised(name):
    pytest.importorskip("flatbuffers", reason="JAX needs flatbuffers to serialise")
    exported = jax.export.export(jax.jit(FRONT_DOORS[name]))(jax.ShapeDtypeStruct((), np.float64))
    return exported.serialize(), exported.out_tree


@pytest.mark.full
@pytest.mark.parametrize("name", FRONT_DOORS)
def test_a_solution_survives_serialising(name):
    data, structure = serialised(name)
    found = jax.export.deserialize(data).call(np.float64(0.1))
    assert jax.tree.structure(found) == structure
    assert found.success.all()
    if name in ("solve", "own optimiser", "lasso", "admm"):
        expected = Lasso(0.1 / len(A), fit_intercept=False, tol=1e-12).fit(A, LABELS).coef_
        np.testing.assert_allclose(found.x, expected, atol=1e-4)


def test_another_process_can_read_a_serialised_solve(tmp_path):
    for name in FRONT_DOORS:
        (tmp_path / name).write_bytes(serialised(name)[0])
    program = (
        "import pathlib, sys, jax, osop_jax\n"
        "for path in pathlib.Path(sys.argv[1]).iterdir():\n"
        "    tree = jax.export.deserialize(bytearray(path.read_bytes())).out_tree\n"
        "    assert issubclass(tree.node_data()[0], osop_jax.Solution)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


def test_what_a_release_exported_is_still_read():
    """Each program returns ones in the form of a Solution, by the method or solve that it names."""
    pytest.importorskip("flatbuffers", reason="JAX needs flatbuffers to serialise")
    with zipfile.ZipFile(Path(__file__).with_name("released_exports.zip")) as archive:
        trees = {
            name: jax.export.deserialize(bytearray(archive.read(name))).out_tree
            for name in archive.namelist()
        }
    for tree in trees.values():
        assert isinstance(tree.unflatten([0] * tree.num_leaves), osop.Solution)
    for name in "composite", "lasso", "qp", "conic", "terms", "two_block":
        solve, _ = saved_samples.SOLVES[name]
        now = jax.eval_shape(solve)
        if name == "composite":  # These three had no `degenerate`.
            now = osop.Solution(**{k: v for k, v in vars(now).items() if k != "degenerate"})
        elif name in ("terms", "two_block"):
            now = dataclasses.replace(now, degenerate=None)
        assert trees[name] == jax.tree.structure(now), name


@pytest.mark.parametrize("name", ["callable", "custom rule"])
def test_a_callables_products_are_lowered_in_full_precision(name, float32):
    square = jax.custom_jvp(lambda x, M: x @ M @ x)
    square.defjvps(lambda dot, _, x, M: 2 * (M @ x) @ dot, lambda dot, _, x, M: x @ dot @ x)

    def solve(M):
        f = (lambda x: x @ M @ x) if name == "callable" else (lambda x: square(x, M))
        return osop.solve(f, osop.functions.box(1, 2), jnp.ones(5), method="fbs").x.sum()

    export = jax.export.export(jax.jit(jax.value_and_grad(solve)), platforms=["tpu"])
    lines = export(jax.ShapeDtypeStruct((5, 5), np.float32)).mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_a_released_program_takes_an_operator_that_has_since_gained_fields():
    pytest.importorskip("flatbuffers", reason="JAX needs flatbuffers to serialise")
    data = Path(__file__).with_name("released_gradient.export").read_bytes()
    product = jax.export.deserialize(bytearray(data)).call
    assert product(osop.operators.gradient((3,)), np.float32([1, 4, 9])).tolist() == [[3, 5, 0]]
