"""The paper's generator: a law of covariates, three intensities, and planned visits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import logit

from simstudy.arrays import Floats
from simstudy.cohort.values import listing, quoted
from simstudy.errors import InputError
from simstudy.simulate.covariates import CovariateLaw, Resampled, column_of
from simstudy.simulate.events import (
    GompertzHazard,
    Hazard,
    Intensities,
    PiecewiseHazard,
    StateIntegrals,
    WeibullHazard,
    scaled,
    true_states,
)
from simstudy.simulate.generator import Facts, SimulatedCohort, Streams
from simstudy.simulate.observation import Attendance, Subjects, listed_visits, planned_visits
from simstudy.simulate.scenario import TRANSITION_KEYS, Scenario, Target

LARGEST_LOG_FACTOR = 60.0
DECIMALS = 6  # of a log factor, so that every machine draws the same data
TOLERANCE = 1e-4  # on the logit of a share


def with_incidences(model: Intensities, rows: Floats, wanted: Mapping[int, float]) -> Intensities:
    """`wanted[h]` of the subjects, whose covariates are like `rows`, make transition h by the end.

    Illness and death compete, so their two baselines are solved for together. Death after illness
    changes neither, and comes last.
    """
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    weights, predictors = counts / counts.sum(), model.predictors(rows)
    times = np.full(len(rows), model.end)

    def leaving(trial: Intensities) -> dict[int, float]:
        ill = weights @ trial.illness_probability(rows, times)
        return {0: ill, 1: 1 - ill - weights @ StateIntegrals(trial, predictors, times).p00()}

    if competing := {h: share for h, share in wanted.items() if h < 2}:
        model = _scaled_to_shares(model, leaving, competing, predictors @ weights)
    if 2 not in wanted:
        return model
    ill = leaving(model)[0]
    if wanted[2] >= ill:
        raise InputError(
            f"scenario.death_after_illness.incidence={wanted[2]:g} is a share of all subjects, so "
            f"must be below the {ill:.3g} who fall ill"
        )

    def dying(trial: Intensities) -> dict[int, float]:
        return {2: ill - weights @ StateIntegrals(trial, predictors, times).p01()}

    return _scaled_to_shares(model, dying, {2: wanted[2]}, predictors @ weights)


def _scaled_to_shares(
    model: Intensities,
    shares: Callable[[Intensities], dict[int, float]],
    wanted: dict[int, float],
    mean_predictors: Floats,
) -> Intensities:
    from scipy.optimize import root

    # The search starts where an average subject, with nothing competing, would have that risk.
    hazards = list(model.hazards)
    for h, share in wanted.items():
        total = hazards[h].cumulative(np.array([model.end]))[0] * np.exp(mean_predictors[h])
        if not total > 0:
            raise _unreachable({h: share})
        hazards[h] = scaled(hazards[h], -np.log1p(-share) / total)

    def trial(log_factors: Floats) -> Intensities:
        bounded = np.clip(log_factors, -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)
        changed = {h: scaled(hazards[h], np.exp(x)) for h, x in zip(wanted, bounded, strict=True)}
        return replace(model, hazards=tuple(changed.get(h, hazards[h]) for h in range(3)))

    def misses(log_factors: Floats) -> Floats:
        found = shares(trial(log_factors))
        clipped = np.clip([found[h] for h in wanted], 1e-14, 1 - 1e-14)
        return logit(clipped) - logit(list(wanted.values()))

    solution = root(misses, np.zeros(len(wanted)), options={"xtol": 1e-6, "eps": 1e-8, "factor": 1})
    if not np.abs(solution.fun).max() < TOLERANCE:
        raise _unreachable(wanted)
    return trial(solution.x.round(DECIMALS))


def _unreachable(wanted: dict[int, float]) -> InputError:
    named = (f"scenario.{TRANSITION_KEYS[h]}.incidence={share:g}" for h, share in wanted.items())
    return InputError(f"no rate gives {' with '.join(named)}; choose a less extreme share")


# The title and text of a column in the table of conditions, and a sentence.
Remark = tuple[str, str, str]


def event_remarks(intensities: Intensities) -> list[Remark]:
    """A remark for each way in which the event times depart from the paper's model."""
    remarks = []
    if intensities.frailty:
        sentence = (
            "An unobserved gamma frailty multiplies a subject's three intensities. True effects "
            "are conditional on it, and the true F01 is averaged over it."
        )
        remarks.append(("Variance of the frailty", f"{intensities.frailty:g}", sentence))
    if intensities.clock == "onset":
        sentence = "Death after illness follows the time since onset."
        remarks.append(("Clock of 1->2", "since onset", sentence))
    if intensities.late_effect != 1:
        sentence = "Every effect is multiplied by a factor from the middle of follow-up on."
        remarks.append(("Factor of late effects", f"{intensities.late_effect:g}", sentence))
    return remarks


