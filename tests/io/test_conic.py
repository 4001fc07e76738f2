"""SDPA and CBF, judged by solving what was read with SCS."""

import csv
import gzip
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osop_jax import Cones, io
from tests.io.samples import CBF, SAVED, SDPA

ROOT = math.sqrt(2)


def numbers(problem):
    return problem.q, problem.A.toarray(), problem.b, problem.cones, problem.constant


def peer_value(problem):
    scs = pytest.importorskip("scs")
    cones = problem.cones
    sizes = {"z": cones.zero, "l": cones.nonnegative, "q": cones.second_order, "s": cones.psd}
    sizes |= {"ep": cones.exponential, "ed": cones.dual_exponential, "p": cones.power}
    sizes = {key: list(v) if isinstance(v, tuple) else v for key, v in sizes.items()}
    data = {"A": problem.A, "b": problem.b, "c": problem.q}
    result = scs.solve(data, sizes, eps_abs=1e-8, eps_rel=1e-8, verbose=False)
    return problem.objective(result["x"])


def test_sdpa_puts_diagonal_blocks_first(save):
    problem = io.read_sdpa(save(SDPA))
    assert problem.cones == Cones(nonnegative=2, psd=[2]) and problem.Q is None
    np.testing.assert_array_equal(problem.q, [1, 4])
    np.testing.assert_allclose(problem.b, [-0.5, 0, 0, 3 * ROOT, 0])
    np.testing.assert_array_equal(-problem.A.toarray().T, [[1, 0, 1, 0, 0], [0, 1, 0, 0, 1]])
    assert peer_value(problem) == pytest.approx(12)


def test_cbf_with_matrix_variables_and_constraints(save):
    problem = io.read_cbf(save(CBF))
    assert problem.maximize and problem.cones == Cones(zero=1, nonnegative=1, psd=[2, 2])
    # The largest eigenvalue of [[2, 1], [1, 2]], less the least x with [[x, 2], [2, x]] ⪰ 0.
    assert peer_value(problem) == pytest.approx(3 - 2 + 10)


def one_cone(cone, fixed, sense, weights=()):
    """Optimise the one entry of a cone that is not fixed."""
    table = f"{cone[3:]}CONES\n1 {len(weights)}\n{len(weights)}\n" if weights else ""
    table += "".join(f"{weight}\n" for weight in weights)
    constants = [f"{row} {value}\n" for row, value in enumerate(fixed) if value is not None]
    return (
        f"VER\n3\n{table}OBJSENSE\n{sense}\nVAR\n1 1\nF 1\nCON\n{len(fixed)} 1\n{cone} {len(fixed)}"
        f"\nOBJACOORD\n1\n0 1\nACOORD\n1\n{fixed.index(None)} 0 1\n"
        f"BCOORD\n{len(constants)}\n{''.join(constants)}"
    )


