"""The resolved settings at each point of a sweep."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from difflib import get_close_matches
from functools import cache, partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from simstudy.config.axes import Axes, Held, released
from simstudy.config.compose import compose_choices, compose_config, explained, option_name, options
from simstudy.config.objects import FOLDER, change_method, spelled_out
from simstudy.config.sweep import expand
from simstudy.config.user_files import CHOSEN_GROUPS, is_file_name
from simstudy.errors import InputError
from simstudy.methods.built_in import method_settings
from simstudy.plugins.spec import name_of
from simstudy.settings import read_conf
from simstudy.study.cells import measure_settings

LISTED = ("method", "measure")  # `methods` lists them, and `method.NAME` holds each one's settings
OPEN = ("scenario", "covariates", "generator")  # whoever reads these refuses unknown keys
_GROUPS = (*CHOSEN_GROUPS, "experiment")


def resolved_points(config_name: str, asked: Axes) -> list[dict[str, Any]]:
    """conf/<config_name>.yaml at each point, with the settings of its methods and measures."""
    points = list(map(resolver(config_name), expand(config_name, asked)))
    refuse_unlisted(asked, points)
    return points


def refuse_unlisted(asked: Axes, points: list[dict[str, Any]]) -> None:
    """A setting of a method or measure that no point has would go unnoticed."""
    for key in asked:
        kind, name, *_ = *key.split("."), ""
        if kind in LISTED and name not in (names := {n for p in points for n in p[kind]}):
            raise InputError(f"{key}: {name} is not among the {kind}s ({', '.join(sorted(names))})")


def resolver(config_name: str) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """From a point, which is a value for each axis, to all of its settings."""
    # Hydra composes slowly, so points share what it makes of their choice of files.
    composed = cache(
        lambda choices: OmegaConf.to_container(compose_choices(config_name, dict(choices)))
    )
    return partial(_resolved, composed=composed, read=cache(_plugin_file))


def _resolved(point: dict[str, Any], composed: Callable, read: Callable) -> dict[str, Any]:
    choices = {k: v for k, v in point.items() if k in _GROUPS and not isinstance(v, dict)}
    changes = {key: value for key, value in point.items() if key not in choices}
    with explained():
        config = DictConfig(_chosen(choices, composed), flags={"allow_objects": True})
        if "baseline._target_" in changes:
            config["baseline"] = {"_target_": None}
        for key, value in changes.items():
            if key.partition(".")[0] not in LISTED:
                _assign(config, key, value)
        if "measures" in config and config["measures"] is None:
            config["measures"] = [] if _has_target(config) else ["msep"]
        for kind in LISTED:
            own = {key: value for key, value in changes.items() if key.partition(".")[0] == kind}
            if kind in config:
                config[kind] = _listed(kind, config, read, own)
            elif own:
                raise _unknown(config, kind)
        return released(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _has_target(config: DictConfig) -> bool:
    target = config.get("target")
    return OmegaConf.is_dict(target) and target.get("covariate") is not None


def _chosen(choices: dict[str, Any], composed: Callable) -> dict[str, Any]:
    """The settings with each group's option. A generator or baseline may be a Python object."""
    generator, baseline = choices.get("generator"), choices.get("baseline")
    files = {k: v for k, v in choices.items() if k != "generator" or isinstance(v, str)}
    if isinstance(baseline, Held):
        del files["baseline"]
    # The paper's scenarios and covariates are plain files, which are quicker read than composed.
    plain = {g: o for g, o in files.items() if g in ("scenario", "covariates") and o in options(g)}
    others = tuple((group, str(option)) for group, option in files.items() if group not in plain)
    config = deepcopy(composed(others))
    if any(config.get(group) for group in plain):  # an experiment has a say in them
        config = deepcopy(composed((*others, *plain.items())))
    else:
        config |= {group: read_conf(f"{group}/{option}") for group, option in plain.items()}
    if isinstance(generator, str) and is_file_name(generator):
        config["generator"][FOLDER] = Held(Path(generator).expanduser().parent)
    elif not isinstance(generator, str | None):
        config["generator"] = {"_target_": generator, "label": name_of(released(generator))}
    if isinstance(baseline, Held) and "baseline" in config:
        config["baseline"] = {"_target_": baseline}
    elif isinstance(baseline, Held):
        raise InputError("baseline is not a setting here; --help lists the settings")
    elif isinstance(baseline, str) and "_target_" in config["baseline"]:
        config["baseline"][FOLDER] = Held(Path(baseline).expanduser().parent)
    return config


