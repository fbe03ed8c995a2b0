"""Find an R script and all that it sources, and hold their content."""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator, Sequence
from pathlib import Path

from simstudy.errors import InputError
from simstudy.plugins.sources import Plugin, Source, digest_of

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
