"""Programs written against a release keep working. Its own docs are read from git's history."""

import ast
import functools
import importlib
import inspect
import json
import re
import subprocess

import pytest

from tests.test_docs import BLOCK, ROOT, _new_process, run_page  # noqa: F401

RELEASES = ["b5045ca"]
PAGES = """README.md docs/admm.md docs/files.md docs/functions.md docs/interop.md docs/methods.md
docs/migration.md docs/qp.md docs/regression.md docs/results.md docs/theory.md
docs/transformations.md""".split()  # noqa: SIM905
NOTEBOOKS = ["1_tour", "2_preconditioner", "3_hyperparameters", "4_control", "5_extending"]

pytestmark = pytest.mark.parametrize("release", RELEASES)


def released(release, path):
    try:
        command = ["git", "show", f"{release}:{path}"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout.decode()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"this copy has no git history back to {release}")


def find(dotted):
    module, _, name = dotted.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(call):
    """The positional and the keyword-only names in a documented call."""
    arguments = ast.parse(f"def {call}: ...").body[0].args
    return [a.arg for a in arguments.args], [a.arg for a in arguments.kwonlyargs]


def assert_accepts(function, call):
    positional, keywords = parameters(call)
    signature = inspect.signature(function)
    if "self" in signature.parameters:
        signature = inspect.signature(functools.partial(function, None))
    assert list(signature.parameters)[: len(positional)] == positional, call
    signature.bind(**dict.fromkeys(positional + keywords))


def test_every_name_takes_its_arguments(release):
    entries = re.split(r"^### `(.*)`\n", released(release, "docs/api.md"), flags=re.MULTILINE)[1:]
    assert len(entries) > 200
    for dotted, text in zip(entries[::2], entries[1::2], strict=True):
        value = find(dotted)
        if call := re.match(r"\n```text\n(\w+\(.*?\))\n```", text, re.DOTALL):
            assert_accepts(value, call[1])
        members = text.partition("**Methods and properties**")[2]
        for name, arguments in re.findall(r"^- `(\w+)(\(.*?\))?`", members, re.MULTILINE):
            member = getattr(value, name)
            if arguments:
                assert_accepts(member, name + arguments)


@pytest.mark.full
@pytest.mark.parametrize("path", PAGES)
def test_the_examples_of_a_page_run(release, path, tmp_path, monkeypatch):
    old, new = released(release, path), (ROOT / path).read_text(encoding="utf-8")
    blocks = BLOCK.findall(old)
    assert blocks
    if blocks != BLOCK.findall(new):  # Otherwise test_docs.py runs them.
        (tmp_path / "page.md").write_text(old, encoding="utf-8")
        run_page(tmp_path / "page.md", monkeypatch)


@pytest.mark.full
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs(release, name, tmp_path, monkeypatch):
    def code(text):
        cells = json.loads(text)["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]

    path = f"notebooks/{name}.ipynb"
    old, new = code(released(release, path)), code((ROOT / path).read_text(encoding="utf-8"))
    assert old
    if old != new:  # Otherwise `make notebooks` runs it.
        page = tmp_path / "page.md"
        page.write_text("".join(f"```python\n{cell}\n```\n" for cell in old), encoding="utf-8")
        run_page(page, monkeypatch)
