"""Every example in the README, the manual and the docstrings runs. `make docs` checks the links."""

import doctest
import importlib
import pkgutil
import re
import sys
import textwrap
import types
import warnings
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import osop_jax as osop

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(osop.__path__, "osop_jax.")]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def _new_process(tmp_path, monkeypatch):
    """What a reader starts with: an empty folder and JAX's default precision."""
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)
    pyplot.close("all")
    jax.clear_caches()


def run_page(page, monkeypatch):
    """A solve may fail only in a block that speaks of a `Status` or of a warning."""
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # Dataclasses look their module up.
    for block in BLOCK.finditer(text):
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        with warnings.catch_warnings():
            expected = re.search(r"Status\.|[Ww]arn", source)
            warnings.simplefilter("ignore" if expected else "error", osop.SolveWarning)
            exec(compile(source, str(page), "exec"), vars(module))


@pytest.mark.full
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text(encoding="utf-8")], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, monkeypatch):
    run_page(page, monkeypatch)


def test_a_wrong_example_fails_at_its_line(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- Then:\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_page(page, monkeypatch)
    assert caught.traceback[-1].lineno + 1 == 7


def _with_examples():
    for name in ("osop_jax", *MODULES):
        if ">>>" in Path(importlib.util.find_spec(name).origin).read_text(encoding="utf-8"):
            yield name


@pytest.mark.full
@pytest.mark.parametrize("name", list(_with_examples()))
def test_the_examples_in_the_docstrings_hold(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(importlib.import_module(name), optionflags=flags, verbose=False)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", re.findall(r"automodule:: (\S+)", API))
def test_every_public_function_and_class_has_a_docstring(name):
    module = importlib.import_module(name)
    members = [getattr(module, member) for member in module.__all__]
    assert [member for member in members if callable(member) and not member.__doc__] == []


def test_the_reference_has_every_module_that_the_package_exports():
    exported = [getattr(osop, name) for name in osop.__all__]
    names = [member.__name__ for member in exported if isinstance(member, types.ModuleType)]
    assert [name for name in names if f"automodule:: {name}\n" not in API] == []
