"""Starting and ending worker processes. It imports little, so that `warm_up` can come first.

On Linux workers are forks of a template, and start in milliseconds. Elsewhere forking is unsafe
or impossible, and each is a new interpreter. Neither way imports the user's script again.
"""

import atexit
import multiprocessing
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from simstudy.study.workers.descendants import end
from simstudy.study.workers.template import BURY, COMPILE, FORK

FORKS = sys.platform == "linux"
_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
ENVIRONMENT = {
    **{f"{pool}_NUM_THREADS": "1" for pool in _POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONHASHSEED": "0",  # so that a set of names has the same order in every worker
}
_BOOT = (
    "import sys; sys.path[:] = sys.argv[3:]; from simstudy.study.workers.template import main; "
    "main(int(sys.argv[1]), int(sys.argv[2]))"
)

Bury = Callable[[int | None], None]


class _Template:
    """The process that workers are forked from.

    Requests are single packets and get no answer, so Ctrl-C cannot leave one half made.
    """

    def __init__(self) -> None:
        self.owner, self.workers = os.getpid(), set[Connection]()
        self.control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        path = [str(Path(entry).absolute()) for entry in sys.path]
        if (root := str(Path(__file__).parents[3])) not in path:
            path.insert(0, root)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, str(theirs.fileno()), str(self.owner), *path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=os.environ | ENVIRONMENT,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the parent alone
            )
        atexit.register(self.close)

    def ask(self, request: bytes, *descriptors: int) -> None:
        with suppress(OSError):  # if it has just ended, the worker's channel will say so
            socket.send_fds(self.control, [request], descriptors)

    def fork(self) -> tuple[Connection, Bury]:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            self.ask(FORK, theirs.fileno(), 1, 2)
        self.workers.add(ours)

        def bury(pid: int | None) -> None:
            if pid:
                self.ask(BURY + str(pid).encode())
            self.workers.discard(ours)

        return ours, bury

    def close(self) -> None:
        if self.owner == os.getpid():
            self.process.terminate()
            self.process.wait()
        self.control.close()
        atexit.unregister(self.close)


_template: _Template | None = None
_lock = threading.RLock()


def _standing_template() -> _Template:
    global _template
    if _template and (_template.owner != os.getpid() or _template.process.poll() is not None):
        _template.close()
        _template = None
    _template = _template or _Template()
    return _template


def warm_up() -> None:
    """Have the workers' imports and kernels made ready, while the caller goes on with its own."""
    if FORKS:
        with _lock:
            _standing_template().ask(COMPILE)


def retire() -> None:
    """End the template now, unless a run uses it. Left alone, it waits a while for the next."""
    global _template
    with _lock:
        if _template and not _template.workers:
            _template.close()
            _template = None


def launch(uses_model: bool) -> tuple[Connection, Bury]:
    """A channel to a new `worker.serve`, and the call that clears up after it, given its pid."""
    with _lock:
        if not FORKS:
            return _spawn()
        if uses_model:
            warm_up()
        return _standing_template().fork()


def _spawn() -> tuple[Connection, Bury]:
    from joblib.externals.loky.backend import get_context

    from simstudy.study.workers.worker import serve_alone

    context, caller = get_context("loky"), multiprocessing.current_process()
    ours, theirs = context.Pipe()
    process = context.Process(target=serve_alone, args=(theirs,), env=ENVIRONMENT)
    was_daemon, caller.daemon = caller.daemon, False  # as Dask's workers are, who may have no child
    try:
        with theirs:
            process.start()
    finally:
        caller.daemon = was_daemon

    def bury(pid: int | None) -> None:
        if pid:
            end(pid)
        process.terminate()
        process.join()

    return ours, bury
