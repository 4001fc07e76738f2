"""Regressions with planted solutions: how often is a verdict false, or a gradient wrong?

A ridge fit on a few features solves the sparse problem whose τ are the norms of its gradient. A
stiff ridge plants a small coefficient, and a τ just above a gradient plants a small margin. Both go
down to 1e-4, while the columns and the samples' weights span 1e±4.

The reference is Newton's method on the planted support, in NumPy, for the data as rounded. The
gradient is that of a weighted sum of the coefficients, in the logarithms of τ and of the weights.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_softmax

import osop_jax as osop

SAMPLES, FEATURES, SUPPORT = 40, 12, 6
GAMMA = 3.7
MODES = ("alone", "own matrices", "a shared matrix")
BATCH = 16

GAP = {"float32": 2e-3, "float64": 2e-6}
"""A success is false if its objective is too high by this share: twice what is accepted."""


class Family(NamedTuple):
    """A loss, its outputs, the features in a group, and a concave penalty."""

    loss: str
    outputs: int = 1
    group: int = 1
    concave: str | None = None

    @property
    def is_entrywise(self) -> bool:
        """Whether each of a feature's outputs is a block of its own."""
        return self.loss == "multinomial" and self.group == 1

    @property
    def same_block(self) -> np.ndarray:
        """Which pairs of coefficients share a norm. They are in rows, the intercept's last."""
        places = np.arange((FEATURES + 1) * self.outputs)
        blocks = places if self.is_entrywise else places // (self.outputs * self.group)
        return blocks[:, None] == blocks

    def norms(self, v: np.ndarray) -> np.ndarray:
        return np.sqrt(self.same_block @ v**2)

    def spread(self, by_group: np.ndarray) -> np.ndarray:
        """A number for each group, as one for each coefficient. The intercept gets 0."""
        return np.pad(np.repeat(by_group, self.group * self.outputs), (0, self.outputs))

    def by_group(self, v: np.ndarray) -> np.ndarray:
        return v[: -self.outputs].reshape(-1, self.group * self.outputs)


FAMILIES = {
    "lasso": Family("lasso"),
    "logistic": Family("logistic"),
    "poisson": Family("poisson"),
    "multinomial": Family("multinomial", outputs=3),
    "group-lasso": Family("lasso", group=3),
    "group-logistic": Family("logistic", group=2),
    "group-poisson": Family("poisson", group=2),
    "group-multinomial": Family("multinomial", outputs=3, group=2),
    "multi-task": Family("lasso", outputs=3),
    "mcp": Family("lasso", concave="mcp"),
    "scad": Family("lasso", concave="scad"),
}


class Planted(NamedTuple):
    """A problem or a batch, with its least objective and the gradient of `probe·x`."""

    A: Any
    target: Any
    weights: Any
    tau: Any
    probe: Any
    value: Any = None
    gradient: Any = None


class _Expansion(NamedTuple):
    """A loss above its least value, the gradient of each sample's term, and the Hessian."""

    value: float
    gradients: np.ndarray
    hessian: np.ndarray


def _shares(family: Family, weights: np.ndarray) -> np.ndarray:
    return weights if family.loss == "lasso" else weights / weights.sum()


def _loss(family: Family, p: Planted, w: np.ndarray) -> _Expansion:
    k = family.outputs
    A = np.column_stack([p.A, np.ones(SAMPLES)])
    z = A @ w.reshape(-1, k)
    y = np.eye(k)[p.target.astype(int)] if family.loss == "multinomial" else p.target.reshape(-1, k)
    coupling = np.zeros_like(z)
    if family.loss == "multinomial":
        logs = log_softmax(z, axis=1)
        coupling = np.exp(logs)
        terms, slopes, bends = -y * logs, coupling - y, coupling
    elif family.loss == "logistic":
        terms, slopes, bends = np.logaddexp(0, -y * z), -y * expit(-y * z), expit(z) * expit(-z)
    elif family.loss == "poisson":
        bends = np.exp(z)
        terms, slopes = bends - y - y * (z - np.log(np.where(y > 0, y, 1))), bends - y
    else:
        terms, slopes, bends = (z - y) ** 2 / 2, z - y, np.ones_like(z)
    shares = _shares(family, p.weights)
    jacobian = np.kron(A, np.eye(k))
    common = (A[:, :, None] * coupling[:, None]).reshape(SAMPLES, -1)
    hessian = jacobian.T * (shares[:, None] * bends).ravel() @ jacobian - common.T * shares @ common
    gradients = (A[:, :, None] * (shares[:, None] * slopes)[:, None]).reshape(SAMPLES, -1)
    return _Expansion(shares @ terms.sum(axis=1), gradients, hessian)


