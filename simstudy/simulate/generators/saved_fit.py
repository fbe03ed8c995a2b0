"""From a saved fit and its cohort to the parts of a `FittedGenerator`."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.rows import DataWarning, quoted
from simstudy.cohort.sample import Sample
from simstudy.errors import InputError
from simstudy.model.baselines import Gompertz, MSpline, Piecewise, Weibull
from simstudy.model.baselines.spec import BaselineSpec
from simstudy.model.families._base import Family
from simstudy.model.prediction import Intensity
from simstudy.model.record import Record
from simstudy.simulate.covariates import NamedMatrix
from simstudy.simulate.events import Intensities
from simstudy.simulate.generators.schedule import Schedule
from simstudy.simulate.hazards import GompertzHazard, Hazard, PiecewiseHazard, WeibullHazard

GRID = 8192  # times at which a spline's integral is tabulated, to invert it
ROUNDING = 1e-6
HOW_TO_READ = (
    "Give the table that was fitted. If the model does not say how to read it, add the fit's "
    "settings under generator, as in generator.columns.entry=age"
)


@dataclass(frozen=True, eq=False)
class SplineHazard(Hazard):
    """A fitted spline, held constant after its last knot. It is inverted up to `end`."""

    spline: MSpline
    theta: Floats
    end: float

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.spline.knots

    def intensity(self, times: Floats) -> Floats:
        return self.spline.intensity(self.theta, self._inside(times))

    def cumulative(self, times: Floats) -> Floats:
        beyond = np.maximum(times - self.breaks[-1], 0) * self.intensity(np.array(self.breaks[-1:]))
        return self.spline.cumulative(self.theta, self._inside(times)) + beyond

    def inverse(self, totals: Floats) -> Floats:
        return np.interp(totals, *self._table, right=np.inf)

    def _inside(self, times: Floats) -> Floats:
        return np.clip(times, self.breaks[0], self.breaks[-1])

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        times = np.union1d(np.linspace(self.breaks[0], self.end, GRID), self.breaks)
        return np.maximum.accumulate(self.cumulative(times)), times


def refuse_unsupported(record: Record) -> None:
    """Only the plain model, with built-in baselines, can be simulated from."""
    for spec in record.baselines:
        if not isinstance(spec, BaselineSpec):
            raise InputError(
                f"it has a baseline of your own, {spec.family}, which generator=fitted cannot draw "
                "from. Fit a built-in baseline, or write a generator"
            )
    if record.estimate.family != Family():
        raise InputError(
            "it was fitted with frailty, sensitivity or varying effects, which generator=fitted "
            "cannot draw from. Fit without them, and lay scenario.frailty, scenario.sensitivity "
            "or scenario.late_effect over that fit"
        )


def fitted_parts(
    record: Record, data: Any, reading: dict[str, Any]
) -> tuple[Intensities, NamedMatrix, Schedule]:
    """The fit's intensities, and the covariates and visit pattern of its cohort.

    `data` is read with the settings that the fit saved, changed by those in `reading`.
    """
    sample = _healthy_at_entry(record, _sample(record, data, reading))
    values = sample.values.iloc[sample.periods.first] if sample.periods else sample.values
    names = _candidates(record, sample, values)
    start, end = float(sample.outcome.entry.min()), float(sample.outcome.time.max())
    slack = ROUNDING * record.last_time
    if start < record.first_entry - slack or end > record.last_time + slack:
        raise InputError(
            f"its times run from {start:g} to {end:g}, but the fit's from {record.first_entry:g} "
            f"to {record.last_time:g}. {HOW_TO_READ}"
        )
    effects, centers = np.zeros((2, 3, len(names)))
    for h, transition in enumerate(record.transitions.values()):
        for name, term in transition.terms.items():
            place = h, names.index(name)
            effects[place], centers[place] = term.coefficient, term.center
    hazards = tuple(_hazard(intensity, end) for intensity in record.estimate.intensities)
    intensities = Intensities(hazards, effects, centers, start, end, clock=record.clock)
    table = NamedMatrix(names, values[list(names)].to_numpy(dtype=float))
    return intensities, table, Schedule.of(sample.outcome)


def _sample(record: Record, data: Any, reading: dict[str, Any]) -> Sample:
    if record.format_version == 1:  # it kept no settings, but these two show in what it did keep
        factors = [covariate.name for covariate in record.covariates if covariate.kind == "factor"]
        reading = {"categorical": factors, "missing": "drop" if record.dropped else None} | reading
    try:
        return record.read_sample(data, **reading)
    except InputError as error:
        advice = f"\n{HOW_TO_READ}" if record.format_version == 1 else ""
        raise InputError(f"{error}{advice}") from None


def _healthy_at_entry(record: Record, sample: Sample) -> Sample:
    """The subjects healthy at entry. Warns of each way in which the simulation departs from the
    fit.
    """
    ill, prevalent = sample.outcome.events[0], sample.outcome.prevalent
    if not ill:
        raise InputError("nobody in it falls ill after entry, so it shows no gap between visits")
    notes = {
        "The fit did not converge, and its last estimates are the truth.": not record.converged,
        "The fit's baselines failed their check, so simulated cohorts may be unlike the real "
        "one.": record.adequate is False,
        f"{prevalent.sum()} subjects were ill at entry, and are left out.": prevalent.any(),
        f"Covariates that change are held at their value at entry: {quoted(sample.changing)}.": (
            sample.changing
        ),
        f"The table has {ill} diagnoses and the fit had {record.events['0->1']}, so it is not the "
        "fit's own.": ill != record.events["0->1"],
    }
    for note in filter(notes.get, notes):
        warnings.warn(f"generator=fitted: {note}", DataWarning, stacklevel=2)
    return sample.take(~prevalent)


def _candidates(record: Record, sample: Sample, values: pd.DataFrame) -> tuple[str, ...]:
    """Every term that the fit could choose, on any transition: those it left out are noise."""
    acting = [name for transition in record.transitions.values() for name in transition.terms]
    if lacking := [name for name in acting if name not in values]:
        raise InputError(f"it does not give the model's {quoted(lacking)}. {HOW_TO_READ}")
    own, fits = sample.encoding.restricted(acting), record.encoder.restricted(acting)
    for now, then in zip(own.derived, fits.derived, strict=True):
        if any(not np.allclose(now.state[key], value) for key, value in then.state.items()):
            raise InputError(f"{then.expression} depends on the rows, which differ. {HOW_TO_READ}")
    offered = [name for terms in sample.terms for name in terms if values[name].nunique() > 1]
    if not offered + acting:
        raise InputError("the fit had no covariates, so a study has nothing to select")
    return tuple(dict.fromkeys(offered + acting))


def _hazard(intensity: Intensity, end: float) -> Hazard:
    baseline, theta = intensity.baseline, intensity.theta
    if isinstance(baseline, Weibull):
        return WeibullHazard(*baseline.shape_rate(theta))
    if isinstance(baseline, Gompertz):
        level, slope = float(np.exp(theta[0])), float(theta[1] / baseline.reference)
        return GompertzHazard(level, slope) if slope else WeibullHazard(1, level)
    if isinstance(baseline, Piecewise):
        return PiecewiseHazard(np.array(baseline.knots[:-1]), theta / np.diff(baseline.knots))
    assert isinstance(baseline, MSpline)
    return SplineHazard(baseline, theta, end)
