"""The ways to write a method's penalty or criterion, as the settings that its class takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from simstudy.config.axes import Held, released
from simstudy.config.compose import options
from simstudy.config.user_files import is_file_name, read_yaml
from simstudy.errors import InputError
from simstudy.methods.estimator import Estimator
from simstudy.plugins.spec import ObjectSpec
from simstudy.study.cells import OBJECT_SETTINGS

FOLDER = "_folder_"  # the key under which a plug-in's settings keep the place of their file


def change_method(method: DictConfig, setting: str, value: Any) -> None:
    """Give a method's `setting`, which may have dots, this value.

    An estimator's `penalty` is one name or one object. So `penalty.factors` becomes `factors`,
    and `penalty: {name: mcp, gamma: 2}` becomes `penalty` and `gamma`.
    """
    group, _, inner = setting.partition(".")
    if group not in OBJECT_SETTINGS or not _is_estimator(method):
        OmegaConf.update(method, setting, value)
    elif isinstance(value, str) and is_file_name(value) and not inner:
        change_method(method, group, _file_settings(value, released(method.get(FOLDER))))
    elif isinstance(value, Mapping) and not inner:
        for key in sorted(value, key=lambda key: key not in ("_target_", "name")):
            change_method(method, f"{group}.{key}", value[key])
    elif inner == "_target_":
        method[group] = {"_target_": value}
    elif not inner or (inner == "name" and not OmegaConf.is_dict(method.get(group))):
        method[group] = value
    elif inner.partition(".")[0] == "factors" or isinstance(method.get(group), str | None):
        if inner != FOLDER:
            OmegaConf.update(method, inner, value)
    else:
        if isinstance(method[group], Held):
            method[group] = {"_target_": method[group]}
        OmegaConf.update(method, setting, value)


def spelled_out(method: DictConfig) -> None:
    """Read the `OBJECT_SETTINGS` of a method's own file as `change_method` does."""
    written: Any = OmegaConf.to_container(method)
    for key in OBJECT_SETTINGS:
        if key in written and _is_estimator(method):
            method[key] = getattr(Estimator, key, None)
            change_method(method, key, written[key])


def object_spec(setting: str, values: Mapping[str, Any]) -> ObjectSpec:
    """Of a group of settings that has a `_target_`, and perhaps the `FOLDER` of its file."""
    settings = {key: value for key, value in values.items() if key != FOLDER}
    return ObjectSpec.of(setting, settings, values.get(FOLDER))


def build_object(setting: str, value: str | Mapping[str, Any]) -> Any:
    """The user's object that a YAML file or a mapping describes by `_target_` and its arguments.

    Its module is looked for beside the file, then in the working directory, then installed.
    """
    values = released(_file_settings(value)) if isinstance(value, str) else value
    if "_target_" not in values:
        raise InputError(f"{setting}._target_ is missing")
    return object_spec(setting, values).build()


def _file_settings(name: str, beside: Path | None = None) -> dict[str, Any]:
    path = Path(name).expanduser()
    path = beside / path if beside and (beside / path).is_file() else path
    return read_yaml(path) | {FOLDER: Held(path.parent)}


def _is_estimator(method: DictConfig) -> bool:
    """As far as can be told without importing a user's file: by its class, or by its penalty."""
    target, penalty = released(method.get("_target_")), method.get("penalty")
    if not isinstance(target, str):
        return isinstance(target, type) and issubclass(target, Estimator)
    has_search = "n_lambdas" in method or penalty in options("penalty")
    return target.startswith("simstudy.") or has_search