def _penalty(family: Family, tau: np.ndarray, w: np.ndarray) -> tuple[Any, ...]:
    """Its value, gradient and Hessian on the support, and the gradient's derivative in log τ."""
    tau, r = family.spread(tau), family.norms(w)
    value, slope, bend, in_tau = tau * r, tau, 0 * r, np.ones_like(r)
    if family.concave:
        start, width = (tau, GAMMA - 1) if family.concave == "scad" else (0, GAMMA)
        capped = np.minimum(r, GAMMA * tau)
        bent = np.maximum(capped - start, 0)
        falls = (start < r) & (r < GAMMA * tau)
        value, slope = tau * capped - bent**2 / (2 * width), tau - bent / width
        bend, in_tau = -1 * falls / width, np.where(falls, GAMMA / width, r <= start)
    safe = np.where(r > 0, r, 1)
    u = w / safe
    radial = family.same_block * np.outer(u, u)
    hessian = (slope / safe)[:, None] * (np.diag(1.0 * (r > 0)) - radial) + bend[:, None] * radial
    return value @ u**2, slope * u, hessian, tau * in_tau * u


def _solve(hessian: np.ndarray, b: np.ndarray, free: np.ndarray) -> np.ndarray:
    block = hessian[np.ix_(free, free)]
    scale = np.abs(np.diag(block)) ** -0.5
    x = np.zeros_like(b)
    x[free] = scale * np.linalg.solve(scale[:, None] * block * scale, scale * b[free])
    return x


def _newton(family: Family, p: Planted, w: np.ndarray, free: np.ndarray, penalty: Callable) -> Any:
    """The minimiser in the free coefficients, or None if the steps do not settle."""
    A = np.column_stack([p.A, np.ones(SAMPLES)])
    for _ in range(60):
        loss, (pull, bend) = _loss(family, p, w), penalty(w)
        step = -_solve(loss.hessian + bend, loss.gradients.sum(axis=0) + pull, free)
        reach = np.abs(A @ step.reshape(FEATURES + 1, -1)).max()
        w = w + step / (1 if family.loss == "lasso" else max(reach / 2, 1))
        if reach < 1e-9:
            return w
    return None


def _matrix(family: Family, rng: np.random.Generator) -> np.ndarray:
    units = 10 ** (rng.uniform(-1, 1, FEATURES) * rng.choice([0, 2, 4]))
    common = rng.normal(size=(SAMPLES, 1)) * rng.random() + rng.normal(size=FEATURES)
    # Large columns and weights make a concave penalty's problem convex, with one stationary point.
    units = np.maximum(units, 1) if family.concave else units
    return (rng.normal(size=(SAMPLES, FEATURES)) + common) * units


