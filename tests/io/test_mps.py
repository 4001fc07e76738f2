import re
import time

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from osop_jax import io
from osop_jax.io import source
from tests.io.samples import QPS, dense, numbers

INF = np.inf


def test_a_small_file(save):
    problem = io.read_mps(save(QPS))
    expected = {"Q": [[2, 0], [0, 4]], "q": [-6, -4], "A": [[1, 1]], "l": [-INF], "u": [2.5]}
    expected |= {"lb": [0, -INF], "ub": [10, INF], "constant": 1.5}
    np.testing.assert_equal(numbers(problem), expected)
    assert (problem.row_names, problem.column_names) == (("total",), ("x", "y"))
    assert problem.objective([2, 0.5]) == -8


@pytest.mark.parametrize(
    ("kind", "width", "sides"),
    [
        ("G", "-2", (5, 7)),
        ("L", "2", (3, 5)),
        ("L", "-2", (3, 5)),
        ("E", "2", (5, 7)),
        ("E", "-2", (3, 5)),
        ("E", "0", (5, 5)),
        ("L", "1e30", (-INF, 5)),
        ("G", "0.2D+1", (5, 7)),
    ],
)
def test_ranges(save, kind, width, sides):
    text = f"ROWS\n {kind} r\nCOLUMNS\n x r 1\nRHS\n r 5\nRANGES\n set r {width}\nENDATA"
    problem = io.read_mps(save(text))
    assert (*problem.l, *problem.u) == sides


@pytest.mark.parametrize(
    ("records", "bounds"),
    [
        ("", (0, INF)),
        ("LO b x -2", (-2, INF)),
        ("UP x 3", (0, 3)),
        ("UP b x 0", (0, 0)),
        ("UP b x -3", (-INF, -3)),
        ("LO b x 0;UP b x -3", (0, -3)),
        ("UP b x -3;LO b x -5", (-5, -3)),
        ("FX b x -4", (-4, -4)),
        ("FR x", (-INF, INF)),
        ("FR b x 0.0", (-INF, INF)),
        ("MI b x", (-INF, INF)),
        ("UP b x 2;MI b x", (-INF, 2)),
        ("LO b x 1;PL b x", (1, INF)),
        ("LO b x -1e30;UP b x Infinity", (-INF, INF)),
    ],
)
def test_bounds(save, records, bounds):
    text = f"ROWS\n N c\nCOLUMNS\n x c 1\nBOUNDS; {records}\nENDATA".replace(";", "\n ")
    problem = io.read_mps(save(text))
    assert (*problem.lb, *problem.ub) == bounds


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x y 1",
        "QUADOBJ\n y x 1",
        "QSECTION cost\n x y 1",
        "QMATRIX\n x y 1\n y x 1",
    ],
)
def test_quadratic_sections(save, section):
    problem = io.read_mps(save(QPS.replace("QUADOBJ", section)))
    np.testing.assert_equal(dense(problem.Q), [[2, 1], [1, 4]])


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", "objsense\nmax"])
def test_a_maximum_is_negated(save, sense):
    problem = io.read_mps(save(QPS.replace("ROWS", f"{sense}\nROWS")))
    assert (problem.maximize, problem.constant, *problem.q) == (True, -1.5, 6, 4)
    assert problem.Q[0, 0] == -2
    assert problem.objective([2, 0.5]) == -8


def test_spare_objective_rows_are_dropped(save):
    text = "ROWS\n N a\n N b\nCOLUMNS\n x a 1 b 2\nRHS\n s b 3\nENDATA"
    first, named = io.read_mps(save(text)), io.read_mps(save("OBJNAME\n b\n" + text))
    assert (first.A.shape, *first.q, first.constant) == ((0, 1), 1, 0)
    assert (*named.q, named.constant) == (2, -3)


