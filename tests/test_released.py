"""The examples of the latest release's manual and notebooks still run. They come from git."""

import json
import subprocess

import pytest

from tests.test_docs import BLOCK, ROOT, _new_process, run_page  # noqa: F401

RELEASE = "de62138"


def git(*arguments):
    """What git prints, or nothing if this copy has no history back to the release."""
    try:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")
    except (OSError, subprocess.CalledProcessError):
        return ""


def as_page(path, text):
    """A notebook's code as a page."""
    if not path.endswith(".ipynb"):
        return text
    cells = (cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code")
    return "".join(f"```python\n{''.join(cell['source'])}\n```\n" for cell in cells)


FILES = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "notebooks").split()


@pytest.mark.full
@pytest.mark.parametrize("path", [path for path in FILES if path.endswith((".md", ".ipynb"))])
def test_the_examples_run_unchanged(path, tmp_path, monkeypatch):
    old = as_page(path, git("show", f"{RELEASE}:{path}"))
    today = ROOT / path
    new = as_page(path, today.read_text(encoding="utf-8")) if today.exists() else ""
    if BLOCK.findall(old) == BLOCK.findall(new):
        pytest.skip("they are today's too, which test_docs.py or `make notebooks` runs")
    (tmp_path / "page.md").write_text(old, encoding="utf-8")
    run_page(tmp_path / "page.md", monkeypatch)
