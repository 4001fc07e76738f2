"""A layer as an object: copied, pickled, and held by the modules of Flax and Equinox."""

import copy
import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import osop_jax as osop
from osop_jax.interop.cvxpy import Layer
from osop_jax.interop.cvxpy.solver import Program
from tests.compiling import quick_jit
from tests.interop.test_layer import with_clarabel

pytestmark = pytest.mark.usefixtures("float32")

COPIES = [copy.copy, copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))]


def clipping(cap=1.0, bounds=(-9, 9), **options):
    x, c = cp.Variable(2), cp.Parameter(2, bounds=list(bounds))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x <= cap])
    return Layer(problem, [c], [x, *problem.constraints[0].dual_variables], **options)


@pytest.fixture(scope="module")
def example():
    pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax may lag behind the newest JAX.
    pytest.importorskip("equinox")
    with jax.enable_x64(False):
        return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "module_layer.py"))


@pytest.mark.parametrize("duplicate", COPIES, ids=["copy", "deepcopy", "pickle"])
def test_a_copy_solves_and_keeps_its_checks(duplicate, monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    x, c = cp.Variable(2), cp.Parameter(2, bounds=[-9, 9], name="c")
    layer = duplicate(Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x <= 1]), [c], [x]))
    np.testing.assert_allclose(layer(np.array([0.5, 3]))[0], [0.5, 1], atol=1e-6)
    with pytest.raises(ValueError, match="`c` must be within its bounds"):
        layer(np.array([0.5, 30]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: osop.methods.os_newton_admm(),
        lambda: osop.methods.os_admm(learning_rate=0.3),
        lambda: osop.methods.os_newton_admm(preconditioner=np.ones(4)),
    ],
    ids=range(3),
)
def test_a_layer_with_a_method_is_pickled(make):
    layer = clipping(method=make())
    assert all(duplicate(layer) == layer for duplicate in COPIES)
    assert layer != clipping(method=osop.methods.os_admm(optax.sgd(0.1)))


def test_only_another_problem_or_other_options_are_traced_again():
    traced = []

    @jax.jit
    def function(layer):
        traced.append(layer)

    layer = clipping(tol=np.array(1e-5))
    for same in (layer, clipping(tol=np.array(1e-5)), *(duplicate(layer) for duplicate in COPIES)):
        function(same)
    assert len(traced) == 1
    others = [clipping(), clipping(2.0), clipping(bounds=(0, 9)), clipping(tol=np.array(1e-4))]
    for other in others:
        function(other)
    assert traced[1:] == others


def test_a_linen_model_is_initialised_without_a_solver(example):
    model = example["LinenModel"](example["market"]())
    arguments = jax.random.key(0), example["features"]

    def solves(function, *arguments):
        return "in_float64" in str(jax.make_jaxpr(function)(*arguments)), "f64" in (
            quick_jit(function).lower(*arguments).as_text()
        )

    assert solves(model.init, *arguments) == (True, False)
    weights = model.lazy_init(arguments[0], jax.ShapeDtypeStruct((32, 3), jnp.float32))
    assert solves(model.apply, weights, arguments[1]) == (True, True)


@pytest.mark.full
@pytest.mark.parametrize("library", ["linen", "nnx", "equinox"])
def test_a_model_learns_through_a_dual_and_is_traced_once(example, library, monkeypatch):
    calls = []
    solve = Program.solve
    monkeypatch.setattr(Program, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    assert example[f"train_{library}"]() < 1e-3
    assert len(calls) == 1 + (library == "linen")  # Its `init` is a trace too.