@pytest.mark.parametrize("gap", [None, "\t"])
def test_names_with_spaces(save, gap):
    text = QPS.replace("total", "x + y").replace("x    ", "my x ").replace("rhs", "r 1")
    if gap:
        text = re.sub(r"(?m) {2,}|(?<=^ \w\w) ", gap, text)
    problem = io.read_mps(save(text))
    assert (problem.row_names, problem.column_names) == (("x + y",), ("my x", "y"))
    np.testing.assert_equal(numbers(problem), numbers(io.read_mps(save(QPS))))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("ENDATA\n", "", 15, "ends before ENDATA"),
        ("ENDATA\n", "ENDATA\nQUADOBJ\n", 17, "after ENDATA"),
        ("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n", 6, "integer variables"),
        (" FR bnd", " BV bnd", 12, "binary"),
        (" UP bnd", " UI bnd", 11, "integer"),
        (" UP bnd", " SC bnd", 11, "semi-continuous"),
        (" UP bnd", " XX bnd", 11, "bound type 'XX'"),
        (" FR bnd", " FR two", 12, "second set"),
        (" FR bnd       y", " UP bnd x 3", 12, "second UP bound"),
        (" FR bnd       y", " FR bnd", 12, "column 'bnd' is not declared"),
        (" FR bnd       y", " FR bnd       y z", 12, "expected a number, found 'z'"),
        ("  10.0", "", 11, "expected a number"),
        (" L  total", " X  total", 4, "row type 'X'"),
        (" L  total", " L  cost", 4, "declared twice"),
        (" L  total", " L  other", 6, "row 'total' is not declared"),
        ("    y         cost", "    x         cost", 7, "second entry"),
        ("-6.0", "-6,0", 6, "expected a number, found '-6,0'"),
        ("-6.0", " nan", 6, "expected a number"),
        ("-6.0", " inf", 6, "not finite"),
        ("-1.5", "", 9, "row 'cost' has no value"),
        ("cost              -1.5", "total             -1.5", 9, "second value"),
        ("BOUNDS", "BOUNDZ", 10, "expected an MPS section"),
        ("BOUNDS", "RHS", 10, "repeats"),
        ("BOUNDS", "SOS", 10, "special ordered sets"),
        ("QUADOBJ", "QCMATRIX total", 13, "quadratic constraints"),
        ("QUADOBJ", "QSECTION total", 13, "quadratic constraints"),
        ("QUADOBJ", "QUADOBJ\n x y 1\n y x 1", 15, "given twice"),
        ("QUADOBJ", "QMATRIX\n x y 1\n y x 2", 15, "not symmetric"),
        ("QUADOBJ", "QMATRIX\n x y 1", 14, "no mirror image"),
        ("ROWS", "OBJSENSE\n UP\nROWS", 3, "MIN or MAX"),
        ("ROWS", "OBJSENSE\nROWS", 3, "MIN or MAX"),
    ],
)
@pytest.mark.parametrize("block", [1, 2**20])
def test_a_fault_is_named_with_its_line(save, monkeypatch, block, old, new, line, cause):
    monkeypatch.setattr(source, "_CHUNK", block)
    with pytest.raises(io.FormatError, match=cause) as caught:
        io.read_mps(save(QPS.replace(old, new)))
    assert caught.value.line == line


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (" x c one\n x other 1\n x", "line 5: expected a number"),
        (" x c 2\n x c one", "line 5: column 'x' has a second entry"),
    ],
)
def test_the_first_of_several_faults_is_named(save, records, cause):
    with pytest.raises(io.FormatError, match=cause):
        io.read(save(f"ROWS\n N c\nCOLUMNS\n x c 1\n{records}\nENDATA"))


def _in_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    return highs


def test_a_column_may_first_be_named_in_bounds_or_quadobj(save):
    text = QPS.replace("QUADOBJ", " LO bnd z 3\nQUADOBJ\n w w 6\n z w 1")
    problem = io.read(path := save(text, "new.mps"))
    assert problem.column_names == ("x", "y", "z", "w") == tuple(_in_highs(path).getLp().col_names_)
    np.testing.assert_equal(dense(problem.Q)[2:], [[0, 0, 0, 1], [0, 0, 1, 6]])
    np.testing.assert_equal(dense(problem.A), [[1, 1, 0, 0]])
    np.testing.assert_equal([problem.q, problem.lb], [[-6, -4, 0, 0], [0, -INF, 3, 0]])


