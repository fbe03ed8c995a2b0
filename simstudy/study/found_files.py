"""Data files that a plug-in reads without declaring them are found as it runs, and hashed."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from simstudy.errors import InputError, UnhashedFileError
from simstudy.plugins.spec import PluginSpec
from simstudy.study.request import Request
from simstudy.study.store.manifest import earlier_manifest

Outcome = TypeVar("Outcome")
MOST_ATTEMPTS = 20


def following_files(
    request: Request, attempt: Callable[[Request], Outcome], notify: Callable[[str], None]
) -> Outcome:
    """`attempt(request)`, begun again with a plug-in's files declared when it reads others."""
    manifest = earlier_manifest(request.output)
    records = [cell["method"] for cell in manifest["cells"].values()]
    records += manifest.get("measures", {}).values()
    request = _changed(request, lambda spec: _as_before(spec, records))
    for _ in range(MOST_ATTEMPTS):
        try:
            return attempt(request)
        except UnhashedFileError as error:
            earlier, request = request, _declaring(request, error.owner, error.paths)
            if request == earlier:
                raise
            names = ", ".join(Path(name).name for name in error.paths)
            notify(f"{error.owner} reads {names}. Its results will follow the content of that.")
    return attempt(request)


def _declaring(request: Request, owner: str, paths: Sequence[str]) -> Request:
    def declared(spec: PluginSpec) -> PluginSpec:
        is_owner = paths and f"{spec.kind}.{spec.name}" == owner
        return replace(spec, data_files=spec.declaring(paths)) if is_owner else spec

    return _changed(request, declared)


def _as_before(spec: PluginSpec, records: Iterable[dict[str, Any]]) -> PluginSpec:
    """With the files that it had in the store, so that a resumed run need not find them again."""
    if spec.plugin.digest:
        namesakes = (r for r in records if (r["name"], r["target"]) == (spec.name, spec.target))
        names: list[str] = max([[], *(r.get("data_files", []) for r in namesakes)], key=len)
        if set(names) > set(spec.data_files):
            with suppress(InputError):  # a file is gone
                return replace(spec, data_files=names)
    return spec


def _changed(request: Request, change: Callable[[Any], Any]) -> Request:
    changed: dict[int, Any] = {}
    for cell in request.cells:
        if id(cell.method) not in changed:
            changed[id(cell.method)] = change(cell.method)
    cells = [replace(cell, method=changed[id(cell.method)]) for cell in request.cells]
    return replace(request, cells=cells, measures=tuple(map(change, request.measures)))
