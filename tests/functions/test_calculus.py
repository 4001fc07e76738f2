"""Functions of pytrees, functions built from others, and the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import CASES, GROUPS, A, b, c, each, tau

PLAIN = osop.methods.fbs(gamma=0.5)
look = quick_jit(lambda f, v: (f.prox(v, 0.7), f.prox_and_value(v, 0.7)[1], f(v)))


def as_tree(x):
    return {"a": x[:4].reshape(2, 2), "b": (x[4], x[5:])} if np.ndim(x) else x


def assert_same(found, expected):
    found, expected = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (found, expected)
    )
    assert_allclose(found, expected, atol=1e-12)


@each(["l1", "elastic_net", "l2", "linf", "box", "simplex", "halfspace", "shifted", "conjugate"])
def test_a_pytree_acts_as_the_vector_of_its_entries(name):
    case, v = CASES[name], 3 * c
    found = look(case.build(*map(as_tree, case.data)), as_tree(v))
    assert jax.tree.map(np.shape, found[0]) == jax.tree.map(np.shape, as_tree(v))
    assert_same(found, look(case.function, v))


def test_weights_broadcast_over_a_subtree_or_an_axis():
    assert_same(
        look(fn.l1({"a": tau[:2], "b": 0.0}), as_tree(c)),
        look(fn.l1(np.r_[tau[:2], tau[:2], 0, 0]), c),
    )


def test_the_cone_takes_a_height_and_a_vector():
    assert_same(look(fn.second_order_cone(), (1.0, np.array([3.0, 4.0])))[0], [3, 1.8, 2.4])


def test_groups_by_label_by_list_by_row_and_traced_agree():
    expected = look(fn.group_l2(tau[:3], GROUPS), c)
    assert_same(look(fn.group_l2(tau[:3], np.array(list("xyz"))[GROUPS]), c), expected)
    assert_same(look(fn.group_l2(tau[:3], [[0, 2, 5], [1, 4], [3]]), c), expected)
    assert_same(jax.jit(lambda ids: fn.group_l2(tau[:3], ids).prox(c, 0.7))(GROUPS), expected[0])
    assert_same(look(fn.group_l2(), c.reshape(3, 2)), look(fn.group_l2(1, np.arange(6) // 2), c))
    assert_same(look(fn.group_l2(100.0, [[1, 2]]), c)[0], c * [1, 0, 0, 1, 1, 1])


def test_total_variation_acts_on_each_row():
    rows = [look(fn.total_variation(0.4), row)[0] for row in A[:2]]
    assert_same(look(fn.total_variation(0.4), A[:2])[0], rows)


def test_a_separable_sum_treats_each_block_alone():
    g = fn.separable({"a": fn.nuclear(0.5), "b": (None, fn.l1(0.2))})
    first, last = look(fn.nuclear(0.5), c[:4].reshape(2, 2)), look(fn.l1(0.2), c[5:])
    expected = first[0], c[4], last[0], first[1] + last[1], first[2] + last[2]
    assert_same(look(g, as_tree(c)), expected)
    assert not g.smooth


def test_smoothness_passes_through_the_calculus():
    f = fn.separable([fn.scaled(fn.shifted(fn.least_squares(A, b), c), 3.0), fn.squared_l2(2.0)])
    x = [tau, np.ones(2)]
    value, gradient, L = quick_jit(lambda: (*f.value_and_grad(x), f.lipschitz()))()
    residual = A @ (tau - c) - b
    assert f.smooth
    assert_same((value, gradient), (1.5 * residual @ residual + 2, 3 * A.T @ residual, 2, 2))
    assert_allclose(L, 3 * np.linalg.norm(A, 2) ** 2)
    assert fn.separable([f, jnp.sum]).lipschitz() is None


def test_scaling_by_zero_leaves_the_domain():
    assert_same(look(fn.scaled(fn.l1(), 0.0), c), (c, 0, 0))
    assert_same(look(fn.scaled(fn.nonnegative(), 0.0), c), (c.clip(0), 0, np.inf))


@pytest.mark.parametrize(
    ("f", "dual"),
    [
        (fn.l1(tau), fn.box(-tau, tau)),
        (fn.linf(2.0), fn.l1_ball(2.0)),
        (fn.l2_ball(0.5), fn.l2(0.5)),
        (fn.squared_l2(tau), fn.squared_l2(1 / tau)),
        (fn.quadratic(A.T @ A), fn.quadratic(np.linalg.inv(A.T @ A))),
        (fn.scaled(fn.l2(), 0.5), fn.l2_ball(0.5)),
        (fn.nonnegative(), fn.box(upper=0)),
    ],
)
def test_known_conjugate_pairs(f, dual):
    assert_same(look(fn.conjugate(f), 3 * c), look(dual, 3 * c))
    assert fn.conjugate(fn.conjugate(f)) is f


def test_the_conjugate_of_a_loss_is_infinite_outside_its_domain():
    value = quick_jit(lambda y: fn.conjugate(fn.huber(np.eye(2), np.zeros(2)))(y))
    assert_allclose([value(np.array([0.6, -0.8])), value(np.array([0.6, 1.1]))], [0.5, np.inf])


@pytest.mark.parametrize(
    ("g", "stopped"),
    [
        (fn.l1([1, 1, 1, 0]), [0, 0, -1, 5]),
        (fn.elastic_net(), [0, 0, -1, 0]),
        (fn.box(-2, 2), [-1, 2, -1, 2]),
        (fn.group_l2(1.0, [0, 0, 1, 2]), [0, 0, -1, 0]),
        (fn.group_l2(1.0, [0, 0, 0, 0]), [0, 0, 0, 0]),
        (fn.group_l2(1.0, [[0, 1, 2]]), [-1, 3, -1, 5]),
        (fn.scaled(fn.l1(), 0.0), [-1, 3, -1, 5]),
        (fn.separable(fn.shifted(fn.l1(), 0.1)), [0.1, 0.1, -1, 0.1]),
        (fn.l2(), [-1, 3, -1, 5]),
    ],
)
def test_a_move_is_stopped_at_kinks(g, stopped):
    confine = quick_jit(lambda g, point, target: g.confine(point, target))
    assert confine(g, np.array([1.0, 0, -2, -1]), np.array([-1.0, 3, -1, 5])).tolist() == stopped


@each(["l1", "elastic_net", "box", "simplex", "l1_ball", "group_l2", "shifted"])
def test_the_free_entries_are_those_that_move_with_the_input(name):
    def both(g, v):
        point, moved = jax.jvp(lambda v: g.prox(v, 1.0), (v,), (jnp.exp(v),))
        return g.free(point), moved != 0

    free, moves = quick_jit(both)(CASES[name].function, np.array([3, -0.1, 0.2, -2.5, 0.1, 1.5]))
    assert free.tolist() == moves.tolist() and not all(moves)


@fn.function
class Hinge(fn.Function):
    weight: float

    def __call__(self, x):
        return self.weight * jnp.sum(jnp.maximum(x, 0))

    def prox(self, v, gamma):
        return v - jnp.clip(v, 0, gamma * self.weight)


def test_a_subclass_is_solved_batched_and_differentiated():
    def solution(weight):
        return osop.solve(lambda x: (x - 3) ** 2 / 2, Hinge(weight), 0.0, method=PLAIN, tol=1e-12).x

    found = quick_jit(jax.vmap(jax.value_and_grad(solution)))(np.array([1.0, 5.0]))
    assert_allclose(found, [[2, 0], [-1, 0]], atol=1e-10)
