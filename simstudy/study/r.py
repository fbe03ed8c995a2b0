"""Methods written in R: their scripts, the R process that runs them, and the values exchanged.

Python writes each request as R code, and serve.R answers with a line of JSON.
"""

import errno
import itertools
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
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.clock import charge, off_the_clock
from simstudy.cohort.outcome import Outcome
from simstudy.decoding import decode
from simstudy.errors import InputError
from simstudy.methods.contract import (
    ESTIMATES,
    ContractError,
    MethodResult,
    TrainingSample,
    in_column_order,
    listed_names,
)
from simstudy.plugins.sources import SCRATCH, Plugin, Source, digest_of, without_anchor
from simstudy.plugins.spec import PluginSpec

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
    """Read an R script, found in `beside` or else in the working directory.

    The script is the first of the plug-in's `files`. The others are the files that it sources by a
    literal name, under the names by which R asks for them.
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


def _script_text(content: bytes) -> str:
    """A script's text with Unix line ends, however an editor saved it."""
    try:
        text = decode(content, warn=False)
    except InputError:  # R can run a script whose comments are in an unknown code page
        text = content.decode(errors="replace")
    return re.sub(r"\r\n?", "\n", text) + "\n"


def _places(name: str, near: Sequence[Path], others: Sequence[Path]) -> list[tuple[str, Path]]:
    """The files that `source(name)` may mean, each with the name by which R asks for it.

    R looks in the script's folder, or with `chdir = TRUE` in that of the sourcing file.
    """
    if not Path(name).expanduser().is_absolute() and (paths := list(_existing(name, near))):
        return [(Path(os.path.relpath(path, near[0])).as_posix(), path) for path in paths]
    return [(name, path) for path in _existing(name, others)][:1]


def _existing(name: str, folders: Sequence[Path]) -> Iterator[Path]:
    # Links are not followed, as R must find the copies under the same names.
    paths = (Path(os.path.normpath(folder / Path(name).expanduser())) for folder in folders)
    return filter(os.path.isfile, paths)


def _sourced_names(content: bytes) -> Iterator[str]:
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", _script_text(content))
    for arguments in _SOURCED.findall(code):
        yield "/".join(part[1:-1].replace("\\\\", "/") for part in re.findall(_STRING, arguments))


# The method's contract, in R's terms.

_OUTCOME_COLUMNS = ("entry", "left", "right", "ill", "time", "dead")
_SINGLE = {"converged": bool, "message": str, "mix": float}
_NAMED_VECTOR = {"labels", "values"}  # as serve.R sends one
_FITS = itertools.count(1)


class RMethod:
    """A method whose function is in R. Making one starts R if need be, and sources the script.

    The function gets the data, its settings, and whatever else it has an argument for.
    """

    def __init__(self, spec: PluginSpec, function: str) -> None:
        with off_the_clock():
            self._function, self._session = function, session_for(spec.plugin)
            try:
                signature = self._session.signature(function)
            except RError as error:
                raise InputError(f"cannot load {spec.target}: {error}") from None
        first, *self._arguments = signature["arguments"] or [""]
        self._unset = set(signature["unset"]) - {first}
        if not first:
            raise InputError(f"{function} must take the data as its first argument")
        self._files = {name: self._session.copy_of(name) for name in spec.data_files}
        self._settings = {
            key: self._files.get(value, value) if isinstance(value, str) else value
            for key, value in spec.settings.items()
        }
        self._by_name = _passed_by_name(self._settings, self._arguments, function)
        self.needs_true_times = "true_outcome" in self._arguments
        self.needs_true_effects = "true_effects" in self._arguments

    def __call__(self, sample: TrainingSample) -> MethodResult:
        covariates, seed = _covariate_frame(sample.covariates), int(sample.rng.integers(2**31))
        offered = {
            "seed": seed,
            "settings": self._settings,
            "data_files": list(self._files.values()),
            "start": sample.start,
            "knots": getattr(sample.baseline, "knots", None),
            "true_outcome": sample.true_outcome and _outcome_frame(sample.true_outcome),
            "true_effects": sample.true_effects,
        }
        wanted = {name: value for name, value in offered.items() if name in self._arguments}
        # With a default of its own, an argument of one of these names means something else.
        further: dict[str, Any] = {"names": list(sample.names), "target": _target(sample)}
        further |= {"estimands": sample.estimands, "true_terms": sample.true_terms}
        wanted |= {name: value for name, value in further.items() if name in self._unset}
        if "visits" in self._unset:  # the table is made only when it is asked for
            wanted["visits"] = sample.visits
        fit = _FitInR(self._session)
        result = self._session.ask(
            "fit",
            name=self._function,
            data=pd.concat([_outcome_frame(sample.outcome), covariates], axis=1),
            arguments=wanted | self._by_name,
            seed=seed,
            id=fit.id,
        )
        return _as_result(result, fit, list(covariates))


