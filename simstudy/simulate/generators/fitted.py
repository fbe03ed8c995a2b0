"""A generator shaped like a user's cohort: a saved fit's intensities, and the cohort's own rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.errors import InputError
from simstudy.simulate import wording
from simstudy.simulate._states import true_states
from simstudy.simulate.covariates import Label, NamedMatrix
from simstudy.simulate.events import Intensities
from simstudy.simulate.generators.base import Facts, SimulatedCohort, Streams
from simstudy.simulate.generators.schedule import Schedule
from simstudy.simulate.input_files import DataSettings, InputFile
from simstudy.simulate.observation import MOST_VISITS, Attendance, Subjects
from simstudy.simulate.scenario import Departures
from simstudy.simulate.target import Target


class Fitted(DataSettings):
    """The settings of `generator=fitted`: a saved fit, and the cohort that it was fitted to.

    Once loaded, `model` holds the fit's `Intensities`, with an effect for every candidate
    covariate. `data` holds the cohort's values of those covariates, and its `Schedule`.
    """

    label: Label
    model: InputFile
    data: InputFile

    def build(self, departures: Departures, target: Target | None = None) -> "FittedGenerator":
        """The generator, with the departures and the target's ratio laid over the fit."""
        fit, (table, schedule) = self.model.loaded(), self.data.loaded()
        effects, centers = fit.effects * departures.effect_size, fit.centers.copy()
        if target and target.ratio:
            h, j = target.index(table.names)
            effects[h, j] = np.log(target.ratio)
            if not fit.effects[h, j]:  # so that the baseline stays that of the mean row
                centers[h, j] = table.values[:, j].mean()
        end = departures.end or fit.end
        if not fit.start < end <= fit.end:
            raise InputError(
                f"scenario.end={end:g} can only shorten the fit's follow-up, which runs from "
                f"{fit.start:g} to {fit.end:g} on the cohort's own time scale"
            )
        intensities = replace(
            fit,
            end=end,
            effects=effects,
            centers=centers,
            frailty=departures.frailty,
            late_effect=departures.late_effect,
        )
        if interval := departures.visit_interval:
            if not 1 <= (end - fit.start) / interval <= MOST_VISITS:
                raise InputError(
                    f"scenario.visit_interval={interval:g} must leave between 1 and {MOST_VISITS} "
                    f"visits from {fit.start:g} to {end:g}"
                )
            schedule = replace(schedule.spaced(interval), watched=0.0)
        dropout = schedule.dropout if departures.dropout is None else departures.dropout
        attendance = Attendance(dropout, departures.ill_dropout, departures.sensitivity)
        return FittedGenerator(self, table, intensities, schedule, attendance)


@dataclass(frozen=True, eq=False)
class FittedGenerator:
    """A subject copies a row's covariates, entry and follow-up, and gets new events and visits."""

    settings: Fitted
    table: NamedMatrix
    intensities: Intensities
    schedule: Schedule
    attendance: Attendance

    @cached_property
    def facts(self) -> Facts:
        intensities, schedule, data = self.intensities, self.schedule, self.settings.data.name
        start, end = intensities.start, intensities.end
        description = {
            "Covariates": f"{len(self.table.names):,}",
            "Correlation": f"as in {data}",
            "Follow-up": f"{start:.4g} to {end:.4g}",
            "Mean time between visits": f"{schedule.mean_gap:.3g}" if schedule.watched < 1 else "",
            "Onsets seen at once": f"{schedule.watched:.0%}" if schedule.watched else "",
            "Dropout a visit": wording.percent(self.attendance.dropout),
            "True baselines": "; ".join(map(wording.hazard_text, intensities.hazards)),
        }
        remarks = wording.event_remarks(intensities) + wording.attendance_remarks(self.attendance)
        if (latest := schedule.entry[self._entrants].max()) > start:
            remarks.append(wording.entry_remark(f"{start:.4g} to {latest:.4g}", start))
        opening = (
            f"Covariates, entry and length of follow-up are drawn from the {len(self._entrants):,} "
            f"subjects of {data}, and visits are spaced as theirs were. Times of illness and "
            f"death follow the fit {self.settings.model.name}, whose estimates are the truth."
        )
        return Facts(
            names=self.table.names,
            visit_count=int((end - start) / schedule.mean_gap) + 2,
            **intensities.facts,
            **wording.worded(
                {k: text for k, text in description.items() if text}, opening, remarks
            ),
        )

    @cached_property
    def _entrants(self) -> Ints:
        """The rows to draw from. A shortened follow-up leaves out those who enter after it."""
        end, is_whole = (
            self.intensities.end,
            self.intensities.end == self.settings.model.loaded().end,
        )
        return np.flatnonzero(is_whole | (self.schedule.entry < end))

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        schedule, start, end = self.schedule, self.intensities.start, self.intensities.end
        rows = self._entrants[streams("covariates").integers(len(self._entrants), size=n)]
        covariates, entry, last = self.table.values[rows], np.full(n, start), np.full(n, end)
        if not test:
            entry = schedule.entry[rows]
            last = np.clip(schedule.follow_up.draw(rows, streams("follow-up")), entry, end)
        onset, death = self.intensities.draw(covariates, entry, streams)
        visits = schedule.visits(entry, last, streams("visits"))
        watched = streams("watched").random(n) < schedule.watched
        return Subjects(covariates, onset, death, entry, last, visits, watched)

    def illness_probability(self, test: SimulatedCohort, times: Floats) -> Floats:
        return self.intensities.illness_probability(test.covariates, times)

    def states(self, test: SimulatedCohort, times: Floats) -> dict[str, Floats]:
        return true_states(self.intensities, test.covariates, times)