def _targets(family: Family, A: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    standard = ((A - A.mean(axis=0)) / A.std(axis=0))[:, :SUPPORT]
    z = standard @ rng.normal(size=(SUPPORT, family.outputs)) / 2
    noisy = z + rng.normal(size=z.shape)
    if family.loss == "multinomial":
        return np.argsort(np.argsort(noisy[:, 0])) * family.outputs // SAMPLES
    if family.loss == "logistic":
        return np.where(noisy[:, 0] > np.median(noisy), 1, -1)
    if family.loss == "poisson":
        return rng.poisson(np.exp(noisy[:, 0] / 2 + rng.uniform(-1, 9)))
    return np.squeeze(noisy + 3 * rng.normal())


def _tau_for(family: Family, slope: np.ndarray, r: np.ndarray, rng: Any) -> np.ndarray:
    """The τ at which the penalty has this slope at the norm `r`."""
    if family.concave is None:
        return slope
    falling = slope + r / GAMMA if family.concave == "mcp" else (slope * (GAMMA - 1) + r) / GAMMA
    tau = np.where((family.concave == "scad") & (slope >= r), slope, falling)
    return np.where(slope < 1e-9 * r, tau * rng.uniform(0.1, 0.9), tau)


def _draw(family: Family, A: np.ndarray, dtype: str, rng: np.random.Generator) -> Planted | None:
    """A problem with this matrix, unless its reference cannot be certified."""
    k, groups = family.outputs, FEATURES // family.group
    weights = 10 ** (rng.uniform(-1, 1, SAMPLES) * rng.choice([0, 1, 4]))
    weights *= 1 / weights.min() if family.concave else 10 ** rng.uniform(-4, 4)
    probe = rng.normal(size=(FEATURES, k)) * A.std(axis=0)[:, None]
    drawn = A, _targets(family, A, rng), weights, np.zeros(groups), np.squeeze(probe)
    p = Planted(*(np.asarray(part, dtype).astype(float) for part in drawn))

    w = np.zeros((FEATURES + 1) * k)
    w[-1] = np.log(max(p.target.mean(), 0.1)) if family.loss == "poisson" else 0
    first = _loss(family, p, w)
    free = np.arange(w.size) < SUPPORT * k
    if family.is_entrywise:  # One class of each feature, and few features, so that most draws fit.
        steepest = np.abs(first.gradients.sum(axis=0)).reshape(-1, k).argmax(axis=1)
        free = (np.arange(k) == steepest[:, None]).ravel() & (np.arange(w.size) < 3 * k)
    free[-k:] = True
    free[-1] = family.loss != "multinomial"  # Its intercepts have a common part that does nothing.
    curvature = np.exp(np.log(family.by_group(np.diag(first.hessian))).mean(axis=1))
    # A weak ridge on one class would leave the others with steeper slopes than its own.
    stiffness = 10 ** (rng.uniform(-1.5, 0.5, groups) + 1.5 * family.is_entrywise)
    stiffness[0] = 10 ** rng.uniform(0, 4)
    if family.concave:  # Its pieces lie where the ridge is about 1, or none at all.
        stiffness[1:] = rng.choice([0, 0.1, 0.5, 2], groups - 1) / curvature[1:]
    ridge = family.spread(curvature * stiffness)
    w = _newton(family, p, w, free, lambda w: (ridge * w, np.diag(ridge)))
    if w is None:
        return None

    steepness = family.by_group(family.norms(_loss(family, p, w).gradients.sum(axis=0))).max(axis=1)
    sizes = family.by_group(family.norms(w)).max(axis=1)
    margins = np.append(rng.uniform(0.1, 0.9, groups - 1), 10 ** rng.uniform(-4, -1))
    inside = _tau_for(family, curvature * stiffness * sizes, sizes, rng)
    tau = np.where(sizes > 0, inside, steepness / (1 - margins))
    p = p._replace(tau=tau.astype(dtype).astype(float))
    return _with_reference(family, p, w, free)


def _with_reference(family: Family, p: Planted, planted: np.ndarray, free: Any) -> Planted | None:
    w = _newton(family, p, planted, free, lambda w: _penalty(family, p.tau, w)[1:3])
    if w is None:
        return None
    loss = _loss(family, p, w)
    value, _, bend, in_tau = _penalty(family, p.tau, w)
    gradient, tau = loss.gradients.sum(axis=0), family.spread(p.tau)
    keeps_sign = family.same_block @ (w * planted) > 0
    if not np.all(np.where(free, keeps_sign, family.norms(gradient) < tau) | (tau == 0)):
        return None
    adjoint = _solve(loss.hessian + bend, np.pad(p.probe.ravel(), (0, family.outputs)), free)
    of_the_mean = 0 if family.loss == "lasso" else np.outer(_shares(family, p.weights), gradient)
    slopes = family.by_group(adjoint * in_tau).sum(axis=1), (loss.gradients - of_the_mean) @ adjoint
    return p._replace(value=loss.value + value, gradient=-np.concatenate(slopes))


def plant(family: Family, count: int, dtype: str, *, shared: bool, seed: int = 0) -> Planted:
    """So many problems, stacked. If `shared`, each run of `BATCH` has one matrix."""
    rng = np.random.default_rng(seed)
    problems: list[Planted] = []
    while len(problems) < count:
        reuses = shared and len(problems) % BATCH
        drawn = _draw(family, problems[-1].A if reuses else _matrix(family, rng), dtype, rng)
        problems += [] if drawn is None else [drawn]
    return Planted(*map(np.stack, zip(*problems, strict=True)))


@functools.cache
def _solver(family: Family, mode: str, jit: Callable) -> Callable:
    def total(logs: Any, p: Planted) -> tuple[Any, Any]:
        tau, weights = p.tau * jnp.exp(logs[:-SAMPLES]), p.weights * jnp.exp(logs[-SAMPLES:])
        options: dict[str, Any] = (
            {"classes": family.outputs} if family.loss == "multinomial" else {}
        )
        fit = getattr(osop, f"solve_{family.loss}")(
            p.A,
            p.target,
            getattr(osop.functions, family.concave)(tau, GAMMA) if family.concave else tau,
            fit_intercept=True,
            sample_weight=weights,
            groups=np.arange(FEATURES) // family.group if family.group > 1 else None,
            **options,
        )
        w = jnp.append(fit.x, fit.intercept)
        return jnp.sum(p.probe * fit.x), (w, fit.status, fit.degenerate)

    def one(p: Planted) -> Any:
        logs = jnp.zeros(p.tau.size + SAMPLES, p.A.dtype)
        return jax.grad(total, has_aux=True)(logs, p)

    def sharing(p: Planted) -> Any:
        return jax.vmap(lambda own: one(own._replace(A=p.A[0])))(p)

    in_turn = functools.partial(jax.lax.map, one)
    return jit(dict(zip(MODES, (in_turn, jax.vmap(one), sharing), strict=True))[mode])


class Tally(NamedTuple):
    """Which problems have each outcome."""

    false: np.ndarray
    undecided: np.ndarray
    wrong: np.ndarray
    nan: np.ndarray
    degenerate: np.ndarray


def survey(
    name: str, batches: int, dtype: str, mode: str, *, seed: int = 0, jit: Callable = jax.jit
) -> Tally:
    """Solve and differentiate so many batches of a family, with data of this precision."""
    family = FAMILIES[name]
    problems = plant(family, batches * BATCH, dtype, shared=mode == MODES[2], seed=seed)
    given = Planted(
        *(part.astype(dtype).reshape(batches, BATCH, *part.shape[1:]) for part in problems[:5])
    )
    with jax.enable_x64(dtype == "float64"):
        solve = _solver(family, mode, jit)
        results = [solve(jax.tree.map(lambda part, i=i: part[i], given)) for i in range(batches)]
    gradient, (w, status, degenerate) = jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    def objective(index: int) -> float:
        p, point = Planted(*(part[index] for part in problems)), w[index].astype(float)
        return _loss(family, p, point).value + _penalty(family, p.tau, point)[0]

    solved = status == osop.Status.SOLVED
    too_high = ~(
        np.array([objective(i) for i in range(len(w))]) <= problems.value * (1 + GAP[dtype])
    )
    error = np.abs(gradient - problems.gradient).max(axis=1)
    return Tally(
        false=solved & too_high | (status > osop.Status.STALLED),
        undecided=~solved,
        wrong=solved & (error > 0.01 * np.abs(problems.gradient).max(axis=1)),
        nan=solved & np.isnan(error),
        degenerate=solved & degenerate,
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row of counts for each family and precision, over all modes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=5000)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--dtypes", nargs="+", choices=GAP, default=GAP)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    batches = -(-options.count // (BATCH * len(options.modes)))
    columns = ("family", "data", "problems", *Tally._fields)
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for name in options.only:
        for dtype in options.dtypes:
            tallies = [
                survey(
                    name, batches, dtype, mode, seed=len(MODES) * options.seed + MODES.index(mode)
                )
                for mode in options.modes
            ]
            flags = np.concatenate(tallies, axis=1)
            row = name, dtype, flags.shape[1], *flags.sum(axis=1)
            print("|", " | ".join(map(str, row)), "|", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