def _target(sample: TrainingSample) -> dict[str, Any] | None:
    if sample.target is None:
        return None
    transition, column = sample.target
    return {"transition": transition, "covariate": f"x{column + 1}", "column": column + 1}


class _FitInR:
    """R keeps a fit's `predict` and `states` for as long as this object lives."""

    def __init__(self, session: "RSession") -> None:
        self._session, self.id = session, next(_FITS)
        weakref.finalize(self, session.forgotten.append, self.id)

    def predict(self, covariates: Floats, times: Floats) -> Floats:
        return _numbers(self._call("predict", covariates, times), "what predict gives")

    def states(self, covariates: Floats, times: Floats) -> dict[str, Floats]:
        if not isinstance(states := self._call("states", covariates, times), dict):
            raise ContractError("states should give a named list or a data frame")
        return {name: _numbers(values, f"{name} of states") for name, values in states.items()}

    def _call(self, name: str, covariates: Floats, times: Floats) -> Any:
        frame = _covariate_frame(covariates)
        times = np.full(len(frame), times, float)
        return self._session.ask("predict", id=self.id, name=name, covariates=frame, times=times)


def _passed_by_name(
    settings: Mapping[str, Any], arguments: list[str], function: str
) -> dict[str, Any]:
    """The settings that the function gets as arguments of their own.

    A setting without such an argument is refused, unless there is `settings` or `...`.
    """
    named = {key: value for key, value in settings.items() if key in arguments}
    if "settings" in arguments:
        return named
    if "..." not in arguments and (unknown := settings.keys() - named):
        accepted = ", ".join(arguments) or "only the data"
        raise InputError(f"{min(unknown)} is not a setting; {function} takes {accepted}")
    return dict(settings)


def _outcome_frame(outcome: Outcome) -> pd.DataFrame:
    return pd.DataFrame({name: getattr(outcome, name) for name in _OUTCOME_COLUMNS})


def _covariate_frame(covariates: Floats) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(covariates, float)).rename(columns=lambda j: f"x{j + 1}")


def _as_result(result: Any, fit: _FitInR, columns: list[str]) -> MethodResult:
    """The list that R returned, in which every vector has become a list, as a `MethodResult`."""
    if not isinstance(result, dict):
        raise ContractError(f"the function must return a named list, and not this {result[0]}")
    result = {name: value for name, value in result.items() if value not in (None, [])}
    known = [field.name for field in fields(MethodResult)]
    if unknown := result.keys() - known:
        raise ContractError(f"the list has {min(unknown)!r}, which is none of {', '.join(known)}")
    return MethodResult(**{name: _field(name, v, fit, columns) for name, v in result.items()})


