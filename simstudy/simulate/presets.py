"""The paper's designs, read from conf/."""

from pathlib import Path
from typing import Any

import yaml

from simstudy.errors import InputError
from simstudy.settings import checked
from simstudy.simulate.design import Design

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

PAPER_LABELS = ("A.1", "A.2", "B.1", "B.2", "C.1", "C.2")


def paper_design(label: str, **changes: Any) -> Design:
    """One of the paper's six: `paper_design("B.1", n_train=500, scenario={"dropout": 0})`."""
    if label not in PAPER_LABELS:
        raise InputError(f"{label!r} is not one of the paper's: {', '.join(PAPER_LABELS)}")
    covariates = "independent" if label.endswith("1") else "toeplitz"
    values = read_conf("design") | {
        "scenario": read_conf(f"scenario/{label[0]}"),
        "covariates": read_conf(f"covariates/{covariates}"),
    }
    return checked(Design, _merged(values, changes))


def read_conf(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_bytes())


def _merged(values: Any, changes: Any) -> Any:
    if not (isinstance(values, dict) and isinstance(changes, dict)):
        return changes
    return values | {key: _merged(values.get(key), value) for key, value in changes.items()}
