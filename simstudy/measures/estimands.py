"""What a study estimates. An estimand is a function `estimand(sample)` of a `LargeSample`.

Its true value is the mean of that function over independent samples, whose spread gives the Monte
Carlo error. A scenario and a fitted cohort know their intensities, so for them the built-in
estimands are exact but for the average over covariates.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.model.first_event import ExpectedCohort, coxph
from simstudy.settings import checked, number, one_of
from simstudy.simulate.custom import PopulationRisks
from simstudy.simulate.design import Design
from simstudy.simulate.events import STATES, StateIntegrals
from simstudy.simulate.generator import Subjects, recruit, sample_streams

QUANTITIES = ("f01", *STATES)
PIECES = 100  # of follow-up, in each of which a true hazard counts as constant
MOST_BY_CHANCE = 20  # subjects who should differ in a column; it is no chance if none does
SLIGHT = 0.01  # a smaller effect need not change anyone's history


class LargeSample:
    """Many subjects of the population that a study's training samples come from.

    Attributes:
        names: The covariates' names.
        effects: As `Truth.effects`.
        target: As `TrainingSample.target`.
        start: When follow-up begins.
        end: When it ends.

    Examples:
        An estimand is given such a sample. This is the exposure's effect on dying by time 10:

        >>> import simstudy
        >>> def death_difference(sample):
        ...     exposed, unexposed = (sample.expected("p02", 10, level) for level in (1, 0))
        ...     return (exposed - unexposed).mean()
        >>> study = simstudy.run(
        ...     experiment="exposure", estimands=[death_difference], methods=["cox"], replicates=1
        ... )
        >>> study.tables["target"]["true"].round(2).tolist()
        [0.1]
    """

    def __init__(self, design: Design, size: int, number: int) -> None:
        assert design.target_position
        self.names, self.effects, self.target = design.names, design.effects, design.target_position
        self.start, self.end = design.start, design.end
        self._generator, self._size, self._number = design.built, size, number

    @cached_property
    def covariates(self) -> Floats:
        """Subjects x covariates."""
        return self._subjects.covariates[self._subjects.enters]

    @cached_property
    def true(self) -> Outcome:
        """What truly happens from entry to censoring. `left` is the time of the first event."""
        return self._subjects.true_outcome()

    def expected(self, quantity: str, time: float, level: float | None = None) -> Floats:
        """For each subject, who is healthy at `start`, the expected value of a quantity.

        Under a generator of your own it comes from one history, so only its mean is precise.

        Args:
            quantity: The probability of having fallen ill (`f01`), of being healthy (`p00`), ill
                (`p01`) or dead (`p02`), or the `time_healthy` or `time_ill` until then.
            time: The horizon.
            level: A value that the target's covariate is set to for everyone.

        Returns:
            A value a subject.
        """
        checked(one_of(*QUANTITIES), quantity, "quantity")
        checked(number(self.start, self.end), time, "time")
        subjects, column = self._subjects, self.target[1]
        risks = subjects.truth or self._generator.intensities
        assert risks
        covariates, times = subjects.covariates.copy(), np.full(len(subjects.entry), float(time))
        if level is not None:
            covariates[:, column] = level
            if self._number == 0:
                self._refuse_impossible(level)
                self._refuse_unmoved(covariates)
        return risks.expected(quantity, covariates, times)[subjects.enters]

    def cox_limit(self, columns: Sequence[int]) -> Floats:
        """What a Cox model converges to on the true times of the first event.

        Args:
            columns: The places of its covariates, from 0.

        Returns:
            Their log hazard ratios. Under a generator of your own, they are a fit to this sample.
        """
        z, true, model = self.covariates[:, columns], self.true, self._generator.intensities
        if model is None:
            return coxph(true.left, true.ill | true.dead, z, true.entry)[0]
        predictors = model.predictors(self.covariates)

        def cumulative(times: Floats) -> Floats:
            healthy = [StateIntegrals(model, predictors, column).p00() for column in times.T]
            return -np.log(np.maximum(healthy, 1e-300)).T

        return ExpectedCohort(z, true.entry, self._subjects.exit, cumulative, PIECES).cox_limit()

    @cached_property
    def _subjects(self) -> Subjects:
        """A user's subjects stay together, those who never enter too, as they bring their truth."""
        streams = sample_streams(self._number, sample="large")

        def candidates() -> Subjects:
            return self._generator.subjects(self._size, streams, test=False)

        return recruit(self._size, candidates) if self._generator.intensities else candidates()

    def _refuse_unmoved(self, covariates: Floats) -> None:
        """A user's code may use the covariates that it drew, and ignore those that it is given."""
        truth, column = self._subjects.truth, self.target[1]
        for transition in (
            truth.unmoved_by(covariates) if isinstance(truth, PopulationRisks) else ()
        ):
            if not abs(self.effects[transition][column]) < SLIGHT:
                raise InputError(
                    f"setting {self.names[column]} changes nobody's {transition}, though it has an "
                    "effect on that. The generator's events and illness_probability must compute "
                    "the risks from the covariates that they are given"
                )

    def _refuse_impossible(self, level: float) -> None:
        name, values = self.names[self.target[1]], self.covariates[:, self.target[1]]
        low, high = values.min(), values.max()
        if not low - (high - low) / 4 <= level <= high + (high - low) / 4:
            raise InputError(
                f"{name} runs from about {low:.3g} to {high:.3g}, so cannot be set to {level:g}. "
                "Give two of its values as the estimand's levels"
            )
        # The columns of a fitted cohort are terms, such as region=north and age:sex.
        variable = re.compile(rf"(.*[(:])?{re.escape(name.partition('=')[0])}( ?[-+*/^=<>:,)].*)?")
        is_tied = np.array([variable.fullmatch(other) is not None for other in self.names])
        # A product with the covariate has no spread at one of its levels, whatever its name.
        alike, others = self.covariates[values == level], self.covariates[values != level]
        if len(others) and np.isin(values, (low, high)).all() and len(alike):
            differing = np.mean(others != alike[0], axis=0) * min(len(alike), len(others))
            is_tied |= (np.ptp(alike, axis=0) == 0) & (differing > MOST_BY_CHANCE)
        acts = np.any([effects != 0 for effects in self.effects.values()], axis=0)
        if tied := [other for other in compress(self.names, is_tied & acts) if other != name]:
            raise InputError(
                f"{name} cannot be set alone, as the column {tied[0]} depends on it. Compute that "
                "inside the generator's events, write it as a term, or choose another target"
            )


