"""Progress lines on standard error, for work that takes a while."""

import io
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

import jax

# In seconds. A quick solve prints nothing, and a long one still shows that it is alive.
_FIRST_WAIT = 2.0
_LONGEST_WAIT = 30.0


class Progress(io.TextIOBase):
    """Stands in for standard output, and keeps the gist of the solver's latest `verbose` line."""

    stage = "reading"

    def write(self, text: str) -> int:
        fields = text.split()
        if len(fields) >= 4 and fields[0].isdigit():
            self.stage = f"iteration {fields[0]}, residual {fields[3]}"
        return len(text)


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Progress]:
    """Report the stage of the block's work every few seconds, and ever less often."""
    progress = Progress()
    done = threading.Event()
    start = time.perf_counter()

    def report() -> None:
        wait = _FIRST_WAIT
        while not (quiet or done.wait(wait)):
            print(f"{time.perf_counter() - start:5.0f} s  {progress.stage}", file=sys.stderr)
            wait = min(1.2 * wait, _LONGEST_WAIT)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    with redirect_stdout(progress):
        try:
            yield progress
        finally:
            # The solver's last lines must arrive while the output is still redirected.
            jax.effects_barrier()
            done.set()
            reporter.join()
