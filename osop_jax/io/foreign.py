"""Formats that are not read, known well enough to tell the user what to do."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from osop_jax.io.source import FormatError, lines

_LP_OBJECTIVE = re.compile(r"\s*(max|min)(imi[sz]e|imum)?\b", re.IGNORECASE)
_LP_COMMENT = re.compile(r"\s*(\\|/\*|//)")
_PAIR = re.compile(r"\s[0-9]+:[-+.0-9]")
_NUMBERS = re.compile(r"\s*[-+.0-9eE]+(\s+[-+.0-9eE]+)+\s*")

_AS_LIBSVM = (
    "Load it in Python and call solve_lasso or solve_logistic, or write it as LIBSVM text with "
    "sklearn.datasets.dump_svmlight_file"
)
# Enough to get past a title or a header row.
_LINES_SEEN = 5


@contextmanager
def naming_foreign_text(text: str, unless: Callable[[str], bool] | None = None) -> Iterator[None]:
    """If the block cannot read the text, and its format has a name, say that instead.

    `unless` knows the block's own format, where that could be taken for a table.
    """
    try:
        yield
    except FormatError:
        if unless is None or not unless(text):
            _refuse_if_known(text)
        raise


def _refuse_if_known(text: str) -> None:
    content = (line for _, line in lines(text) if not line.lstrip().startswith(("#", "*")))
    head = [line for _, line in zip(range(_LINES_SEEN), content, strict=False)]
    if not head or any(line.split()[0].upper() in ("ROWS", "COLUMNS") for line in head):
        return
    if _LP_OBJECTIVE.match(head[0]) or _LP_COMMENT.match(head[0]):
        if not _is_table(head):
            raise FormatError("this is in LP format, which is not read. Export the model as MPS")
    elif head[0].lstrip().startswith(("{", "[")):
        raise FormatError("this is JSON, which is not read. Export the model as MPS")
    elif head[0].startswith("%%MatrixMarket"):
        raise FormatError("this is a Matrix Market file. Load it with scipy.io.mmread")
    if any(_PAIR.search(line) for line in head):
        return
    if _is_table(head):
        raise FormatError(f"this is a CSV table, which is not read. {_AS_LIBSVM}")
    if all(_NUMBERS.fullmatch(line) for line in head[1:] or head):
        raise FormatError(f"this is a table, such as CSV with tabs or spaces. {_AS_LIBSVM}")


def _is_table(head: list[str]) -> bool:
    """Whether the last lines have as many separators each, not counting one that ends a line."""
    rows = [line.strip().rstrip(";") for line in head[-2:]]
    counts = {row.count(";") or row.count(",") for row in rows}
    return len(counts) == 1 and 0 not in counts
