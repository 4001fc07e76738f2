"""A layer's duals, against those that CVXPY stores, and their slopes against its differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osop_jax.cones.real_form import as_hermitian
from osop_jax.interop.cvxpy import Layer
from osop_jax.interop.cvxpy.solver import cones_of
from tests.compiling import quick_jit
from tests.interop.models import MODELS


def nearest(c, *variables):
    """The squared distance of all the variables' entries from the first of `c`."""
    entries = cp.hstack([cp.vec(variable, order="F") for variable in variables])
    return cp.sum_squares(entries - c[: entries.size])


def polyhedral(c):
    """Rows, bounds, matrices and one number, in a maximisation."""
    X, x = cp.Variable((2, 3)), cp.Variable(4)
    limits = [
        X[:, :2] <= np.array([[-3, 9], [-2, -4]]),
        cp.reshape(X[:, 2], (1, 2), order="F") == cp.reshape(c[10:12], (1, 2), order="F"),
        x[:2] >= np.array([3, -9]),
        cp.sum(x) == 9,
        cp.NonNeg(x[3] - 5),
        x[2:] <= 99,
    ]
    return cp.Problem(cp.Maximize(-nearest(c, X, x)), limits), False


def second_order(c):
    X, t, x, u = cp.Variable((2, 3)), cp.Variable(2), cp.Variable(2), cp.Variable(2)
    limits = [cp.SOC(t / 9, X, axis=1), cp.norm2(x) <= 0.1, cp.SOC(cp.Constant(0.2), u)]
    return cp.Problem(cp.Minimize(nearest(c, X, t, x, u)), limits), False


def rotated(c):
    X, t, u = cp.Variable((3, 2)), cp.Variable(2), cp.Variable(2)
    return cp.Problem(cp.Minimize(nearest(c, X, t, u)), [cp.RSOC(t / 9, u / 4, X)]), False


def semidefinite(c):
    X = cp.Variable((3, 3), symmetric=True)
    limits = [X >> np.diag([2.0, 0, -9]), cp.trace(X) == 1]
    return cp.Problem(cp.Minimize(nearest(c, X)), limits), False


def exponential(c):
    x, y, z = (cp.Variable((2, 2)) for _ in range(3))
    return cp.Problem(cp.Minimize(nearest(c, x, y, z)), [cp.ExpCone(x + 2, y + 2, z + 2)]), False


def power(c):
    x, y, z, w, t = cp.Variable(2), cp.Variable(2), cp.Variable(2), cp.Variable(3), cp.Variable()
    limits = [
        cp.PowCone3D(x + 2, y + 2, z + 5, [0.3, 0.6]),
        cp.PowConeND(w + 2, t + 5, np.array([0.2, 0.3, 0.5])),
    ]
    return cp.Problem(cp.Minimize(nearest(c, x, y, z, w, t)), limits), False


def hermitian(c):
    X, z = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    limits = [X >> np.array([[2, 1j], [-1j, -9]]), cp.sum(z) == 1 + 2j, cp.abs(z[0]) <= 0.1]
    cost = nearest(c, cp.real(X), cp.imag(X), cp.real(z), cp.imag(z))
    return cp.Problem(cp.Minimize(cost), limits), False


def geometric(c):
    x = cp.Variable(3, pos=True)
    limits = [c[:3] @ x + x[0] * x[1] <= 3, x[2] == c[3] * x[0]]
    return cp.Problem(cp.Maximize(cp.prod(x)), limits), True


KINDS = [polyhedral, second_order, rotated, semidefinite, exponential, power, hermitian, geometric]


def made(kind):
    if kind is rotated and not hasattr(cp, "RSOC"):
        pytest.skip("this CVXPY has no rotated cone")
    c = cp.Parameter(12, pos=True)
    problem, gp = kind(c)
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return problem, c, duals, gp


def by_cvxpy(problem, c, duals, gp, value):
    c.value = value
    problem.solve(cp.SCS, gp=gp, eps=1e-11)
    return [dual.value for dual in duals]


