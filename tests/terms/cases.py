"""Small sums of terms, each with the same model in CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.signal
import scipy.sparse

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import operators as op

SHAPE = (10, 12)


class Case(NamedTuple):
    f: Any
    g: Any
    x0: Any
    terms: list
    variable: Any
    objective: Any
    constraints: tuple = ()

    def solve(self, **options):
        return osop.solve(self.f, self.g, self.x0, terms=self.terms, **options)

    def reference(self):
        problem = cp.Problem(cp.Minimize(self.objective), list(self.constraints))
        problem.solve(cp.CLARABEL)
        assert problem.status == "optimal"
        return problem.value, self.variable.value


def picture(seed=0, shape=SHAPE, noise=0.1):
    rows, columns = np.indices(shape) / max(shape)
    clean = 0.2 + 0.6 * ((rows - 0.4) ** 2 + (columns - 0.5) ** 2 < 0.08) + 0.2 * columns
    return clean + noise * np.random.default_rng(seed).normal(size=shape)


def misfit(b, weights=1.0):
    return fn.shifted(fn.squared_l2(weights), b)


def variation(weight, shape=SHAPE):
    return fn.group_l2(weight, axis=0), op.gradient(shape)


def model_variation(x):
    rows, columns = x.shape
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, columns))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((rows, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))


def denoising(weight):
    b, x = picture(), cp.Variable(SHAPE)
    model = cp.sum_squares(x - b) / 2 + weight * model_variation(x)
    return Case(misfit(b), None, b, [variation(weight)], x, model)


def inpainting():
    b, x = picture(noise=0.02), cp.Variable(SHAPE)
    seen = np.random.default_rng(1).random(SHAPE) < 0.5
    terms = [variation(1.0), (fn.box(b[seen], b[seen]), op.select(seen))]
    return Case(None, None, 0 * b, terms, x, model_variation(x), (x[seen] == b[seen],))


def l1_misfit():
    b, x = picture(), cp.Variable(SHAPE)
    model = cp.sum(cp.abs(x - b)) + 0.7 * model_variation(x)
    return Case(None, fn.shifted(fn.l1(), b), b, [variation(0.7)], x, model)


def deblurring():
    kernel = np.outer([1, 2, 1], [1, 3, 2]) / 24
    units = np.eye(np.prod(SHAPE)).reshape(-1, *SHAPE)
    matrix = np.stack([scipy.signal.convolve(unit, kernel, "same").ravel() for unit in units], 1)
    b, x = (matrix @ picture(noise=0.02).ravel()).reshape(SHAPE), cp.Variable(SHAPE)
    blur = op.convolution(kernel, SHAPE, boundary="zero")
    model = cp.sum_squares(matrix @ cp.vec(x, "C") - b.ravel()) / 2 + 0.01 * model_variation(x)

    def f(x):
        return ((blur @ x - b) ** 2).sum() / 2

    return Case(f, fn.box(0, 0.9), 0 * b, [variation(0.01)], x, model, (x >= 0, x <= 0.9))


def poisson_denoising():
    counts = np.random.default_rng(2).poisson(6 * picture(noise=0) ** 2).astype(float)
    x = cp.Variable(SHAPE)
    model = cp.sum(cp.kl_div(counts, x)) + 0.5 * model_variation(x)
    terms = [variation(0.5), (fn.kullback_leibler(counts), None)]
    return Case(None, None, np.zeros(SHAPE), terms, x, model)


def trend_filtering():
    b = np.abs(np.linspace(-1, 2, 40)) + 0.1 * np.random.default_rng(3).normal(size=40)
    D, x = np.diff(np.eye(40), 2, axis=0), cp.Variable(40)
    model = cp.sum_squares(x - b) / 2 + 2 * cp.norm1(D @ x)
    return Case(misfit(b), None, b, [(fn.l1(2.0), scipy.sparse.csr_array(D))], x, model)


def regression():
    rng = np.random.default_rng(4)
    A = rng.normal(size=(30, 20))
    return A, A @ np.repeat([0, 1, 0, -2.0], 5) + rng.normal(size=30), cp.Variable(20)


def fused_lasso():
    A, b, x = regression()
    model = cp.sum_squares(A @ x - b) / 2 + cp.norm1(x) + 3 * cp.norm1(cp.diff(x))
    terms = [(fn.l1(3.0), lambda x: x[1:] - x[:-1])]
    return Case(fn.least_squares(A, b), fn.l1(), np.zeros(20), terms, x, model)


def overlapping_groups():
    A, b, x = regression()
    groups = np.arange(0, 16, 3)[:, None] + np.arange(5)
    model = cp.sum_squares(A @ x - b) / 2 + 8 * sum(cp.norm(x[group]) for group in groups)
    terms = [(fn.group_l2(8.0, axis=1), lambda x: x[groups])]
    return Case(fn.least_squares(A, b), None, np.zeros(20), terms, x, model)


def least_deviations():
    A, b, x = regression()
    model = cp.norm1(A @ x - b) + cp.norm1(x) / 2
    return Case(None, fn.l1(0.5), np.zeros(20), [(fn.shifted(fn.l1(), b), A)], x, model)


def robust_pca():
    rng = np.random.default_rng(5)
    M = np.outer(*rng.normal(size=(2, 6))) + 3 * (rng.random((6, 6)) < 0.15)
    x = cp.Variable((6, 6))
    model = cp.normNuc(x) + 0.45 * cp.sum(cp.abs(M - x))
    return Case(None, fn.nuclear(), 0 * M, [(fn.shifted(fn.l1(0.45), M), None)], x, model)


def graphical_lasso():
    S, x = np.cov(np.random.default_rng(6).normal(size=(5, 12))), cp.Variable((5, 5), PSD=True)
    model = cp.trace(S @ x) - cp.log_det(x) + 0.1 * cp.sum(cp.abs(x))
    return Case(lambda x: (S * x).sum(), fn.log_det(), np.eye(5), [(fn.l1(0.1), None)], x, model)


def fourier_lasso():
    rng = np.random.default_rng(7)
    seen = np.sort(rng.permutation(24)[:14])
    F = np.fft.fft(np.eye(24), norm="ortho")[seen]
    b = F[:, [3, 11]] @ [2 - 1j, 1.5j] + 0.05 * rng.normal(size=14)
    x = cp.Variable(24, complex=True)
    terms = [(misfit(b), op.select(seen, (24,)) @ op.fourier((24,)))]
    model = cp.sum_squares(F @ x - b) / 2 + 0.1 * cp.norm1(x)
    return Case(None, fn.l1(0.1), np.zeros(24, complex), terms, x, model)


CASES = {
    "light denoising": lambda: denoising(0.05),
    "heavy denoising": lambda: denoising(0.4),
    "inpainting": inpainting,
    "l1 misfit": l1_misfit,
    "deblurring": deblurring,
    "Poisson denoising": poisson_denoising,
    "trend filtering": trend_filtering,
    "fused Lasso": fused_lasso,
    "overlapping groups": overlapping_groups,
    "least deviations": least_deviations,
    "robust PCA": robust_pca,
    "graphical Lasso": graphical_lasso,
    "Fourier Lasso": fourier_lasso,
}
