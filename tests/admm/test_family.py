"""The ADMM methods against the paper's pseudocode, and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import osop_jax as osop
from experiments.qp_generators import QP, control_qp, portfolio_qp, random_qp
from osop_jax import functions, methods, scaling
from osop_jax.linalg import Dense
from osop_jax.programs.scaled import ScaledProgram

N, M = 6, 3
NAMES = ["admm", "fast_admm", "rb_admm", "aadmm"]
EIGHT = [*NAMES, *(f"os_{name}" for name in NAMES)]


def standard_qp(seed=0):
    rng = np.random.default_rng(seed)
    R, A = rng.standard_normal((N, N)), rng.standard_normal((M, N)) / 2
    return R @ R.T / N + np.eye(N), 2 * rng.standard_normal(N), A, A @ rng.uniform(size=N)


def theory_limit(Q, A):
    return np.linalg.eigvalsh(Q)[0] / (np.linalg.norm(A, 2) ** 2 + 1)


def scaled(Q, q, A, b):
    lower, upper = np.r_[b, np.zeros(N)], np.r_[b, np.full(N, np.inf)]
    bounds = jnp.asarray(lower), jnp.asarray(upper)
    return ScaledProgram.of(Dense(Q), q, Dense(A), *bounds, linear_solver="dense")


@jax.jit
def trajectory(method, problem, *start):
    def step(state, _):
        state = method.step(problem, state)
        return state, state

    return jax.lax.scan(step, method.init(problem, *start), length=45)[1]


class Paper:
    """The updates of the paper's algorithm for standard-form QPs, in NumPy."""

    def __init__(self, Q, q, A, b):
        self.Q, self.q, self.A, self.b = Q, q, A, b
        self.B = np.vstack([A, -np.eye(N)])
        self.start = np.zeros(N), np.r_[np.zeros(M), q]

    def solve(self, gamma, v):
        return np.linalg.solve(self.Q + gamma * (self.A.T @ self.A + np.eye(N)), v)

    def x_update(self, z, nu, gamma):
        x = np.maximum(z - nu[M:] / gamma, 0)
        return x, np.r_[self.A @ z - self.b, x - z]

    def lagrangian(self, z, nu, gamma):
        r = self.x_update(z, nu, gamma)[1]
        return z @ self.Q @ z / 2 + self.q @ z + nu @ r + gamma / 2 * r @ r

    def probe(self, z, nu, gamma, P):
        A, b = self.A, self.b
        c = np.r_[b - A @ z, z] + P @ self.x_update(z, nu, gamma)[1]
        pull = nu[M:] - A.T @ nu[:M] - self.q + gamma * A.T @ (b - c[:M]) + gamma * c[M:]
        z = self.solve(gamma, pull)
        return z, nu + gamma * np.r_[c[:M] + A @ z - b, c[M:] - z]

    def learn(self, P, old, new, gamma, eta, project, exact=False, beta=0.0):
        r, G = self.x_update(*old, gamma)[1], self.x_update(*new, gamma)[1]
        if exact:
            w = self.solve(gamma, self.A.T @ G[:M] - G[M:])
            G = np.r_[G[:M] - 2 * gamma * self.A @ w, G[M:] + 2 * gamma * w]
        return project(
            P + eta / gamma * np.outer(G, r) / (r @ r) - eta * beta * (P - np.eye(M + N))
        )

    def os_admm(self, gamma, eta, project, exact, beta, steps):
        pair, P, rows, rejected = self.start, np.eye(M + N), [], 0
        for _ in range(steps):
            probe = self.probe(*pair, gamma, P)
            P = self.learn(P, pair, probe, gamma, eta, project, exact, beta)
            if self.lagrangian(*probe, gamma) >= self.lagrangian(*pair, gamma):
                pair = probe
            else:
                rejected += 1
            x, r = self.x_update(*pair, gamma)
            rows.append((x, pair[0], pair[1] + gamma * r, np.diag(P)))
        return [np.array(column) for column in zip(*rows, strict=True)], rejected


