"""The warning for a visit that is planned at the end of follow-up, and delayed past it."""

import warnings
from math import isclose

from simstudy.cohort.rows import DataWarning
from simstudy.settings import read_conf
from simstudy.simulate.scenario import Departures, Scenario


def warn_of_lost_visit(scenario: Scenario | Departures) -> None:
    """Warn if a visit planned at `end` is never held, except in the paper's own scenario C."""
    if not isinstance(scenario, Scenario) or not scenario.visit_interval or scenario.entry:
        return
    step, end, jitter = scenario.visit_interval, scenario.end, scenario.jitter
    planned = [step * k for k in range(1, round(end / step) + 1)]
    schedule = {"label": scenario.label, "visit_interval": step, "end": end, "jitter": jitter}
    is_lost = isclose(planned[-1], end) and planned[-1] + jitter > end
    if not is_lost or schedule.items() <= read_conf("scenario/C").items():
        return
    times = [f"{time:g}" for time in planned]
    listed = ",".join(times if len(times) <= 10 else [*times[:2], "...", times[-1]])
    cause = f"the jitter of {jitter:g}" if jitter else "rounding"
    warnings.warn(
        f"scenario.visit_interval={step:g} plans a visit at end={end:g}, but {cause} puts it after "
        f"the end, so nobody attends it. To hold it, write 'scenario.visits=[{listed}]'.",
        DataWarning,
        stacklevel=3,
    )
