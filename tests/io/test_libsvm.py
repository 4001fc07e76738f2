import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from osop_jax import io
from osop_jax.io import source
from tests.io.samples import LIBSVM


def test_a_small_file(save):
    A, b = io.read_libsvm(save(LIBSVM))
    np.testing.assert_equal(A.toarray(), [[2, 0, 0.5], [0, -15, 0], [0, 0, 0], [0.25, 1, 4]])
    np.testing.assert_equal(b, [1, -1, 1, -1])


def test_indices(save):
    def matrix(text, **options):
        return io.read_libsvm(save(text), **options).A.toarray().tolist()

    assert matrix("1 qid:7 3:5 1:4") == [[4, 0, 5]]
    assert matrix("1 0:4 2:5") == [[4, 0, 5]]
    assert matrix("1 1:4", zero_based=True) == [[0, 4]]
    assert matrix("1 1:4", n_features=3) == [[4, 0, 0]]
    with pytest.raises(io.FormatError, match="line 2: index 3 is outside 1 to 2"):
        matrix("1 1:4\n1 3:1", n_features=2)
    with pytest.raises(io.FormatError, match="line 1: index 0 is outside"):
        matrix("1 0:4", zero_based=False)


@pytest.mark.parametrize("block", [1, 2**20])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:", "cut short"),
        ("1 2", "expected index:value"),
        ("1:2 3:4", "where its label should be"),
        ("1,2 1:3", "not one finite number"),
        ("cat 1:3", "not one finite number"),
        ("1 -2:3", "not a whole number"),
        ("1 1.5:3", "not a whole number"),
        ("1 1:2:3", "not a finite number"),
        ("1 1:0,5", "not a finite number"),
        ("1 1:nan", "not a finite number"),
        ("1 1:1e999", "not a finite number"),
        ("1 1:1e", "not a finite number"),
        ("1 1:1_0", "not a finite number"),
        ("1 2:1 1:1 2:3", "index 2 appears twice"),
        (f"1 {io.MAX_INDEX + 1}:1", "past the limit"),
        (f"1 {'9' * 400}:1", "not a whole number from 0 to"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_line_is_named(save, monkeypatch, block, line, cause):
    monkeypatch.setattr(source, "_CHUNK", block)
    with pytest.raises(io.FormatError, match=cause) as caught:
        io.read_libsvm(save(f"# data\n\n1 1:1\n0\n{line}\n1 1:1\n"))
    assert caught.value.line == 5


def test_labels_alone_are_not_a_data_set(save):
    with pytest.raises(io.FormatError, match="no index:value entries"):
        io.read_libsvm(save("1\n2\n"))


@given(
    A=arrays(float, (5, 4), elements=st.just(0.0) | st.floats(-1e30, 1e30)),
    b=arrays(float, 5, elements=st.floats(-9, 9)),
    zero_based=st.booleans(),
)
def test_what_scikit_learn_writes_is_read_back(save, A, b, zero_based):
    A[0, 0] = A[-1, -1] = 1
    dump_svmlight_file(A, b, str(path := save("")), zero_based=zero_based)
    data = io.read(path)
    np.testing.assert_allclose(data.A.toarray(), A, rtol=1e-15)
    np.testing.assert_allclose(data.b, b, rtol=1e-15)


@pytest.mark.parametrize("name", ["a9a.gz", "w1a", "breast-cancer", "svmguide3.gz", "heart_scale"])
def test_public_files_read_as_in_scikit_learn(shared_data, name):
    A, b = io.read(shared_data / "libsvm" / name)
    expected_A, expected_b = load_svmlight_file(shared_data / "libsvm" / name)
    assert (expected_A != A).nnz == 0
    np.testing.assert_equal(b, expected_b)
