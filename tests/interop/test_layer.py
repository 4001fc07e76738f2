"""Layers, against closed forms, finite differences and Clarabel."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import osop_jax as osop
from osop_jax import Status
from osop_jax.interop.cvxpy import Layer
from osop_jax.interop.cvxpy.solver import Program
from tests.compiling import quick_jit

PATTERN = ([0, 0, 2, 1, 2], [0, 2, 1, 1, 2])


def ridge():
    """A maximisation, with parameters in the quadratic term and in the constant."""
    x = cp.Variable(3, name="x")
    c = cp.Parameter(3, name="c")
    weight = cp.Parameter(nonneg=True, name="weight")
    cap = cp.Parameter(name="cap")
    gain = c @ x - weight * cp.sum_squares(x) + 5 * cap
    return cp.Problem(cp.Maximize(gain), [x >= 0, x <= cap]), [c, weight, cap], [x]


def test_a_qp_matches_its_closed_form_and_failures_stay_apart():
    layer = Layer(*ridge())
    c = jnp.array([1.0, -1.0, 9.0])

    def member(c, weight, cap):
        (x,), solution = layer.solve(c, weight, cap)
        return jnp.sum(x**2), (x, solution)

    def total(c, weights, caps):
        losses, aux = jax.vmap(member, (None, 0, 0))(c, weights, caps)
        return jnp.sum(losses), aux

    # The members: sound, infeasible, against the declared sign, NaN, and sound.
    weights = jnp.array([1.0, 1.0, -1.0, jnp.nan, 2.0])
    caps = jnp.array([2.0, -1.0, 2.0, 2.0, 1.0])
    gradient = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))
    (by_c, by_weight, by_cap), (x, solution) = gradient(c, weights, caps)
    invalid = [Status.INVALID_DATA] * 2
    assert list(solution.status) == [0, Status.PRIMAL_INFEASIBLE, *invalid, 0]
    assert "declared" in jax.tree.map(lambda leaf: leaf[2], solution).message
    np.testing.assert_allclose(x[::4], [[0.5, 0, 2], [0.25, 0, 1]], atol=1e-6)
    np.testing.assert_allclose(solution.value[0], 18.5 - 4.25 + 10, atol=1e-5)
    np.testing.assert_allclose(by_c, [0.5 + 0.125, 0, 0], atol=1e-6)
    np.testing.assert_allclose(by_weight, [-0.5, 0, 0, 0, -1 / 16], atol=1e-6)
    np.testing.assert_allclose(by_cap, [4, 0, 0, 0, 2], atol=1e-6)


@pytest.mark.full
def test_a_solve_that_stops_early_gives_nan_and_no_derivative():
    layer = Layer(*ridge(), tol=1e-12)
    values = (jnp.array([1.0, -1.0, 9.0]), 1.0, 2.0)
    with pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        (x,), (slope,) = jax.jvp(lambda *v: layer(*v, max_iter=1), values, values)
    assert np.isnan(x).all() and not slope.any()
    (x,), solution = layer.solve(*values)
    assert layer.solve(*values, init=solution)[1].iterations == 0 < solution.iterations


def ball():
    x, c, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    limits = [cp.norm2(x) <= radius, x <= np.array([np.inf, 9, 9])]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), limits)
    return Layer(problem, [c, radius], [x]), lambda c, r: r * c / jnp.linalg.norm(c)


def softmax():
    x, c, heat = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(c @ x + heat * cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return Layer(problem, [c, heat], [x]), lambda c, heat: jax.nn.softmax(c / heat)


def cobb_douglas():
    x, c, budget = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    shares = np.array([0.2, 0.3, 0.5])
    utility = cp.Variable()
    limits = [cp.PowConeND(x, utility, shares), (c + 3) @ x <= budget]
    layer = Layer(cp.Problem(cp.Maximize(utility), limits), [c, budget], [x])
    return layer, lambda c, budget: shares.astype(c.dtype) * budget / (c + 3)


def eigenvector():
    X, c, t = cp.Variable((2, 2), PSD=True), cp.Parameter(3), cp.Parameter()
    C = cp.bmat([[c[0], c[1]], [c[1], c[2]]])
    layer = Layer(cp.Problem(cp.Maximize(cp.trace(C @ X)), [cp.trace(X) == t]), [c, t], [X])

    def exact(c, t):
        leading = jnp.linalg.eigh(jnp.array([[c[0], c[1]], [c[1], c[2]]]))[1][:, -1]
        return t * jnp.outer(leading, leading)

    return layer, exact


@pytest.mark.full
def test_a_tiny_bound_on_a_sum_of_squares(float32):
    x, c = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [cp.sum_squares(x) <= 1e-6])
    layer = Layer(problem, [c], [x])

    def first(c):
        (nearest,) = layer(c)
        return nearest[0], nearest

    gradient, nearest = quick_jit(jax.grad(first, has_aux=True))(jnp.array([0.003, 0.004]))
    np.testing.assert_allclose(nearest, [0.0006, 0.0008], rtol=1e-4)
    np.testing.assert_allclose(gradient, [0.128, -0.096], rtol=1e-3)


@pytest.mark.full
def test_the_least_ellipse_is_the_same_far_from_the_origin(float32):
    points, A, b = cp.Parameter((5, 2)), cp.Variable((2, 2), PSD=True), cp.Variable(2)
    inside = [cp.norm2(A @ points[i] + b) <= 1 for i in range(5)]
    layer = Layer(cp.Problem(cp.Maximize(cp.log_det(A)), inside), [points], [A])

    def exact(points):
        """Steiner's ellipse, which passes through a triangle's corners."""
        centred = points[:3] - points[:3].mean(axis=0)
        return 1.5 * jnp.trace(jnp.linalg.inv(centred.T @ centred))

    near = jnp.array([[-4.0, -2], [4, -1], [1, 3], [0, 0], [1, -1]])
    expected = jax.value_and_grad(exact)(near)
    ours = quick_jit(jax.value_and_grad(lambda points: jnp.sum(layer(points)[0] ** 2)))
    for centre in ([0, 0], [30, 10], [3000, 1000]):
        chex.assert_trees_all_close(ours(near + jnp.array(centre)), expected, atol=1e-5)


def test_a_layer_takes_the_precision_of_its_work(float32):
    layer, _ = ball()

    def program(**options):
        return str(jax.make_jaxpr(lambda c: layer(c, 1.0, **options))(jnp.ones(3)))

    assert "f64" in program()
    assert "f64" not in program(working_dtype=jnp.float32)


def full(*cases):
    return [pytest.param(case, marks=pytest.mark.full) for case in cases]


@pytest.mark.parametrize("make", [ball, *full(softmax, cobb_douglas, eigenvector)])
def test_conic_layers_match_closed_forms_in_a_float32_batch(make, float32):
    layer, exact = make()
    rng = np.random.default_rng(0)
    c = jnp.asarray(rng.uniform(1, 2, (16, 3)) * rng.choice([-1, 1], (16, 3)), jnp.float32)

    def transformed(function):
        def loss(c, t):
            return jnp.sum(jnp.sin(3 * function(c, t)))

        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))

    found = transformed(lambda c, t: layer(c, t)[0])(c.at[0, 0].set(jnp.nan), 1.5)
    assert found[0].dtype == jnp.float32
    value, gradients = jax.tree.map(lambda leaf: leaf[0], found)
    assert np.isnan(value) and not np.hstack(gradients).any()
    others = jax.tree.map(lambda leaf: leaf[1:], (found, transformed(exact)(c, 1.5)))
    chex.assert_trees_all_close(*others, atol=1e-3)


@pytest.mark.full
def test_forward_and_second_derivatives_match_closed_forms():
    layer, exact = softmax()
    v = jnp.array([1.0, -2.0, 0.5, 1.5])

    def derivatives(function):
        def loss(v):
            return jnp.sum(jnp.sin(3 * function(v[:3], v[3])))

        return jax.jit(jax.jacfwd(jax.value_and_grad(loss)))(v)

    found = derivatives(lambda c, t: layer(c, t, tol=1e-10)[0])
    chex.assert_trees_all_close(found, derivatives(exact), atol=1e-6)


def draw(parameter, rng):
    """A dense value with the parameter's declared structure."""
    value = rng.uniform(0.5, 1.5, parameter.shape)
    declared = parameter.attributes
    if parameter.is_complex():
        value = value * parameter.is_imag() * 1j + (not parameter.is_imag()) * (
            value + 1j * rng.normal(size=parameter.shape)
        )
    if declared["symmetric"] or declared["hermitian"]:
        return value + value.conj().mT
    if declared["PSD"]:
        return value @ value.T + np.eye(len(value))
    if declared["sparsity"]:
        return value * sp.coo_array((np.ones(5), PATTERN)).toarray()
    return np.diag(np.diag(value)) if declared["diag"] else value


