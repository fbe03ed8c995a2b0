"""The settings that say how a study is computed. None of them changes what a fit gives."""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.estimands import QUANTITIES
from simstudy.settings import (
    PATH,
    SWITCH,
    Rule,
    Settings,
    Words,
    checked,
    numbers,
    one_of,
    whole,
    within,
)
from simstudy.simulate.design import Design
from simstudy.simulate.region import MOST_SAMPLED
from simstudy.simulate.scenario import TRANSITION_KEYS

USUAL_POINTS = 1024
_POSITIVE = Rule("a number above 0", lambda value: within(value, 0, inf) and value > 0, float)
_JOBS = Rule(
    "a whole number from 1 to 10,000, or null for all cores",
    lambda value: within(value, -inf, 10_000) and value == int(value) != 0,
    int,
)
_LEVELS = Rule(
    "two different numbers, as in [0,1]",
    lambda value: (
        isinstance(value, list) and numbers(-inf).holds(value) and len({*value}) == len(value) == 2
    ),
    lambda value: tuple(map(float, value)),
)


def shard_numbers(text: Any) -> tuple[int, int]:
    """3 and 10 for "3/10". They are 0 if the text is not of that form."""
    numbers = re.fullmatch(r"(\d{1,6})/(\d{1,6})", str(text), re.ASCII)
    return (int(numbers[1]), int(numbers[2])) if numbers else (0, 0)


_SHARD = Rule(
    "a part, counted from 1, and the number of parts, as in 3/10",
    lambda text: 0 < shard_numbers(text)[0] <= shard_numbers(text)[1],
)


class Precision(Settings):
    """How precise the mean of one measure should be."""

    measure: str
    """[Add replicates](runs.md#as-many-replicates-as-needed) until this mean is precise enough."""
    mcse: Annotated[float, _POSITIVE]
    """The largest Monte Carlo standard error that this mean may have."""


class Backend(Settings):
    """Where the fits run."""

    name: Annotated[str, one_of("local", "dask")] = "local"
    """`local` for processes on this machine, or [`dask`](clusters.md)."""
    address: str | None = None
    """`tcp://host:port` of a Dask scheduler. Without one, Dask starts a cluster on this machine."""
    timeout: Annotated[float, _POSITIVE] = 10
    """Seconds for the scheduler to answer."""
    worker_timeout: Annotated[float, _POSITIVE] = 600
    """Seconds for a first worker to be free."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.name == "local" and (changed := self.model_fields_set - {"name"}):
            raise ValueError(f"{min(changed)} has no effect without backend=dask")
        if self.name == "dask" and find_spec("distributed") is None:
            raise ValueError("needs Dask: install simstudy with its extra, as in `.[dask]`")
        return self


class RunSettings(Settings):
    """How many replicates a run computes, where it stores them, and with which workers."""

    replicates: Annotated[int, whole(1, 1_000_000), Words("Replicates", "{} replicates")] = 10
    """How many each cell should have, at most 1,000,000. With a `precision`, the most."""
    points: Annotated[int, whole(1, MOST_SAMPLED)] | None = None
    """How many points are [sampled](sweeps.md#sample-a-region) if a setting is an
    `interval(low,high)`; by default 1,024. Each has one replicate, unless you give `replicates`."""
    shard: Annotated[str, _SHARD] | None = None
    """`3/10` computes [the third of ten parts](clusters.md#array-jobs) of the study, for
    `simstudy merge` to join."""
    output: Annotated[Path, PATH] = Path("out/study")
    """The folder. A run computes only what it lacks."""
    n_jobs: Annotated[int, _JOBS] | None = None
    """Fits at a time; by default all cores. In a SLURM job, "all" are those that it was given."""
    timeout: Annotated[float, _POSITIVE] | None = None
    """[Seconds for one fit](runs.md#a-time-limit), after which it is stored as failed."""
    precision: Precision | None = None
    """[Add replicates](runs.md#as-many-replicates-as-needed) until a mean is this precise."""
    dry_run: Annotated[bool, SWITCH] = False
    """`true` shows the fits to do and their time, and writes nothing."""
    retry_failed: Annotated[bool, SWITCH] = False
    """`true` computes failed and unconverged fits, and failed measures, again on the same data."""
    recheck: bool | None = None
    """One stored fit of each plug-in is [computed again](plugins.md#inputs-that-no-hash-covers)
    and compared, unless it takes over 30 seconds. `true` waits for it, and `false` never does."""
    backend: Backend = Backend()
    """`local`, or [`dask`](clusters.md)."""

    @field_validator("precision", mode="before")
    @classmethod
    def _null_is_unset(cls, precision: Any) -> Any:
        if isinstance(precision, Mapping):
            return {key: value for key, value in precision.items() if value is not None} or None
        return precision

    @model_validator(mode="after")
    def _can_be_counted(self) -> Self:
        for name in ("points", "shard"):
            if self.precision and getattr(self, name):
                raise ValueError(f"precision does not go with {name}: give a number of replicates")
        if self.points and (self.replicates > 10_000 or self.points * self.replicates > 1_000_000):
            raise ValueError(
                f"points={self.points} with replicates={self.replicates} is too many: a point has "
                "at most 10,000 replicates, and all together 1,000,000"
            )
        return self


class MeasureSettings(Settings):
    """What `measure.NAME` takes for `brier`, `auc` and `calibration`."""

    horizon: Annotated[float, Words("Horizon", "horizon {}")] | None = None
    """The time at which predictions are judged; by default the middle of follow-up."""


class EstimandSettings(Settings):
    """What `estimand.NAME` takes. All have `truth` and `null_value`."""

    horizon: float | None = None
    """Of `risk_difference`, `risk_ratio` and `healthy_time`; by default the middle of follow-up."""
    levels: Annotated[tuple[float, ...], _LEVELS] = (0, 1)
    """The two values of the target's covariate that these compare, the reference first."""
    quantity: Annotated[str, one_of(*QUANTITIES)] = "f01"
    """What they compare: `f01`, the risk of illness; `p00`, `p01` or `p02`, that of being healthy,
    ill or dead; `time_healthy` or `time_ill`."""
    transition: Annotated[str, one_of(*TRANSITION_KEYS, *TRANSITIONS)] | None = None
    """For `log_ratio`, in place of `target.transition`."""
    covariates: list[int | str] | None = None
    """What the Cox model of `composite_ratio` adjusts for; by default those that act."""
    truth: float | None = None
    """The true value, if you know it. An estimand of your own needs nothing else."""
    null_value: float = 0.0
    """The value of no effect, which a test rejects. It is 1 for `risk_ratio`."""


def check_horizon(horizon: Any, design: Design, owner: str) -> None:
    """A horizon must lie in the follow-up, where the truth is known."""
    start, end = design.start, design.end
    wanted = f"after {start:g} and no later than {design.label}'s end, {end:g}"
    in_follow_up = Rule(wanted, lambda time: within(time, start, end) and time > start)
    checked(in_follow_up, horizon, f"{owner}.horizon")