def _field(name: str, value: Any, fit: _FitInR, columns: list[str]) -> Any:
    if name in ("predict", "states"):
        if value != ["function"]:
            raise ContractError(f"{name} should be a function of covariates and times")
        return getattr(fit, name)
    if name == "message":
        return "; ".join(map(str, value))
    if name in _SINGLE:
        return _SINGLE[name](_number(value, name))
    if name == "estimands":
        if not isinstance(value, dict) or value.keys() == _NAMED_VECTOR:
            raise ContractError("estimands should be a named list, as in list(mine = c(b, se))")
        return {key: _answer(answer, f"estimands${key}") for key, answer in value.items()}
    if not isinstance(value, dict) or value.keys() == _NAMED_VECTOR:
        raise ContractError(f'{name} should be a list by transition, as in list("0->1" = ...)')
    convert = _number if name == "lambdas" else partial(_by_covariate, columns=columns)
    return {key: convert(v, f'{name}[["{key}"]]') for key, v in value.items() if v is not None}


def _answer(value: Any, name: str) -> Any:
    """An estimand's numbers. They are read by their names only if those are an answer's own."""
    if isinstance(value, dict) and value.keys() == _NAMED_VECTOR:
        numbers, labels = _numbers(value["values"], name), value["labels"]
        return dict(zip(labels, numbers, strict=True)) if set(labels) <= set(ESTIMATES) else numbers
    return value if isinstance(value, dict) else _numbers(value, name)


def _by_covariate(value: Any, name: str, columns: list[str]) -> Any:
    """A value for each covariate, from a plain or a named vector. `columns` are R's names."""
    if isinstance(value, dict) and value.keys() == _NAMED_VECTOR:
        labels, numbers = value["labels"], _numbers(value["values"], name)
    elif name.startswith("selected") and listed_names(value) is not None:
        labels, numbers = value, np.ones(len(value))
    else:
        return _numbers(value, name)
    if set(labels) <= set(columns) and len(set(labels)) == len(labels):
        missing = 0.0 if name.startswith("selected") else np.nan
        return in_column_order(pd.Series(numbers, labels), columns, missing)
    return pd.Series(numbers, labels)


def _numbers(value: Any, name: str) -> Floats:
    if not isinstance(value, list) or not all(isinstance(item, int | float) for item in value):
        raise ContractError(f"{name} should be a numeric or logical vector")
    return np.array(value, float)


def _number(value: Any, name: str) -> float:
    if (values := _numbers(value, name)).shape != (1,) or np.isnan(values[0]):
        raise ContractError(f"{name} should be one value that is not NA")
    return float(values[0])


# The R process.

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
    """An R process that runs serve.R. It ends with this object, or with Python.

    R works on copies of the plug-in's files as they were hashed, laid out like the originals.
    """

    def __init__(self, plugin: Plugin) -> None:
        if not (rscript := shutil.which("Rscript")):
            raise InputError(NO_R)
        self.plugin, self.forgotten = plugin, list[int]()
        self._owner, self._lock = os.getpid(), threading.Lock()
        scratch = os.environ.get(SCRATCH)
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

    def signature(self, name: str) -> dict[str, list[str]]:
        """Source the script into an empty workspace, and describe one of its functions.

        The answer lists its `arguments`, and as `unset` those with no default other than NULL.
        """
        copies = {key: self.copy_of(key) for key in self.plugin.files}
        copies |= {file.path: copies[key] for key, file in self.plugin.files.items()}
        with warnings.catch_warnings(action="ignore", category=RWarning):
            return self.ask("load", script=copies[self._script.path], name=name, copies=copies)

    def ask(self, request: str, **arguments: Any) -> Any:
        """Call one of `serve.R`'s requests, and charge its CPU time to the running fit."""
        with self._lock:
            answer = self._exchange({"request": request, "arguments": arguments})
        charge(answer["seconds"][0])
        for name in answer["opened"]:  # `refusing_unhashed` listens to this event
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
        assert stdin and stdout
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
            copy.write_bytes(_script_text(file.content).encode() if is_code else file.content)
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


def to_r(value: Any, arrays: BinaryIO) -> str:
    """An ASCII expression that gives `value` in R.

    Arrays are written to `arrays` as doubles, and `take(n)` reads them in turn. A mapping becomes
    a named list, and a list of numbers, of texts or of booleans becomes a vector.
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