@pytest.mark.parametrize(
    ("cone", "fixed", "sense", "weights", "value"),
    [
        ("L-", [None, -1], "MAX", (), 0),
        ("Q", [None, 3, 4], "MIN", (), 5),
        ("QR", [None, 2, 3, 4], "MIN", (), 25 / 4),
        ("QR", [5, None, 3], "MIN", (), 0.9),
        ("EXP", [None, 2, 3], "MIN", (), 2 * math.exp(1.5)),
        ("EXP*", [None, 3, -2], "MIN", (), 2 * math.exp(-2.5)),
        ("SVECPSD", [None, 3 * ROOT, 2], "MIN", (), 4.5),
        ("@0:POW", [16, 81, None], "MAX", (1, 3), 2 * 27),
        ("@0:POW*", [4, 60.75, None], "MAX", (1, 3), 2 * 27),
        ("@0:POW", [16, 81, 4, 5, None], "MAX", (1, 1, 2), math.sqrt(144 - 25)),
        ("@0:POW*", [4, 20.25, 2, 5, None], "MAX", (1, 1, 2), math.sqrt(144 - 25)),
        ("@0:POW", [None, 3, 4], "MIN", (7,), 5),
        ("@0:POW", [None, 3], "MIN", (1, 2), 0),
    ],
)
def test_each_cbf_cone(save, cone, fixed, sense, weights, value):
    problem = io.read(save(one_cone(cone, fixed, sense, weights)))
    assert peer_value(problem) == pytest.approx(value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("text", [SDPA, CBF], ids=["sdpa", "cbf"])
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, text, way):
    np.testing.assert_equal(numbers(io.read(save(SAVED[way](text)))), numbers(io.read(save(text))))


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (SDPA, "2 = mDIM", "2=mDIM"),
        (SDPA, "2 = mDIM\n2 = nBLOCK", "2 (2 variables)\n2 2 blocks"),
        (SDPA, "{1, 4}", "{1, 4}\n*INTEGER variables: none\n* so it is convex"),
        (SDPA, "{1, 4}", "+1.0D0\n4e0"),
        (SDPA, "0 1 1 2 -3", "0 1 2 1 -3"),
        (SDPA, "0 1 1 2 -3", "0, 1, 1, 2, -3 * note\n0 1 2 1 -3"),
        (CBF, "OBJSENSE\nMAX", "objsense # note\nMax"),
        (CBF, "PSDCON", "INT\n0\nPSDCON"),
        (CBF, "0 1 0 2\n", "0 0 1 2\nCHANGE\nOBJBCOORD\n5\n"),
    ],
    ids=range(9),
)
def test_other_spellings(save, text, old, new):
    assert old in text
    changed = io.read(save(text.replace(old, new)))
    np.testing.assert_equal(numbers(changed), numbers(io.read(save(text))))


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (SDPA, "(2, -2)", "(50000, -2)", "line 4: a PSD block of order 50,000 is past the limit"),
        (SDPA, "2 = mDIM", "9999999999", "line 2: .* past the limit"),
        (SDPA, "(2, -2)", "(2, 0)", "line 4: a block has the size 0"),
        (SDPA, "{1, 4}", "{1, 4, 5}", "line 5: expected 2 costs, but found 3"),
        (SDPA, "{1, 4}", "{1}", "line 6: expected 2 costs, but found 1 up to line 5"),
        (SDPA, "0 1 1 2 -3", "0 1 1 3 -3", "line 6: the matrix column 3 is not .* 1 to 2"),
        (SDPA, "0 1 1 2 -3", "3 1 1 2 -3", "line 6: matrix 3 is not"),
        (SDPA, "0 1 1 2 -3", "0 2 1 2 -3", "line 6: block 2 is diagonal"),
        (SDPA, "0 1 1 2 -3", "0 1 1 2 nan", "line 6: expected a number"),
        (SDPA, "0 1 1 2 -3", "0 1 1 2", "line 6: expected 'matrix block"),
        (SDPA, "0 1 1 2 -3", "0 1 1 2 -3\n0 1 2 1 3", "line 7: this entry mirrors"),
        (SDPA, "0 1 1 2 -3", "0 1 1 2 -3\n0 1 1 2 -3", "line 7: .* repeats the one in line 6"),
        (SDPA, "2 1 2 2 1\n2 2 2 2 1\n", "", "cut short"),
        (SDPA, "2 2 2 2 1\n", "2 2 2 2 1\n*INTEGER\n*1\n", "line 12: .* integer variables"),
        (CBF, "PSDCON", "INT\n1\n0\nPSDCON", "integer variables; only continuous"),
        (CBF, "VER\n3", "VER\n9", "line 3: versions up to 4"),
        (CBF, "OBJSENSE\nMAX", "", "no OBJSENSE"),
        (CBF, "L+ 1", "L+ 2", "VAR states 1 entries, but its cones have 2"),
        (CBF, "L+ 1", "EXP 1", "EXP cone cannot have the size 1"),
        (CBF, "L+ 1", "GMEAN 1", "'GMEAN' is not read"),
        (CBF, "L+ 1", "@0:POW 1", "no POWCONES above declares @0:POW"),
        (CBF, "PSDVAR\n1\n2", "PSDVAR\n1\n99999", "order 99,999 is past the limit"),
        (CBF, "OBJACOORD\n1\n0", "OBJACOORD\n1\n1", "variable 1 is not .* 0 to 0"),
        (CBF, "OBJACOORD\n1", "OBJACOORD\n2", "OBJACOORD states 2 entries"),
        (CBF, "OBJACOORD\n1", "OBJACOORD\n0", "check the count of OBJACOORD"),
        (CBF, "0 1 0 2\n", "", "ends inside DCOORD"),
    ],
    ids=range(26),
)
def test_a_fault_is_named(save, text, old, new, cause):
    assert old in text
    for read in (io.read, io.read_sdpa if text == SDPA else io.read_cbf):
        with pytest.raises(io.FormatError, match=cause):
            read(save(text.replace(old, new)))


