"""The paper's designs, read from conf/."""

from typing import Any

from simstudy.errors import InputError
from simstudy.settings import read_conf
from simstudy.simulate.building import build_design
from simstudy.simulate.design import Design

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
    return build_design(_merged(values, changes))


def _merged(values: Any, changes: Any) -> Any:
    if not (isinstance(values, dict) and isinstance(changes, dict)):
        return changes
    return values | {key: _merged(values.get(key), value) for key, value in changes.items()}
