"""How each measure is titled and written, in tables and on axes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.measures.comparison import IDEALS
from simstudy.measures.records import RATES, Records, short_name
from simstudy.report.naming import TRANSITION_NAMES
from simstudy.report.tables.numbers import MSEP_SCALE

_RATE_TITLES = dict(zip(RATES, ("TPR", "FPR", "FDR", "Exact"), strict=True))


@dataclass(frozen=True)
class Format:
    """How one measure is shown.

    `ideal` is its best value: -inf if lower is better, inf if higher is, and None if neither.
    A table multiplies it by `scale`. A `share` lies from 0 to 1, and `log` asks for a log axis.
    """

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
    """The format of every measure, by name. `labels` has one for each of `records.ideals`."""
    formats = {}
    for (name, ideal), label in zip(records.ideals.items(), labels, strict=True):
        values = records.scores.loc[records.scores["measure"] == name, "value"]
        formats[name] = Format(label if labels.count(label) == 1 else name, ideal, _digits(values))
    formats["msep"] = Format("MSEP", -np.inf, 2, MSEP_SCALE, log=True)
    for transition, name in TRANSITION_NAMES.items():
        for rate, title in _RATE_TITLES.items():
            formats[short_name(rate, transition)] = _share(f"{title}, {name}", IDEALS[rate])
    formats |= {
        "relative_bias_01": Format("Bias, illness", IDEALS["relative_bias"], 1, 100),
        "coverage": _share("Coverage", IDEALS["coverage"]),
        "median_width": Format("Median width", None, log=True),
        "overall_power": _share("Overall power", np.inf),
        "cpu_seconds": Format("CPU-seconds a fit", -np.inf, log=True),
    }
    return formats if records.targets.empty else formats | _of_target(records.targets["estimand"])


def _of_target(true: pd.Series) -> dict[str, Format]:
    """The rejection rate is the type I error where the `true` effect is 0, and else the power."""
    type_i_error, power = _share("Type I error", 0.05), _share("Power", np.inf)
    null = true == 0
    either = type_i_error if null.all() else _share("Rejection", 0.05) if null.any() else power
    return {
        "bias": Format("Bias", 0),
        "empirical_se": Format("Empirical SE", -np.inf),
        "model_se": Format("Model SE", None),
        "mse": Format("MSE", -np.inf, 4),
        "bias_eliminated_coverage": _share("Bias-eliminated coverage", IDEALS["coverage"]),
        "rejection": either,
        "type_i_error": type_i_error,
        "power": power,
        "relative_precision": Format("Relative precision", 0, 1, 100),
    }


def _share(title: str, ideal: float) -> Format:
    return Format(title, ideal, 1, 100, share=True)


def _digits(values: pd.Series) -> int:
    """Three significant ones for a value of the usual size."""
    size = values[np.isfinite(values) & (values != 0)].abs().median()
    return 1 if np.isnan(size) else int(np.clip(2 - np.floor(np.log10(1.1 * size)), 0, 12))