def box(lower, upper):
    return lambda P: np.diag(np.clip(np.diag(P), lower, upper))


def ball(radius):
    identity = np.eye(M + N)
    return lambda P: identity + (P - identity) * min(1, radius / np.linalg.norm(P - identity))


# The library writes the bound rows as z − x, and the paper as x − z.
SIGNS = np.r_[np.ones(M), -np.ones(N)]


@pytest.mark.parametrize("hypergradient", ["exact", "efficient"])
@pytest.mark.parametrize(
    ("shape", "project", "beta"),
    [(scaling.diagonal(0.1, 30), box(0.1, 30), 0.0), (scaling.dense(20), ball(20), 0.01)],
)
def test_os_admm_is_the_papers_algorithm_for_qps(hypergradient, shape, project, beta):
    data, exact = standard_qp(), hypergradient == "exact"
    gamma = 0.9 * theory_limit(data[0], data[2])
    method = methods.os_admm(optax.sgd(1.0), shape, gamma, beta, hypergradient=hypergradient)
    states = trajectory(method, scaled(*data))
    (x, z, y, P), rejected = Paper(*data).os_admm(gamma, 1.0, project, exact, beta, 45)
    assert 0 < rejected < 45
    found = np.c_[states.x, states.z, states.y * SIGNS, jax.vmap(method.preconditioner)(states)]
    errors = np.abs(found - np.c_[x, z, y, P]).max(axis=1)
    assert errors[:20].max() < 1e-9 and errors.max() < 1e-4  # Long probes amplify rounding.
    np.testing.assert_array_equal(states.evaluations, (1 + exact) * np.arange(1, 46))


@pytest.mark.full
def test_both_front_doors_return_the_papers_output_point():
    Q, q, A, b = data = standard_qp(1)
    gamma, paper = 0.9 * theory_limit(Q, A), Paper(*data)
    method = methods.os_admm(optax.sgd(1.0), scaling.diagonal(0.1, 30), gamma)
    x, z, y, _ = (column[-1] for column in paper.os_admm(gamma, 1.0, box(0.1, 30), True, 0, 15)[0])
    options = {"method": method, "tol": 0, "max_iter": 15}
    split = np.vstack([np.zeros((M, N)), np.eye(N)]), paper.B, np.r_[b, np.zeros(N)]
    with pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        qp = osop.solve_qp(Q, q, A, b, b, lb=0, **options)
        general = osop.solve_admm(
            functions.nonnegative(),
            functions.quadratic(Q, q),
            *split,
            init=(None, *paper.start),
            **options,
        )
    np.testing.assert_allclose(np.r_[qp.x, qp.y, -qp.y_bounds], np.r_[x, y], atol=1e-8)
    np.testing.assert_allclose(np.r_[general.x, general.z, general.y], np.r_[x, z, y], atol=1e-7)


def test_os_fast_admm_follows_the_papers_recipe():
    data, gamma = standard_qp(), 0.05
    paper, project = Paper(*data), box(0.5, 1.5)
    method = methods.os_fast_admm(optax.sgd(0.02), scaling.diagonal(0.5, 1.5), gamma)
    pair = ahead = paper.start
    P, alpha, E, expected, restarts = np.eye(M + N), 1, np.inf, [], 0
    for _ in range(45):
        new = paper.probe(*ahead, gamma, P)
        P = paper.learn(P, ahead, new, gamma, 0.02, project)
        dz, dnu = paper.B @ (new[0] - ahead[0]), new[1] - ahead[1]
        if (measure := dnu @ dnu / gamma + gamma * dz @ dz) < 0.999 * E:
            previous, alpha, E = alpha, (1 + np.sqrt(1 + 4 * alpha**2)) / 2, measure
            ahead = [a + (previous - 1) / alpha * (a - b) for a, b in zip(new, pair, strict=True)]
        else:
            alpha, ahead, E, restarts = 1, pair, E / 0.999, restarts + 1
        pair = new
        expected.append(pair[0])
    assert restarts
    np.testing.assert_allclose(trajectory(method, scaled(*data)).z, expected, atol=1e-9)


