"""Tests run in float64 unless they ask otherwise, and draw their examples from a fixed seed."""

from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test on the public data belongs to the full suite. A file's quick tests come first,
    so that they never reuse a program that was compiled without optimisation."""
    for item in items:
        if "shared_data" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.full)
            item.add_marker(pytest.mark.optimised)
    items.sort(key=lambda item: (item.path, _is_unoptimised(item)))


def _is_unoptimised(item):
    return bool(item.get_closest_marker("full")) and not item.get_closest_marker("optimised")


@pytest.fixture(autouse=True)
def _spare_the_compiler(request):
    """The full suite's small problems take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", _is_unoptimised(request.node))
    yield
    # The next file's module fixtures are built before this fixture runs again.
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public benchmark data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the benchmark data folder ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """A process can map only so many compiled programs, so drop them after each file."""
    yield
    jax.clear_caches()
