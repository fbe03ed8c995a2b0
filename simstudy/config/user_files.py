"""Let a YAML file from anywhere stand for an option of a config group."""

import codecs
import hashlib
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from simstudy.errors import InputError

LABELLED_GROUPS = ("scenario", "covariates", "generator", "method")
CHOSEN_GROUPS = ("scenario", "covariates", "generator", "baseline", "backend")
MARKED_ENCODINGS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_file_name(option: str) -> bool:
    """Whether an option is a user's file, and not a built-in name."""
    return option.lower().endswith((".yaml", ".yml"))


def register(group: str, path: Path) -> str:
    """Make the file an option of `group`, and return the option's name."""
    content = read_yaml(path)
    if group in LABELLED_GROUPS:
        content.setdefault("label", path.stem)
    if group == "experiment":
        _move_choices_to_sweep(content)
    if isinstance(defaults := content.get("defaults"), str):
        content["defaults"] = defaults = [defaults]
    if isinstance(defaults, list) and "_self_" not in defaults:
        defaults.insert(sum(isinstance(entry, str) for entry in defaults), "_self_")
    name = "file_" + hashlib.sha256(repr(content).encode()).hexdigest()[:16]
    package = "_global_" if group == "experiment" else None
    ConfigStore.instance().store(name, content, group=group, package=package)
    return name


def _move_choices_to_sweep(content: dict[Any, Any]) -> None:
    """Let `scenario: B` and `scenario.dropout: 0.1` mean what they do on the command line."""
    sweep = content.setdefault("sweep", {})
    moved = {}
    for key, value in list(content.items()):
        if key in CHOSEN_GROUPS and isinstance(value, str | list):
            moved[key] = content.pop(key)
        elif "." in str(key):
            moved[key] = [content.pop(key)]
    for axes in sweep if isinstance(sweep, list) else [sweep]:
        if isinstance(axes, dict):
            axes |= moved | axes


def read_yaml(path: Path) -> dict[Any, Any]:
    """The settings in a user's file, in any of the encodings that editors save."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    raw = path.read_bytes()
    marked = (name for mark, name in MARKED_ENCODINGS.items() if raw.startswith(mark))
    try:
        text = raw.decode(next(marked, "utf-8-sig"))
        if "\0" in text:
            raise InputError(f"{path} is not UTF-8 text; save it as UTF-8")
        # A no-break space, pasted from a page, would otherwise become part of a key.
        text = text.replace("\N{NO-BREAK SPACE}", " ")
        content = OmegaConf.create(text) if isinstance(yaml.safe_load(text), dict) else None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text; save it as UTF-8") from None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        reason = str(error).replace('in "<unicode string>", ', "").replace('in "<file>", ', "")
        raise InputError(f"{path} is not valid YAML: {reason}") from None
    if not isinstance(content, DictConfig):
        raise InputError(f"{path} should hold lines of the form `setting: value`")
    return dict(OmegaConf.to_container(content))  # type: ignore[arg-type]
