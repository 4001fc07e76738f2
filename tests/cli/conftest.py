import pytest


@pytest.fixture(autouse=True)
def programs(tmp_path, monkeypatch):
    """The folder in which the command keeps its programs, away from the real home."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    return tmp_path / "caches" / "osop_jax" / "command"
