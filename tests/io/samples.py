"""Small files, the ways that people save them, and a comparison of what is read."""

import bz2
import gzip
import io
import lzma
import re

import numpy as np
import scipy.io
from scipy import sparse

# Minimise x² + 2y² − 6x − 4y + 1.5 subject to x + y ≤ 2.5: the optimum is −8 at (2, 0.5).
QPS = """\
NAME          Café
ROWS
 N  cost
 L  total
COLUMNS
    x         cost              -6.0   total              1.0
    y         cost              -4.0   total              1.0
RHS
    rhs       total              2.5   cost              -1.5
BOUNDS
 UP bnd       x                 10.0
 FR bnd       y
QUADOBJ
    x         x                  2.0
    y         y                  4.0
ENDATA
"""
LIBSVM = "# Café\n+1 1:2 3:0.5\n-1 2:-1.5e1\n+1\n-1 1:.25 2:1 3:4\n"


def _commented(text):
    mark = "*" if "ROWS" in text else "#"
    return f"{mark} saved by hand\n" + text.replace("\n", f"\n{mark} ROWS 1:2\n  {mark} note\n")


def _sections_in_lower_case(text):
    return re.sub(r"(?m)^[A-Z]+|^ [A-Z]{1,2} ", lambda match: match[0].lower(), text)


SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "comments": lambda text: _commented(text).encode(),
    "trailing comments": lambda text: text.replace("\n", "  # note\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n \t\n")).encode(),
    "trailing spaces": lambda text: text.replace("\n", "   \n").encode(),
    "indented": lambda text: re.sub("(?m)^", "  ", text).encode(),
    "not indented": lambda text: re.sub("(?m)^ +", "", text).encode(),
    "no final line end": lambda text: text.rstrip().encode(),
    "end-of-file mark": lambda text: text.encode() + b"\x1a",
    "lower-case sections": lambda text: _sections_in_lower_case(text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "gzip with a mark and crlf": lambda t: gzip.compress(
        t.replace("\n", "\r\n").encode("utf-8-sig")
    ),
}


def mat_bytes(compress=False, **changes):
    """The problem of `QPS` in the MATLAB layout. A variable set to None is left out."""
    variables = {
        "P": sparse.csc_array(np.diag([2.0, 4.0])),
        "q": np.array([[-6], [-4]], np.int16),
        "r": 1.5,
        "A": sparse.csc_array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]]),
        "l": np.array([[-1e20], [0], [-9.999999999999995e19]]),
        "u": np.array([[2.5], [10], [1e20]]),
    } | changes
    file = io.BytesIO()
    kept = {name: value for name, value in variables.items() if value is not None}
    scipy.io.savemat(file, kept, do_compression=compress)
    return file.getvalue()


def dense(value):
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def numbers(problem):
    """All the numbers of a program or a data set, for `np.testing.assert_equal`."""
    if isinstance(problem, tuple):
        return [dense(part) for part in problem]
    return {k: dense(v) for k, v in problem.arguments.items()} | {"constant": problem.constant}


# Minimise x₁ + 4x₂ with x₁x₂ ≥ 9, x₁ ≥ 0.5 and x₂ ≥ 0.
SDPA = """\
"Café: a comment"
2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1, 4}
0 1 1 2 -3
0 2 1 1 0.5
1 1 1 1 1
1 2 1 1 1
2 1 2 2 1
2 2 2 2 1
"""

CBF = """\
# Café: a comment
VER
3

OBJSENSE
MAX

PSDVAR
1
2

VAR
1 1
L+ 1

PSDCON
1
2

CON
1 1
L= 1

OBJFCOORD
3
0 0 0 2
0 1 0 1
0 1 1 2

OBJACOORD
1
0 -1

OBJBCOORD
10

FCOORD
2
0 0 0 0 1
0 0 1 1 1

BCOORD
1
0 -1

HCOORD
2
0 0 0 0 1
0 0 1 1 1

DCOORD
1
0 1 0 2
"""
