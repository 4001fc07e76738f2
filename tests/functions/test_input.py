"""Wrong shapes and types raise and name the argument. Wrong values give a status."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import (
    CASES,
    CLASSES,
    LOSSES,
    SIGNS,
    WIDE,
    A,
    N,
    b,
    c,
    each,
    tau,
    w,
)

PLAIN = osop.methods.fbs(gamma=0.05)
TREE = {"a": np.ones(2), "b": np.ones(3)}


class Unregistered(fn.Function):
    pass


def solve_with(g, x0=c):
    return osop.solve(fn.squared_l2(), g, x0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fn.l1("big"), "`tau` must hold real numbers"),
        (lambda: fn.l1(None), "`tau`"),
        (lambda: fn.l2([1.0, 2.0]), "`tau` must be one number"),
        (lambda: fn.simplex(tau), "`total`"),
        (lambda: fn.l2_ball(1j), "`radius`"),
        (lambda: fn.least_squares(b, b), "`A` must be a matrix"),
        (lambda: fn.least_squares(A, c), r"`b` must have shape \(8,\)"),
        (lambda: fn.huber(A, b, sample_weight=c), "`sample_weight`"),
        (lambda: fn.huber(A, b, w), "`delta`"),
        (lambda: fn.logistic(A, SIGNS[:, None]), "`labels`.*ravel"),
        (lambda: fn.quadratic(A), "`Q` must be square"),
        (lambda: fn.quadratic(np.eye(N), b), "`q`"),
        (lambda: fn.affine(WIDE, b), "`b`"),
        (lambda: fn.group_l2(1.0, [[0, 1], [1, 2]]), "`groups` overlap"),
        (lambda: fn.group_l2(1.0, [[0, -1]]), "`groups`"),
        (lambda: fn.group_l2(1.0, [0, np.nan]), "`groups` holds NaN"),
        (lambda: fn.group_l2(tau, [0, 0, 1]), "`tau`.*2 groups"),
        (lambda: fn.separable({}), "`functions` is empty"),
        (lambda: fn.scaled(2.0, fn.l1()), "`f` must be a function"),
        (lambda: fn.conjugate(fn.l1), "Call it"),
        (lambda: fn.proximable(np.sum, None), "`prox`"),
        (lambda: fn.l1().prox(c, -1.0), "`gamma`"),
        (lambda: fn.box().prox(1j * c, 1.0), "real numbers"),
        (lambda: solve_with(fn.l1(b)), r"`tau` has shape \(8,\)"),
        (lambda: solve_with(fn.l1({"a": 1.0}), TREE), "`tau` has the structure"),
        (lambda: solve_with(fn.box(upper=b)), "`upper`"),
        (lambda: solve_with(fn.shifted(fn.l1(), b)), "`c`"),
        (lambda: solve_with(fn.halfspace(b, 0)), "`a`"),
        (lambda: solve_with(fn.total_variation(tau)), "`tau`.*5 differences"),
        (lambda: solve_with(fn.group_l2()), "pass `groups`"),
        (lambda: solve_with(fn.group_l2(1.0, [[0, 9]])), "index 9 of `groups`"),
        (lambda: solve_with(fn.nuclear()), "matrix"),
        (lambda: solve_with(fn.nuclear(), TREE), "`separable`"),
        (lambda: solve_with(fn.psd_cone(), A), "square"),
        (lambda: solve_with(fn.second_order_cone(), A), "vector"),
        (lambda: solve_with(fn.affine(WIDE, b[:3]), b), "`A` of shape"),
        (lambda: solve_with(fn.separable({"a": fn.l1()}), TREE), "`functions`"),
        (lambda: solve_with(fn.proximable(np.sum, lambda v, _: v[1:])), "`prox` must return"),
        (lambda: solve_with(fn.proximable(lambda x: x, lambda v, _: v)), "`value` must return"),
        (lambda: solve_with(Unregistered()), "`g`.*@osop.functions.function"),
        (lambda: osop.solve(lambda x: x**2, fn.l1(), c), "`f` must return one number"),
        (lambda: osop.solve(fn.multinomial(A, CLASSES), fn.l1(), c), "classes"),
    ],
)
def test_wrong_shapes_and_types_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@each(CASES)
def test_a_prox_takes_one_step_size(name):
    with pytest.raises(ValueError, match="`gamma` must be one number"):
        CASES[name].function.prox(np.ones(CASES[name].shape), np.ones(CASES[name].shape))


def spoiled(datum, value):
    datum = np.array(datum, float)
    datum.flat[-1] = value
    return datum


@each([name for name, case in CASES.items() if case.data and name != "proximable"])
def test_nan_or_minus_infinity_in_any_datum_is_invalid(name):
    case = CASES[name]
    valid = quick_jit(lambda data: case.build(*data).valid())
    data = [np.array(datum, float) for datum in case.data]
    assert valid(data)
    for k, value in itertools.product(range(len(data)), (np.nan, -np.inf)):
        allowed = (name, k, value) == ("box", 0, -np.inf)
        assert valid([*data[:k], spoiled(data[k], value), *data[k + 1 :]]) == allowed


@pytest.mark.parametrize(
    "build",
    [
        *(fn.l1, fn.squared_l2, fn.l2, fn.linf, fn.group_l2, fn.total_variation, fn.nuclear),
        *(fn.simplex, fn.l1_ball, fn.l2_ball),
        lambda t: fn.elastic_net(1.0, t),
        lambda t: fn.box(0.0, t),
        lambda t: fn.box({"a": 0.0, "b": c}, {"a": t, "b": c}),
        lambda t: fn.halfspace(np.zeros(N), t),
        lambda t: fn.scaled(fn.l1(), t),
        lambda t: fn.conjugate(fn.l1(t)),
        lambda t: fn.separable([None, fn.l1(t)]),
        lambda t: fn.huber(A, b, t),
        lambda t: fn.least_squares(A, b, sample_weight=spoiled(w, t)),
        lambda t: fn.logistic(A, SIGNS, sample_weight=t * w),
        lambda t: fn.multinomial(A, spoiled(CLASSES, t)),
    ],
)
def test_a_negative_weight_or_size_is_invalid(build):
    assert build(1.0).valid() and not build(-1.0).valid()


@pytest.mark.full
@pytest.mark.parametrize(
    ("build", "good", "bad", "as_f"),
    [
        (fn.l1, tau, spoiled(tau, -1), False),
        (lambda upper: fn.box(0, upper), tau, spoiled(tau, -1), False),
        (lambda b: fn.affine(np.ones((2, N)), b), np.ones(2), np.arange(2.0), False),
        (lambda A: fn.least_squares(A, b), A, spoiled(A, np.inf), True),
        (lambda labels: fn.logistic(A, labels), SIGNS, CLASSES, True),
    ],
    ids=["negative", "crossed", "inconsistent", "infinite", "labels"],
)
def test_wrong_values_give_a_status_with_and_without_jit(build, good, bad, as_f):
    def status(datum):
        f, g = (build(datum), fn.l1()) if as_f else (fn.squared_l2(), build(datum))
        return osop.solve(f, g, c, method=PLAIN).status

    with pytest.warns(osop.SolveWarning, match="INVALID_DATA"):
        assert status(bad) == osop.Status.INVALID_DATA
    statuses = quick_jit(jax.vmap(status))(np.stack([good, bad]))
    assert statuses.tolist() == [osop.Status.SOLVED, osop.Status.INVALID_DATA]


@pytest.mark.parametrize(
    "form", [np.asarray, jax.numpy.asarray, scipy.sparse.csc_array, osop.sparse, lambda Q: Q + 0j]
)
def test_one_triangle_of_a_quadratic_is_invalid(form):
    upper = np.array([[2.0, 1.0], [0.0, 2.0]])
    valid = quick_jit(lambda f: f.valid())
    assert not valid(fn.quadratic(form(upper))) and not valid(fn.quadratic(form(upper.T)))
    assert valid(fn.quadratic(form(upper + upper.T / 2))) and valid(fn.quadratic(form(np.eye(2))))


def test_a_solve_refuses_one_triangle_with_and_without_jit(float32):
    def status(Q):
        return osop.solve(fn.quadratic(Q, [-1, 0]), fn.zero(), np.zeros(2), method=PLAIN).status

    with pytest.warns(osop.SolveWarning, match="INVALID_DATA"):
        assert status([[2, 1], [0, 2]]) == osop.Status.INVALID_DATA
    statuses = quick_jit(jax.vmap(status))(np.float32([[[2, 1], [1, 2]], [[2, 1], [0, 2]]]))
    assert statuses.tolist() == [osop.Status.SOLVED, osop.Status.INVALID_DATA]


def test_a_traced_group_label_without_a_weight_is_invalid():
    valid = jax.jit(lambda labels: fn.group_l2(tau[:2], labels).valid())
    assert valid(np.arange(N) % 2) and not valid(np.arange(N) % 3)


def test_a_class_past_the_last_column_is_invalid():
    with pytest.warns(osop.SolveWarning, match="INVALID_DATA"):
        osop.solve(fn.multinomial(A, CLASSES), fn.l1(), np.zeros((N, 2)), method=PLAIN)


@pytest.mark.parametrize("form", ["dense", "sparse", "products"])
def test_an_indefinite_quadratic_is_not_convex(form):
    def convex(last):
        d = spoiled(tau, last)
        if form == "products":
            Q = osop.linear_operator(lambda x: d * x, (N, N))
        else:
            Q = np.diag(d) if form == "dense" else scipy.sparse.diags_array(d)
        return quick_jit(lambda f: f.convex())(fn.scaled(fn.quadratic(Q), 2))

    assert convex(0.0) and not convex(-1e-3)


@each(["l1", "l2", "linf", "simplex", "l1_ball", "box", "nuclear", "psd_cone", "least_squares"])
def test_a_prox_does_not_hide_nan(name):
    prox = quick_jit(lambda f, v: f.prox(v, 1.0))
    assert np.isnan(prox(CASES[name].function, spoiled(np.ones(CASES[name].shape), np.nan))).any()


def test_jit_tells_the_functions_apart():
    """Equal structures would let `jit` run the program that it compiled for another function."""
    kinds = {type(case.function): case.function for case in CASES.values()}
    structures = map(jax.tree.structure, kinds.values())
    assert all(first != second for first, second in itertools.combinations(structures, 2))


def test_a_function_cannot_be_changed_in_place():
    with pytest.raises(dataclasses.FrozenInstanceError):
        LOSSES["huber"].function.delta = 2.0
