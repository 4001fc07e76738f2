import gzip

import numpy as np
import pytest
from scipy import sparse

from osop_jax import io
from tests.io.samples import QPS, dense, mat_bytes, numbers


@pytest.mark.parametrize(
    "data",
    [
        mat_bytes(compress=True, note="text", other={"a": 1}),
        gzip.compress(mat_bytes()),
        mat_bytes(P=np.diag([2, 4]), q=np.array([-6.0, -4.0])),
        mat_bytes(A=np.ones((1, 2)), l=-np.inf, u=2.5, lb=[0, -np.inf], ub=[10, np.inf]),
    ],
    ids=["compressed with extras", "gzip", "dense", "separate bounds"],
)
def test_each_layout_reads_as_the_same_problem(save, data):
    expected = numbers(io.read_mps(save(QPS)))
    np.testing.assert_equal(numbers(io.read_mat(save(data))), expected)


def test_rows_that_are_not_the_identity_stay_rows(save):
    A = np.array([[1.0, 1.0], [2.0, 0.0], [0.0, 1.0]])
    problem = io.read_mat(save(mat_bytes(A=A, r=None, u=np.array([200, 3, 4], np.uint8))))
    np.testing.assert_equal(dense(problem.A), A)
    np.testing.assert_equal([problem.lb, problem.ub], [[-np.inf] * 2, [np.inf] * 2])
    assert (problem.constant, problem.u.dtype) == (0, np.float64)


def test_a_problem_may_have_no_rows(save):
    empty = np.zeros((0, 0))
    assert io.read_mat(save(mat_bytes(A=empty, l=empty, u=empty))).A.shape == (0, 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"q": None, "u": None}, "missing: q, u"),
        ({"q": np.ones(3)}, "q should have 2 entries"),
        ({"A": np.ones((3, 4))}, "A should have the shape"),
        ({"P": np.array([[4, 2], [0, 3]])}, "one triangle"),
        ({"P": np.eye(2) * 1j}, "P should hold real numbers"),
        ({"q": "ab"}, "q should hold real numbers"),
        ({"q": [np.inf, 0]}, "q holds a value that is not finite"),
        ({"l": [np.nan, 0, 0]}, "l holds NaN"),
        ({"A": sparse.csc_array((io.MAX_INDEX + 1, 2))}, "past the limit"),
    ],
)
def test_another_layout_is_refused(save, changes, cause):
    with pytest.raises(io.FormatError, match=cause):
        io.read_mat(save(mat_bytes(**changes)))


def test_version_7_3_is_refused_with_the_mend(save):
    with pytest.raises(io.FormatError, match="-v7"):
        io.read(save(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400)))


def test_compressed_variables_count_towards_the_limit(save):
    path = save(mat_bytes(compress=True, padding=np.zeros(100_000)))
    assert path.stat().st_size < 10_000
    with pytest.raises(io.FormatError, match="limit of 10,000 bytes"):
        io.read_mat(path, max_bytes=10_000)


def test_a_changed_byte_of_compressed_data_never_gives_another_problem(save):
    original = mat_bytes(compress=True)
    expected = numbers(io.read_mat(save(original)))
    refused = 0
    for at in range(128, len(original)):
        data = bytearray(original)
        data[at] ^= 0x14
        try:
            np.testing.assert_equal(numbers(io.read_mat(save(bytes(data)))), expected)
        except io.FormatError:
            refused += 1
    assert refused > 200
