"""Plug-ins written in R: their files, and the R process that runs them with `serve.R`."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from simstudy.clock import charge
from simstudy.errors import InputError
from simstudy.plugins.files import without_anchor
from simstudy.plugins.sources import Plugin, Source, digest_of


def to_r(value: Any, arrays: BinaryIO) -> str:
    """An ASCII expression. Arrays go to `arrays` as doubles, and `take(n)` reads them in turn.

    A mapping becomes a named list, and a list of numbers, of texts or of booleans a vector.
    """
    match value:
        case None:
            return "NULL"
        case bool():
            return str(value).upper()
        case int() | float():
            return float(value).hex()  # R's reading of decimals may miss the last bit
        case str():
            return '"' + "".join(map(_character, value)) + '"'
        case np.ndarray():
            arrays.write(np.ascontiguousarray(value, float).tobytes())
            doubles = f"take({value.size})"
            return f"as.integer({doubles})" if value.dtype == bool else doubles
        case pd.DataFrame():
            return f"list2DF({to_r({name: value[name].to_numpy() for name in value}, arrays)})"
        case Mapping():
            items = ", ".join(to_r(item, arrays) for item in value.values())
            return f"structure(list({items}), names = {to_r(list(map(str, value)), arrays)})"
    kinds = {float if type(item) is int else type(item) for item in value}
    function = "c" if kinds in ({float}, {str}, {bool}) else "list"
    return f"{function}({', '.join(to_r(item, arrays) for item in value)})"


def _character(character: str) -> str:
    plain = " " <= character <= "~" and character not in '"\\'
    return character if plain else f"\\U{{{ord(character):x}}}"


_TARGET = re.compile(r"(.+\.[Rr])::?([\w.]+)")
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|#[^\n]*", re.DOTALL)
_SOURCED = re.compile(
    rf"\bsource\s*\(\s*(?:file\s*=\s*)?(?:file\.path\s*\(\s*)?((?:(?:{_STRING})[\s,]*)+)"
)


def split_target(target: object) -> tuple[str, str] | None:
    """The script and the function of "script.R:function", or None for any other target."""
    match = _TARGET.fullmatch(target) if isinstance(target, str) else None
    return (match[1], match[2]) if match else None


def find_script(name: str, beside: Path | None) -> Plugin:
    """Look in `beside`, then in the working directory. The script is the first of `files`.

    The others are what it sources by a literal name, under the names by which R asks for them.
    """
    folders = [folder.resolve() for folder in (beside, Path.cwd()) if folder]
    if not (script := next(_existing(name, folders), None)):
        raise InputError(f"there is no R script {name} in {beside or 'the working directory'}")
    files: dict[str, Source] = {}
    waiting = [(script.name, script)]
    for key, path in waiting:
        if key not in files:
            files[key] = Source(str(path), path.read_bytes())
            for sourced in _sourced_names(files[key].content):
                waiting += _places(sourced, [script.parent, path.parent], folders)
    home = next(folder for folder in folders if any(_existing(name, [folder])))
    return Plugin(digest_of(files), home, files=files)


def code_of(content: bytes) -> str:
    """A script's text with Unix line ends, however an editor saved it."""
    encoding = "utf-16" if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # R on Windows used this code page until version 4.2
        text = content.decode("cp1252", errors="replace")
    return re.sub(r"\r\n?", "\n", text) + "\n"


def _places(name: str, own: Sequence[Path], others: Sequence[Path]) -> list[tuple[str, Path]]:
    """R works in the script's folder, or with `chdir = TRUE` in the sourcing file's."""
    if not Path(name).expanduser().is_absolute() and (found := list(_existing(name, own))):
        return [(Path(os.path.relpath(path, own[0])).as_posix(), path) for path in found]
    return [(name, path) for path in _existing(name, others)][:1]


def _existing(name: str, folders: Sequence[Path]) -> Iterator[Path]:
    # Links are not followed, as R must find the copies under the same names.
    paths = (Path(os.path.normpath(folder / Path(name).expanduser())) for folder in folders)
    return filter(os.path.isfile, paths)


def _sourced_names(content: bytes) -> Iterator[str]:
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", code_of(content))
    for arguments in _SOURCED.findall(code):
        yield "/".join(part[1:-1].replace("\\\\", "/") for part in re.findall(_STRING, arguments))


ANSWERED = b"\x01simstudy answers "  # in R's output, before JSON to the end of the line
LEAST_ROOM = 100_000  # bytes
NO_R = (
    "it is written in R, and Rscript is not on the PATH. Install R (https://www.r-project.org; "
    "on Debian, apt install r-base-core), or leave this method out"
)
# R cannot notice that its parent was killed while it computes, but a shell on a pipe can.
_WATCHDOG = 'trap "" INT TERM; read line; kill -KILL "$0"; rm -rf "$1"'


class RError(Exception):
    """R signalled an error, or ended. A note holds its calls."""


class RWarning(UserWarning):
    """R signalled a warning."""