def with_clarabel(program, **_):
    """Stands in for the solvers, so that many layouts are tried without compiling one."""

    def matrix(M):
        return sp.csc_array(np.asarray(M if hasattr(M, "ndim") else M.todense()))

    x = cp.Variable(len(program.q))
    s = np.asarray(program.b) - matrix(program.A) @ x
    cones = program.cones
    assert program.is_polyhedral
    cost = np.asarray(program.q) @ x + cp.quad_form(x, cp.psd_wrap(matrix(program.Q))) / 2
    problem = cp.Problem(cp.Minimize(cost), [s[: cones.zero] == 0, s[cones.zero :] >= 0])
    problem.solve(cp.CLARABEL)
    zero = jnp.int32(0)
    return osop.Solution(x.value, problem.value, zero, zero, zero, 0.0, None, None, zero)


KINDS = {
    "matrix": {"shape": (3, 3)},
    "symmetric": {"shape": (3, 3), "symmetric": True},
    "diagonal": {"shape": (3, 3), "diag": True},
    "sparse": {"shape": (3, 3), "sparsity": PATTERN},
    "complex": {"shape": (3, 3), "complex": True},
    "imaginary": {"shape": (3, 3), "imag": True},
    "Hermitian": {"shape": (3, 3), "hermitian": True},
}


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_structure_of_parameter_and_variable(kind, storage, monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    rng = np.random.default_rng(1)
    X, C = cp.Variable(**KINDS[kind]), cp.Parameter(**KINDS[kind])
    weights = rng.uniform(1, 2, (3, 3))
    gap = cp.multiply(weights, X - 2 * C)
    cost = cp.sum_squares(cp.hstack([cp.real(gap), cp.imag(gap)]) if X.is_complex() else gap)
    layer = Layer(cp.Problem(cp.Minimize(cost)), [C], [X], linear_solver=storage)
    value = draw(C, rng)
    np.testing.assert_allclose(layer(value)[0], 2 * value, atol=1e-6)
    if kind in ("sparse", "diagonal"):
        for stored in (sp.csr_array(value), BCOO.fromdense(value), osop.sparse(value)):
            np.testing.assert_allclose(layer(stored)[0], 2 * value, atol=1e-6)
    if kind not in ("matrix", "complex"):
        with pytest.raises(ValueError, match=rf"`{C.name()}` must be"):
            layer(value + np.eye(3, k=-1))
        if not X.is_complex():
            with pytest.raises(ValueError, match=rf"`{C.name()}` must be"):
                layer(sp.csr_array(value + np.eye(3, k=-1)))


def copying(**attributes):
    """A layer that returns its parameter."""
    X, C = cp.Variable(**attributes), cp.Parameter(**attributes, name="C")
    gap = cp.hstack([cp.real(X - C), cp.imag(X - C)]) if X.is_complex() else X - C
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(gap))), [C], [X])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("attributes", "value", "cause"),
    [
        ({"PSD": True}, [[1000, 9], [0, 0.1]], "symmetric"),
        ({"symmetric": True}, [[1000, 0], [9, 0]], "symmetric"),
        ({"hermitian": True}, [[1000, 9j], [0, 0.1]], "Hermitian"),
        ({"diag": True}, [[1000, 9], [9, 0.1]], "zero outside"),
        ({"sparsity": ([0, 1], [0, 0])}, [[1000, 0], [0.1, 9]], "zero outside"),
        ({"imag": True}, [[1000j, 1j], [1j, 9 + 1j]], "imaginary"),
    ],
)
def test_a_large_entry_does_not_hide_a_broken_structure(attributes, value, cause, dtype):
    C, x = cp.Parameter((2, 2), **attributes), cp.Variable()
    total = cp.sum(cp.imag(C) if C.is_complex() else C)
    layer = Layer(cp.Problem(cp.Minimize(x**2), [x >= total]), [C], [x])
    value = np.array(value, np.result_type(dtype, np.complex64) if C.is_complex() else dtype)
    for stored in (value, *([] if C.is_complex() else [sp.csr_array(value)])):
        with pytest.raises(ValueError, match=f"must be {cause}"):
            layer(stored)


