"""The paper's generator: a law of covariates, three intensities, and planned visits."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.rows import listing, quoted
from simstudy.errors import InputError
from simstudy.simulate import wording
from simstudy.simulate._incidence import with_incidences
from simstudy.simulate._states import true_states
from simstudy.simulate.covariates import CovariateLaw, Resampled, column_of
from simstudy.simulate.events import Intensities
from simstudy.simulate.generators.base import Facts, SimulatedCohort, Streams
from simstudy.simulate.hazards import WeibullHazard
from simstudy.simulate.observation import Attendance, Subjects, listed_visits, planned_visits
from simstudy.simulate.scenario import TRANSITION_KEYS, Scenario
from simstudy.simulate.target import Target


@dataclass(frozen=True)
class ParametricGenerator:
    """The `Generator` of a scenario and a law of covariates."""

    scenario: Scenario
    covariates: CovariateLaw | Resampled
    target: Target | None = field(default=None, kw_only=True)

    @cached_property
    def facts(self) -> Facts:
        scenario, intensities, law = self.scenario, self._unscaled, self.covariates
        if interval := scenario.visit_interval:
            visits, count = {"Years between visits": f"{interval:g}"}, scenario.end // interval + 1
        else:
            times = [f"{time:g}" for time in scenario.visits or ()]
            visits, count = {"Years of the visits": listing(times, len(times))}, len(times)
        description = {
            "Covariates": f"{len(law.names):,}",
            **law.description,
            "Years of follow-up": f"{scenario.end:g}",
            **visits,
            "Largest delay of a visit": f"{scenario.jitter:g}",
            "Dropout a visit": wording.percent(scenario.dropout),
            **({} if scenario.incidences else self.baseline_description),
        }
        remarks = wording.event_remarks(intensities) + wording.attendance_remarks(self.attendance)
        if scenario.incidences:
            remarks.insert(0, wording.incidence_remark(scenario.incidences))
        if scenario.entry:
            remarks.append(wording.entry_remark(f"uniform from 0 to {scenario.entry:g}", 0))
        opening = (
            f"{law.summary} Times of illness and death follow three transition intensities. "
            "Illness is seen only at visits, and death exactly."
        )
        return Facts(
            names=law.names,
            visit_count=int(count),
            **intensities.facts,
            **wording.worded(description, opening, remarks),
        )

    @property
    def attendance(self) -> Attendance:
        scenario = self.scenario
        return Attendance(scenario.dropout, scenario.ill_dropout, scenario.sensitivity)

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        scenario = self.scenario
        covariates = self.covariates.draw(n, streams("covariates"))
        onset, death = self.intensities.draw(covariates, np.zeros(n), streams)
        entry = np.zeros(n) if test else scenario.entry * streams("entry").random(n)
        rest = scenario.jitter, scenario.end, streams("jitter")
        if scenario.visit_interval:
            visits = planned_visits(entry, scenario.visit_interval, *rest)
        else:
            visits = listed_visits(entry, scenario.visits or (), *rest)
        return Subjects(covariates, onset, death, entry, np.full(n, scenario.end), visits)

    def illness_probability(self, test: SimulatedCohort, times: Floats) -> Floats:
        return self.intensities.illness_probability(test.covariates, times)

    def states(self, test: SimulatedCohort, times: Floats) -> dict[str, Floats]:
        return true_states(self.intensities, test.covariates, times)

    @cached_property
    def intensities(self) -> Intensities:
        """Rates are solved for an incidence only here, so that planning a study stays quick."""
        if not self.scenario.incidences:
            return self._unscaled
        # Designs that differ only in their visits share one solution.
        events = dict.fromkeys(("visits", "visit_interval", "dropout", "jitter"))
        return _solved(replace(self, scenario=self.scenario.model_copy(update=events)))

    @cached_property
    def _unscaled(self) -> Intensities:
        scenario, (centers, steps) = self.scenario, self.covariates.units
        transitions = list(scenario.transitions.values())
        effects = np.zeros((3, len(centers)))
        for row, key, transition in zip(effects, TRANSITION_KEYS, transitions, strict=True):
            columns = self._columns(key, transition.covariates)
            row[columns] += np.array(transition.effects) * scenario.effect_size / steps[columns]
        if self.target and self.target.ratio:
            effects[self.target.index(self.covariates.names)] = np.log(self.target.ratio)
        return Intensities(
            tuple(transition.hazard(scenario.end) for transition in transitions),
            effects,
            np.tile(centers, (3, 1)),
            0.0,
            scenario.end,
            scenario.frailty,
            scenario.late_effect,
            scenario.clock,
        )

    def _columns(self, key: str, covariates: tuple[int | str, ...]) -> list[int]:
        law, names, setting = self.covariates, self.covariates.names, f"scenario.{key}.covariates"
        found = {covariate: column_of(covariate, names) for covariate in covariates}
        if unknown := [covariate for covariate, column in found.items() if column is None]:
            there = f"covariates.count={len(names)}"
            if isinstance(unknown[-1], str) or isinstance(law, Resampled) or law.matrix:
                there = (
                    f"the {len(names)} covariates are {quoted(names, 20)}. Give each transition "
                    f"its own, as in '{setting}=[{names[0]}]' 'scenario.{key}.effects=[0.5]'"
                )
            raise InputError(f"{setting} has an effect on covariate {unknown[-1]!r}, but {there}")
        columns = [column for column in found.values() if column is not None]
        if len(set(columns)) < len(columns):
            raise InputError(f"{setting} lists one covariate by its name and by its number")
        return columns

    @property
    def baseline_description(self) -> dict[str, str]:
        """The baselines, for the report's table of conditions."""
        hazards = self.intensities.hazards
        if any(t.family != "weibull" for t in self.scenario.transitions.values()):
            return {"True baselines": "; ".join(map(wording.hazard_text, hazards))}
        weibulls = [hazard for hazard in hazards if isinstance(hazard, WeibullHazard)]
        return {
            "Weibull shapes": ", ".join(f"{hazard.shape:g}" for hazard in weibulls),
            "Weibull rates": ", ".join(f"{hazard.rate:g}" for hazard in weibulls),
        }


@lru_cache(maxsize=64)
def _solved(generator: ParametricGenerator) -> Intensities:
    model = generator._unscaled
    columns = np.flatnonzero(model.effects.any(axis=0))
    acting = replace(model, effects=model.effects[:, columns], centers=model.centers[:, columns])
    rows = generator.covariates.typical_rows(columns)
    return replace(
        model, hazards=with_incidences(acting, rows, generator.scenario.incidences).hazards
    )