@pytest.mark.parametrize("gamma", [0.003, 300.0])
def test_os_rb_admm_balances_in_the_scaled_metric(gamma):
    data = standard_qp()
    paper, project = Paper(*data), box(0.5, 1.9)
    method = methods.os_rb_admm(optax.sgd(0.02), gamma=gamma, period=3)
    pair, P, expected = paper.start, np.eye(M + N), []
    for k in range(1, 46):
        new = paper.probe(*pair, gamma, P)
        P = paper.learn(P, pair, new, gamma, 0.02, project)
        root = np.sqrt(np.diag(P))
        primal = np.linalg.norm(root * paper.x_update(*new, gamma)[1])
        dual = gamma * np.linalg.norm((paper.B @ (new[0] - pair[0]) / root)[M:])
        if k % 3 == 0:
            gamma *= 2 if primal > 10 * dual else 0.5 if dual > 10 * primal else 1
        pair = new
        expected.append((gamma, *pair[0]))
    states = trajectory(method, scaled(*data))
    assert len(set(states.point.gamma.tolist())) > 3
    np.testing.assert_allclose(np.c_[states.point.gamma, states.z], expected, atol=1e-8)


def test_aadmm_finds_the_geometric_mean_of_the_two_curvatures():
    """Each curvature is that along the latest move, by the hybrid Barzilai-Borwein rule."""
    first, second = np.array([0.02, 1, 30]), np.array([50.0, 4, 0.3])
    centre, b = np.array([5.0, 1, -2]), np.array([1, -3, 2.0])
    phi = functions.shifted(functions.squared_l2(first), centre)

    def x_update(z, nu, gamma):
        x = (first * centre - nu + gamma * (z + b)) / (first + gamma)
        return x, nu + gamma * (x - z - b)

    def curvature(move, change, correlation):
        steepest, minimal = move @ move / (move @ change), move @ change / (change @ change)
        if np.sqrt(minimal / steepest) <= correlation:
            return []
        seen.add("minimal" if 2 * minimal > steepest else "steepest")
        return [minimal if 2 * minimal > steepest else steepest - minimal / 2]

    seen = set()
    for correlation in (0.2, 0.6, 0.9):
        z, nu, gamma, expected = np.zeros(3), np.zeros(3), 0.1, []
        anchor = z, nu, *x_update(z, nu, gamma)
        for k in range(1, 13):
            x, _ = x_update(z, nu, gamma)
            z = (nu + gamma * (x - b)) / (second + gamma)
            nu = second * z
            if k % 2 == 0:
                now = z, nu, *x_update(z, nu, gamma)
                dz, dnu, dx, dq = np.subtract(now, anchor)
                trusted = curvature(dnu, dz, correlation) + curvature(dq, -dx, correlation)
                gamma = np.prod(trusted) ** (1 / len(trusted)) if trusted else gamma
                seen.add(len(trusted))
                anchor = now
            expected.append(gamma)
        method = methods.aadmm(gamma=0.1, period=2, correlation=correlation)
        problem = method.prepare(phi, functions.squared_l2(second), 1, -1, b)
        np.testing.assert_allclose(trajectory(method, problem).point.gamma[:12], expected, 1e-7)
    assert seen == {"minimal", "steepest", 0, 1, 2}


def adagrad_os_admm(paper, gamma, hypergradient, upper, steps=20):
    """OS-ADMM with AdaGrad at rate 0.5 on a diagonal in [1, upper]: the rows `(z, diag P)`."""
    pair, P, squares, rows = paper.start, np.ones(M + N), np.zeros(M + N), []
    for _ in range(steps):
        probe = paper.probe(*pair, gamma, np.diag(P))
        step = paper.learn(0, pair, probe, gamma, 1.0, np.diag, hypergradient == "exact")
        gradient = -gamma * step
        squares += gradient**2
        P = np.clip(P - 0.5 * gradient / np.sqrt(squares + np.finfo(float).eps ** 1.5), 1, upper)
        if paper.lagrangian(*probe, gamma) >= paper.lagrangian(*pair, gamma):
            pair = probe
        rows.append(np.r_[pair[0], P])
    return np.array(rows)


