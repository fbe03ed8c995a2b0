"""Ending all that a worker has started, where no template process watches over it."""

import ctypes
import os
import signal
import sys
from contextlib import suppress

_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000  # of a Windows job object


def gather() -> None:
    """In a worker: have every process that it starts belong to it, even if that is orphaned."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.setsid()
        return
    # Windows ends a job's processes when its last handle is closed, as it is when this one ends.
    kernel = ctypes.WinDLL("kernel32")
    kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    limits = (ctypes.c_uint32 * (36 if sys.maxsize > 2**32 else 28))()
    limits[4] = _KILL_ON_CLOSE  # LimitFlags, after two 64-bit times
    kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))


def end(pid: int) -> None:
    """Kill the processes that the worker `pid` has gathered. On Windows its own end does that."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
