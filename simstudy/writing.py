"""Writing files so that each appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` only once all of `content` is on the disk."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files go to the same places in `folder`, if the block finishes."""
    with TemporaryDirectory(prefix="simstudy-") as scratch:
        yield Path(scratch)
        for draft in sorted(filter(Path.is_file, Path(scratch).rglob("*"))):
            path = folder / draft.relative_to(scratch)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, draft.read_bytes())
