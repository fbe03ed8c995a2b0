"""From settings, which may name a user's files or code, to a design; and the paper's designs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.settings import checked, read_conf
from simstudy.simulate.design import Design
from simstudy.simulate.generators.custom import Custom, GeneratorSpec

PAPER_LABELS = ("A.1", "A.2", "B.1", "B.2", "C.1", "C.2")


def build_design(values: Mapping[str, Any], generator: GeneratorSpec | None = None) -> Design:
    """`values` holds seed, n_train, n_test and the groups scenario, covariates and generator.

    A file's path may be replaced by what it holds. A user's own `generator` replaces its group.
    """
    values = dict(values)
    covariates, fitted = values.get("covariates"), values.get("generator")
    if generator:
        values["generator"] = Custom.of(generator)
    elif fitted and isinstance(fitted, Mapping):
        # The readers and the model are slow to import, and most designs need neither.
        from simstudy.simulate.read_inputs import load_fitted

        values["generator"] = load_fitted(fitted)
    elif isinstance(covariates, Mapping) and covariates.keys() & {"data", "matrix"}:
        from simstudy.simulate.read_inputs import load_covariates

        values["covariates"] = load_covariates(covariates)
    return checked(Design, values)


def restore_design(
    record: dict[str, Any], output: Path | str, folder: Path | None = None
) -> Design:
    """A manifest's design, with its files and code as they are now: in `folder` if they moved."""
    stored = Design.from_record(record)
    values = {key: value for key, value in record.items() if key != "recorded"}
    if isinstance(stored.generator, Custom):
        code = stored.generator.code
        spec = GeneratorSpec.from_record(code.reading | {"folder": code.path}, Path(output), folder)
        return build_design(values, spec)
    for setting, file in stored.attachments.items():
        places = [Path(output) / file.path] if file.path else []
        places = [*([Path(folder) / file.name] if folder else []), *places, Path(file.name)]
        if not (found := next((place for place in places if place.exists()), None)):
            raise InputError(
                f"{setting} was {file.name}, which a store does not hold; "
                "folder=... says where it is"
            )
        group, name = setting.split(".")
        values[group] = values[group] | file.reading | {name: found}
    return build_design(values)


def paper_design(label: str, **changes: Any) -> Design:
    """One of the paper's six: `paper_design("B.1", n_train=500, scenario={"dropout": 0})`."""
    if label not in PAPER_LABELS:
        raise InputError(f"{label!r} is not one of the paper's: {', '.join(PAPER_LABELS)}")
    covariates = "independent" if label.endswith("1") else "toeplitz"
    values = read_conf("design") | {
        "scenario": read_conf(f"scenario/{label[0]}"),
        "covariates": read_conf(f"covariates/{covariates}"),
    }
    return build_design(_merged(values, changes))


def _merged(values: Any, changes: Any) -> Any:
    if not (isinstance(values, dict) and isinstance(changes, dict)):
        return changes
    return values | {key: _merged(values.get(key), value) for key, value in changes.items()}