def _assign(config: DictConfig, key: str, value: Any) -> None:
    group, *rest = key.split(".")
    is_open = group in OPEN or (group == "baseline" and _has(config.get(group), "_target_"))
    if is_open and config.get(group) is None:
        config[group] = {}
    elif not is_open and not (
        _has(config, group) and all(_has(config[group], k) for k in rest[:1])
    ):
        raise _unknown(config, key)
    try:
        OmegaConf.update(config, key, value)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{key}: {str(error).splitlines()[0]}") from None


def _has(node: Any, name: str) -> bool:
    return OmegaConf.is_list(node) or (OmegaConf.is_dict(node) and name in list(node))


def _unknown(config: DictConfig, key: str) -> InputError:
    group, dot, name = key.rpartition(".")
    known = OmegaConf.select(config, group)
    if group in ("baseline", "backend"):
        return InputError(f"{key} is not a setting of {group}={known.name}")
    similar = get_close_matches(name, list(map(str, known)) if OmegaConf.is_dict(known) else [], 1)
    hint = f"did you mean {group}{dot}{similar[0]}?" if similar else "--help lists the settings"
    return InputError(f"{key} is not a setting; {hint}")


def _listed(kind: str, config: DictConfig, read: Callable, asked: dict[str, Any]) -> DictConfig:
    """Each method's or measure's settings: its file's, then the experiment's, then those asked."""
    entries = _entries(kind, config[f"{kind}s"])
    changes = config[kind] or {}
    if unknown := set(changes) - set(entries) - set(options(kind)):
        raise InputError(f"{kind}.{min(map(str, unknown))}: there is no such {kind}")
    change: Callable = change_method if kind == "method" else OmegaConf.update
    listed = DictConfig({}, flags={"allow_objects": True})
    for name, entry in entries.items():
        listed[name] = {"_target_": entry} if isinstance(entry, Held) else read(kind, entry)
        if kind == "method":
            spelled_out(listed[name])
        for key, value in _unresolved(changes.get(name) or {}).items():
            change(listed[name], str(key), value)
    # An object's class comes before its settings.
    for key, value in sorted(asked.items(), key=lambda item: _depth(item[0])):
        if key == kind:
            raise InputError(f"{kind}={value}: choose {kind}s with '{kind}s=[a,b]'")
        if key.count(".") < 2:
            raise InputError(f"{key}: write {kind}.NAME.SETTING=value")
        if key.split(".")[1] in entries:
            _, name, setting = key.split(".", 2)
            change(listed[name], setting, value)
    return listed


def _unresolved(node: Any) -> Any:
    return OmegaConf.to_container(node) if OmegaConf.is_config(node) else node


def _depth(key: str) -> int:
    return key.removesuffix("._target_").count(".")


def _entries(kind: str, listed: Any) -> dict[str, str | Held]:
    """Each entry by its name, which a mapping gives, or else its file or its callable."""
    entries: dict[str, str | Held] = {}
    for item in listed if OmegaConf.is_list(listed) else [listed]:
        for name, given in item.items() if isinstance(item, Mapping) else [(None, item)]:
            entry = given if isinstance(given, Held) else str(given)
            name = str(name or _name(kind, released(entry))).replace(".", "_")
            first, this = released(entries.setdefault(name, entry)), released(entry)
            if first != this:
                raise InputError(
                    f"{kind}s has two named {name}: {first} and {this}. "
                    f"A mapping names them: {{name: {kind}}}"
                )
    if not entries and kind == "method":
        raise InputError("methods is empty")
    return entries


def _name(kind: str, entry: Any) -> str:
    if isinstance(entry, str):
        return Path(entry).stem if is_file_name(entry) else entry
    if not callable(entry):
        raise InputError(f"{kind}s holds a {type(entry).__name__}, which cannot be called")
    return name_of(entry)


def _plugin_file(kind: str, entry: str) -> dict[str, Any]:
    if kind == "measure" and not is_file_name(entry):
        return measure_settings(entry)
    if entry in options(kind):
        return method_settings(entry, grid="${grid}")
    try:
        content: Any = OmegaConf.to_container(
            compose_config(f"{kind}/{option_name(kind, entry)}", [])
        )
    except InputError as error:
        raise InputError(f"{kind}s: {error}") from None
    folder = {FOLDER: Held(Path(entry).expanduser().parent)} if is_file_name(entry) else {}
    return content[kind] | folder
