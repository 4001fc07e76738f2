"""The command keeps its programs on disk."""

import json
import os
import subprocess
import sys

import jax
import pytest

from osop_jax.backend import disk_cache
from osop_jax.cli import main, solve


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command with a small program in place of a solver, as if JAX had no settings."""

    def solve_file(_):
        value = float(jax.jit(lambda x: x + 1)(1.0))
        return solve.Result(None, {"status": "SOLVED", "value": value, "iterations": 0}, {})

    def run(*options, **settings):
        for name, value in (unset | settings).items():
            jax.config.update(name, value)
        assert main(["solve", str(tmp_path / "in"), *options]) == 0
        assert {name: jax.config.values[name] for name in unset} == unset | settings

    unset = dict(zip(disk_cache._SETTINGS, (True, None, 1.0), strict=True))
    before = {name: jax.config.values[name] for name in unset}
    monkeypatch.setattr(solve, "solve_file", solve_file)
    yield run
    for name, value in before.items():
        jax.config.update(name, value)


def test_programs_are_kept_in_a_private_folder(run, programs):
    run()
    assert list(programs.glob("jit__lambda*")) and programs.stat().st_mode & 0o077 == 0


def test_the_cache_can_be_turned_off(run, programs, tmp_path):
    run("--no-cache")
    run(jax_enable_compilation_cache=False)
    assert not list(tmp_path.iterdir())


def test_a_user_s_own_folder_is_used_and_never_trimmed(run, programs, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 0)
    own = {
        "jax_compilation_cache_dir": str(tmp_path / "own"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    run("--no-cache", **own)
    assert not list(tmp_path.iterdir())
    run(**own)
    assert list((tmp_path / "own").glob("jit__lambda*")) and not programs.exists()


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_made_fails_no_solve(run, tmp_path):
    (tmp_path / "caches").write_text("a file, where a folder should be")
    run()


def test_the_least_recently_used_programs_go(run, programs, monkeypatch):
    programs.mkdir(parents=True)
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes": 0}.items():
        (programs / name).write_bytes(bytes(10**6))
        os.utime(programs / name, (used, 0))
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 2.5 * 10**6)
    run()
    assert {path.name for path in programs.glob("[!j]*")} == {"a-cache", "c-cache", "notes"}


@pytest.mark.filterwarnings("error")
def test_a_damaged_program_is_replaced(run, programs):
    run()
    (path,) = programs.glob("jit__lambda*")
    path.write_bytes(path.read_bytes()[:9])
    run()
    run()
    assert path.stat().st_size > 9


@pytest.mark.full
def test_a_later_run_finds_a_solver_that_factors_on_the_host(programs, tmp_path):
    def solve_chain(n):
        """Minimise the sum of `x ≥ 0`, where each two neighbours add up to 1 or more."""
        rows = "".join(f" G r{i}\n" for i in range(n + 1))
        columns = "".join(f" x{i} c 1 r{i} 1\n x{i} r{i + 1} 1\n" for i in range(n))
        sides = "".join(f" b r{i} 1\n" for i in range(1, n))
        path = tmp_path / "chain.mps"
        path.write_text(f"ROWS\n N c\n{rows}COLUMNS\n{columns}RHS\n{sides}ENDATA\n")
        settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        words = [sys.executable, "-m", "osop_jax", "solve", path, "--json"]
        found = subprocess.run(words, capture_output=True, text=True, check=True, env=settings)
        assert json.loads(found.stdout)["value"] == pytest.approx(n // 2, rel=1e-5)
        return {path.name: path.stat().st_mtime for path in programs.iterdir()}

    first = solve_chain(301)
    assert any("at_once" in name or "advance" in name for name in first)
    assert solve_chain(401) == first