@pytest.mark.parametrize("attributes", [{"symmetric": True}, {"diag": True}])
def test_finite_differences_and_rounding_break_no_structure(attributes, monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    layer = copying(shape=(2, 2), **attributes)
    for value in ([[1000, 1e-4], [0, 0.1]], [[1, 1e-16], [0, 0]]):
        np.testing.assert_allclose(layer(np.array(value))[0], value, atol=2e-4)


def test_a_masked_value_is_refused(monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    layer = copying(shape=(2, 2))
    masked = np.ma.masked_greater([[1.0, 2], [3, 99]], 9)
    for value in (masked, list(masked)):
        with pytest.raises(ValueError, match="`C` has masked entries"):
            layer(value)
    np.testing.assert_allclose(layer(np.ma.array(masked.data))[0], masked.data, atol=1e-6)


@pytest.mark.parametrize("field", [{}, {"complex": True}], ids=["real", "complex"])
@pytest.mark.parametrize("patterned", ["variable", "parameter"])
def test_a_pattern_of_every_entry_keeps_their_order(patterned, field, monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    pattern = {patterned: {"sparsity": ([0, 0, 1, 1], [0, 1, 0, 1])}}
    X = cp.Variable((2, 2), **field, **pattern.get("variable", {}))
    C = cp.Parameter((2, 2), **field, **pattern.get("parameter", {}))
    gap = cp.hstack([cp.real(X - C), cp.imag(X - C)]) if field else X - C
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(gap))), [C], [X])
    value = np.array([[1.0, 2], [3, 4]]) * (1 + 2j if field else 1)
    np.testing.assert_allclose(layer(value)[0], value, atol=1e-6)