def log_ratio(sample: LargeSample, transition: str | None = None) -> float:
    """The target's coefficient on a transition. A study reads it from the design, unsampled."""
    return sample.effects[transition or sample.target[0]][sample.target[1]]


def difference(
    sample: LargeSample, quantity: str, horizon: float, levels: Sequence[float]
) -> float:
    """The population's mean at the second of the levels, less that at the first."""
    reference, other = (sample.expected(quantity, horizon, level).mean() for level in levels)
    return other - reference


def ratio(sample: LargeSample, quantity: str, horizon: float, levels: Sequence[float]) -> float:
    """The population's mean at the second of the levels, over that at the first."""
    reference, other = (sample.expected(quantity, horizon, level).mean() for level in levels)
    return other / reference


def composite_ratio(sample: LargeSample, covariates: Sequence[str] | None = None) -> float:
    """The log hazard ratio that a Cox model converges to, on the true times of the first event.

    It adjusts for the `covariates`, by default those that act on illness or on death without it.
    """
    acts = (sample.effects["0->1"] != 0) | (sample.effects["0->2"] != 0)
    return sample.cox_limit(adjusted_for(sample.names, sample.target[1], covariates, acts))[0]


def adjusted_for(
    names: Sequence[str], target: int, covariates: Sequence[str] | None, acts: np.ndarray
) -> list[int]:
    """The columns of a Cox model: the target's first, then those named or else marked."""
    others = np.flatnonzero(acts).tolist() if covariates is None else map(names.index, covariates)
    return list(dict.fromkeys([target, *others]))


def given(sample: LargeSample, **settings: object) -> float:
    """Stands for an estimand that has only a name and a given `truth`."""
    return np.nan
