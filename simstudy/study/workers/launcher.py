"""Starting and ending worker processes. It imports little, so that `warm_up` can come first.

On Linux a template process imports simstudy once, and forks a worker in milliseconds whenever it is
asked to. It runs no user's code, so it can always end its workers when its parent is gone.
Elsewhere forking is unsafe or impossible, and each worker is a new interpreter. Neither way imports
the user's script again.
"""

import atexit
import gc
import multiprocessing
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:  # it registers an exit handler, which must not come before `_exit_at_once`
    from multiprocessing.connection import Connection

FORKS = sys.platform == "linux"
_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
ENVIRONMENT = {
    **{f"{pool}_NUM_THREADS": "1" for pool in _POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONHASHSEED": "0",  # so that a set of names has the same order in every worker
}
_BOOT = (
    "import sys; sys.path[:] = sys.argv[3:]; from simstudy.study.workers import launcher; "
    "launcher.serve_as_template(int(sys.argv[1]), int(sys.argv[2]))"
)

_COMPILE, _FORK, _BURY = b"c", b"f", b"b"  # requests to the template; a pid follows the last
IDLE_SECONDS = 120  # after which a template without workers ends
WATCH_SECONDS = 0.25  # between its looks at whether its parent lives

# A channel to a worker, and the call that clears up after it, given its pid.
Launched = tuple["Connection", Callable[[int | None], None]]


class _Template:
    """The template process, as its parent sees it.

    Requests are single packets and get no answer, so Ctrl-C cannot leave one half made.
    """

    def __init__(self) -> None:
        self.owner, self.workers = os.getpid(), set[object]()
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

    def fork(self) -> Launched:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            self.ask(_FORK, theirs.fileno(), 1, 2)
        self.workers.add(ours)

        def bury(pid: int | None) -> None:
            if pid:
                self.ask(_BURY + str(pid).encode())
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
    """Have the workers' imports and kernels made ready, while the caller does its own imports."""
    if FORKS:
        with _lock:
            _standing_template().ask(_COMPILE)


def retire() -> None:
    """End the template unless a run uses it. Left alone, it waits a while for the next run."""
    global _template
    with _lock:
        if _template and not _template.workers:
            _template.close()
            _template = None


def launch(with_kernels: bool) -> Launched:
    """Start a worker. `with_kernels` has the template compile the model's kernels first."""
    with _lock:
        if not FORKS:
            return _spawn()
        if with_kernels:
            warm_up()
        return _standing_template().fork()


def _spawn() -> Launched:
    from joblib.externals.loky.backend import get_context

    from simstudy.study.workers.worker import end_descendants, serve_alone

    context, caller = get_context("loky"), multiprocessing.current_process()
    ours, theirs = context.Pipe()
    process = context.Process(target=serve_alone, args=(theirs,), env=ENVIRONMENT)
    was_daemon, caller.daemon = (
        caller.daemon,
        False,
    )  # a daemon, like a Dask worker, may have no child
    try:
        with theirs:
            process.start()
    finally:
        caller.daemon = was_daemon

    def bury(pid: int | None) -> None:
        if pid:
            end_descendants(pid)
        process.terminate()
        process.join()

    return ours, bury


# Inside the template process.


def serve_as_template(descriptor: int, parent: int) -> None:
    """Serve the parent's requests on a socket. It returns only in a worker that has finished."""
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

    from multiprocessing.connection import Connection

    import numba  # noqa: F401 (once, for all workers)

    from simstudy.study.workers import worker

    control = socket.socket(fileno=descriptor)
    while True:
        if not select.select([control], [], [], None if workers else IDLE_SECONDS)[0]:
            end()
        request, descriptors, *_ = socket.recv_fds(control, 32, 3)
        if request == _COMPILE:
            worker.prepare_process(with_kernels=True)
        elif request == _FORK:
            gc.freeze()  # or the collector would make each worker copy all memory
            os.environ[worker.SCRATCH] = mkdtemp(prefix="simstudy-")
            if not (pid := os.fork()):
                control.close()
                return worker.serve(Connection(_detach(*descriptors)))
            workers[pid] = os.environ[worker.SCRATCH]
            for received in descriptors:
                os.close(received)
        elif request.startswith(_BURY):
            _bury(pid := int(request[1:]), workers[pid])
            del workers[pid]
        else:
            end()


def _detach(channel: int, stdout: int, stderr: int) -> int:
    """Make a new worker lead a process group, which whatever a method starts will join."""
    os.setpgid(0, 0)
    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)
    for source, target in ((stdout, 1), (stderr, 2)):
        os.dup2(source, target)
        os.close(source)
    os.set_inheritable(channel, False)
    return channel


def _bury(pid: int, scratch: str) -> None:
    """Kill a worker with its group. Until it is waited for, no other process can take its id."""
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