def check_reading(problem, layer, duals, gp):
    """Read the multipliers that SCS finds, whose rows are in our order, as CVXPY reads them."""
    data, chain, inverse = problem.get_problem_data(cp.SCS, gp=gp)
    found = chain.solve_via_data(problem, data, solver_opts={"eps": 1e-3})
    problem.unpack_results(found, chain, inverse)
    if layer._cones.complex_psd:
        found["y"] = found["y"] @ as_hermitian(cones_of(data["dims"]), data["A"])[1]
    for dual, output in zip(duals, layer._outputs, strict=True):
        value = sum(
            (1j if kind == "imag" else 1) * factors * found["y"][places]
            for kind, places, factors in output.terms
        )
        assert output.shape == np.shape(dual.value)
        np.testing.assert_allclose(value, dual.value, atol=1e-9)


@pytest.mark.parametrize("make", MODELS)
def test_each_model_s_duals_are_read_as_cvxpy_reads_them(make):
    problem = make(np.random.default_rng(0))
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    gp = not problem.is_dcp()
    if duals:
        layer = Layer(problem, [], duals, gp=gp)
        assert all(dual.value is None for dual in duals)
        check_reading(problem, layer, duals, gp)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=() if k is polyhedral else pytest.mark.full) for k in KINDS]
)
def test_duals_and_their_slopes_match_cvxpy(kind):
    problem, c, duals, gp = made(kind)
    layer = Layer(problem, [c], duals, gp=gp, tol=1e-9)
    assert bool(layer._cones.complex_psd) == (kind is hermitian)
    rng = np.random.default_rng(0)
    value, direction = rng.uniform(0.5, 1.5, 12), rng.normal(size=12)
    found, slopes = quick_jit(lambda c: jax.jvp(layer, (c,), (direction,)))(value)

    expected, ahead, behind = (
        by_cvxpy(problem, c, duals, gp, value + step * direction) for step in (0, 1e-4, -1e-4)
    )
    assert max(np.abs(a - b).max() for a, b in zip(ahead, behind, strict=True)) > 1e-5
    for k, dual in enumerate(expected):
        assert found[k].shape == np.shape(dual) == duals[k].shape
        np.testing.assert_allclose(found[k], dual, atol=1e-6)
        np.testing.assert_allclose(slopes[k], (ahead[k] - behind[k]) / 2e-4, atol=1e-4)


def test_prices_in_a_float32_batch(float32):
    """Two plants with quadratic costs meet a demand, and the cheaper has a capacity."""
    power, demand = cp.Variable(2), cp.Parameter()
    balance, capacity = demand == cp.sum(power), power[0] <= 2
    cost = cp.square(power[0]) + 3 * cp.square(power[1])
    problem = cp.Problem(cp.Minimize(cost), [balance, capacity, power >= 0])
    layer = Layer(problem, [demand], [power, balance.dual_variables[0]])
    prices = quick_jit(jax.vmap(jax.value_and_grad(lambda demand: layer(demand)[1])))
    price, slope = prices(jnp.array([2.0, 4.0, -1.0]))
    assert price.dtype == jnp.float32
    np.testing.assert_allclose(price, [3, 12, np.nan], rtol=1e-5)
    np.testing.assert_allclose(slope, [1.5, 6, 0], rtol=1e-5)


def test_a_dual_that_cannot_be_had_is_named():
    x, z = cp.Variable(2), cp.Variable(2, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1])
    (stray,) = (x >= 1).dual_variables
    with pytest.raises(ValueError, match=rf"`{stray.name()}`.*variables\[1\].*constraint is not"):
        Layer(problem, [], [x, stray])
    with pytest.raises(TypeError, match=r"dual_variables\[0\]"):
        Layer(problem, [], problem.constraints)
    cone = cp.SOC(x[0], z)
    with pytest.raises(ValueError, match="no dual for the constraint SOC"):
        Layer(cp.Problem(cp.Minimize(x[0]), [cone]), [], cone.dual_variables)
