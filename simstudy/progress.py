"""Progress of long work: a bar in a terminal or a notebook, and a line for each tenth in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

LOGGED_STEPS = 10
BAR_WIDTH = 30
REDRAW_SECONDS = 0.2


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """A function to call with the number of `unit` done and their total. It writes to stderr.

    The bar is a line of text that rewrites itself, which Jupyter shows without any widget.
    """
    rewrites = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    began, drawn, step, width = 0.0, 0.0, 0, 0

    def update(done: int, total: int) -> None:
        nonlocal began, drawn, step, width
        now, earlier_step = time.monotonic(), step
        began, step = began or now, LOGGED_STEPS * done // max(total, 1)
        line = _line(done, total, unit, now - began)
        if rewrites and (now - drawn >= REDRAW_SECONDS or done == total):
            drawn, width = now, max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        elif not rewrites and step != earlier_step and done:
            print(line, file=sys.stderr, flush=True)

    try:
        yield update
    finally:
        if width:
            print(file=sys.stderr)


@contextmanager
def computing(announcement: str) -> Iterator[Callable[[int, int], None]]:
    """The progress of fits that are stored. `announcement` has {} for their number."""
    announced = False
    with progress_bar("fits") as update:

        def progress(done: int, total: int) -> None:
            nonlocal announced
            if not announced:
                print(announcement.format(total), file=sys.stderr)
            announced = True
            update(done, total)

        try:
            yield progress
        except (KeyboardInterrupt, OSError) as error:
            error.add_note("Finished replicates are kept. The same command continues from them.")
            raise
    if not announced:
        print("Every fit is already stored.", file=sys.stderr)


def _line(done: int, total: int, unit: str, seconds: float) -> str:
    bar = "#" * (BAR_WIDTH * done // max(total, 1))
    line = f"[{bar:.<{BAR_WIDTH}}] {done}/{total} {unit}, {timedelta(seconds=int(seconds))} elapsed"
    if 0 < done < total:
        line += f", {timedelta(seconds=round(seconds * (total - done) / done))} left"
    return line
