"""What a long fit is doing. How long a search will take is not known, so there is no bar."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

from simstudy.model.search.paths import _ON_EACH_FIT

SILENT_SECONDS = 4.0
LOGGED_EVERY = 20.0  # seconds, where a line cannot be rewritten


class _Status:
    def __init__(self) -> None:
        self.stage, self.fits, self.began = "Reading the table", 0, time.monotonic()

    def count(self) -> None:
        self.fits += 1

    def __str__(self) -> str:
        elapsed = timedelta(seconds=int(time.monotonic() - self.began))
        return f"{self.stage}: {f'{self.fits} fits solved, ' if self.fits else ''}{elapsed} elapsed"


_STATUS: ContextVar[_Status | None] = ContextVar("status", default=None)


def stage(text: str) -> None:
    """Name the step that begins now."""
    if status := _STATUS.get():
        status.stage = text


@contextmanager
def showing_progress() -> Iterator[None]:
    """Once the block has taken a few seconds, say on stderr how far it has come."""
    status, done, stream = _Status(), threading.Event(), sys.stderr
    rewrites = stream.isatty() or type(stream).__module__.startswith("ipykernel")

    def show() -> None:
        wait = SILENT_SECONDS
        while not done.wait(wait):
            line = f"\r{status!s:70}" if rewrites else f"{status}\n"
            print(line, end="", file=stream, flush=True)
            wait = 0.5 if rewrites else LOGGED_EVERY
        if rewrites and wait != SILENT_SECONDS:
            print(f"\r{'':70}\r", end="", file=stream, flush=True)

    tokens = _STATUS.set(status), _ON_EACH_FIT.set(status.count)
    (thread := threading.Thread(target=show, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _STATUS.reset(tokens[0])
        _ON_EACH_FIT.reset(tokens[1])
