"""One worker process, seen from outside."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from simstudy.study.isolation.launcher import ENVIRONMENT, launch

GLANCE_SECONDS = 0.1  # between two looks at whether the run was given up
FAREWELL_SECONDS = 2.0  # for a worker's exit handlers


class Died(Exception):
    """The worker ended under a request."""


class Overdue(Exception):
    """A step took longer than the timeout."""


class Abandoned(Exception):
    """Nobody waits for the answer any longer."""


class WorkerProcess:
    """It begins in this process's folder and environment, and with its import path."""

    def __init__(self, uses_model: bool, abandoned: Callable[[], bool]) -> None:
        self.pid: int | None = None
        self.timed = 0.0  # seconds that the latest request has spent on the clock
        self._channel, self._bury = launch(uses_model)
        try:
            _, self.pid = self._receive(math.inf, abandoned)
            self._send((Path.cwd(), os.environ | ENVIRONMENT, sys.path))
        except BaseException:
            self.kill()
            raise

    def ask(
        self, request: Any, timeout: float | None, abandoned: Callable[[], bool]
    ) -> Iterator[tuple[str, Any]]:
        """The answers that `worker` lists. Each fit and each measure has `timeout` seconds."""
        self._send(request)
        self.timed, step, in_step, paused = 0.0, 0.0, False, False
        while True:
            running, since = in_step and not paused, time.monotonic()
            deadline = since + timeout - step if timeout and running else math.inf
            try:
                kind, content = self._receive(deadline, abandoned)
            finally:
                spent = running * (time.monotonic() - since)
                self.timed, step = self.timed + spent, step + spent
            if kind == "done":
                if content:
                    raise content
                return
            if kind == "pause":
                paused = content
            else:
                step, in_step = 0.0, kind != "row"
                yield kind, content

    def release(self) -> None:
        """Let an idle worker leave in good order, and then clear up what it has started."""
        with suppress(Died):
            self._send(None)
            self._channel.poll(FAREWELL_SECONDS)
        self._close()

    def kill(self) -> None:
        """End it and its descendants now, whatever they are doing."""
        if self.pid:
            with suppress(psutil.Error):
                process = psutil.Process(self.pid)
                for member in (process, *process.children(recursive=True)):
                    with suppress(psutil.Error):
                        member.kill()
        self._close()

    def _close(self) -> None:
        self._channel.close()
        self._bury(self.pid)

    def _send(self, request: Any) -> None:
        try:
            self._channel.send(request)
        except OSError:
            raise Died from None

    def _receive(self, deadline: float, abandoned: Callable[[], bool]) -> tuple[str, Any]:
        try:
            while not abandoned():
                if self._channel.poll(max(0, min(GLANCE_SECONDS, deadline - time.monotonic()))):
                    return self._channel.recv()
                if time.monotonic() >= deadline:
                    raise Overdue
        except (EOFError, OSError):
            raise Died from None
        raise Abandoned