@pytest.mark.parametrize(
    ("is_marked", "records", "bounds"),
    [
        (True, "", (0, 1)),
        (True, "LO b x 2", (2, INF)),
        (True, "UP b x 5", (0, 5)),
        (True, "PL b x", (0, INF)),
        (False, "BV b x", (0, 1)),
        (False, "BV b x 1", (0, 1)),
        (False, "LI b x -2", (-2, INF)),
        (False, "UI b x 5", (0, 5)),
        (False, "LO b x 2;SC b x 5", (0, 5)),
        (False, "SI b x 5;LO b x 2", (0, 5)),
    ],
)
@pytest.mark.parametrize("block", [1, 2**20])
def test_integers_are_refused_unless_relaxed_as_in_highs(
    save, monkeypatch, block, is_marked, records, bounds
):
    monkeypatch.setattr(source, "_CHUNK", block)
    x = "M 'MARKER' 'INTORG';x c 1;M 'MARKER' 'INTEND'" if is_marked else "x c 1"
    text = f"NAME a\nROWS;N c\nCOLUMNS;w c 0;{x};y c 0\nBOUNDS;{records}\nENDATA\n"
    path = save(text.replace(";", "\n "), "integer.mps")
    for read in (io.read, io.read_mps):
        with pytest.raises(io.FormatError, match=r"relax=True \(--relax\)"):
            read(path)
        problem = read(path, relax=True)
        assert list(zip(problem.lb, problem.ub, strict=True)) == [(0, INF), bounds, (0, INF)]
    for cost, bound in zip((1, -1), bounds, strict=True):
        highs = _in_highs(path)
        highs.setOptionValue("solve_relaxation", True)
        highs.changeColCost(1, cost)
        highs.run()
        is_bounded = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        assert bound == (highs.getSolution().col_value[1] if is_bounded else INF)


def test_special_ordered_sets_are_not_relaxed(save):
    with pytest.raises(io.FormatError, match="line 6: special ordered sets"):
        io.read(save(QPS.replace("COLUMNS", "COLUMNS\n S1 s 'MARKER' 'SOSORG'")), relax=True)


@pytest.mark.full
def test_a_million_non_zeros_take_at_most_three_times_as_long_as_in_highs(shared_data):
    def seconds(read):
        start = time.process_time()
        read(shared_data / "large_lps" / "dbir1.mps.gz")
        return time.process_time() - start

    ours, theirs = np.min([[seconds(io.read), seconds(_in_highs)] for _ in range(2)], axis=0)
    assert ours <= 3 * theirs


def _random_bounds(rng, size):
    lower = rng.integers(-3, 3, size).astype(float)
    upper = lower + rng.integers(0, 3, size)
    side = rng.integers(0, 4, size)
    return np.where(side == 0, -INF, lower), np.where(side == 1, INF, upper)


