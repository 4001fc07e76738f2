"""The forms that data and arguments may take, and the methods' own settings."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench.conic_ablation import with_rule
from experiments.planted.conic_families import complementary, planted
from osop_jax import Cones, Status, methods
from osop_jax.api.programs import quadratic_data
from osop_jax.linalg import Dense
from osop_jax.programs import douglas_rachford
from osop_jax.programs.conic import pairs
from osop_jax.programs.conic.form import ConicForm
from osop_jax.programs.scaled import ScaledProgram
from tests.compiling import quick_jit

CONES = Cones(zero=1, nonnegative=4, second_order=[3, 3])
PROGRAM = planted(CONES, "quadratic", 0, n=5)
DATA = dict(zip("QqAb", PROGRAM[:4], strict=True)) | {"cones": CONES}


def bounds(b, cones, n):
    """Those of the region of a conic program."""
    lower = np.where(np.arange(b.size) < cones.zero, b, -np.inf)
    return np.r_[lower, np.full(n, -np.inf)], np.r_[b, np.full(n, np.inf)]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"cones": {"l": 3}}, ValueError, "covers 3 rows, but `A` has 11"),
        ({"cones": {"s": [10**5]}}, ValueError, "past the limit"),
        ({"b": np.ones(3)}, ValueError, "`b` must have shape"),
        ({"q": np.ones(3)}, ValueError, "`q` must have shape"),
        ({"A": np.ones((11, 4))}, ValueError, "must have 5 columns"),
        ({"init": (np.ones(5), np.ones(3))}, ValueError, r"init\[1\]"),
        ({"method": "os_newton_admm"}, ValueError, "os_conic_drs"),
        ({"linear_solver": "lu"}, ValueError, "linear_solver"),
        ({"smoothing": -1.0}, ValueError, "smoothing"),
        ({"method": methods.conic_drs(preconditioner=np.ones(3))}, ValueError, "another shape"),
    ],
)
def test_a_wrong_argument_is_named(change, error, words):
    with pytest.raises(error, match=words):
        osop.solve_conic(**DATA | change)


def test_a_wrong_setting_is_named():
    with pytest.raises(ValueError, match="`weights` must be one of"):
        methods.conic_drs(weights="learned")
    with pytest.raises(ValueError, match="positive"):
        methods.os_conic_drs(preconditioner=[1.0, 0.0])


def test_one_variable_and_no_rows():
    solve = quick_jit(lambda Q, q: osop.solve_conic(Q, q, np.zeros((0, 1)), np.zeros(0), {}))
    assert solve(np.array([[2.0]]), np.array([-6.0])).x == pytest.approx([3], rel=1e-5)
    assert solve(np.array([[0.0]]), np.array([-6.0])).status == Status.DUAL_INFEASIBLE


def test_a_small_dense_program_needs_no_host_and_a_sparse_one_no_full_matrix():
    def text(**change):
        return str(jax.make_jaxpr(lambda: osop.solve_conic(**DATA | change).x)())

    assert "callback" not in text()
    Q, q, A, b = planted(CONES, "quadratic", 0, n=9)[:4]  # No other array has nine columns.
    assert "f64[11,9]" not in text(
        Q=Q, q=q, A=scipy.sparse.csr_array(A), b=b, linear_solver="sparse"
    )


def test_the_newton_steps_on_sparse_data_with_wide_and_narrow_cones():
    cones = Cones(zero=1, nonnegative=2, second_order=[40, 40] + [3] * 40)
    Q, q, A, b, x, *_ = planted(cones, "quadratic", 0, n=20)
    A = osop.sparse(A)
    solve = quick_jit(
        lambda A: osop.solve_conic(Q, q, A, b, cones, linear_solver="sparse", tol=1e-13)
    )
    assert_allclose(solve(A).x, x, atol=1e-9)


def test_learned_weights_need_fewer_iterations_than_the_fixed_rules():
    cones = Cones(zero=1, nonnegative=30, second_order=[3] * 10)
    solve = quick_jit(
        lambda method, *data: osop.solve_conic(*data, cones, method=method, max_iter=5000)
    )
    programs = [planted(cones, "linear", seed, n=25) for seed in range(24)]

    def iterations(rule, first_weight):
        method = dataclasses.replace(with_rule(rule), start=np.full(cones.size, first_weight))
        found = [solve(method, *program[:4]) for program in programs]
        if rule == "fixed":
            assert_allclose(found[0].preconditioner, first_weight)
        else:
            assert all(solution.success for solution in found)
            assert_allclose([s.value for s in found], [p.value for p in programs], rtol=1e-4)
        return np.exp(np.mean(np.log([solution.iterations for solution in found])))

    assert iterations("learned", 3.0) < 0.9 * min(
        iterations(rule, 3.0) for rule in ("fixed", "balanced", "scs")
    )
    # Every rule that adapts recovers from weights that are far too large.
    recovered = max(iterations(rule, 1e3) for rule in ("balanced", "scs", "learned"))
    assert recovered < iterations("fixed", 1e3)


@pytest.mark.full
def test_a_solution_hands_on_its_weights_and_its_point():
    method = methods.os_conic_drs(optimizer=optax.adam(0.3), finish=False)
    first = osop.solve_conic(**DATA, method=method, history="full")
    history = first.history.trimmed()
    assert first.success
    assert_allclose(history.x[-1], first.x)
    assert_allclose(history.preconditioner[-1], first.preconditioner)
    assert np.ptp(first.preconditioner[-3:]) == 0
    assert np.ptp(np.log(history.preconditioner[-1] / history.preconditioner[0])) > 0.1
    again = osop.solve_conic(**DATA, method=method, init=first)
    assert again.iterations == 0
    assert_allclose(again.preconditioner, first.preconditioner, rtol=0.5)


def test_an_iteration_can_be_differentiated_in_its_weights():
    Q, q, A, b = PROGRAM[:4]
    program = ScaledProgram.of(Dense(Q), q, Dense(A), *bounds(b, CONES, 5), CONES, None, "lapack")

    def residual(log_weights):
        rho = jnp.concatenate([jnp.exp(log_weights)[CONES.blocks], jnp.full(5, 1e-6)])
        factor = program.factor(0, rho)
        state = douglas_rachford.init(program, jnp.zeros(5), jnp.zeros_like(rho), False)
        state = jax.lax.fori_loop(
            0, 5, lambda _, old: douglas_rachford.step(program, factor, rho, old), state
        )
        return jnp.sum((state.aux.x - PROGRAM.x) ** 2)

    both = quick_jit(jax.value_and_grad(residual))
    direction = np.random.default_rng(0).normal(size=CONES.block_count)
    expected = (both(1e-6 * direction)[0] - both(-1e-6 * direction)[0]) / 2e-6
    assert_allclose(both(0 * direction)[1] @ direction, expected, rtol=1e-5)


@dataclasses.dataclass(frozen=True)
class Quadrant(osop.cones.Cone):
    size: int = 2

    def project(self, v):
        return jnp.maximum(v, 0)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cone_of_ones_own_is_solved_and_differentiated(dtype):
    def nearest(c):
        identity = np.eye(2, dtype=dtype)
        return osop.solve_conic(identity, -c, -identity, 0 * c, Cones(custom=[Quadrant()])).x

    with jax.enable_x64(dtype == np.float64):
        found = quick_jit(jax.jacrev(nearest))(np.array([2.0, -1], dtype))
    assert found.dtype == dtype
    assert_allclose(found, np.diag([1, 0]), atol=1e-6)


def test_pairs_of_entries_give_the_same_matrix_as_congruences():
    cones = Cones(zero=1, nonnegative=2, psd=[3, 2, 12])
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((cones.size, 6), density=0.3, rng=rng)
    s, y, inside = complementary(rng, cones)
    weights = np.r_[7.0, np.ones(cones.size - 1)]

    @quick_jit
    def both(s, y):
        data = *quadratic_data(None, np.ones(6), A, s.dtype), *bounds(np.ones(s.size), cones, 6)
        program = ConicForm.of(*data, cones, None, "sparse")
        geometry = program.geometry
        roots = [scaled.root for scaled in geometry.scale(s, y)]
        images = jax.vmap(lambda column: geometry.stiffness(roots, column))(A.toarray().T)
        return pairs.gram(program, roots, weights), (images * weights) @ A.toarray()

    assert_allclose(*both(s + inside, y + inside), atol=1e-10)
