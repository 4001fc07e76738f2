"""Each operator against NumPy, SciPy or PyWavelets, and the algebra against dense matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import operators as op
from osop_jax.operators.transforms import daubechies_filter

RNG = np.random.default_rng(1)
PADDINGS = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "nearest": "edge"}


def draw(shape, dtype=np.float64):
    real, imaginary = RNG.normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@jax.jit
def products(K, x, y):
    return K @ x, K.T @ y, K.H @ y


def check(K, reference, dtype=np.float64):
    """`K` is the reference in the precision of its input, with an exact transpose and adjoint."""
    x = draw(K.input_shape, dtype)
    y = draw(K.output_shape, dtype)
    image, transposed, adjoint = map(np.asarray, products(K, x, y))
    expected = reference(x)
    tol = 1e3 * np.finfo(dtype).eps
    assert image.shape == expected.shape and adjoint.shape == x.shape
    assert image.real.dtype == adjoint.real.dtype == x.real.dtype
    np.testing.assert_allclose(image, expected, atol=tol)
    np.testing.assert_allclose(np.sum(transposed * x), np.sum(y * expected), tol, tol)
    np.testing.assert_allclose(np.vdot(adjoint, x), np.vdot(y, expected), tol, tol)


@pytest.mark.parametrize(
    ("shape", "axes", "dtype"),
    [((7,), None, np.float32), ((4, 1, 3), None, np.complex128), ((5, 4, 3), (0, -2), np.float64)],
)
def test_gradient(shape, axes, dtype):
    def reference(x):
        chosen = range(x.ndim) if axes is None else axes
        return np.stack([np.diff(x, axis=a, append=np.take(x, [-1], a)) for a in chosen])

    check(op.gradient(shape, axes=axes), reference, dtype)


@pytest.mark.parametrize(
    ("shape", "spacing", "boundary", "dtype"),
    [
        ((5, 4), 1.0, "periodic", np.float64),
        ((3, 1, 2), (0.01, 7, 50), "periodic", np.float32),
        ((4, 3), 1e3, "nearest", np.complex64),
    ],
)
def test_gradient_with_a_spacing_and_periodic_ends(shape, spacing, boundary, dtype):
    def reference(x):
        end = 0 if boundary == "periodic" else -1
        parts = [np.diff(x, axis=a, append=np.take(x, [end], a)) for a in range(x.ndim)]
        return (np.stack(parts).T / np.array(spacing)).T

    K = op.gradient(shape, spacing=spacing, boundary=boundary)
    check(K, reference, dtype)
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    matrix = np.stack([reference(unit).ravel() for unit in units])
    np.testing.assert_allclose(K.norm_bound(), np.linalg.norm(matrix, 2))
    bound = jax.vmap(K.magnitude().apply)(units).reshape(matrix.shape)
    np.testing.assert_allclose(np.where(matrix.any(axis=0), bound, 0), np.abs(matrix))
    slope = jax.grad(lambda h: (op.gradient(shape, spacing=h) @ units[0]).sum())(2.0)
    assert slope == sum(n > 1 for n in shape) / 4


def convolved(x, kernel, boundary, mode):
    margins = [(k - 1, k - 1) for k in kernel.shape]
    full = scipy.signal.convolve(np.pad(x, margins, PADDINGS[boundary]), kernel, "valid", "direct")
    if mode == "same":
        starts = [(k - 1) // 2 for k in kernel.shape]
        return full[tuple(slice(s, s + n) for s, n in zip(starts, x.shape, strict=True))]
    return full if mode == "full" else scipy.signal.convolve(x, kernel, "valid")


@pytest.mark.parametrize(
    ("boundary", "mode", "taps"),
    [
        *itertools.product(PADDINGS, ["same"], [(2, 3), (12, 9)]),
        ("periodic", "full", (3, 2)),
        ("reflect", "valid", (9, 7)),
    ],
)
def test_convolution(boundary, mode, taps):
    kernel = draw(taps)
    K = op.convolution(kernel, (9, 7), boundary=boundary, mode=mode)
    check(K, lambda x: convolved(x, kernel, boundary, mode))


@pytest.mark.parametrize(
    ("taps", "kernel_type", "dtype"),
    [((2, 3), np.complex128, np.float32), ((8, 9), np.float64, np.complex64)],
)
def test_convolution_along_chosen_axes(taps, kernel_type, dtype):
    kernel = draw(taps, kernel_type)
    K = op.convolution(kernel, (10, 3, 9), axes=(2, 0))
    check(K, lambda x: scipy.signal.convolve(x, kernel.T[:, None], "same"), dtype)


@pytest.mark.parametrize("taps", [3, 60])
def test_derivative_in_the_kernel(taps):
    x, y = draw((2, 80))
    slope = jax.jit(jax.grad(lambda k: y @ (op.convolution(k, 80) @ x)))(np.ones(taps))
    expected = [y @ scipy.signal.convolve(x, unit, "same") for unit in np.eye(taps)]
    np.testing.assert_allclose(slope, expected, atol=1e-10)


@pytest.mark.parametrize(("axes", "dtype"), [(None, np.float32), ((1, 3), np.complex128)])
def test_fourier(axes, dtype):
    K = op.fourier((2, 3, 4, 5), axes=axes)
    check(K, lambda x: np.fft.fftn(x, axes=axes, norm="ortho"), dtype)


def test_wavelets_are_those_of_pywavelets():
    pywt = pytest.importorskip("pywt")
    for order in range(1, 11):
        taps = pywt.Wavelet(f"db{order}").rec_lo
        np.testing.assert_allclose(daubechies_filter(order), taps, atol=1e-12)
    for name, shape, axes in [("haar", (16,), (0,)), ("db2", (16, 12, 3), (0, 1))]:

        def reference(x, name=name, axes=axes):
            bands = pywt.wavedecn(x, name, "periodization", axes=axes)
            return pywt.coeffs_to_array(bands, axes=axes)[0]

        check(op.wavelet(shape, name, axes=axes), reference)


@pytest.mark.parametrize(("shape", "name"), [((7, 5), "db2"), ((1, 6), "db4")])
def test_wavelets_are_orthogonal_at_any_size(shape, name):
    matrix = jax.jit(op.LinearMap.todense)(op.wavelet(shape, name, levels=3))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(len(matrix)), atol=1e-12)
    assert np.abs(matrix - np.eye(len(matrix))).max() > 0.5


def test_diagonal_select_and_stack():
    shape = (4, 3, 2)
    weights = draw((3, 1), np.complex128)
    mask = RNG.random((4, 3)) < 0.5
    rows, cols = np.array([0, -1, 0]), np.array([1, 0, 1])
    check(op.diagonal(weights, shape), lambda x: weights * x, np.float32)
    check(op.select(mask, shape), lambda x: x[mask], np.complex64)
    check(op.select(np.zeros(3, bool)), lambda x: x[:0])
    check(op.select((rows, cols), shape, axes=(1, 2)), lambda x: x[:, rows, cols])
    pair = op.stack([op.diagonal(2, shape), op.diagonal(weights, shape)])
    check(pair, lambda x: np.stack([2 * x, weights * x]))
    mixed = op.stack([op.select(rows, shape), op.diagonal(1, shape)])
    check(mixed, lambda x: np.r_[x[rows].ravel(), x.ravel()])


def test_a_traced_index_out_of_range_gives_nan():
    picked = jax.jit(lambda i: op.select((i, 1), (2, 2)) @ np.eye(2))(np.array([-1, 2, -3]))
    np.testing.assert_array_equal(picked, [1, np.nan, np.nan])


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_algebra_is_that_of_matrices(dtype):
    S, M = draw((2, 4, 4))
    C = draw((4, 4), np.complex128)

    def formula(S, L, C, D, adjoint):
        total = np.float64(2) * S.T @ L - adjoint(C) / 4 + (M - D) @ (M @ -S) * jnp.asarray(1j)
        return sum([total, adjoint(S + scipy.sparse.csr_array(M)), 3 * S / 2])

    complex_product = osop.linear_operator(lambda x: C @ x, (4, 4))
    given = osop.sparse(S), osop.linear_operator(jnp.cumsum, (4, 4)), complex_product
    K = formula(*given, op.diagonal([1, 2, 3, 4]), lambda K: K.H)
    matrix = formula(S, np.tri(4), C, np.diag([1, 2, 3, 4]), lambda A: A.conj().T)
    check(K, lambda x: np.asarray(matrix) @ x, dtype)


def test_arrays_on_either_side():
    C = draw((3, 4), np.complex128)
    y = draw((3,))
    with_adjoint = osop.linear_operator(lambda x: C @ x, C.shape, rmatvec=lambda y: C.conj().T @ y)
    for K in (osop.sparse(C), with_adjoint):
        np.testing.assert_allclose(y @ K, y @ C)
        np.testing.assert_allclose(jnp.asarray(y) @ K, y @ C)
        np.testing.assert_allclose(K @ np.eye(4, dtype=int), C)


def test_operators_are_batched_and_new_data_is_not_traced_again():
    traces = []

    @jax.jit
    def apply(K, x):
        traces.append(None)
        return K @ x

    x = draw((5,))
    for scale, index in [(2, [0, 1]), (0.5, [4, 2])]:
        K = scale * op.select(index, 5) @ op.convolution([float(scale)], 5)
        np.testing.assert_allclose(apply(K, x), scale**2 * x[index])
    assert len(traces) == 1
    kernels = draw((2, 3))
    batch = jax.vmap(lambda kernel: op.convolution(kernel, 5))(kernels)
    expected = [np.convolve(x, kernel, "same") for kernel in kernels]
    np.testing.assert_allclose(jax.vmap(apply, (0, None))(batch, x), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.gradient((3, 3)) @ np.ones(9), r"takes shape \(3, 3\)"),
        (lambda: op.gradient((3, 3)) @ op.gradient((3, 3)), r"L gives \(2, 3, 3\)"),
        (lambda: op.gradient((3, 3)) + op.fourier((3, 3)), "Cannot add"),
        (lambda: np.ones(3) * op.fourier(3), "diagonal"),
        (lambda: op.fourier(3) * op.fourier(3), "K @ L"),
        (lambda: op.gradient(np.ones((3, 3))), "x.shape"),
        (lambda: op.gradient((3, 3), axes=(0, -2)), "`axes`"),
        (lambda: op.gradient((3, 3), spacing=(1, 2, 3)), "`spacing` must be one number, or 2"),
        (lambda: op.gradient((3, 3), spacing=(1, 0)), "`spacing` must be positive"),
        (lambda: op.gradient((3, 3), boundary="wrap"), "`boundary`"),
        (lambda: op.convolution(np.ones((2, 2)), 5), "`kernel`"),
        (lambda: op.convolution([1], 5, boundary="edge"), "`boundary`"),
        (lambda: op.wavelet(8, "sym4"), "`name`"),
        (lambda: op.diagonal([1, 2], (2, 3)), "broadcast"),
        (lambda: op.select([3], 3), "out of range"),
        (lambda: op.select([0.5], 3), "integers"),
        (lambda: jax.jit(op.select)(np.ones(3, bool)), "known mask"),
        (lambda: op.stack([op.fourier(3), op.fourier(4)]), "one shape"),
        (lambda: osop.solve_lasso(op.wavelet((2, 2)), np.ones(4), 1.0), r"A.flatten\(\)"),
    ],
)
def test_clear_errors(make, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        make()


@pytest.mark.full
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, b: osop.solve_lasso(A, b, 0.1, tol=1e-9),
        lambda A, b: osop.solve_qp(A.T @ A, b, A, -0.5, 0.5, tol=1e-9),
        lambda A, b: osop.solve_admm(fn.least_squares(A, b), fn.l1(0.1), A.T, tol=1e-9),
    ],
)
def test_an_operator_on_vectors_stands_for_its_matrix(solve):
    K = op.convolution([0.2, 1.0, -0.4], 8) @ op.wavelet(8)
    b = draw((8,))
    solution = solve(K, b)
    assert solution.success
    np.testing.assert_allclose(solution.x, solve(np.asarray(K.todense()), b).x, atol=1e-6)


@pytest.mark.parametrize(
    ("point_type", "data_type"),
    [
        (np.float32, np.complex64),
        pytest.param(np.complex128, np.complex128, marks=pytest.mark.full),
    ],
)
def test_least_squares_on_pictures(point_type, data_type):
    shape = (4, 3)
    K = 2 * op.fourier(shape) @ op.diagonal(np.arange(1, 4), shape)
    b = draw(shape, data_type)
    weights = RNG.uniform(1, 2, shape)
    f = fn.least_squares(K, b, sample_weight=weights)
    solution = osop.solve(f, fn.zero(), np.zeros(shape, point_type))

    matrix = np.sqrt(weights).reshape(-1, 1) * np.asarray(K.todense())
    target = np.ravel(np.sqrt(weights) * b)
    if point_type == np.float32:
        matrix, target = (np.concatenate([part.real, part.imag]) for part in (matrix, target))
    expected = np.linalg.lstsq(matrix, target)[0]
    assert solution.success and solution.x.dtype == point_type
    np.testing.assert_allclose(solution.x.ravel(), expected, atol=1e-4)
    least = np.linalg.norm(matrix @ expected - target) ** 2 / 2
    np.testing.assert_allclose(solution.value, least, atol=1e-4)
    assert f.lipschitz() >= np.linalg.norm(matrix, 2) ** 2
    with pytest.raises(ValueError, match="`b` must have shape"):
        fn.least_squares(K, b.ravel())
