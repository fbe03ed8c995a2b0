"""Replacing a report in a folder that may also hold other people's files.

The folder's ledger has the hash of each file that the last report wrote. Only a file that still has
that hash is overwritten or deleted.
"""

import hashlib
import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path, PurePosixPath
from typing import Any

from simstudy.errors import InputError
from simstudy.writing import drafting, write_atomically

LEDGER = "simstudy-report.json"

Hashes = dict[str, list[str]]  # by path in the folder; two while a file is being replaced

# Release 0.1.0 kept no ledger, so its files are known by their names and their contents.
_FIGURE = r"figures/(sweep_\w+|(msep|selection_(01|02|12)|zip|correlation)(_\d+)?)"
_TYPESET = r"tables/(events|selection_rates|msep|intervals|published)"
_RELEASED = {
    r"report\.html": rb"<!doctype html>.{,200}<title>Variable selection in illness-death models: a",
    r"tables/events\.csv": rb"scenario,[^\n]*,undiagnosed,undiagnosed_mcse\r?\n",
    r"tables/(selection_(rates|frequency)|msep|fits|paired|coefficients|intervals|failures"
    r"|published)\.csv": rb"scenario,[^\n]*method,label,[^\n]*,cell\r?\n",
    _TYPESET + r"\.tex": rb"% Needs \\usepackage\{booktabs,longtable\}\r?\n\\begingroup",
    _TYPESET + r"\.md": rb"\*\*[^\n]*\*\*\s+\| .*MCSE: Monte Carlo standard error; n: replicates",
    # A full palette and then 200 dpi, with no word of the software; and a PDF without a date.
    _FIGURE + r"\.png": rb"\x89PNG.{33}PLTE.{,776}pHYs\0\0\x1e\xc2\0\0\x1e\xc2",
    _FIGURE + r"\.pdf": rb"%PDF(?!.*/CreationDate).*/Creator \(Matplotlib",
}


def saved_settings(output: Path) -> dict[str, Any]:
    """The settings that `replacing` last kept in `output`."""
    return _read_ledger(output)[0]


@contextmanager
def replacing(output: Path, settings: Mapping[str, Any] | None = None) -> Iterator[Path]:
    """A scratch folder whose files replace the earlier report in `output`, if the block finishes.

    All are replaced or none. A file in the way that simstudy did not write stays, and the new one
    goes beside it.
    """
    stale: list[str] = []
    with drafting(output, stale) as draft:
        yield draft
        own = _own_files(output)
        new: Hashes = {}
        for path in sorted(filter(Path.is_file, draft.rglob("*"))):
            name, digest = path.relative_to(draft).as_posix(), _hash(path)
            name = _free_name(output, name, own, digest)
            new[name] = [digest]
            path.rename(draft / name)
        # A file left from an earlier state of the store would pass for a current one.
        stale += own.keys() - new.keys()
        # Listed before they are written, so that a crash leaves none of them unknown.
        both = {name: [*own.get(name, []), *new.get(name, [])] for name in own | new}
        _write_ledger(output, saved_settings(output), both)
    # Another report may have replaced some of the files meanwhile.
    _write_ledger(output, settings, new | _own_files(output))


def _free_name(output: Path, name: str, own: Hashes, digest: str) -> str:
    """`name`, or if a user's file has that name, NAME.simstudy.EXT, NAME.simstudy2.EXT etc."""
    if (folder := (output / name).parent).exists() and not folder.is_dir():
        raise InputError(f"the report needs the folder '{folder}', but that is a file")
    path = PurePosixPath(name)
    marks = chain(["", ".simstudy"], (f".simstudy{number}" for number in count(2)))
    free = next(
        other
        for other in (str(path.with_stem(path.stem + mark)) for mark in marks)
        if other in own or not (output / other).exists() or _hash(output / other) == digest
    )
    if free != name:
        logging.getLogger("simstudy").warning(
            "Kept %s, which is not as simstudy wrote it. The report's is %s.", output / name, free
        )
    return free


def _own_files(output: Path) -> Hashes:
    """The files in `output` that are still as a report wrote them."""
    listed, own = _read_ledger(output)[1], {}
    for path in chain(output.glob("*"), output.glob("tables/*"), output.glob("figures/*")):
        name = path.relative_to(output).as_posix()
        if (name in listed and _hash(path) in listed[name]) or (
            not listed and _released(output, name)
        ):
            own[name] = [_hash(path)]
    return own


def _released(output: Path, name: str) -> bool:
    """Whether release 0.1.0 wrote this file. Its page, if it is still there, names its figures."""
    path = output / name
    looks_so = path.is_file() and any(
        re.fullmatch(names, name) and re.match(content, path.read_bytes(), re.DOTALL)
        for names, content in _RELEASED.items()
    )
    if looks_so and name.startswith("figures/") and _released(output, "report.html"):
        return f"figures/{path.stem}.p".encode() in (output / "report.html").read_bytes()
    return looks_so


def _hash(path: Path) -> str:
    """A file's hash, whatever its line endings, as git may change them. Empty if it is no file."""
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return ""


def _read_ledger(output: Path) -> tuple[dict[str, Any], Hashes]:
    path = output / LEDGER
    if not path.exists():
        return {}, {}
    try:
        ledger = json.loads(path.read_bytes())
        files = {name: hashes.split() for name, hashes in ledger["files"].items()}
        return dict(ledger["settings"]), files
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Move it away, and write the report again") from None


def _write_ledger(output: Path, settings: Mapping[str, Any] | None, files: Hashes) -> None:
    ledger = {"settings": settings or {}, "files": {k: " ".join(v) for k, v in files.items()}}
    output.mkdir(parents=True, exist_ok=True)
    write_atomically(output / LEDGER, f"{json.dumps(ledger, indent=1, sort_keys=True)}\n".encode())
