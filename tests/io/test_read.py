"""What holds for every format: detection, encodings, packing, limits and damage."""

import bz2
import gzip
import lzma
import tracemalloc
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osop_jax import io
from tests.io.samples import CBF, LIBSVM, QPS, SAVED, SDPA, mat_bytes, numbers

PACKERS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("text", [QPS, LIBSVM], ids=["qps", "libsvm"])
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, text, way):
    clean, saved = io.read(save(text)), io.read(save(SAVED[way](text)))
    np.testing.assert_equal(numbers(saved), numbers(clean))
    assert text == LIBSVM or saved.name == "Café"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    ("text", "read"),
    [(QPS, io.read_mps), (LIBSVM, io.read_libsvm), (SDPA, io.read_sdpa), (CBF, io.read_cbf)],
    ids=["qps", "libsvm", "sdpa", "cbf"],
)
def test_another_encoding_is_read_once_it_is_given(save, text, read, encoding):
    clean = numbers(read(save(text)))
    path = save(gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    for reader in (io.read, read):
        with pytest.raises(io.FormatError, match=r"line 1: .* not UTF-8.* \(--encoding\)"):
            reader(path)
        found = reader(path, encoding=encoding)
        np.testing.assert_equal(numbers(found), clean)
        assert text != QPS or found.name == "Café"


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
        (b"PK\x03\x04abc", "zip and NumPy files are not read"),
        (b"1 1:2\n\0\0\0\0", "line 2: found binary data"),
        (QPS.replace("Café", "").replace("y", "é").encode("cp1252"), "line 7: .* not UTF-8"),
        *[(pack(LIBSVM.encode())[:-5], "truncated or damaged") for pack in PACKERS],
    ],
    ids=range(10),
)
def test_other_content_is_refused_with_the_path_and_the_cause(save, content, cause):
    with pytest.raises(io.FormatError, match=cause) as caught:
        io.read(path := save(content))
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_the_unpacked_size_is_limited(save, pack):
    path = save(pack(b"1 1:2\n" * 1000))
    assert io.read(path, max_bytes=6000).A.shape == (1000, 1)
    with pytest.raises(io.FormatError, match="limit of 5,999 bytes"):
        io.read(path, max_bytes=5999)


def test_unpacking_stops_at_the_limit(save):
    path = save(gzip.compress(bytes(2**24)) * 500)  # 8 GiB of zeros, in 8 MB.
    tracemalloc.start()
    try:
        with pytest.raises(io.FormatError, match="past the limit"):
            io.read(path, max_bytes=2**24)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
    assert io.read(save(LIBSVM), max_bytes=2**60).A.shape == (4, 3)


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
        ("y\ta\n1\t30\n0\t41\n", "CSV"),
        ('{"Q": [[1, 0], [0, 1]]}', "JSON"),
        (_saved_by(np.savez), "NumPy"),
        (_saved_by(np.savez_compressed), "NumPy"),
        (_saved_by(np.save), "NumPy"),
    ],
    ids=range(13),
)
def test_a_format_that_is_not_read_is_refused_with_what_to_do(save, content, name):
    with pytest.raises(io.FormatError, match=f"{name}.* not read: export a model as MPS"):
        io.read(save(content))
    for read in (io.read_mps, io.read_libsvm, io.read_sdpa, io.read_cbf):
        with pytest.raises(io.FormatError):
            read(save(content))
