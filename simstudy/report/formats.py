"""How each measure is titled and written, in tables and on axes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.ranking import IDEALS
from simstudy.measures.records import RATES, Records, short_name
from simstudy.report.tables.numbers import MSEP_SCALE

_RATE_TITLES = dict(zip(RATES, ("TPR", "FPR", "FDR", "Exact"), strict=True))


@dataclass(frozen=True)
class Format:
    """A table multiplies a value by `scale`. `ideal` is -inf if lower is better, inf if higher."""

    title: str
    ideal: float | None
    digits: int = 3
    scale: int = 1
    share: bool = False
    log: bool = False

    @property
    def heading(self) -> str:
        """The title with its unit in a table."""
        units = {1: "", 100: " (%)"}
        return self.title + units.get(self.scale, f" \N{MULTIPLICATION SIGN}{self.scale:,}")


def measure_formats(records: Records, labels: list[str]) -> dict[str, Format]:
    """By measure. `labels` are those of the study's own measures, `records.ideals`."""
    formats = {}
    for (name, ideal), label in zip(records.ideals.items(), labels, strict=True):
        values = records.scores.loc[records.scores["measure"] == name, "value"]
        formats[name] = Format(label if labels.count(label) == 1 else name, ideal, _digits(values))
    formats["msep"] = Format("MSEP", -np.inf, 2, MSEP_SCALE, log=True)
    for transition in TRANSITIONS:
        for rate, title in _RATE_TITLES.items():
            formats[short_name(rate, transition)] = _share(f"{title} {transition}", IDEALS[rate])
    return formats | {
        "relative_bias_01": Format("Bias 0->1", IDEALS["relative_bias"], 1, 100),
        "coverage": _share("Coverage", IDEALS["coverage"]),
        "median_width": Format("Median width", None, log=True),
        "overall_power": _share("Overall power", np.inf),
        "cpu_seconds": Format("CPU-seconds a fit", -np.inf, log=True),
    }


def _share(title: str, ideal: float) -> Format:
    return Format(title, ideal, 1, 100, share=True)


def _digits(values: pd.Series) -> int:
    """Three significant ones for a value of the usual size."""
    size = values[np.isfinite(values) & (values != 0)].abs().median()
    return 1 if np.isnan(size) else int(np.clip(2 - np.floor(np.log10(1.1 * size)), 0, 12))