def z_and_preconditioner(method, data, steps=20):
    states = trajectory(method, scaled(*data))
    return np.c_[states.z, jax.vmap(method.preconditioner)(states)][:steps]


@pytest.mark.parametrize("hypergradient", ["exact", "efficient"])
def test_os_admm_with_its_default_learner_is_the_papers_algorithm_with_adagrad(hypergradient):
    data = standard_qp()
    gamma = 0.9 * theory_limit(data[0], data[2])
    # In the wider set the bounds do not hide the lengths of AdaGrad's steps.
    for shape, upper in [(None, 1.9), (scaling.diagonal(1, 30), 30)]:
        expected = adagrad_os_admm(Paper(*data), gamma, hypergradient, upper)
        method = methods.os_admm(None, shape, gamma, hypergradient=hypergradient)
        np.testing.assert_allclose(z_and_preconditioner(method, data), expected, atol=1e-8)
    assert expected[-1, N:].max() > 2


def test_only_the_default_learner_scales_and_clips_the_hypergradient():
    def learned(optimizer, gradients, gammas):
        learner = methods.os_aadmm(optimizer).scaling.learner
        state = learner.init(jnp.zeros(1))
        for gradient, gamma in zip(gradients, gammas, strict=True):
            state = learner.update(state, jnp.array([gradient]), value=0.0, unit=gamma)
        return float(state.parameter[0])

    def adagrad(first, second):
        return -0.5 * (1 + second / np.hypot(first, second))

    plain = optax.adagrad(0.5, initial_accumulator_value=0.0, eps=1e-30)
    assert learned(None, [1e4, 3.0], [1.0, 10.0]) == pytest.approx(adagrad(100, 30))
    assert learned(plain, [1e4, 3.0], [1.0, 10.0]) == pytest.approx(adagrad(1e4, 3))


def test_without_safeguards_the_null_step_is_the_papers_beyond_its_theory():
    data, gamma = standard_qp(), 3.0
    settings = optax.sgd(3.0), scaling.diagonal(0.1, 30), gamma
    (_, z, _, P), rejected = Paper(*data).os_admm(gamma, 3.0, box(0.1, 30), True, 0, 20)
    assert rejected
    bare = z_and_preconditioner(methods.os_admm(*settings, safeguards=False), data)
    np.testing.assert_allclose(bare, np.c_[z, P], atol=1e-8)
    assert np.abs(z_and_preconditioner(methods.os_admm(*settings), data) - bare).max() > 1e-2


def test_without_safeguards_the_penalty_has_no_limit():
    def last_penalty(safeguards):
        method = methods.rb_admm(gamma=1.0, period=1, safeguards=safeguards)
        apart = method.prepare(functions.box(0, 1), functions.box(2, 3), 1, -1, np.zeros(1))
        return float(trajectory(method, apart).point.gamma[-1])

    assert last_penalty(True) == pytest.approx(np.finfo(float).eps ** -0.75)
    assert last_penalty(False) >= 2.0**43


@pytest.mark.parametrize("name", ["rb_admm", "aadmm", "os_admm", "os_rb_admm", "os_aadmm"])
def test_each_method_with_safeguards_takes_the_switch(name):
    build = getattr(methods, name)
    assert build().safeguards and not build(safeguards=False).safeguards
    with pytest.raises(TypeError, match="`safeguards`"):
        build(safeguards="off")


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("gamma", [0.05, 100.0])
def test_scaling_held_at_the_identity_is_the_base_method(name, gamma):
    problem = scaled(*standard_qp())
    base = trajectory(getattr(methods, name)(gamma=gamma), problem)
    held = getattr(methods, f"os_{name}")(preconditioner=scaling.diagonal(1, 1), gamma=gamma)
    found = trajectory(held, problem)
    np.testing.assert_allclose(np.c_[found.x, found.y], np.c_[base.x, base.y], atol=1e-9)