def test_a_layer_needs_no_parameters(monkeypatch):
    monkeypatch.setattr(Program, "solve", with_clarabel)
    x = cp.Variable(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 3]))), [x <= 2]), [], [x])
    np.testing.assert_allclose(layer()[0], [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["matrix", "symmetric", pytest.param("sparse", marks=pytest.mark.full)]
)
def test_one_layer_is_traced_in_both_precisions(kind):
    layer = copying(**KINDS[kind])
    value = draw(cp.Parameter(**KINDS[kind]), np.random.default_rng(0))
    for dtype in (np.float32, np.float64, np.float32):
        with jax.enable_x64(dtype == np.float64):
            (found,) = jax.jit(layer)(value.astype(dtype))
        assert found.dtype == dtype
        np.testing.assert_allclose(found, value, atol=1e-4)


def structured_qp():
    x, Y = cp.Variable(3), cp.Variable((2, 3))
    P, D = cp.Parameter((3, 3), PSD=True), cp.Parameter((3, 3), diag=True)
    S, M = cp.Parameter((3, 3), sparsity=PATTERN), cp.Parameter((2, 3))
    cost = cp.quad_form(x, P) + cp.sum_squares(S @ x - 1) + cp.sum_squares(Y @ D - M)
    return cp.Problem(cp.Minimize(cost), [M @ x >= 2, cp.sum(Y) == 1]), [P, D, S, M], [x, Y], {}


def nearest_correlation():
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    cost = cp.sum_squares(X - cp.multiply([[1, 1, -1], [1, 1, 1], [-1, 1, 1]], C))
    return cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1]), [C], [X], {}


def geometric():
    x, a, power = cp.Variable(2, pos=True), cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    limits = [a @ x + x[0] * x[1] <= 3]
    return cp.Problem(cp.Maximize(x[0] ** power * x[1]), limits), [a, power], [x], {"gp": True}


def large_and_sparse():
    x, c, weight = cp.Variable(400), cp.Parameter(400), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - c) + weight * cp.sum_squares(cp.diff(x))
    return cp.Problem(cp.Minimize(cost), [cp.norm2(x) <= 5]), [c, weight], [x], {}


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*(sparse|value_sparse)")
@pytest.mark.parametrize("make", [structured_qp, nearest_correlation, geometric, large_and_sparse])
def test_values_match_clarabel_and_gradients_finite_differences(make):
    problem, parameters, variables, options = make()
    layer = Layer(problem, parameters, variables, tol=1e-10, **options)
    rng = np.random.default_rng(2)
    values = [draw(parameter, rng) for parameter in parameters]
    direction = [draw(parameter, rng) for parameter in parameters]

    def loss(values):
        found, solution = layer.solve(*values)
        return solution.value + sum(jnp.sum(jnp.sin(v)) for v in found), (found, solution.value)

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, (found, value)), gradient = evaluate(values)
    for parameter, given in zip(parameters, values, strict=True):
        parameter.value = given
    assert value == pytest.approx(problem.solve(cp.CLARABEL, **options), rel=1e-6)
    chex.assert_trees_all_close(list(found), [v.value for v in variables], atol=2e-4)
    ahead, behind = (
        evaluate([v + step * d for v, d in zip(values, direction, strict=True)])[0][0]
        for step in (1e-4, -1e-4)
    )
    slope = sum(map(np.vdot, gradient, direction))
    assert slope == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-4)