@pytest.mark.parametrize("read", [io.read_sdpa, io.read_cbf])
def test_limits_and_foreign_formats_as_in_the_other_readers(save, read):
    with pytest.raises(io.FormatError, match="limit of 99 bytes"):
        read(save(gzip.compress(b" " * 100)), max_bytes=99)
    with pytest.raises(io.FormatError, match=r"line 1: .*found 'name"):
        read(save("name,age\nAda,30\n"))


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        (SDPA, SDPA + "*INTEGER\n*1\n"),
        (SDPA, SDPA + "*INTEGER * remark\n*1\n"),
        (SDPA, SDPA + "*INTEGER* the first\n\n* remark\n  * 1 * remark"),
        (SDPA, SDPA + "*RANK1\n*INTEGER\n*1\n*2\n"),
        (CBF, CBF.replace("PSDCON", "INT\n1\n0\nPSDCON")),
    ],
    ids=range(5),
)
def test_integers_are_refused_unless_relaxed(save, text, integral):
    for read in (io.read, io.read_sdpa if text == SDPA else io.read_cbf):
        with pytest.raises(io.FormatError, match=r"integer variables.*relax=True \(--relax\)"):
            read(save(integral))
        relaxed = read(save(integral), relax=True)
        np.testing.assert_equal(numbers(relaxed), numbers(read(save(text))))


def test_a_rank_constraint_is_not_relaxed(save):
    with pytest.raises(io.FormatError, match="line 14: the file has rank constraints"):
        io.read(save(SDPA + "*INTEGER\n*1\n*RANK1 * remark\n*1\n"), relax=True)


@pytest.mark.parametrize(("cone", "rows"), [("L+", 2), ("F", 0)])
def test_a_cbf_file_needs_no_coefficients(save, cone, rows):
    problem = io.read(save(f"VER\n3\nOBJSENSE\nMIN\nVAR\n2 1\n{cone} 2\n"))
    expected = [0, 0], -np.eye(rows, 2), np.zeros(rows), Cones(nonnegative=rows), 0
    np.testing.assert_equal(numbers(problem)[3:], expected[3:])
    for found, wanted in zip(numbers(problem)[:3], expected, strict=False):
        np.testing.assert_array_equal(found, wanted)


def test_samples_with_no_features_are_still_libsvm(save):
    assert io.read(save("1\n2\n1\n2 1:3\n")).A.shape == (4, 1)


@settings(max_examples=400)
@given(
    original=st.sampled_from([SDPA, CBF, one_cone("@0:POW", [1, 2, 3, 4, None], "MAX", (1, 1, 2))]),
    edits=st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 2), st.text("0129 -.\ne", max_size=2)),
        max_size=3,
    ),
)
def test_damage_gives_a_sound_problem_or_a_clear_error(save, original, edits):
    text = original
    for at, length, replacement in edits:
        at %= len(text)
        text = text[:at] + replacement + text[at + length :]
    try:
        problem = io.read(save(text))
    except io.FormatError as error:
        assert error.cause and len(error.cause) < 300
    else:
        assert problem.A.shape == (problem.cones.size, problem.q.size)
        assert np.isfinite(np.r_[problem.q, problem.b, problem.A.data]).all()


def test_the_public_files_read_and_the_small_ones_have_their_optima(shared_data):
    folder = shared_data / "cones"
    small = ("truss1", "truss4", "theta1", "qap5", "gptest", "sambal", "rijc782", "demb782", "bss1")
    for row in csv.DictReader((folder / "optimal_values.csv").read_text().splitlines()):
        problem = io.read(folder / row["file"])
        assert problem.A.shape == (problem.cones.size, problem.q.size)
        if row["file"].split(".")[0] in small:
            assert peer_value(problem) == pytest.approx(float(row["objective"]), rel=1e-5)
