"""The base class of the data's settings, and the user's files that some of them name."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, SerializationInfo, model_serializer

from simstudy.errors import InputError
from simstudy.settings import Settings


class DataSettings(Settings):
    """Settings that leave their defaults out of a dump, so that adding one changes no cell id."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: Any, info: SerializationInfo) -> dict[str, Any]:
        fields, everything = type(self).model_fields, (info.context or {}).get("defaults")
        return {
            name: value
            for name, value in dump(self).items()
            if everything or getattr(self, name) != fields[name].default
        }


class InputFile(Settings):
    """A user's file, or an object given in its place. Two are equal if their `digest` is.

    `reading` holds the settings that it was read with. `content` travels to the workers, and
    never into a store: a design rebuilt from a manifest has none.
    """

    digest: str
    name: str
    path: str | None = None
    reading: dict[str, Any] = Field(default_factory=dict)
    content: Any = Field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputFile) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @model_serializer
    def _as_asked(self, info: SerializationInfo) -> Any:
        return (info.context or {}).get("attachment", InputFile.record)(self)

    def record(self, output: Path | None = None) -> dict[str, Any]:
        """The entry in the manifest of a study in `output`.

        The path is relative to `output`, and left out if the two share no top folder.
        """
        path = None
        if self.path and output and Path(self.path).parts[:2] == output.parts[:2]:
            path = Path(os.path.relpath(self.path, output)).as_posix()
        return {"digest": self.digest, "name": self.name, "path": path, "reading": self.reading}

    def loaded(self) -> Any:
        """The content. A design rebuilt from a manifest has none, and raises InputError."""
        if self.content is None:
            raise InputError(f"a store does not hold {self.name}, so this design cannot draw data")
        return self.content


def digest_of(*parts: Any) -> str:
    """A hash of text, lists of text and arrays of numbers, the same on every machine."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode() + (part + 0.0).astype("<f8").tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:12]