@settings(max_examples=50)
@given(seed=st.integers(0, 10**6), m=st.integers(1, 5), n=st.integers(1, 5), sign=st.booleans())
def test_what_highs_writes_is_read_back(save, seed, m, n, sign):
    rng = np.random.default_rng(seed)
    A, root = rng.integers(-2, 3, (m, n)) / 4, rng.integers(-1, 2, (n, n))
    Q, q = root @ root.T + np.eye(n), rng.integers(1, 9, n) / 8
    (l, u), (lb, ub) = _random_bounds(rng, m), _random_bounds(rng, n)
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(n, lb, ub)
    highs.changeColsCost(n, np.arange(n), q)
    rows, lower = sparse.csr_array(A), sparse.csc_array(np.tril(Q))
    highs.addRows(m, l, u, rows.nnz, rows.indptr, rows.indices, rows.data)
    highs.passHessian(n, lower.nnz, 1, lower.indptr, lower.indices, lower.data)
    highs.changeObjectiveOffset(2.5)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize if sign else highspy.ObjSense.kMinimize)
    highs.writeModel(str(path := save("", "highs.mps")))

    s = -1 if sign else 1
    expected = {"Q": s * Q, "q": s * q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    found = numbers(io.read(path))
    assert found.pop("constant") == s * 2.5
    for name, value in found.items():
        np.testing.assert_array_equal(value, expected[name], err_msg=name)


def _sorted_rows(problem):
    table = np.column_stack([dense(problem.A), problem.l, problem.u])
    return table[np.lexsort(table.round(6).T)]


def test_each_public_qps_file_matches_its_matlab_twin(shared_data):
    paths = sorted((shared_data / "qps").iterdir())
    assert paths
    for path in paths:
        problem = io.read(path)
        twin = io.read(shared_data / "maros_meszaros" / f"{path.stem}.mat")
        if path.stem == "QRECIPE":  # The twin takes `UP 0` to free a variable below.
            twin.lb[[problem.column_names.index(c) for c in ("JHH1IOBE", "JHX1IOBE")]] = 0
        pairs = [
            (getattr(problem, k), getattr(twin, k)) for k in ("Q", "q", "lb", "ub", "constant")
        ]
        for ours, theirs in [*pairs, (_sorted_rows(problem), _sorted_rows(twin))]:
            np.testing.assert_allclose(dense(ours), dense(theirs), 1e-9, 1e-9, err_msg=path.name)


@pytest.mark.parametrize(
    "folder", ["infeasible", "netlib", "energy", pytest.param("large_lps", marks=pytest.mark.full)]
)
def test_each_public_linear_program_reads_as_in_highs(shared_data, folder):
    paths = sorted((shared_data / folder).glob("*.mps*"))
    assert paths
    for path in paths:
        problem = io.read(path, relax=folder == "energy")
        lp = _in_highs(path).getLp()
        assert (problem.constant, problem.maximize) == (lp.offset_, False)
        A = lp.a_matrix_
        assert (
            sparse.csc_array((A.value_, A.index_, A.start_), problem.A.shape) != problem.A
        ).nnz == 0
        np.testing.assert_equal(
            [problem.q, problem.l, problem.u, problem.lb, problem.ub],
            [lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_],
        )


@pytest.mark.parametrize(
    ("top", "maximize"),
    [
        ("*SENSE:Maximize", True),
        ("* written by a tool\n* Sense: MAX", True),
        ("*SENSE:Minimize", False),
        ("* it makes no sense: maximize nothing", False),
        ("*SENSE:Maximize\nOBJSENSE MIN", False),
        ("*SENSE:Maximize\nOBJSENSE MAX", True),
    ],
)
def test_a_comment_states_the_sense_unless_a_section_does(save, top, maximize):
    problem = io.read(save(f"{top}\nROWS\n N c\nCOLUMNS\n x c 1\nBOUNDS\n UP b x 4\nENDATA"))
    assert (problem.maximize, *problem.q) == (maximize, -1 if maximize else 1)
    assert problem.objective([4]) == 4


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" L  total", " L  total $note"),
        ("1.0\n", "1.0 $note on row 2\n"),
        ("-6.0   total              1.0", "-6.0   $note\n x total 1"),
        ("-1.5", "-1.5 $note"),
        ("10.0", "10.0 $note"),
        ("bnd       y", "bnd       y $note"),
        ("2.0\n", "2.0 $note\n"),
        ("BOUNDS", "BOUNDS $note"),
        ("total", "$total"),
        (" y", " $y"),
        ("-6.0   total              1.0", "-6.0\n              total              1.0"),
        ("    y         cost ", " y cost -4\n              cost "),
        ("bnd       x                 10.0\n FR bnd       y", "x 10\n FR y 0"),
        (" FR bnd       y", " MI y 0.0\n PL y 1e30"),
        (" FR bnd       y", " FR bnd y 1\n FR bnd y 2"),
        ("RHS\n", " x total 1\nRHS\n rhs total 2.5\n"),
        ("QUADOBJ", "QUADOBJ\n x x 2"),
    ],
)
@pytest.mark.parametrize("block", [1, 2**20])
def test_other_legal_spellings_read_alike(save, monkeypatch, block, old, new):
    monkeypatch.setattr(source, "_CHUNK", block)
    assert old in QPS
    found = io.read_mps(save(QPS.replace(old, new)))
    np.testing.assert_equal(numbers(found), numbers(io.read_mps(save(QPS))))


def test_a_free_bound_on_a_column_named_by_a_number(save):
    text = "ROWS\n N c\nCOLUMNS\n 1 c 1\n 2 c 1\nBOUNDS\n FR 1 2\nENDATA"
    assert io.read_mps(save(text)).lb.tolist() == [0, -INF]
