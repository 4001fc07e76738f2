"""The `osop` command."""

import sys
from collections.abc import Sequence

from osop_jax.cli import arguments, output, solve
from osop_jax.core.solution import Status

__all__ = ["main"]

_SOLVED = 0
_NOT_SOLVED = 1
_BAD_INPUT = 2  # As argparse exits.
_INTERRUPTED = 130  # The shell's code for SIGINT.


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
        print(output.to_json(summary))
    elif "iterations" in summary:
        print(output.to_text(summary))
    return code


def _run(argv: list[str]) -> dict:
    args = arguments.parse(argv)
    output.check_targets(args)
    result = solve.solve_file(args)
    output.write_targets(args, result)
    return result.summary


def _failure(status: str, message: str) -> dict:
    return {"status": status, "value": None, "message": message}


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)
