"""Writing files so that each, or a whole set of them, appears whole or not at all.

A command's output may lie among a user's files. So it has a ledger, with the hash of each file that
it last wrote, and only a file that still has that hash is overwritten or deleted.
"""

import errno
import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, TemporaryFile
from typing import TYPE_CHECKING, Any, Self

from simstudy.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

# By a file's path in its folder. A file has two hashes while it is being replaced.
Hashes = dict[str, list[str]]


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` only once all of `content` is on the disk."""
    temporary = _beside(path, "tmp")
    try:
        with _naming(path):
            _write(temporary, content)
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_sample(table: "DataFrame", path: Path, setting: str) -> None:
    """Save a simulated cohort as CSV, unless another file has that name."""
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise InputError(f"{setting}={path} should be the name of a .csv file")
    content = table.to_csv(index=False, lineterminator="\n").encode()
    if path.exists() and path.read_bytes() != content:
        raise InputError(f"{setting}={path} exists with other content; remove it or choose another")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)


@contextmanager
def drafting(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files go to the same places in `folder`, if the block finishes.

    Files named in `replacing` that the draft lacks are removed. If any step fails, as on a full
    disk, `folder` stays as it was.
    """
    with TemporaryDirectory(prefix="simstudy-") as scratch:
        yield Path(scratch)
        files = sorted(filter(Path.is_file, Path(scratch).rglob("*")))
        drafts = {folder / draft.relative_to(scratch): draft for draft in files}
        _replace_all(drafts, [folder / name for name in replacing])


@dataclass(frozen=True)
class ReportFolder:
    """A folder in which a report replaces the earlier one of its kind, and nothing else.

    Attributes:
        path: The folder.
        kind: "report" for a study or a plan, "protocol", "fit" or "validation". Each kind has its
            own ledger, so that a study's report never deletes a fit that is in the same folder.
            Each "table", such as that of `predict`, has a hidden one.
        reserved: The files that other commands read by name, such as model.json. Where any other
            file would go beside a user's file of its name, these are refused.
    """

    path: Path
    kind: str = "report"
    reserved: tuple[str, ...] = ()

    @classmethod
    def for_table(cls, output: Path) -> Self:
        """For one CSV file that the user named, and any figures beside it."""
        if output.suffix.lower() != ".csv" or output.is_dir():
            raise InputError(f"output must name a .csv file, not '{output}'.")
        return cls(output.parent, "table", (output.name,))

    @property
    def ledger(self) -> Path:
        """The file with the hashes, and with the settings that are kept for the next report."""
        if self.kind == "table":
            return self.path / f".{self.reserved[0]}.simstudy"
        return self.path / f"simstudy-{self.kind}.json"

    def settings(self) -> dict[str, Any]:
        """The settings that were last given to `replacing`."""
        return self._read_ledger()[0]

    def unless_current(self, source: str, write: Callable[[], object]) -> None:
        """`write` the report, unless it is whole and was last written from this `source` here."""
        stamp = self.path / f".simstudy-{self.kind}.stamp"

        def state() -> bytes:
            text = f"{source} {_hash(self.ledger)} {sorted(self.written())}"
            return hashlib.sha256(text.encode()).hexdigest().encode()

        if not stamp.is_file() or stamp.read_bytes() != state():
            write()
            write_atomically(stamp, state())

    def check(self, size: int, data: Path | None = None) -> None:
        """Refuse, before any work, a folder that cannot take a report of `size` bytes on `data`."""
        figures = [] if self.kind == "table" else [self.path / "figures"]
        for folder in (*figures, self.path, *self.path.parents):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"output must be a folder, but '{folder}' is a file.")
        written = self.written()
        self._protect(data, written)
        for name in self.reserved:
            self._free_name(name, written)
        check_writable(self.path, size)

    @contextmanager
    def replacing(
        self, settings: Mapping[str, Any] | None = None, data: Path | None = None
    ) -> Iterator[Path]:
        """A scratch folder whose files replace the earlier report, if the block finishes.

        All are replaced or none. A user's file in the way stays, and the new one goes beside it.
        `data` is the file that the report is about, which must survive.
        """
        stale: list[str] = []
        with drafting(self.path, stale) as draft:
            yield draft
            old, new = self.written(), Hashes()
            self._protect(data, old)
            for path in sorted(filter(Path.is_file, draft.rglob("*"))):
                digest = _hash(path)
                name = self._free_name(path.relative_to(draft).as_posix(), old, digest)
                new[name] = [digest]
                path.rename(draft / name)
            stale += old.keys() - new.keys()  # they would pass for a part of the new report
            self._remove_leftovers()
            # The new files are listed before they are written, so that a crash leaves none unknown.
            both = {name: [*old.get(name, []), *new.get(name, [])] for name in old | new}
            self._write_ledger(self.settings(), both)
        # Another process's report may have replaced some of the files meanwhile.
        self._write_ledger(settings or {}, new | self.written())

    def _files(self) -> dict[str, Path]:
        """Where a report's files can be. Paths are never taken from the ledger, which is input."""
        paths = chain.from_iterable(map(self.path.glob, ("*", "tables/*", "figures/*")))
        return {path.relative_to(self.path).as_posix(): path for path in paths}

    def written(self) -> Hashes:
        """The files that are still as a report wrote them."""
        listed = self._read_ledger()[1]
        hashes = {name: _hash(path) for name, path in self._files().items() if name in listed}
        return {name: [digest] for name, digest in hashes.items() if digest in listed[name]}

    def _protect(self, data: Path | None, written: Hashes) -> None:
        paths = filter(Path.exists, (self.path / name for name in (*written, *self.reserved)))
        if data and data.exists() and any(map(data.samefile, paths)):
            raise InputError(
                f"The {self.kind} would overwrite its data, '{data}'. Choose another output."
            )

    def _free_name(self, name: str, written: Hashes, digest: str | None = None) -> str:
        """`name`, or if a user's file has that name, NAME.simstudy.EXT, NAME.simstudy2.EXT etc."""
        wanted, relative = self.path / name, PurePosixPath(name)
        if wanted.parent.exists() and not wanted.parent.is_dir():
            raise InputError(f"the report needs the folder '{wanted.parent}', but that is a file")
        for mark in chain(["", ".simstudy"], (f".simstudy{number}" for number in count(2))):
            path = self.path / (free := str(relative.with_stem(relative.stem + mark)))
            if free in written or not os.path.lexists(path) or _hash(path) == digest:
                break
        if free != name and name in self.reserved:
            raise InputError(
                f"'{wanted}' is yours, was edited or copied here, or is from an older simstudy, so "
                f"it is not replaced. Choose another output, or move the earlier {self.kind} away."
            )
        if free != name:
            message = "Kept %s, which is not as simstudy wrote it. The report's is %s."
            logging.getLogger("simstudy").warning(message, wanted, free)
        return free

    def _remove_leftovers(self) -> None:
        """Delete the hidden copies of a report's files that an interrupt or a kill has left."""
        import psutil  # here, so that a command that writes no report starts sooner

        listed = {self.ledger, *(self.path / name for name in self._read_ledger()[1])}
        for path in self._files().values():
            copy = re.fullmatch(r"\.(.+)\.(\d{1,9})\.(tmp|old)", path.name)
            if not copy or path.parent / copy[1] not in listed:
                continue
            if int(copy[2]) == os.getpid() or not psutil.pid_exists(int(copy[2])):
                _attempt(path.unlink)

    def _read_ledger(self) -> tuple[dict[str, Any], Hashes]:
        if not self.ledger.exists():
            return {}, {}
        try:
            ledger = json.loads(self.ledger.read_bytes())
            files = {name: hashes.split() for name, hashes in ledger["files"].items()}
            return dict(ledger["settings"]), files
        except (ValueError, KeyError, TypeError, AttributeError):
            advice = "Move it away, and write the report again"
            raise InputError(f"{self.ledger} is damaged. {advice}") from None

    def _write_ledger(self, settings: Mapping[str, Any], files: Hashes) -> None:
        hashes = {name: " ".join(digests) for name, digests in files.items()}
        text = json.dumps({"settings": settings, "files": hashes}, indent=1, sort_keys=True)
        self.path.mkdir(parents=True, exist_ok=True)
        write_atomically(self.ledger, f"{text}\n".encode())


def folder_hash(folder: Path) -> str:
    """It changes with the content of any file in the folder or below it."""
    return " ".join(sorted(filter(None, map(_hash, folder.rglob("*")))))


def shareable_path(path: Path) -> Path:
    """For a file that others will read: a path that shows no folder outside the working one."""
    if not path.is_absolute():
        return path
    if path.is_relative_to(here := Path.cwd()) and here != here.parent:
        return path.relative_to(here)
    return Path(*path.parts[-1 - (path.name == "model.json") :])


def check_writable(folder: Path, size: int) -> None:
    """Refuse, before any work, a folder that cannot take `size` more bytes."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        with TemporaryFile(dir=existing):
            free = shutil.disk_usage(existing).free
    except OSError as error:
        raise InputError(f"output: cannot write in '{existing}': {error.strerror}.") from None
    if free < size:
        raise InputError(
            f"output: the disk of '{existing}' has {free / 1e6:.1f} MB free, and the results need "
            f"at least {size / 1e6:.1f} MB. Make room, or choose another output."
        )


def _replace_all(drafts: dict[Path, Path], removed: list[Path]) -> None:
    """Write the new files under hidden names, hide the old ones, and then show the new ones.

    So even a killed process never leaves old files among new ones. Each step's undoing is noted
    before the step, since an interrupt can come between the two.
    """
    with ExitStack() as undo:
        for path, draft in drafts.items():
            for parent in (parent for parent in reversed(path.parents) if not parent.exists()):
                undo.callback(_attempt, parent.rmdir)
                parent.mkdir(exist_ok=True)
            undo.callback(_attempt, _beside(path, "tmp").unlink)
            with _naming(path):
                _write(_beside(path, "tmp"), draft.read_bytes())
        old = [path for path in dict.fromkeys([*drafts, *removed]) if path.is_file()]
        for path in old:
            undo.callback(_attempt, _beside(path, "old").replace, path)
            with _naming(path), suppress(FileNotFoundError):  # another report has just hidden it
                path.replace(_beside(path, "old"))
        for path in drafts:
            undo.callback(_attempt, path.unlink)
            with _naming(path):
                _beside(path, "tmp").replace(path)
        undo.pop_all()
    with ExitStack() as cleaning:  # which goes on after an interrupt
        for path in old:
            cleaning.callback(_attempt, _beside(path, "old").unlink)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.{suffix}")


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _hash(path: Path) -> str:
    """A file's hash, whatever its line endings, as git may change them. Empty if it is no file."""
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return ""


def _attempt(step: Callable[..., object], *arguments: Path) -> None:
    with suppress(OSError):
        step(*arguments)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not its temporary copy."""
    try:
        yield
    except OSError as error:
        named = OSError(error.errno, error.strerror, str(path))
        if error.errno == errno.EACCES and path.exists():
            named.add_note(f"If {path.name} is open in a program such as Excel, close it.")
        raise named from None
