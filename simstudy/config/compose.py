"""From a file in conf/ and `setting=value` overrides to plain settings. Hydra writes nothing."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from simstudy.config.user_files import is_file_name, register
from simstudy.errors import InputError
from simstudy.settings import CONF

# Paths and ids, taken as typed: `output=2024.10` is no number, and `data=a,b.csv` no sweep.
LITERAL_KEYS = ("output", "data", "model", "folder")


def compose(
    config_name: str, overrides: Sequence[str], literal_keys: tuple[str, ...] = LITERAL_KEYS
) -> dict[str, Any]:
    """conf/<config_name>.yaml with the overrides applied, resolved. Sweeps are refused."""
    for override in (parse(line, literal_keys) for line in overrides):
        if override.is_sweep_override():
            key = override.key_or_group
            raise InputError(
                f"{override.input_line}: this command takes one value for {key}; "
                f"write a list as '{key}=[a,b]'"
            )
    return resolve(compose_config(config_name, overrides, literal_keys))


@cache
def parse(line: str, literal_keys: tuple[str, ...] = LITERAL_KEYS) -> Override:
    """Hydra's reading of an override. Text that its grammar lacks, such as accents, is quoted."""
    key, equals, value = line.partition("=")
    if key.startswith("-") or not (equals or key.startswith("~")):
        raise InputError(f"cannot read {line!r}: settings are written as name=value")
    if key in literal_keys:
        attempts = [f"{key}={_quoted(unquoted(value))}"]
    elif re.match(r"\w+\(.*\)$|['\"{]", value):
        attempts = [line]
    else:
        attempts = [line, key + "=" + re.sub(r"[^,\[\]]+", lambda m: _quoted(m[0].strip()), value)]
    for attempt in attempts:
        try:
            return OverridesParser.create().parse_overrides([attempt])[0]
        except HydraException as error:
            reason = str(error).split("\nSee http")[0]
    raise InputError(f"cannot read {line!r}: {reason}")


def compose_config(
    config_name: str, overrides: Sequence[str], literal_keys: tuple[str, ...] = LITERAL_KEYS
) -> DictConfig:
    """conf/<config_name>.yaml with the overrides applied, and not yet resolved."""
    literal, lines = {}, []
    for override in (parse(line, literal_keys) for line in overrides):
        key = override.key_or_group
        if key in literal_keys and isinstance(text := override.value(), str):
            literal[key] = text
        elif options(key) and isinstance(option := override.value(), str):
            lines.append(f"{key}={option_name(key, option)}")
        elif options(key):
            raise _unknown_option(key, override.value())
        else:
            lines.append(str(override.input_line))
    config = _composed(config_name, lines)
    for key, text in literal.items():
        if key not in config.keys():  # noqa: SIM118 (`in config` is false for a value of ???)
            raise _unknown_setting(key)
        if not text:
            raise InputError(f"{key}= needs a value")
        with open_dict(config):
            config[key] = text.replace("${", r"\${")
    return config


def compose_choices(config_name: str, choices: Mapping[str, Any]) -> DictConfig:
    """conf/<config_name>.yaml with an option, or a user's file, for each of these groups."""
    lines = [f"{group}={option_name(group, str(option))}" for group, option in choices.items()]
    return _composed(config_name, lines)


def _composed(config_name: str, lines: list[str]) -> DictConfig:
    with explained(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return hydra.compose(config_name, lines)


def resolve(config: DictConfig) -> dict[str, Any]:
    """Plain values, with interpolations filled in."""
    with explained():
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], plain)


def options(group: str) -> list[str]:
    """The built-in options of a config group; none if it is no group."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def option_name(group: str, option: str) -> str:
    """What Hydra calls an option of `group`, given by name or as the path of a YAML file."""
    if is_file_name(option):
        return register(group, Path(option).expanduser())
    if option not in options(group):
        raise _unknown_option(group, option)
    return option


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into messages that name the setting."""
    try:
        yield
    except InputError:
        raise
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is required: add {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    except (HydraException, ValueError) as error:
        if unknown := re.match(r"Could not override '(.*?)'", str(error)):
            raise _unknown_setting(unknown[1]) from None
        cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
        message = re.sub(r"/?file_[0-9a-f]{16}", " file", str(error).split("\n\n")[0].strip())
        raise InputError(message + cause) from None


def _unknown_setting(key: str) -> InputError:
    return InputError(f"{key} is not a setting here; --help lists the settings")


def _unknown_option(group: str, option: object) -> InputError:
    return InputError(
        f"unknown {group} {option!r}; choose from {', '.join(options(group))}, "
        "or give the path of a .yaml file"
    )


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def unquoted(value: str) -> str:
    """The text, without the quotes that a habit from Hydra may have put around it."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        return value[1:-1]
    return value
