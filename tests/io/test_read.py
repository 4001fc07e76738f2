"""What holds for every format: detection, encodings, packing, limits and damage."""

import bz2
import gzip
import lzma
import re
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osop_jax import io
from osop_jax.io import source as _source
from tests.io.samples import LIBSVM, QPS, SAVED, mat_bytes, numbers

PACKERS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("text", [QPS, LIBSVM], ids=["qps", "libsvm"])
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, text, way):
    clean, saved = io.read(save(text)), io.read(save(SAVED[way](text)))
    np.testing.assert_equal(numbers(saved), numbers(clean))
    assert text == LIBSVM or saved.name == "Café"


@pytest.mark.parametrize("name", ["p.QPS", "p.Mps", "p.MAT", "p.txt", "p.mps.GZ", "p"])
def test_the_format_is_known_from_the_content(save, name):
    program = numbers(io.read(save(QPS, name)))
    np.testing.assert_equal(numbers(io.read(save(mat_bytes(), name))), program)
    assert isinstance(io.read(save(LIBSVM, name)), io.Dataset)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \n\n", "empty"),
        (b"* a note\n", "only comments"),
        (b"\n<html>", "line 2: not an MPS"),
        (b"PK\x03\x04abc", "zip archive"),
        (b"1 1:2\n\0\0\0\0", "line 2: found binary data"),
        (QPS.encode("utf-16")[:-1], "UTF-16 text is damaged"),
        *[(pack(LIBSVM.encode())[:-5], "truncated or damaged") for pack in PACKERS],
    ],
    ids=range(10),
)
def test_other_content_is_refused_with_the_path_and_the_cause(save, content, cause):
    with pytest.raises(io.FormatError, match=cause) as caught:
        io.read(path := save(content))
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_the_unpacked_size_is_limited(save, pack, monkeypatch):
    monkeypatch.setattr(_source, "_SMALL", 100)
    path = save(pack(b"1 1:2\n" * 1000))
    assert io.read(path, max_bytes=6000).A.shape == (1000, 1)
    with pytest.raises(io.FormatError, match="limit of 5,999 bytes"):
        io.read(path, max_bytes=5999)


@settings(max_examples=1500)
@given(
    original=st.sampled_from([QPS.encode(), LIBSVM.encode(), mat_bytes()]),
    edits=st.lists(
        st.tuples(st.integers(0, 700), st.integers(0, 2), st.binary(max_size=2)), max_size=3
    ),
)
def test_damage_gives_a_sound_problem_or_a_clear_error(save, original, edits):
    data = bytearray(original)
    for at, length, replacement in edits:
        at %= len(data)
        data[at : at + length] = replacement
    try:
        problem = io.read(save(bytes(data)))
    except io.FormatError as error:
        assert error.cause and len(error.cause) < 300
    else:
        problem.A.check_format(full_check=True)
        assert not any(np.isnan(part).any() for part in _parts(problem))


def _parts(problem):
    parts = numbers(problem)
    return parts.values() if isinstance(parts, dict) else parts


@pytest.mark.parametrize(
    "data",
    [QPS.rstrip().encode(), mat_bytes(), mat_bytes(True), *(p(LIBSVM.encode()) for p in PACKERS)],
    ids=["qps", "mat", "compressed mat", "gzip", "bzip2", "xz"],
)
def test_every_truncation_is_refused(save, data):
    for size in range(len(data)):
        with pytest.raises(io.FormatError):
            io.read(save(data[:size]))


def _saved_by(write):
    write(buffer := BytesIO(), np.ones(3))
    return buffer.getvalue()


@pytest.mark.parametrize("read", [io.read, io.read_mps, io.read_libsvm])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("\\* PuLP *\\\nMaximize\nOBJ: x\nSubject To\nc: x <= 4\nEnd\n", "LP format"),
        ("Minimize\n obj: 2 x + y\nst\n x >= 1\nEnd\n", "LP format"),
        ("/* lp_solve */\nmax: 3x + 2y;\nc1: x + y <= 4;\n", "LP format"),
        ("label,age,height\n1,30,1.8\n0,41,1.6\n", "CSV"),
        ("min,max\n1,30\n0,41\n", "CSV"),
        ("name,age\nAda,30\n", "CSV"),
        ("1,30,1.8\n0,41,1.6\n", "CSV"),
        ("1;30;1,8\n0;41;2\n", "CSV"),
        ("y\ta\n1\t30\n0\t41\n", "CSV with tabs"),
        ('{"Q": [[1, 0], [0, 1]]}', "JSON"),
        (_saved_by(np.savez), r"NumPy \.npz"),
        (_saved_by(np.savez_compressed), r"NumPy \.npz"),
        (_saved_by(np.save), r"NumPy \.npy"),
    ],
    ids=range(13),
)
def test_a_format_that_is_not_read_is_named(save, read, content, name):
    with pytest.raises(io.FormatError) as caught:
        read(save(content))
    assert re.search(name, caught.value.cause)
