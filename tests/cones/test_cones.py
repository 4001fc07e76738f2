"""`Cones` as an argument: its layout, its errors, its programs, and users' own cones."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osop_jax import Cones
from osop_jax.cones import Cone, as_cones, psd


def test_the_layout_is_that_of_scs():
    given = {"z": 1, "l": 2, "q": np.array([2, 0, 1]), "s": 2, "ep": 1, "ed": 1, "p": [-0.5]}
    cones = as_cones(given | {"bu": [], "cs": []})
    assert cones == Cones(1, 2, (2, 1), [2], 1, 1, -0.5) and cones != Cones(1, 2)
    assert as_cones(cones) is cones and as_cones({"f": 3}) == Cones(zero=3)
    assert (cones.size, cones.block_count) == (18, 9)
    assert np.bincount(cones.blocks).tolist() == [1, 1, 1, 2, 1, 3, 3, 3, 3]
    # Each part is in its cone, and would not be in the dual or in another order.
    inside = [0, 1, 2, 2, -1, 3, 1, -1, 1, -5, 1, 0.1, -1, -0.9, 1, 1, 1, 1.9]
    np.testing.assert_allclose(cones.project(inside), inside, atol=1e-14)
    assert cones.project_dual(np.full(18, -1))[0] == -1
    assert Cones().project([]).shape == Cones().blocks.shape == (0,)


@pytest.mark.parametrize(
    "unused", [{"cs": 0}, {"cs": [0]}, {"bl": None}, {"bsize": 0}, {"d": [], "nuc_m": np.zeros(0)}]
)
def test_a_key_that_names_no_cone_is_ignored(unused):
    assert as_cones({"l": 2} | unused) == Cones(nonnegative=2)


def test_a_psd_block_is_its_lower_triangle_by_columns():
    X = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    root = np.sqrt(2)
    np.testing.assert_allclose(psd.to_vector(X), [1, 2 * root, 3 * root, 4, 5 * root, 6])
    np.testing.assert_allclose(psd.to_matrix(psd.to_vector([X, -X])), [X, -X])
    with pytest.raises(ValueError, match=r"n\(n \+ 1\)/2"):
        psd.to_matrix(np.ones(4))


def test_power_cones_at_the_ends_of_their_range():
    # For the exponent 1 the cone is |z| ≤ x with y ≥ 0, and for 0 the other way round.
    found = Cones(power=[1, 0]).project([1, -2, 3, -2, 1, 3])
    np.testing.assert_allclose(found, [2, 0, 2, 0, 2, 2], atol=1e-12)


@pytest.mark.parametrize(
    ("given", "error", "cause"),
    [
        ({"l": -1}, ValueError, "`nonnegative` takes whole numbers"),
        ({"q": [3, 2.5]}, ValueError, "`second_order` takes whole numbers"),
        ({"ep": [3, 3]}, TypeError, "`exponential` takes one count"),
        ({"s": "3"}, TypeError, "`psd` takes a list of sizes"),
        ({"s": [2, 10**6]}, ValueError, "order 1,000,000 is past the limit of 4,000"),
        ({"p": [1.5]}, ValueError, "from -1 to 1"),
        ({"p": [np.nan]}, ValueError, "from -1 to 1"),
        ({"soc": [3]}, ValueError, "unknown key 'soc'"),
        ({"bl": [0.0]}, ValueError, "'bl' is not supported"),
        ({"cs": [2, 4001]}, ValueError, "order 4,001 is past the limit"),
        ({"cs": "2"}, TypeError, "`complex_psd` takes a list of sizes"),
        ([3], TypeError, "must be an osop.Cones or a dictionary"),
    ],
)
def test_a_mistake_is_named(given, error, cause):
    with pytest.raises(error, match=cause):
        as_cones(given)


def test_a_vector_of_another_length_and_a_traced_exponent_are_refused():
    with pytest.raises(ValueError, match=r"`v` must have shape \(3,\)"):
        Cones(exponential=1).project(np.ones(4))
    with pytest.raises(TypeError, match="known before tracing"):
        jax.jit(lambda alpha: Cones(power=[alpha]).size)(0.5)


def test_equal_cones_share_a_program():
    chex.clear_trace_counter()
    project = jax.jit(chex.assert_max_traces(lambda cones, v: cones.project(v), n=2))
    v = jnp.array([0.0, 2.0])
    assert project(Cones(second_order=[2]), v).tolist() == [1, 1]
    assert project(as_cones({"q": np.array([2])}), v).tolist() == [1, 1]
    assert project(Cones(nonnegative=2), v).tolist() == [0, 2]
    assert len({Cones(psd=[2]), Cones(psd=(2,))}) == 1


def test_the_program_barely_grows_with_the_number_of_cones_or_of_sizes():
    def operations(cones):
        program = jax.make_jaxpr(lambda v: cones.linearize(v)(v))(np.zeros(cones.size))
        return len(program.eqns)

    def of_each_kind(count):
        return Cones(1, 1, [3] * count, [3] * count, count, count, np.linspace(-0.9, 0.9, count))

    assert operations(of_each_kind(1000)) == operations(of_each_kind(2))
    sizes = np.random.default_rng(0).permutation(np.arange(1, 301))
    assert operations(Cones(second_order=sizes)) < 7 * operations(Cones(second_order=[3]))
    assert operations(Cones(psd=sizes[sizes <= 60])) < 10 * operations(Cones(psd=[3]))


@dataclasses.dataclass(frozen=True)
class Ray(Cone):
    """The non-negative multiples of the vector of ones."""

    size: int

    def project(self, v):
        return jnp.full_like(v, jnp.maximum(jnp.mean(v), 0))


def test_a_cone_of_ones_own_gets_its_dual_and_its_jacobian():
    cones = Cones(nonnegative=1, custom=[Ray(2), Ray(1), Ray(2)])
    v = jnp.array([-1.0, 1, 3, 5, -1, -3])
    assert cones.blocks.tolist() == [0, 1, 1, 2, 3, 3]
    assert cones.project(v).tolist() == [0, 2, 2, 5, 0, 0]
    assert cones.project_dual(v).tolist() == [0, 1, 3, 5, 1, -1]
    assert cones.linearize(v)(jnp.arange(6.0)).tolist() == [0, 1.5, 1.5, 3, 0, 0]
    assert jax.grad(lambda v: cones.project(v)[1])(v).tolist() == [0, 0.5, 0.5, 0, 0, 0]
    with pytest.raises(TypeError, match="frozen dataclass"):
        Cones(custom=[jnp.abs])


def test_float32_stays_float32_under_strict_promotion():
    cones = Cones(1, 1, [3, 2], [2, 3], 2, 2, [0.3, -0.6])
    v = np.round(np.random.default_rng(0).normal(size=cones.size)).astype(np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        image = jax.eval_shape(lambda v: cones.linearize(v)(cones.project_dual(v)), v)
        curvature = jax.eval_shape(jax.hessian(lambda v: cones.project(v).sum()), v)
    assert image.dtype == curvature.dtype == np.float32