def test_relaxation_is_a_fixed_multiple_of_the_identity():
    data = standard_qp()
    paper, pair = Paper(*data), Paper(*data).start
    for z in trajectory(methods.admm(0.7, relaxation=1.6), scaled(*data)).z:
        pair = paper.probe(*pair, 0.7, 1.6 * np.eye(M + N))
        np.testing.assert_allclose(z, pair[0], atol=1e-10)


def test_a_wild_preconditioner_beyond_the_theory_does_not_stall_os_admm():
    data = standard_qp()
    method = methods.os_admm(optax.sgd(300.0), scaling.diagonal(1, 1e3), gamma=3.0)
    states = trajectory(method, scaled(*data))
    sizes = np.linalg.norm(states.point.r, axis=1)
    assert states.null_step.by_residual[-1] and states.null_step.rejections.max() == 1
    assert (np.diff(sizes) <= 1e-7 * sizes[:-1]).all() and sizes[-1] < sizes[0] / 10


@pytest.mark.full
@pytest.mark.parametrize("base", ["rb_admm", "aadmm"])
def test_online_scaling_saves_linear_solves_on_each_of_the_papers_classes(base):
    classes = (random_qp, (64, 2, 0.15)), (portfolio_qp, (58, 0.1, 0.5)), (control_qp, (4, 10, 0.5))
    for generator, arguments in classes:
        ratios = []
        for seed in range(27):
            qp = generator(*arguments, seed).dense(128)._asdict()
            plain, online = (osop.solve_qp(**qp, method=name) for name in (base, f"os_{base}"))
            assert online.value == pytest.approx(float(plain.value), rel=1e-4)
            ratios.append(int(online.evaluations) / int(plain.evaluations))
        assert np.exp(np.mean(np.log(ratios))) <= 0.7, generator.__name__


def general_qp(seed, n=64, m=128):
    """A singular QP with every kind of row and bound, built around its solution."""
    rng = np.random.default_rng(seed)
    R, A, x = rng.standard_normal((n, 56)), rng.standard_normal((m, n)) / 8, rng.standard_normal(n)
    # How far each bound lies below and above the solution, and the sign of the multiplier.
    kinds = np.array([[0, 0, 1], [0, np.inf, -1], [1, 0, 1], [1, 1, 0], [np.inf, np.inf, 0]])
    below, above, signs = kinds[rng.choice(5, m + n, p=[0.05, 0.07, 0.07, 0.5, 0.31])].T
    y, at, Q = signs * rng.uniform(0.5, 2, m + n), np.r_[A @ x, x], R @ R.T / n
    (l, lb), (u, ub) = np.split(at - below, [m]), np.split(at + above, [m])
    return QP(Q, -Q @ x - y[:m] @ A - y[m:], A, l, u, lb, ub), x, y


@pytest.mark.full
@pytest.mark.parametrize("name", EIGHT)
def test_the_papers_methods_solve_the_general_form_on_their_defaults(name):
    for seed in range(5):
        qp, x, y = general_qp(seed)
        solution = osop.solve_qp(**qp._asdict(), method=name)
        assert solution.success and solution.iterations < 5000
        np.testing.assert_allclose(solution.x, x, atol=1e-3)
        np.testing.assert_allclose(np.r_[solution.y, solution.y_bounds], y, atol=1e-3)
    crossed = qp._replace(lb=np.full(64, 2.0), ub=np.ones(64))
    with pytest.warns(osop.SolveWarning, match="INVALID_DATA"):
        osop.solve_qp(**crossed._asdict(), method=name)
    far = qp._replace(lb=x + 9, ub=x + 10)
    with pytest.warns(osop.SolveWarning, match="PRIMAL_INFEASIBLE"):
        osop.solve_qp(**far._asdict(), method=name)


