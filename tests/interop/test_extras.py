import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "dependency", "extra"),
    [
        ("osop_jax.interop.sklearn", "sklearn", "sklearn"),
        ("osop_jax.interop.cvxpy", "cvxpy", "cvxpy"),
        ("osop_jax.plotting", "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_says_what_to_install(monkeypatch, module, dependency, extra):
    monkeypatch.delitem(sys.modules, module, raising=False)
    for name in [dependency, *(name for name in sys.modules if name.startswith(dependency + "."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf'clone of osop_jax: pip install "\.\[{extra}\]"'):
        importlib.import_module(module)
