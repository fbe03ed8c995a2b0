"""A process that imports simstudy once, and forks a fresh worker whenever it is asked to.

It runs no user's code, so it is always able to end its workers when its parent is gone.
"""

import atexit
import gc
import os
import select
import shutil
import signal
import socket
import sys
from contextlib import suppress
from tempfile import mkdtemp
from typing import NoReturn

COMPILE, FORK, BURY = b"c", b"f", b"b"  # requests; a worker's pid follows BURY
IDLE_SECONDS = 120
WATCH_SECONDS = 0.25


def main(descriptor: int, parent: int) -> None:
    """Serve the requests on a socket. It returns only in a worker whose work is done."""
    atexit.register(_exit_at_once)  # the first registered is the last to run
    workers: dict[int, str] = {}  # their scratch folders, by pid

    def end(*_: object) -> NoReturn:
        for pid, scratch in list(workers.items()):
            _bury(pid, scratch)
        os._exit(0)

    signal.signal(signal.SIGTERM, end)
    signal.signal(signal.SIGALRM, lambda *_: os.getppid() == parent or end())
    signal.siginterrupt(signal.SIGALRM, False)
    signal.setitimer(signal.ITIMER_REAL, WATCH_SECONDS, WATCH_SECONDS)

    from multiprocessing.connection import Connection  # late, for it has an exit handler too

    from simstudy.study.workers import worker

    control = socket.socket(fileno=descriptor)
    while True:
        if not select.select([control], [], [], None if workers else IDLE_SECONDS)[0]:
            end()
        request, descriptors, *_ = socket.recv_fds(control, 32, 3)
        if request == COMPILE:
            worker.prepare_process(uses_model=True)
        elif request == FORK:
            gc.freeze()  # or the collector would make each worker copy all memory
            os.environ[worker.SCRATCH] = mkdtemp(prefix="simstudy-")
            if not (pid := os.fork()):
                control.close()
                return worker.serve(Connection(_detach(*descriptors)))
            workers[pid] = os.environ[worker.SCRATCH]
            for received in descriptors:
                os.close(received)
        elif request.startswith(BURY):
            _bury(pid := int(request[1:]), workers[pid])
            del workers[pid]
        else:
            end()


def _detach(channel: int, stdout: int, stderr: int) -> int:
    """Lead a process group, which whatever a method starts will join."""
    os.setpgid(0, 0)
    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)
    for source, target in ((stdout, 1), (stderr, 2)):
        os.dup2(source, target)
        os.close(source)
    os.set_inheritable(channel, False)
    return channel


def _bury(pid: int, scratch: str) -> None:
    """Until it is waited for, no other process can take a worker's id."""
    for kill in (os.kill, os.killpg):
        with suppress(ProcessLookupError):
            kill(pid, signal.SIGKILL)
    with suppress(ChildProcessError):
        os.waitpid(pid, 0)
    shutil.rmtree(scratch, ignore_errors=True)


def _exit_at_once() -> None:
    """Unloading the libraries would take longer than starting a worker."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    os._exit(0)