def test_a_long_plateau_is_not_a_stall():
    options = {"method": methods.admm(gamma=1e-5), "max_iter": 10**6}
    solution = osop.solve_qp(None, [1.0], [[1.0]], l=1.0, lb=0.0, **options)
    assert solution.success and solution.iterations > 20_000


@pytest.mark.full
@pytest.mark.parametrize("name", ["os_admm", "os_aadmm"])
def test_float32(name):
    qp, x, _ = general_qp(0)
    solution = osop.solve_qp(**{k: np.float32(v) for k, v in qp._asdict().items()}, method=name)
    assert solution.success and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, x, atol=5e-2)
    np.testing.assert_allclose(solution.value, x @ qp.Q @ x / 2 + qp.q @ x, rtol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize("name", [*EIGHT, "os_secant_admm"])
def test_defaults_converge_alike_at_any_scale_of_the_objective(name):
    method = getattr(methods, name)()

    def solve(scale):
        Q, A = scale * jnp.diag(jnp.array([2.0, 4])), jnp.ones((1, 2))
        upper = jnp.array([2.5, jnp.inf, jnp.inf])
        q, lower = scale * jnp.array([-6.0, -4]), jnp.full(3, -jnp.inf)
        qp = ScaledProgram.of(Dense(Q), q, Dense(A), lower, upper, linear_solver="dense")
        return jax.lax.fori_loop(0, 200, lambda _, s: method.step(qp, s), method.init(qp)).x

    found = jax.lax.map(solve, jnp.array([1e-6, 1, 1e6]))
    np.testing.assert_allclose(found, np.tile([2, 0.5], (3, 1)), atol=1e-7)


def test_a_warm_start_on_a_qp_stops_at_once_and_keeps_the_penalty():
    qp = portfolio_qp(58, 0.1, 0.5).dense(128)._asdict()
    first = osop.solve_qp(**qp, method="os_aadmm")
    again = osop.solve_qp(**qp, method="os_aadmm", init=first)
    assert again.success and again.iterations == 0
    jax.tree.map(np.testing.assert_array_equal, again.state.memory, first.state.memory)


@pytest.mark.full
@pytest.mark.parametrize(
    "build",
    [
        lambda gamma, rate: methods.os_admm(gamma=gamma, learning_rate=rate),
        lambda gamma, rate: methods.os_fast_admm(gamma=gamma, learning_rate=rate),
        lambda gamma, rate: methods.os_aadmm(gamma=gamma, learning_rate=rate, period=3),
    ],
)
def test_unrolled_steps_have_derivatives_in_settings_and_data(build):
    Q, q, A, _ = standard_qp()

    def loss(theta):
        method = build(theta[0], theta[1])
        psi = functions.quadratic(Q, theta[2] * q)
        problem = method.prepare(functions.l1(0.3), psi, -1, theta[3] * A)
        step = lambda state, _: (method.step(problem, state), None)  # noqa: E731
        return jnp.sum(jax.lax.scan(step, method.init(problem), length=7)[0].y ** 3)

    theta = jnp.array([0.2, 0.05, 0.2, 1.0])
    run = jax.jit(jax.value_and_grad(loss))
    expected = [(run(theta + h)[0] - run(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert np.abs(expected).min() > 1e-7
    np.testing.assert_allclose(run(theta)[1], expected, rtol=1e-4)
    if build(1.0, 1.0).exact:
        np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(theta), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: methods.admm(relaxation=2.5), "relaxation"),
        (lambda: methods.admm(gamma=0), "gamma"),
        (lambda: methods.os_admm(hypergradient="fast"), "hypergradient"),
        (lambda: methods.rb_admm(period=0), "period"),
        (lambda: methods.fast_admm(restart=0), "restart"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