def test_a_batch_shares_matrices_that_hold_no_mapped_parameter(monkeypatch):
    def record(program, **_):
        seen.append([isinstance(array, jax.core.Tracer) for array in program[:4]])
        raise StopIteration

    seen = []
    monkeypatch.setattr(Program, "solve", record)
    layer = Layer(*ridge())
    with pytest.raises(StopIteration):
        jax.vmap(lambda c: layer(c, 1.0, 2.0))(jnp.ones((4, 3)))
    assert seen == [[False, True, False, False]]


@pytest.mark.parametrize("make", [lambda: Layer(*ridge()), lambda: softmax()[0]], ids=["qp", "exp"])
def test_a_small_layer_has_no_host_callback(make):
    layer = make()
    others = [1.0] * (len(layer._inputs) - 1)
    program = jax.make_jaxpr(jax.grad(lambda c: layer(c, *others)[0][0]))(jnp.ones(3))
    assert "callback" not in str(program)


def test_mistakes_in_making_a_layer_are_named():
    problem, (c, weight, cap), (x,) = ridge()
    count = cp.Variable(integer=True, name="count")
    cone = cp.PowCone3D(x[0], x[1], x[2], cp.Parameter(value=0.5, name="alpha"))
    P = cp.Parameter((3, 3), PSD=True, value=np.eye(3), name="P")
    form = cp.quad_form(x, P)
    for given, parameters, variables, cause in [
        (cp.Problem(cp.Minimize(cp.maximum(form, 1))), [P], [x], "not DPP.*`P`"),
        (cp.Problem(cp.Minimize(weight * form)), [P, weight], [x], "not DPP.*`weight`"),
        (cp.Problem(cp.Minimize(x[0]), [form <= 1]), [P], [x], "not DPP.*`P`"),
        (problem, [c, cap], [x], "`weight` is missing"),
        (problem, [c, c, weight, cap], [x], "`c` is listed twice"),
        (problem, [c, weight, cap, cp.Parameter(name="other")], [x], "`other` is not in"),
        (problem, [c, weight, cap], [count], "`count` is not in"),
        (cp.Problem(cp.Minimize(c @ x), [weight * cap * x >= 1]), [c, weight, cap], [x], "`cap`"),
        (cp.Problem(cp.Minimize(c @ x / cap)), [c, cap], [x], "not DPP.*`cap`"),
        (cp.Problem(cp.Maximize(cp.norm2(x))), [], [x], "not DCP"),
        (cp.Problem(cp.Minimize(count)), [], [count], "`count` is integer"),
        (cp.Problem(cp.Minimize(x[0]), [cone]), [], [x], "`alpha` is the exponent"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Layer(given, parameters, variables)
    with pytest.raises(ValueError, match="no option 'eps'"):
        Layer(problem, [c, weight, cap], [x], eps=1e-3)
    assert c.value is None and x.value is None


def test_mistakes_in_a_call_are_named():
    layer = Layer(*ridge())
    with pytest.raises(TypeError, match="No value is given for `cap`"):
        layer(np.ones(3), 1)
    with pytest.raises(ValueError, match=r"`c` must have shape \(3,\), .* use jax.vmap"):
        layer(np.ones((5, 3)), 1, 1)
    with pytest.raises(ValueError, match="`weight` must be non-negative"):
        layer([1, 2, 3], -1e-3, 1)
    with pytest.raises(TypeError, match="`c` must hold real numbers"):
        layer(1j * np.ones(3), 1, 1)
    problem, (P, D, S, M), variables, _ = structured_qp()
    layer = Layer(problem, [P, D, S, M], variables)
    with pytest.raises(ValueError, match=f"`{P.name()}` must be positive semidefinite"):
        layer(np.diag([1, 1, -1e-3]), np.eye(3), np.eye(3), np.ones((2, 3)))
