"""The order of a saved model's terms, which its covariance follows.

JSON does not promise the order of an object's keys, and tools such as `jq -S` sort them. Format 3
lists the order. Earlier formats relied on the keys.
"""

from collections.abc import Sequence
from typing import Any

from simstudy.cohort.columns import match_column
from simstudy.cohort.covariates.coding import Covariate
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS


def were_keys_moved(content: dict[str, Any]) -> bool:
    """Whether the keys of a valid model of format 1 or 2 are in another order than was written."""
    transitions = content["transitions"].values()
    terms = [term for own in transitions for term in own["terms"].values()]
    firsts = [(content, "format_version"), *((own, "theta") for own in transitions)]
    firsts += [(term, "coefficient") for term in terms]
    return any(next(iter(keys)) != first for keys, first in firsts)


def order_of_the_fit(
    covariates: Sequence[Covariate], settings: ImportSettings
) -> dict[str, list[str]] | None:
    """Each transition's possible terms in the order of the fit, if its settings show that."""
    asked = [settings.covariates.of(transition) for transition in TRANSITIONS]
    lists = [names for setting, names in asked if setting == "covariates"]
    if len(lists) < 3 or 0 < lists.count(None) < 3:
        return None
    terms = {covariate.name: covariate.terms for covariate in covariates}
    order = {}
    for transition, names in zip(TRANSITIONS, lists, strict=True):
        columns = [match_column(list(terms), name) for name in (terms if names is None else names)]
        order[transition] = [
            term for name in dict.fromkeys(columns) if name for term in terms[name]
        ]
    return order
