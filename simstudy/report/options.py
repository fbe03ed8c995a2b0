"""The settings of a report: its title, and the method that the others are compared with."""

from collections.abc import Mapping
from pathlib import Path

from simstudy.errors import InputError
from simstudy.measures.comparison import ORACLE, PROPOSED
from simstudy.report.folder import saved_settings
from simstudy.settings import Settings, checked
from simstudy.study.store.results import Results


class ReportOptions(Settings):
    """None keeps what the folder's last report used, and "" is the default."""

    title: str | None = None
    """The page's title. It is kept for later reports in this folder."""
    reference: str | None = None
    """The method that the others are compared with, by name or label. It is kept likewise."""


def chosen_options(
    results: Results, output: Path, title: str | None, reference: str | None
) -> ReportOptions:
    """The given settings, else the saved ones. A saved reference lapses with its method."""
    given = checked(ReportOptions, {"title": title, "reference": reference}, "report")
    saved = saved_settings(output)
    if saved.get("reference") not in {*results.cells["method"], *results.cells["label"]}:
        saved.pop("reference", None)
    return checked(ReportOptions, saved | given.model_dump(exclude_none=True), "report")


def reference_method(reference: str | None, labels: Mapping[str, str]) -> str:
    """The name of the method that `reference` names or labels; `labels` is by name.

    By default it is the paper's method, or else the first that is not the oracle.
    """
    if not reference:
        return min(labels, key=lambda name: (name != PROPOSED, name == ORACLE))
    if reference in labels:
        return reference
    named = [name for name, label in labels.items() if label == reference]
    if len(named) != 1:
        raise InputError(
            f"report.reference={reference} is not one of the methods; "
            f"choose from {', '.join(labels)}"
        )
    return named[0]
