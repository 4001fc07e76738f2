"""The package as a whole: what importing it does, and which way its imports run."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import osop_jax

ROOT = Path(osop_jax.__file__).parent
LAYERS = """backend core linalg operators functions cones scaling composite terms regression
programs admm methods api families theory io plotting interop cli __main__"""

# Names that tie code to XLA, to a platform or to a jaxpr.
BACK_END = re.compile(
    r"jaxpr|xla|^jaxlib|^jax\.(_src|core|extend|experimental|ffi|interpreters|lib)\b|^ctypes|^signal"
    r"|\b(default_backend|devices?|device_count|device_put|platform_dependent|compiler_options"
    r"|optimization_barrier|(pure|io|buffer)_callback|kernels_available)\b",
    re.IGNORECASE,
)


def sources():
    """Each module's layer, path and syntax tree."""
    for path in sorted(ROOT.rglob("*.py")):
        if path != ROOT / "__init__.py":
            place = path.relative_to(ROOT)
            yield place.parts[0].removesuffix(".py"), place, ast.parse(path.read_text("utf-8"))


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def back_end_names(tree):
    names = list(imported(tree))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            names.append(ast.unparse(node) if isinstance(node.value, ast.Name) else node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            names.append(node.arg)
    return [name for name in names if BACK_END.search(name) and not name.endswith("xlabel")]


def test_imports_run_one_way():
    order = LAYERS.split()
    edges = {
        (layer, name.split(".")[1], str(place))
        for layer, place, tree in sources()
        for name in imported(tree)
        if name.startswith("osop_jax.") and name.split(".")[1] in order
    }
    assert {edge[:2] for edge in edges} >= {("core", "backend"), ("api", "programs")}
    assert [edge for edge in edges if order.index(edge[0]) < order.index(edge[1])] == []


def test_only_the_back_end_knows_xla_the_platform_or_a_jaxpr():
    found = {
        (str(place), name)
        for layer, place, tree in sources()
        if layer != "backend"
        for name in back_end_names(tree)
    }
    assert found == set()


@pytest.mark.parametrize(
    "line",
    [
        "jax.default_backend()",
        "jax.lax.optimization_barrier(x)",
        "from jax import make_jaxpr",
        "from jax.extend import core",
        "jax.jit(f, compiler_options={})",
        "jax.pure_callback(f, x)",
        "from osop_jax.backend.cpu.kernel import kernels_available",
    ],
)
def test_what_counts_as_the_back_end(line):
    assert back_end_names(ast.parse(line))


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax, optax; before = dict(jax.config.values); import osop_jax;"
        "assert dict(jax.config.values) == before;"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
