"""A solve takes the route of the platform that it is for."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax.api.defaults import choose_linear_solver
from osop_jax.backend.control import while_in_blocks
from osop_jax.backend.platform import follows_data, platform
from osop_jax.linalg import as_operator


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """As on a machine whose default device is a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_default_device_is_heeded(beside_a_gpu):
    assert platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert platform() == "cpu"
    with jax.default_device("cpu"):
        assert platform() == "cpu"


def test_committed_data_takes_its_own_devices_route(beside_a_gpu):
    seen = []

    @follows_data
    def front_door(data):
        seen.append(platform())
        return data["x"] ** 2

    committed = jax.device_put(1.0, jax.devices("cpu")[0])
    front_door({"x": np.float64(1)})
    front_door({"x": committed})
    jax.grad(lambda x: front_door(data={"x": x}))(committed)
    with osop.route_for("gpu"):
        front_door({"x": committed})
    assert seen == ["gpu", "cpu", "cpu", "gpu"]


def test_no_program_is_reused_for_another_route():
    is_cpu = jax.jit(lambda: platform() == "cpu")
    assert is_cpu()
    with osop.route_for("gpu"):
        assert not is_cpu()
    assert is_cpu()


def test_the_environment_names_a_route(monkeypatch):
    monkeypatch.setenv("OSOP_JAX_ROUTE", "gpu")
    assert platform() == "gpu"
    monkeypatch.setenv("OSOP_JAX_ROUTE", "cuda")
    with pytest.raises(ValueError, match='OSOP_JAX_ROUTE must be "cpu" or "gpu"'):
        platform()
    with pytest.raises(ValueError, match='`platform` must be "cpu" or "gpu"'):
        osop.route_for("H100")


@pytest.mark.parametrize(
    ("Q", "A", "on_cpu", "on_gpu"),
    [
        (sp.csr_array((600, 600)), np.ones((200, 600)), "sparse", "dense"),
        (sp.eye_array(600), np.ones((20, 600)), "sparse", "dense"),
        (sp.csr_array((10**5, 10**5)), np.ones((2, 10**5)), "sparse", "cg"),
        (sp.eye_array(600), sp.eye_array(600), "sparse", "sparse"),
    ],
)
def test_dense_data_stays_on_a_gpu(Q, A, on_cpu, on_gpu):
    matrices = as_operator(Q, "Q"), as_operator(A, "A")
    assert choose_linear_solver("auto", *matrices) == on_cpu
    with osop.route_for("gpu"):
        assert choose_linear_solver("auto", *matrices) == on_gpu


def test_blocks_of_steps_end_where_single_steps_do():
    def count(limit):
        return while_in_blocks(lambda k: k < limit, lambda k: k + 1, 0, block=8)

    found, one_by_one = tally(count, 21)
    with osop.route_for("gpu"):
        found_in_blocks, in_blocks = tally(count, 21)
    assert (found, one_by_one.waits) == (21, 22)
    assert (found_in_blocks, in_blocks.waits) == (21, 4)
