"""The `osop` command."""

import importlib
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from osop_jax.backend.disk_cache import keeping_programs
from osop_jax.cli import arguments, solve
from osop_jax.core.solution import Status

__all__ = ["main"]

_SOLVED = 0
_NOT_SOLVED = 1
_BAD_INPUT = 2  # As argparse exits.
_INTERRUPTED = 130  # The shell's code for SIGINT.

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
_FORMATS = {"value": ".10g", "residual": ".1e", "tau": ".6g", "intercept": ".6g"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0 if solved, 1 if not solved, and 2 for bad input."""
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        summary = _run(argv)
        code = {"SOLVED": _SOLVED, "INVALID_DATA": _BAD_INPUT}.get(summary["status"], _NOT_SOLVED)
    except (OSError, ValueError, ImportError) as error:
        summary = _failure(Status.INVALID_DATA.name, _explain(error))
        code = _BAD_INPUT
    except MemoryError:
        summary = _failure("OUT_OF_MEMORY", "the problem does not fit in memory")
        code = _NOT_SOLVED
    except KeyboardInterrupt:
        summary = _failure("INTERRUPTED", "interrupted")
        code = _INTERRUPTED
    if code in (_BAD_INPUT, _INTERRUPTED) or "iterations" not in summary:
        print(f"osop: {summary['message']}", file=sys.stderr)
    if "--json" in argv:
        print(_to_json(summary))
    elif "iterations" in summary:
        print(_to_text(summary))
    return code


def _run(argv: list[str]) -> dict:
    args = arguments.parse(argv)
    _check_targets(args)
    with keeping_programs(not args.no_cache):
        result = solve.solve_file(args)
    _write_targets(args, result)
    return result.summary


def _failure(status: str, message: str) -> dict:
    return {"status": status, "value": None, "message": message}


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _to_json(fields: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps({name: _plain(value) for name, value in fields.items()}, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        finite = np.isfinite(value)
        return (value if finite.all() else np.where(finite, value, np.array(None))).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _to_text(summary: dict[str, Any]) -> str:
    """One line for each field that has a value."""
    return "\n".join(
        f"{name:<12}{value:{_FORMATS.get(name, '')}}"
        for name, value in summary.items()
        if value is not None
    )


def _check_targets(args: Namespace) -> None:
    """Refuse, before a long solve, the files that could not be written after it."""
    taken = [args.file]
    for flag, path in (("--output", args.output), ("--plot", args.plot)):
        if path is None:
            continue
        if any(path.resolve() == other.resolve() for other in taken):
            raise ValueError(f"{flag} would overwrite {path}; choose another name")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{flag} needs a file in a folder that can be written, not {path}")
        taken.append(path)
    if args.plot is not None:
        if args.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"--plot needs a name that ends in one of {' '.join(_PLOT_SUFFIXES)}")
        importlib.import_module("osop_jax.plotting")


def _write_targets(args: Namespace, result: solve.Result) -> None:
    """Write the solution and the plot, where they were asked for."""
    if args.output is not None:
        _write_solution(args.output, result.summary | result.vectors)
    if args.plot is not None:
        _write_plot(args.plot, result, args.file.name)


def _write_solution(path: Path, fields: dict[str, Any]) -> None:
    if path.suffix.lower() != ".npz":
        path.write_text(_to_json(fields) + "\n")
        return
    arrays: dict[str, Any] = {k: np.nan if v is None else v for k, v in fields.items()}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _write_plot(path: Path, result: solve.Result, name: str) -> None:
    from matplotlib.figure import Figure

    from osop_jax import plotting

    figure = Figure(layout="constrained")
    ax = plotting.convergence(result.solution, ax=figure.subplots())
    ax.set_title(f"{name}: {result.summary['status']}", parse_math=False)
    figure.savefig(path, dpi=150)
