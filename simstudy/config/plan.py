"""From the overrides of `run` or `check` to the cells of a study."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import OverrideType
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError

from simstudy.config.compose import (
    LITERAL_KEYS,
    compose_config,
    explained,
    option_name,
    options,
    parse,
    resolve,
)
from simstudy.config.sweep import expand
from simstudy.config.user_files import is_file_name
from simstudy.errors import InputError
from simstudy.settings import checked
from simstudy.simulate.design import Design
from simstudy.study.backends import Backend, Dask, Local
from simstudy.study.cells import BaselineSpec, Cell
from simstudy.study.method_spec import MethodSpec

RUN_KEYS = ("replicates", "output", "n_jobs", "retry_failed", "backend")
OTHER_KEYS = ("baseline", "methods", "method", "grid", "sweep", "unless_chosen")


@dataclass(frozen=True)
class Plan:
    cells: list[Cell]
    replicates: int
    output: Path
    n_jobs: int | None
    retry_failed: bool
    backend: Backend


def plan_study(config_name: str, overrides: Sequence[str]) -> Plan:
    # Hydra composes slowly, so points share what it makes of their choice of files.
    composed, method_file = cache(compose_config), cache(_method_file)
    cells = []
    for point in expand(config_name, overrides):
        of_methods = [line for line in point if _is_method_setting(line)]
        others = [line for line in point if line not in of_methods]
        for_hydra = tuple(line for line in others if not _is_plain_value(line))
        config = _with_values(composed(config_name, for_hydra), filter(_is_plain_value, others))
        entries = _method_entries(config)
        files = {name: method_file(entry) for name, entry in entries.items()}
        settings = _with_methods(config, files, of_methods)
        data = {k: value for k, value in settings.items() if k not in RUN_KEYS + OTHER_KEYS}
        design = checked(Design, data)
        baseline = checked(BaselineSpec, settings["baseline"], "baseline")
        for name, entry in entries.items():
            folder = Path(entry).expanduser().parent if is_file_name(entry) else None
            method = MethodSpec.from_settings(name, settings["method"][name], folder)
            cells.append(Cell(design, baseline, method))
    _refuse_unused(overrides, {cell.method.name for cell in cells})
    values = settings["backend"]
    is_dask = isinstance(values, dict) and values.get("name") == "dask"
    return Plan(
        cells=list({cell.id: cell for cell in cells}.values()),
        replicates=settings["replicates"],
        output=Path(str(settings["output"])).expanduser(),
        n_jobs=settings["n_jobs"],
        retry_failed=settings["retry_failed"],
        backend=checked(Dask, values, "backend") if is_dask else checked(Local, values, "backend"),
    )


def _is_method_setting(line: str) -> bool:
    key = parse(line).key_or_group
    if key == "method":
        raise InputError(f"{line}: choose methods with 'methods=[a,b]'")
    return key.startswith("method.")


def _is_plain_value(line: str) -> bool:
    override = parse(line)
    key = override.key_or_group
    return override.type is OverrideType.CHANGE and key not in LITERAL_KEYS and not options(key)


def _with_values(config: DictConfig, overrides: Iterable[str]) -> DictConfig:
    config = deepcopy(config)
    for override in map(parse, overrides):
        key = override.key_or_group
        with explained():
            try:
                OmegaConf.update(config, key, override.value())
            except (ConfigAttributeError, ConfigKeyError) as error:
                raise _unknown_setting(config, error.full_key or key) from None
            except (ValueError, TypeError, IndexError) as error:
                raise InputError(f"{key}: {str(error).splitlines()[0]}") from None
    return config


def _unknown_setting(config: DictConfig, key: str) -> InputError:
    group, dot, name = key.rpartition(".")
    known = OmegaConf.select(config, group)
    if group in ("baseline", "backend"):
        return InputError(f"{key} is not a setting of {group}={known.name}")
    similar = get_close_matches(name, list(map(str, known or [])), n=1)
    hint = f"did you mean {group}{dot}{similar[0]}?" if similar else "--help lists the settings"
    return InputError(f"{key} is not a setting; {hint}")


def _method_entries(config: DictConfig) -> dict[str, str]:
    """Each entry of `methods` by its method's name, which for a file is the file's."""
    with explained():
        listed = list(config.methods) if OmegaConf.is_list(config.methods) else [config.methods]
    if not listed:
        raise InputError("methods is empty")
    entries: dict[str, str] = {}
    for entry in map(str, listed):
        name = Path(entry).stem.replace(".", "_") if is_file_name(entry) else entry
        if entries.setdefault(name, entry) != entry:
            raise InputError(f"methods has two named {name}: {entries[name]} and {entry}")
    return entries


def _method_file(entry: str) -> DictConfig:
    try:
        return compose_config(f"method/{option_name('method', entry)}", []).method
    except InputError as error:
        raise InputError(f"methods: {error}") from None


def _with_methods(
    config: DictConfig, files: dict[str, DictConfig], overrides: list[str]
) -> dict[str, Any]:
    """The resolved settings. A method has its file's, then the experiment's, then those typed."""
    with explained():
        whole = DictConfig(OmegaConf.to_container(config))
        changes = whole.method or {}
        if unknown := set(changes) - set(files) - set(options("method")):
            raise InputError(f"method.{min(map(str, unknown))}: there is no such method")
        whole.method = {
            name: OmegaConf.merge(OmegaConf.to_container(file), changes.get(name) or {})
            for name, file in files.items()
        }
        for override in map(parse, overrides):
            key = override.key_or_group
            if override.is_delete() or key.count(".") < 2:
                raise InputError(f"{override.input_line}: write method.NAME.SETTING=value")
            if key.split(".")[1] in files:
                OmegaConf.update(whole, key, override.value())
    return resolve(whole)


def _refuse_unused(overrides: Sequence[str], names: set[str]) -> None:
    for key in (parse(line).key_or_group for line in overrides if _is_method_setting(line)):
        if (name := key.split(".")[1]) not in names:
            raise InputError(f"{key}: {name} is not among the methods ({', '.join(sorted(names))})")
