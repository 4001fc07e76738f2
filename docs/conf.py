"""The settings of the site. Its source is the whole repository, so links work in both."""

import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = html_title = "osop_jax"
extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # They hold their outputs, and `make notebooks` runs them.

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_class_signature = "separated"
autodoc_inherit_docstrings = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site needs no network.

_CONTENTS = {
    "Solving": "methods regression qp conic large composite terms admm",
    "Building blocks": "functions operators",
    "Using JAX": "transformations gpu results families storage",
    "With other tools": "layers sklearn files plots migration",
    "Notebooks": "../notebooks/*",
    "Reference": "api extending theory architecture ../CHANGELOG",
    "Measurements": "benchmarks reproduction*",
}


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The README is the front page, and stays free of directives."""
    if page == root_doc:
        for caption, pages in _CONTENTS.items():
            entries = "\n".join(f"docs/{name}" for name in pages.split())
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{entries}\n```\n"
            )


def _is_sklearns(app: Sphinx, kind: str, name: str, *_: object) -> bool | None:
    """scikit-learn adds these methods to each estimator, and they link into its own manual."""
    return True if name.startswith("set_") and name.endswith("_request") else None


def _write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _is_sklearns)
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
