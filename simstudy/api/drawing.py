"""Drawing one simulated cohort."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from simstudy.api.running import merged
from simstudy.config.plan import plan_sample
from simstudy.settings import SWITCH, checked, one_of, whole
from simstudy.simulate._lost_visit import warn_of_lost_visit
from simstudy.simulate.design import Design
from simstudy.simulate.draw import draw_cohort
from simstudy.simulate.from_settings import PAPER_LABELS


def draw(
    label: str | None = None,
    *,
    replicate: int = 1,
    true_times: bool = False,
    layout: str = "wide",
    settings: Mapping[str, Any] | None = None,
    **more: Any,
) -> pd.DataFrame:
    """The training sample of one replicate of `run`, as a table that `fit` reads.

    Args:
        label: One of the paper's scenarios, "A.1" to "C.2". By default "B.1", unless `scenario`,
            `covariates` or `generator` says otherwise.
        replicate: Its number, from 1. The same settings and number always give the same sample.
        true_times: Add `true_onset` (empty if never ill) and `true_ill`, which no study observes.
        layout: "wide" for a row a subject, or "visits" for a row a visit that was attended.
        settings: Settings whose names have a dot: `{"scenario.frailty": 0.5}`.
        **more: Any other setting of the data, such as `n_train` or `seed`. None is swept.

    Returns:
        The outcome's columns, then the covariates. In the wide layout they are `left` (last seen
        healthy), `right` (diagnosed), `ill`, `time` (death or end of follow-up) and `dead`, after
        `entry` if that is delayed. With visits they are `id`, `time` and `state`: 1 healthy, 2 ill,
        3 dead, 99 alive but not examined.

    Raises:
        InputError: If a setting is wrong. The message names it.
    """
    own = {"replicate": replicate, "true_times": true_times, "layout": layout}
    given = merged(own | more, settings)
    if label is not None:
        scenario, number = checked(one_of(*PAPER_LABELS), label, "label").split(".")
        covariates = "independent" if number == "1" else "toeplitz"
        given = merged({"scenario": scenario, "covariates": covariates}, given)
    return sample_table(*plan_sample(given))


def sample_table(design: Design, settings: Mapping[str, Any]) -> pd.DataFrame:
    """The sample that the settings `replicate`, `true_times` and `layout` ask for."""
    replicate = checked(whole(1, 2**31 - 1), settings["replicate"], "replicate")
    true_times = checked(SWITCH, settings["true_times"], "true_times")
    layout = checked(one_of("wide", "visits"), settings.get("layout", "wide"), "layout")
    warn_of_lost_visit(design.scenario)
    cohort = draw_cohort(design, replicate)
    return (cohort.to_frame if layout == "wide" else cohort.to_visits_frame)(true_times=true_times)
