"""The package as a whole: what importing it does, and which way its imports run."""

import ast
import subprocess
import sys
from pathlib import Path

import osop_jax

ROOT = Path(osop_jax.__file__).parent
LAYERS = """linalg functions splittings scaling solution options methods batching loop implicit
driver problems theory io plotting interop cli __main__"""


def rank(name):
    return -1 if name.startswith("_") and name != "__main__" else LAYERS.split().index(name)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("osop_jax"):
            names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
            yield from (name for name in names if name in LAYERS.split())


def test_imports_run_one_way():
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), layer)
        for path in ROOT.rglob("*.py")
        if path != ROOT / "__init__.py"
        for layer in imported_layers(path)
    }
    assert ("problems", "loop") in edges
    assert [(user, used) for user, used in edges if rank(user) < rank(used)] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax, optax; before = dict(jax.config.values); import osop_jax;"
        "assert dict(jax.config.values) == before;"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
