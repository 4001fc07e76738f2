"""Each function of the catalogue, with it and its conjugate written again in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

from osop_jax import functions as fn

N, M = 6, 8
_rng = np.random.default_rng(0)
A = _rng.standard_normal((M, N)) * (_rng.uniform(size=(M, N)) < 0.7)
WIDE = A[:3]
Q = WIDE.T @ WIDE
b, w = _rng.standard_normal(M), _rng.uniform(0.5, 2, M)
c, tau = _rng.standard_normal(N), _rng.uniform(0.3, 1.2, N)
SIGNS, CLASSES = np.array([1, -1, 1, 1, -1, -1, 1, -1]), np.array([0, 1, 2, 1, 0, 2, 2, 1])
GROUPS = np.array([0, 1, 0, 2, 1, 0])
COUNTS = np.array([3.0, 0.5, 1.0, 7.0, 2.0, 1.0])
FALLING = np.sort(tau)[::-1]
S = WIDE @ WIDE.T / 4
DIFFERENCE = np.diff(np.eye(N), axis=0)


class Case(NamedTuple):
    """`build(*data)` is the function. `primal` and `dual` give an expression, then constraints."""

    build: Callable
    data: tuple
    primal: Callable
    dual: Callable
    shape: tuple = (N,)

    @property
    def function(self):
        return self.build(*self.data)


def _through(matrix, conjugate):
    """The conjugate of `h(matrix @ x)`, from that of `h`."""

    def dual(y):
        u = cp.Variable((len(matrix), *y.shape[1:]))
        value, *constraints = conjugate(u)
        return value, *constraints, matrix.T @ u == y

    return dual


def _least_squares(A, b, w):
    return Case(
        lambda A, b, w: fn.least_squares(A, b, sample_weight=w),
        (A, b, w),
        lambda x: [w @ cp.square(A @ x - b) / 2],
        _through(A, lambda u: [(1 / w) @ cp.square(u) / 2 + b @ u]),
    )


def _logistic_conjugate(u):
    share = cp.multiply(-SIGNS * w.sum() / w, u)
    return [-(w / w.sum()) @ (cp.entr(share) + cp.entr(1 - share))]


def _poisson_conjugate(u):
    rates = cp.multiply(w.sum() / w, u) + CLASSES
    return [-(w / w.sum()) @ (cp.entr(rates) + rates)]


def _multinomial(x):
    z = A[:, :2] @ x
    terms = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[CLASSES], z), axis=1)
    return [(w / w.sum()) @ terms]


def _multinomial_conjugate(u):
    shares = np.diag(w.sum() / w) @ u + np.eye(3)[CLASSES]
    return [-(w / w.sum()) @ cp.sum(cp.entr(shares), axis=1), cp.sum(shares, axis=1) == 1]


def _quadratic_conjugate(y):
    u = cp.Variable(len(WIDE))
    return [cp.sum_squares(u) / 2 - 0.5, WIDE.T @ u == y - c]


def _group_norms(x):
    return cp.hstack([cp.norm(x[np.flatnonzero(k == GROUPS)]) for k in range(3)])


def _sorted_l1(x):
    drops = -np.diff(FALLING, append=0)
    return [sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))]


def _log_det(x):
    return [cp.sum(cp.multiply(S, x)) - 0.7 * cp.log_det(x), x == x.T]


def _log_det_conjugate(y):
    return [2.1 * (np.log(0.7) - 1) - 0.7 * cp.log_det(S - (y + y.T) / 2)]


LOSSES = {
    "least_squares": _least_squares(A, b, w),
    "least_squares_wide": _least_squares(WIDE, b[:3], w[:3]),
    "quadratic": Case(
        fn.quadratic,
        (Q, c, 0.5),
        lambda x: [cp.sum_squares(WIDE @ x) / 2 + c @ x + 0.5],
        _quadratic_conjugate,
    ),
    "huber": Case(
        lambda A, b, delta, w: fn.huber(A, b, delta, sample_weight=w),
        (A, b, 0.6, w),
        lambda x: [w @ cp.huber(A @ x - b, 0.6) / 2],
        _through(A, lambda u: [(1 / w) @ cp.square(u) / 2 + b @ u, cp.abs(u) <= 0.6 * w]),
    ),
    "logistic": Case(
        lambda A, w: fn.logistic(A, SIGNS, sample_weight=w),
        (A, w),
        lambda x: [(w / w.sum()) @ cp.logistic(-cp.multiply(SIGNS, A @ x))],
        _through(A, _logistic_conjugate),
    ),
    "poisson": Case(
        lambda A, w: fn.poisson(A, CLASSES, sample_weight=w),
        (A, w),
        lambda x: [(w / w.sum()) @ (cp.exp(A @ x) - cp.multiply(CLASSES, A @ x))],
        _through(A, _poisson_conjugate),
    ),
    "multinomial": Case(
        lambda A, w: fn.multinomial(A, CLASSES, sample_weight=w),
        (A[:, :2], w),
        _multinomial,
        _through(A[:, :2], _multinomial_conjugate),
        (2, 3),
    ),
}

PENALTIES = {
    "zero": Case(fn.zero, (), lambda x: [0], lambda y: [0, y == 0]),
    "l1": Case(fn.l1, (tau,), lambda x: [tau @ cp.abs(x)], lambda y: [0, cp.abs(y) <= tau]),
    "squared_l2": Case(
        fn.squared_l2,
        (tau,),
        lambda x: [tau @ cp.square(x) / 2],
        lambda y: [(1 / tau) @ cp.square(y) / 2],
    ),
    "elastic_net": Case(
        fn.elastic_net,
        (tau, 0.4),
        lambda x: [tau @ cp.abs(x) + 0.2 * cp.sum_squares(x)],
        lambda y: [cp.sum_squares(cp.pos(cp.abs(y) - tau)) / 0.8],
    ),
    "l2": Case(fn.l2, (1.5,), lambda x: [1.5 * cp.norm(x)], lambda y: [0, cp.norm(y) <= 1.5]),
    "linf": Case(fn.linf, (2.0,), lambda x: [2 * cp.norm_inf(x)], lambda y: [0, cp.norm1(y) <= 2]),
    "group_l2": Case(
        lambda tau: fn.group_l2(tau, GROUPS),
        (np.array([1.0, 5.0, 0.5]),),
        lambda x: [np.array([1.0, 5.0, 0.5]) @ _group_norms(x)],
        lambda y: [0, _group_norms(y) <= np.array([1.0, 5.0, 0.5])],
    ),
    "total_variation": Case(
        fn.total_variation,
        (tau[1:],),
        lambda x: [tau[1:] @ cp.abs(DIFFERENCE @ x)],
        _through(DIFFERENCE, lambda u: [0, cp.abs(u) <= tau[1:]]),
    ),
    "nuclear": Case(
        fn.nuclear, (2.0,), lambda x: [2 * cp.normNuc(x)], lambda y: [0, cp.norm(y, 2) <= 2], (2, 3)
    ),
    "l2_along": Case(
        lambda tau: fn.l2(tau, axis=0),
        (tau[:3],),
        lambda x: [tau[:3] @ cp.norm(x, axis=0)],
        lambda y: [0, cp.norm(y, axis=0) <= tau[:3]],
        (2, 3),
    ),
    "sorted_l1": Case(
        fn.sorted_l1,
        (FALLING,),
        _sorted_l1,
        lambda y: [0, *(cp.sum_largest(cp.abs(y), k) <= FALLING[:k].sum() for k in range(1, 7))],
    ),
    "hinge": Case(
        lambda tau: fn.hinge(SIGNS[:N], tau),
        (tau,),
        lambda x: [tau @ cp.pos(1 - cp.multiply(SIGNS[:N], x))],
        lambda y: [SIGNS[:N] @ y, cp.abs(cp.multiply(SIGNS[:N], y) + tau / 2) <= tau / 2],
    ),
    "quantile": Case(
        fn.quantile,
        (c, 0.3, tau),
        lambda x: [tau @ cp.maximum(0.3 * (c - x), 0.7 * (x - c))],
        lambda y: [c @ y, y >= -0.3 * tau, y <= 0.7 * tau],
    ),
}

BARRIERS = {
    "kullback_leibler": Case(
        fn.kullback_leibler,
        (COUNTS,),
        lambda x: [cp.sum(cp.kl_div(COUNTS, x))],
        lambda y: [-COUNTS @ cp.log(1 - y)],
    ),
    "entropy": Case(
        fn.entropy,
        (tau,),
        lambda x: [-tau @ cp.entr(x)],
        lambda y: [tau @ cp.exp(y / tau - 1)],
    ),
    "log_barrier": Case(
        fn.log_barrier,
        (tau,),
        lambda x: [-tau @ cp.log(x), x >= 0],
        lambda y: [tau @ (np.log(tau) - 1 - cp.log(-y))],
    ),
    "log_det": Case(
        lambda tau, S: fn.log_det(tau, linear=S), (0.7, S), _log_det, _log_det_conjugate, (3, 3)
    ),
}

SETS = {
    "box": Case(
        fn.box,
        (-tau, 0.5),
        lambda x: [0, x >= -tau, x <= 0.5],
        lambda y: [cp.sum(cp.maximum(0.5 * y, cp.multiply(-tau, y)))],
    ),
    "nonnegative": Case(fn.nonnegative, (), lambda x: [0, x >= 0], lambda y: [0, y <= 0]),
    "simplex": Case(
        fn.simplex, (2.0,), lambda x: [0, x >= 0, cp.sum(x) == 2], lambda y: [2 * cp.max(y)]
    ),
    "l1_ball": Case(
        fn.l1_ball, (2.0,), lambda x: [0, cp.norm1(x) <= 2], lambda y: [2 * cp.norm_inf(y)]
    ),
    "l2_ball": Case(fn.l2_ball, (1.0,), lambda x: [0, cp.norm(x) <= 1], lambda y: [cp.norm(y)]),
    "halfspace": Case(
        fn.halfspace,
        (tau, -3.0),
        lambda x: [0, tau @ x <= -3],
        _through(tau[None], lambda u: [-3 * u[0], u >= 0]),
    ),
    "affine": Case(
        fn.affine,
        (WIDE, b[:3]),
        lambda x: [0, WIDE @ x == b[:3]],
        _through(WIDE, lambda u: [b[:3] @ u]),
    ),
    "second_order_cone": Case(
        fn.second_order_cone,
        (),
        lambda x: [0, cp.norm(x[1:]) <= x[0]],
        lambda y: [0, cp.norm(y[1:]) <= -y[0]],
    ),
    "psd_cone": Case(
        fn.psd_cone, (), lambda x: [0, x == x.T, x >> 0], lambda y: [0, y << 0], (3, 3)
    ),
    "monotone_cone": Case(
        fn.monotone_cone,
        (),
        lambda x: [0, DIFFERENCE @ x >= 0],
        _through(DIFFERENCE, lambda u: [0, u <= 0]),
    ),
    "spectral_ball": Case(
        fn.spectral_ball,
        (0.8,),
        lambda x: [0, cp.norm(x, 2) <= 0.8],
        lambda y: [0.8 * cp.normNuc(y)],
        (2, 3),
    ),
    "nuclear_ball": Case(
        fn.nuclear_ball,
        (1.7,),
        lambda x: [0, cp.normNuc(x) <= 1.7],
        lambda y: [1.7 * cp.norm(y, 2)],
        (2, 3),
    ),
}

CALCULUS = {
    "scaled": Case(
        lambda l1, factor: fn.scaled(fn.elastic_net(l1, 1.0), factor),
        (0.4, 2.0),
        lambda x: [0.8 * cp.norm1(x) + cp.sum_squares(x)],
        lambda y: [cp.sum_squares(cp.pos(cp.abs(y) - 0.8)) / 4],
    ),
    "shifted": Case(
        lambda radius, c: fn.shifted(fn.l1_ball(radius), c),
        (2.0, c),
        lambda x: [0, cp.norm1(x - c) <= 2],
        lambda y: [2 * cp.norm_inf(y) + c @ y],
    ),
    "conjugate": Case(
        lambda total: fn.conjugate(fn.simplex(total)),
        (2.0,),
        lambda x: [2 * cp.max(x)],
        lambda y: [0, y >= 0, cp.sum(y) == 2],
    ),
    "proximable": Case(
        lambda tau: fn.proximable(
            lambda x: tau @ x.clip(0), lambda v, gamma: v - v.clip(0, gamma * tau)
        ),
        (tau,),
        lambda x: [tau @ cp.pos(x)],
        lambda y: [0, y >= 0, y <= tau],
    ),
}

CASES = LOSSES | PENALTIES | BARRIERS | SETS | CALCULUS


def each(cases):
    return pytest.mark.parametrize("name", cases)


def points(shape):
    """Random points of three sizes, then 0, a constant, and whole numbers, which tie."""
    rng = np.random.default_rng(1)
    random = [size * rng.standard_normal((10, *shape)) for size in (1, 0.1, 30)]
    special = [np.zeros((1, *shape)), np.ones((1, *shape)), rng.integers(-2, 3, (16, *shape))]
    return np.concatenate(random + special)


def evaluate(formula, x):
    """The value of a formula at a point, and how far the point is from its constraints."""
    variable = cp.Variable(x.shape, value=x)
    value, *constraints = formula(variable)
    violation = max((np.max(constraint.violation()) for constraint in constraints), default=0)
    return getattr(value, "value", value), violation


def reference_prox(formula, v, gamma):
    """The prox and the value there, from an interior-point solver."""
    x = cp.Variable(v.shape)
    value, *constraints = formula(x)
    problem = cp.Problem(cp.Minimize(gamma * value + cp.sum_squares(x - v) / 2), constraints)
    problem.solve(
        cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, tol_gap_abs=1e-9, tol_gap_rel=1e-9
    )
    return x.value, getattr(value, "value", value)