def attendance_remarks(attendance: Attendance) -> list[Remark]:
    """A remark for each way in which the visits depart from the paper's."""
    remarks = []
    if attendance.ill_dropout is not None:
        sentence = "The chance of dropping out depends on being ill."
        remarks.append(("Dropout a visit when ill", percent(attendance.ill_dropout), sentence))
    if attendance.sensitivity < 1:
        sentence = "A visit may miss an illness, and is then recorded as a healthy one."
        remarks.append(("Sensitivity of a visit", percent(attendance.sensitivity), sentence))
    return remarks


def incidence_remark(incidences: dict[int, float]) -> Remark:
    """The shares that baselines were solved for, by the transition's place from 0."""
    events = ("fall ill", "die without illness", "die after illness")
    text = ", ".join(f"{percent(share)} {events[h]}" for h, share in incidences.items())
    sentence = "Baseline intensities are scaled to give the stated incidence by the end."
    return "True incidence", text, sentence


def entry_remark(text: str, start: float) -> Remark:
    """What delayed entry means for the truth."""
    sentence = (
        "Training subjects enter late, and only if healthy and alive. Test subjects are all "
        f"followed from time {start:.4g}, and F01 is for someone healthy then."
    )
    return "Entry", text, sentence


def worded(description: dict[str, str], opening: str, remarks: list[Remark]) -> dict:
    """The `description` and `summary` of `Facts`, with each remark added to both."""
    return {
        "description": description | {title: text for title, text, _ in remarks},
        "summary": " ".join([opening, *(sentence for *_, sentence in remarks)]),
    }


def hazard_text(hazard: Hazard) -> str:
    """The family and its parameters."""
    if isinstance(hazard, GompertzHazard):
        return f"Gompertz level {hazard.level:.3g}, slope {hazard.slope:.3g}"
    if isinstance(hazard, PiecewiseHazard):
        pieces = zip(hazard.rates, hazard.starts, strict=True)
        return listing(f"{rate:.3g} from {start:g}" for rate, start in pieces)
    if isinstance(hazard, WeibullHazard):
        return f"Weibull shape {hazard.shape:.3g}, rate {hazard.rate:.3g}"
    return "M-splines"


def percent(share: float) -> str:
    """0.05 as 5%."""
    return f"{100 * share:g}%"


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
            "Dropout a visit": percent(scenario.dropout),
            **({} if scenario.incidences else self.baseline_description),
        }
        remarks = event_remarks(intensities) + attendance_remarks(self.attendance)
        if scenario.incidences:
            remarks.insert(0, incidence_remark(scenario.incidences))
        if scenario.entry:
            remarks.append(entry_remark(f"uniform from 0 to {scenario.entry:g}", 0))
        opening = (
            f"{law.summary} Times of illness and death follow three transition intensities. "
            "Illness is seen only at visits, and death exactly."
        )
        return Facts(
            names=law.names,
            visit_count=int(count),
            **intensities.facts,
            **worded(description, opening, remarks),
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
            return {"True baselines": "; ".join(map(hazard_text, hazards))}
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
