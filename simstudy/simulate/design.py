"""Everything that decides a replicate's data, except its number."""

from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, field_validator, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.settings import checked
from simstudy.simulate.covariates import CovariateLaw, Resampled
from simstudy.simulate.generator import Facts, Generator, SimulatedCohort
from simstudy.simulate.parametric import ParametricGenerator
from simstudy.simulate.rules import MOST_VALUES, RULES_OF_SETTINGS, checked_rules
from simstudy.simulate.scenario import Scenario
from simstudy.simulate.sources import DataSettings, Source

GROUPS = ("scenario", "covariates", "generator")
_DEPARTURES = {"frailty", "clock", "late_effect", "ill_dropout", "sensitivity", "entry"}


class Design(DataSettings):
    """A generator, the sizes of a replicate's two samples, and the seed.

    `recorded` stands in for the user's files and code in a design rebuilt from a manifest.
    """

    scenario: Scenario
    covariates: CovariateLaw | Resampled
    n_train: Annotated[int, Field(ge=2)]
    n_test: PositiveInt
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    recorded: Facts | None = Field(default=None, exclude=True, repr=False)

    @field_validator("covariates", mode="before")
    @classmethod
    def _one_law(cls, values: Any) -> Any:
        if isinstance(values, CovariateLaw | Resampled):
            return values
        is_table = isinstance(values, dict) and "data" in values
        return (Resampled if is_table else CovariateLaw).model_validate(values)

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        facts = self.facts
        most = MOST_VALUES // (len(facts.names) + facts.visit_count)
        for name in ("n_train", "n_test"):
            if getattr(self, name) > most:
                raise ValueError(
                    f"{name}={getattr(self, name)} is too large: with {len(facts.names):,} "
                    f"covariates and {facts.visit_count:,} visits, the limit is {most:,} subjects"
                )
        return self

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Design":
        """From a manifest. It opens no file, so cannot draw data that depend on one."""
        return checked(cls, record)

    def record(self, output: Path | str) -> dict[str, Any]:
        """For the manifest of a study in `output`. It holds no row of a user's file."""
        folder = Path(output).resolve()
        record = self.model_dump(mode="json", context={"source": lambda s: s.record(folder)})
        return record | ({"recorded": self.facts.model_dump(mode="json")} if self.sources else {})

    @property
    def identity(self) -> dict[str, Any]:
        """All that the data depend on: what is hashed into an id."""
        return self.model_dump(context={"source": lambda source: source.digest})

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The groups in use, as on the command line, with every default filled in."""
        context = {"defaults": True, "source": lambda s: f"{s.name} ({s.digest[:6]})"}
        values = self.model_dump(mode="json", context=context)
        return {group: values[group] for group in GROUPS if values.get(group)}

    @property
    def sources(self) -> dict[str, Source]:
        """The user's files and code, by the name of their setting."""
        return {
            f"{group}.{name}": value
            for group in GROUPS
            for name, value in getattr(self, group, None) or ()
            if isinstance(value, Source)
        }

    @property
    def file_names(self) -> dict[str, str]:
        """The names of the user's files, by the name of their setting."""
        return {setting: source.name for setting, source in self.sources.items()}

    @property
    def plugin(self) -> Any:
        """The `GeneratorSpec` of a user's own generator, or None."""
        return None

    def build_generator(self) -> Generator:
        """What draws the subjects."""
        return ParametricGenerator(self.scenario, self.covariates)

    def check(self) -> None:
        """Draw a trial cohort, and raise InputError if the generator cannot be right."""
        for _, fault in islice(checked_rules(self), None if self.plugin else RULES_OF_SETTINGS):
            if fault:
                raise InputError(f"The data of {self.label} cannot be used: {fault}")

    @property
    def label(self) -> str:
        """For example "B.1"."""
        return f"{self.scenario.label}.{self.covariates.label}"

    @property
    def facts(self) -> Facts:
        """What the generator says of itself."""
        return self.recorded or self.build_generator().facts

    @property
    def start(self) -> float:
        """When follow-up begins: 0, or the first entry of a fitted cohort."""
        return self.facts.start

    @property
    def end(self) -> float:
        """When follow-up ends."""
        return self.facts.end

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates' names."""
        return self.facts.names

    @property
    def effects(self) -> dict[str, Floats]:
        """The true effect of every covariate, for each transition. It acts unless that is 0."""
        return dict(zip(TRANSITIONS, np.array(self.facts.effects, dtype=float), strict=True))

    @property
    def estimands(self) -> dict[str, Floats]:
        """The effects, with NaN where an estimate has no true value; `no_estimand` says why."""
        change = self.facts.effects_change
        return {h: np.where(change & (b != 0), np.nan, b) for h, b in self.effects.items()}

    @property
    def no_estimand(self) -> str:
        """Why some of `estimands` are NaN; empty if none is."""
        return self.facts.no_estimand

    def true_probability(self, test: SimulatedCohort, times: Floats | None = None) -> Floats:
        """F01 for someone healthy at `start`; by default at each subject's first event or `end`."""
        times = np.broadcast_to(test.true.left if times is None else times, len(test.true))
        return self.build_generator().illness_probability(test, times.astype(float))

    def truth_variance(self, truth: Floats) -> float:
        """What simulating `truth` adds, on average, to a mean squared error against it."""
        draws = self.facts.truth_draws
        return float(np.mean(truth * (1 - truth)) / (draws - 1)) if draws else 0.0

    @property
    def description(self) -> dict[str, str]:
        """Titles and texts for the report's table of conditions."""
        sizes = {"Training subjects": f"{self.n_train:,}", "Test subjects": f"{self.n_test:,}"}
        return sizes | self.facts.description

    @property
    def summary(self) -> str:
        """A few sentences on how the data are made."""
        return self.facts.summary

    @property
    def correlation_matrix(self) -> Floats | None:
        """That of the normal covariates, if they are normal and it is at hand."""
        return self.covariates.correlation_matrix

    @property
    def baselines_text(self) -> list[str] | None:
        """Each transition's Weibull shape and rate, if all three have them."""
        transitions = self.scenario.transitions.values()
        if any(transition.family != "weibull" for transition in transitions):
            return None
        return [f"{transition.shape:g}, {transition.rate:g}" for transition in transitions]

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's generator, whatever its numbers, with no departure."""
        scenario, law = self.scenario, self.covariates
        if not (isinstance(scenario, Scenario) and isinstance(law, CovariateLaw)):
            return False
        departs = scenario.model_dump().keys() & _DEPARTURES
        return not (departs or law.matrix or law.binary or law.skewed or not self.baselines_text)