class RSession:
    """R works on copies of the plug-in's files as they were hashed, laid out as the originals.

    The process ends with this object, or with Python.
    """

    def __init__(self, plugin: Plugin) -> None:
        if not (rscript := shutil.which("Rscript")):
            raise InputError(NO_R)
        self.plugin, self.forgotten = plugin, list[int]()
        self._owner, self._lock = os.getpid(), threading.Lock()
        scratch = os.environ.get("SIMSTUDY_SCRATCH")  # a worker's, which a kill does not leave
        self._folder = Path(tempfile.mkdtemp(prefix="simstudy-r-", dir=scratch)).resolve()
        self._script = next(iter(plugin.files.values()))
        self._process = subprocess.Popen(
            [rscript, str(Path(__file__).with_name("serve.R")), str(self._folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"TMPDIR": str(self._folder)},
        )
        processes = [self._process]
        if os.name == "posix":
            command = ["/bin/sh", "-c", _WATCHDOG, str(self._process.pid), str(self._folder)]
            processes.insert(0, subprocess.Popen(command, stdin=subprocess.PIPE))
        self.close = weakref.finalize(self, _end, self._owner, processes, self._folder)

    @property
    def alive(self) -> bool:
        """Whether this process can still ask it."""
        return self._owner == os.getpid() and self.close.alive and self._process.poll() is None

    def load(self, name: str) -> list[str]:
        """Source the script into an empty workspace, and give the arguments of a function."""
        return self.signature(name)["arguments"]

    def signature(self, name: str) -> dict[str, list[str]]:
        """As `load`: the `arguments`, and those that are `unset`, with no default but NULL."""
        copies = {key: self.copy_of(key) for key in self.plugin.files}
        copies |= {file.path: copies[key] for key, file in self.plugin.files.items()}
        with warnings.catch_warnings(action="ignore", category=RWarning):
            return self.ask("load", script=copies[self._script.path], name=name, copies=copies)

    def ask(self, request: str, **arguments: Any) -> Any:
        """Call one of `serve.R`'s requests, and charge its CPU time to the running fit."""
        with self._lock:
            answer = self._exchange({"request": request, "arguments": arguments})
        charge(answer["seconds"][0])
        for name in answer["opened"]:  # for `plugins.files`, which refuses what is not hashed
            sys.audit("open", str(Path(self._script.path).parent / name), "r", os.O_RDONLY)
        for text in answer["warnings"]:
            warnings.warn(text, RWarning, stacklevel=2)
        if answer["error"]:
            self._blame_full_disk([*answer["error"], *answer["warnings"]])
            error = RError(answer["error"][0])
            error.add_note("\n".join(["R's calls, the latest last:", *answer["calls"]]))
            raise error
        return answer["value"]

    def _exchange(self, request: dict[str, Any]) -> dict[str, Any]:
        if not self.alive:
            raise RError("R has ended since this fit was made")
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin is not None
        assert stdout is not None
        forget = [self.forgotten.pop() for _ in range(len(self.forgotten))]
        try:
            with (self._folder / "arrays").open("wb") as arrays:
                (self._folder / "request.R").write_text(to_r(request | {"forget": forget}, arrays))
            with suppress(OSError):  # if R has ended, so has its output
                os.write(stdin.fileno(), b"\n")
            for line in stdout:
                printed, answered, answer = line.partition(ANSWERED)
                sys.stdout.write(printed.decode(errors="replace"))
                if answered:
                    return json.loads(answer.decode(errors="replace"))
            self._blame_full_disk([])
            raise RError(f"R ended with status {self._process.wait()} (a quit or a crash)")
        except BaseException:  # Ctrl-C too: a late answer would be taken for the next one
            self.close()
            raise

    def _blame_full_disk(self, messages: list[str]) -> None:
        """Raise OSError if R failed while there was no room. Its messages do not always say so."""
        reason = os.strerror(errno.ENOSPC)
        is_full = self._folder.is_dir() and shutil.disk_usage(self._folder).free < LEAST_ROOM
        if is_full or any(reason in message for message in messages):
            raise OSError(errno.ENOSPC, reason)

    def copy_of(self, name: str) -> str:
        """Where R finds one of the plug-in's files. It is written anew if a fit has changed it."""
        file = self.plugin.files[name]
        path = Path(file.path)
        copy = self._folder / "files" / without_anchor(path)
        if not copy.is_file() or copy.stat().st_mtime != 0:
            copy.parent.mkdir(parents=True, exist_ok=True)
            is_code = path.suffix.lower() == ".r"
            copy.write_bytes(code_of(file.content).encode() if is_code else file.content)
            os.utime(copy, (0, 0))
        return copy.as_posix()


def _end(owner: int, processes: list[subprocess.Popen], folder: Path) -> None:
    if owner != os.getpid():  # a fork of the owner
        return
    for process in processes:
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout)):
            pipe.close()
    shutil.rmtree(folder, ignore_errors=True)


_standing: RSession | None = None


def session_for(plugin: Plugin) -> RSession:
    """The session that last ran these files, or a new one in its place."""
    global _standing
    if not (_standing and _standing.alive and _standing.plugin == plugin):
        _standing = RSession(plugin)
    return _standing
