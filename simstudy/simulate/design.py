"""The settings that, with a replicate's number, decide its simulated samples."""

import re
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.settings import Words, assigned, checked, merged, read_conf
from simstudy.simulate.custom import Custom, GeneratorSpec
from simstudy.simulate.fitted import Fitted
from simstudy.simulate.generator import (
    RULES_OF_SETTINGS,
    Facts,
    Generator,
    SimulatedCohort,
    checked_rules,
    cohort_of,
    keyed_stream,
    sample_streams,
    true_risks,
)
from simstudy.simulate.parametric import CovariateLaw, ParametricGenerator, Resampled
from simstudy.simulate.region import ELSEWHERE, Sampled
from simstudy.simulate.scenario import (
    TRANSITION_KEYS,
    DataSettings,
    Departures,
    InputFile,
    Scenario,
    Target,
    Transition,
)

GROUPS = ("scenario", "covariates", "generator")
DERIVED = ("recorded", "recorded_elsewhere", "region", "loses_late_visits")  # fields of `Design`
PAPER_LABELS = ("A.1", "A.2", "B.1", "B.2", "C.1", "C.2")
_ONLY_OF_SCENARIOS = Scenario.model_fields.keys() - Departures.model_fields.keys()


class Design(DataSettings):
    """A generator, the sizes of a replicate's two samples, and the seed.

    The generator is made of `scenario` and `covariates`. If `generator` is given instead,
    `scenario` holds only the departures laid over it. `recorded` stands in for the user's files
    and code in a design rebuilt from a manifest. `target` is the coefficient that the study is
    about, if there is one.

    With a `region`, the other fields are those of a typical point, and each replicate has its own
    design. A scenario forgets its `last_visit` where none is late, so `loses_late_visits` keeps it.
    """

    scenario: Scenario | Departures = Departures()
    """Rates, effects and follow-up: a name, or [a YAML file](sweeps.md#your-own-scenario)."""
    covariates: CovariateLaw | Resampled | None = None
    """Their distribution: `independent`, `toeplitz`,
    [`resample`](generators.md#rows-of-your-own-table), or a YAML file. `B.2` is B with
    `toeplitz`."""
    n_train: Annotated[int, Field(ge=2), Words("Training subjects", "{} subjects")]
    """Subjects to fit on."""
    n_test: Annotated[PositiveInt, Words("Test subjects", "{} test subjects")]
    """Subjects to measure predictions on."""
    seed: Annotated[int, Field(ge=0, lt=2**63), Words("Seed", "seed {}")]
    """It fixes [all random numbers](runs.md#random-numbers)."""
    generator: Fitted | Custom | None = None
    """In place of `scenario` and `covariates`:
    [`fitted`](generators.md#a-study-shaped-like-your-cohort), or
    [your own](generators.md#your-own-generator)."""
    recorded: Facts | None = Field(default=None, exclude=True, repr=False)
    recorded_elsewhere: Facts | None = Field(default=None, exclude=True, repr=False)
    target: Target | None = None
    region: tuple[Sampled, ...] = ()
    loses_late_visits: bool = False

    @model_validator(mode="before")
    @classmethod
    def _each_group_of_its_kind(cls, values: Any) -> Any:
        # Pydantic would try every kind, and name them all in its messages.
        if not isinstance(values, Mapping):
            return values
        generator, covariates = values.get("generator"), values.get("covariates")
        kinds: dict[str, Any] = {
            "scenario": Departures if generator else Scenario,
            "covariates": Resampled if "data" in _keys(covariates) else CovariateLaw,
            "generator": Custom if "code" in _keys(generator) else Fitted,
        }
        for group in ("scenario", "covariates"):
            if generator and "label" in _keys(values.get(group)):
                raise ValueError(f"a generator takes the place of {group}: choose one of the two")
            if not generator and values.get(group) is None:
                raise ValueError(f"{group} is missing")
        if generator and covariates:
            raise ValueError(f"covariates.{min(covariates)}: a generator has its own covariates")
        if generator and (foreign := _keys(values.get("scenario")) & _ONLY_OF_SCENARIOS):
            raise ValueError(
                f"scenario.{min(foreign)} does not apply with a generator, which has its own; "
                f"those that can be laid over a fit are {', '.join(Departures.model_fields)}"
            )
        stated = [group for group in GROUPS if values.get(group) is not None]
        groups = {group: checked(kinds[group], values[group], group) for group in stated}
        groups["target"] = _target(values.get("target"))
        return {key: value for key, value in values.items() if key not in GROUPS} | groups

    @model_validator(mode="after")
    def _fits_its_generator(self) -> Self:
        facts, most = self.facts, self.facts.most_subjects
        if self.target:
            self.target.index(facts.names)  # which refuses a covariate that is not there
        for name in ("n_train", "n_test"):
            if getattr(self, name) > most:
                raise ValueError(
                    f"{name}={getattr(self, name)} is too large: with {len(facts.names):,} "
                    f"covariates and {facts.visit_count:,} visits, the limit is {most:,} subjects"
                )
        return self

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Design":
        """The design that `record` stored. It opens no file, so cannot draw data that need one."""
        return checked(cls, record)

    def record(self, output: Path | str) -> dict[str, Any]:
        """The design as JSON, for the manifest of a study in `output`. No user's data are in it."""
        folder = Path(output).resolve()
        record = self.model_dump(mode="json", context={"attachment": lambda s: s.record(folder)})
        if self.attachments:
            record["recorded"] = self._recorded_facts()
        if self.attachments and self.region:
            record["recorded_elsewhere"] = self.elsewhere._recorded_facts()
        return record

    def _recorded_facts(self) -> dict[str, Any]:
        facts = self.facts.model_dump(mode="json", exclude=None if self.facts.terms else {"terms"})
        return facts | {"description": self._described}

    def at(self, values: Mapping[str, Any]) -> "Design":
        """The design at one point of its region, from the sampled settings' values by name."""
        if not self.region:
            return self
        tree = {key: _tree(getattr(self, key)) for key in Design.model_fields.keys() - DERIVED}
        if isinstance(self.scenario, Scenario):
            tree["scenario"]["last_visit"] = "lost" if self.loses_late_visits else "held"
        else:
            tree["scenario"] = self.scenario.options
        code = self.plugin
        own = {k: v for k, v in values.items() if code and k.startswith("generator.")}
        # A place in a list, as in effects.0, must be set before a name turns the list into a group.
        for name in sorted(values.keys() - own.keys(), key=lambda name: (name[-1].isalpha(), name)):
            tree = assigned(tree, name, values[name])
        if code:
            tree["generator"] = Custom.of(code.at(own, "generator.")) if own else self.generator
        return checked(Design, tree)

    @cached_property
    def elsewhere(self) -> "Design":
        """The design at another point. What a report says of both holds over the whole region."""
        values = {each.name: each.interval.at(ELSEWHERE).item() for each in self.region}
        if not (self.recorded and self.region):
            return self.at(values)
        sizes = {key: values[key] for key in values.keys() & {"n_train", "n_test"}}
        return self.model_copy(update=sizes | {"recorded": self.recorded_elsewhere, "region": ()})

    @property
    def identity(self) -> dict[str, Any]:
        """The settings that are hashed into a cell's id. A file counts by its content."""
        identity = self.model_dump(context={"attachment": lambda file: file.digest})
        for key, transition in self._transitions.items():
            if transition.named:
                identity["scenario"][key] = transition.as_lists(self.names).model_dump()
        return identity

    @property
    def _transitions(self) -> dict[str, Transition]:
        return self.scenario.transitions if isinstance(self.scenario, Scenario) else {}

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The groups in use, as on the command line, with every default filled in."""
        context = {"defaults": True, "attachment": lambda s: f"{s.name} ({s.digest[:6]})"}
        values = self.model_dump(mode="json", context=context)
        if isinstance(self.generator, Custom):
            values["generator"] = self.generator.settings
        for key in self._transitions:
            named = values["scenario"][key].pop("named")
            values["scenario"][key] |= {f"effects.{name}": effect for name, effect in named}
        if isinstance(self.scenario, Scenario):
            del values["scenario"]["last_visit"]
            late = "lost" if self.loses_late_visits else self.scenario.late_visit
            values["scenario"] |= {"last_visit": late} if late else {}
        groups = {group: {"label": self.label} | values[group] for group in GROUPS if values[group]}
        return groups | ({"target": values["target"]} if self.target else {})

    @property
    def attachments(self) -> dict[str, InputFile]:
        """The user's files and code, by the name of their setting."""
        return {
            f"{group}.{name}": value
            for group in GROUPS
            for name, value in getattr(self, group) or ()
            if isinstance(value, InputFile)
        }

    @property
    def plugin(self) -> GeneratorSpec | None:
        """The code of a user's own generator."""
        return self.generator.code.loaded().spec if isinstance(self.generator, Custom) else None

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with the fields in `update` changed. Its generator is built anew."""
        copy = super().model_copy(update=update, deep=deep)
        for name in ("built", "elsewhere"):
            vars(copy).pop(name, None)
        return copy

    @cached_property
    def built(self) -> Generator:
        """The generator that these settings describe."""
        if self.generator:
            return self.generator.build(self.scenario, self.target)
        assert isinstance(self.scenario, Scenario) and self.covariates
        return ParametricGenerator(self.scenario, self.covariates, self.target)

    def check(self) -> None:
        """Draw a trial cohort, and raise InputError if the generator cannot be right."""
        for _, fault in islice(checked_rules(self), None if self.plugin else RULES_OF_SETTINGS):
            if fault:
                raise InputError(f"The data of {self.label} cannot be used: {fault}")

    @property
    def label(self) -> str:
        """For example "B.1"."""
        if self.generator:
            return self.generator.label
        assert isinstance(self.scenario, Scenario) and self.covariates
        return f"{self.scenario.label}.{self.covariates.label}"

    @property
    def facts(self) -> Facts:
        """The generator's follow-up, covariates, true effects and description."""
        return self.recorded or self.built.facts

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
    def terms(self) -> dict[str, dict[str, float]] | None:
        """For each transition, the true terms with their effects; None unless some are curved."""
        return dict(zip(TRANSITIONS, self.facts.terms, strict=False)) or None

    @property
    def target_position(self) -> tuple[str, int] | None:
        """The target's transition and its covariate's place from 0, such as ("0->1", 0)."""
        if self.target is None:
            return None
        h, column = self.target.index(self.names)
        return TRANSITIONS[h], column

    @property
    def true_coefficients(self) -> dict[str, Floats]:
        """The effects, with NaN where an estimate has no true value; `no_estimand` says why."""
        change = self.facts.effects_change
        return {h: np.where(change & (b != 0), np.nan, b) for h, b in self.effects.items()}

    @property
    def no_estimand(self) -> str:
        """Why some of `true_coefficients` are NaN; empty if none is."""
        return self.facts.no_estimand

    def true_probability(self, test: SimulatedCohort, times: Floats | None = None) -> Floats:
        """F01 for someone healthy at `start`; by default at each subject's first event or `end`."""
        times = np.broadcast_to(test.true.left if times is None else times, len(test.true))
        risks = true_risks(self.built, test)
        return risks.illness_probability(test.covariates, times.astype(float))

    def true_states(self, cohort: SimulatedCohort, times: Floats | float) -> dict[str, Floats]:
        """For someone healthy at `start`, at one time or at a time a subject.

        p00, p01 and p02 are the probabilities of being healthy, ill and dead. time_healthy and
        time_ill are the expected times spent so until then.
        """
        each = np.asarray(times, dtype=float)
        if each.shape not in ((), (1,), (len(cohort.true),)) or not np.isfinite(each).all():
            raise InputError(
                f"the true states need one finite time, or one for each of {len(cohort.true):,} "
                "subjects"
            )
        each = np.full(len(cohort.true), np.maximum(each, self.start))
        return true_risks(self.built, cohort).states(cohort.covariates, each)

    def truth_variance(self, truth: Floats) -> float:
        """The Monte Carlo variance of a simulated true F01, by which it inflates the MSEP."""
        draws = self.facts.truth_draws
        return float(np.mean(truth * (1 - truth)) / (draws - 1)) if draws else 0.0

    @property
    def description(self) -> dict[str, str]:
        """Titles and texts for the report's table of conditions."""
        sizes = {"Training subjects": f"{self.n_train:,}", "Test subjects": f"{self.n_test:,}"}
        return sizes | self._described

    @property
    def _described(self) -> dict[str, str]:
        """With the rates that were solved for, which `facts` leaves out to stay quick."""
        if self.recorded or not isinstance(self.built, ParametricGenerator):
            return self.facts.description
        return self.facts.description | self.built.baseline_description

    @property
    def summary(self) -> str:
        """A few sentences on how the data are made."""
        return self.facts.summary

    @property
    def weibull_baselines(self) -> list[tuple[float, float]] | None:
        """Each transition's shape and rate, if the scenario has three Weibull baselines."""
        if not (isinstance(self.scenario, Scenario) and self.scenario.is_weibull):
            return None
        if self.recorded is None:
            assert isinstance(self.built, ParametricGenerator)
            return self.built.weibulls
        # Without the user's file no rate can be solved for, and the store holds them only as text.
        shapes, rates = (self.recorded.description[f"Weibull {k}"] for k in ("shapes", "rates"))
        return [
            (float(a), float(b)) for a, b in zip(shapes.split(","), rates.split(","), strict=True)
        ]

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's generator, whatever its numbers, with no other option."""
        scenario, law = self.scenario, self.covariates
        if not (isinstance(scenario, Scenario) and isinstance(law, CovariateLaw)):
            return False
        options = scenario.options.keys() - {"visit_interval", "last_visit"} or law.options
        return scenario.is_weibull and not (options or scenario.incidences)


# The classes that declare the settings under each prefix. Where two have a field of one name, the
# first has its help and its words.
DECLARED: dict[str, tuple[type[DataSettings], ...]] = {
    "": (Design,),
    "target.": (Target,),
    "scenario.": (Departures, Scenario),
    **{f"scenario.{key}.": (Transition,) for key in TRANSITION_KEYS},
    "covariates.": (CovariateLaw, Resampled),
    "generator.": (Fitted,),
}


def data_words(name: str) -> Words | None:
    """What a report calls a setting of the data, such as "scenario.dropout"."""
    if named := re.fullmatch(r"scenario\.(\w+)\.effects\.(.+)", name):
        effect = f"of {named[2]} on {named[1].replace('_', ' ')}"
        return Words(
            f"Effect {effect}", re.sub("[{}]", r"\g<0>\g<0>", f"effect {effect}") + " = {}"
        )
    group, dot, key = name.rpartition(".")
    declared = (settings.marked(Words) for settings in DECLARED.get(group + dot, ()))
    return next((words[key] for words in declared if key in words), None)


def _target(group: Any) -> Target | None:
    """None if the group is as in conf/design.yaml."""
    if isinstance(group, Mapping):
        group = {key: value for key, value in group.items() if value is not None}
    if group is None or group in ({}, {"transition": "illness"}):
        return None
    return checked(Target, group, "target")


def _tree(value: Any) -> Any:
    """Settings as nested groups, in which the user's files stay loaded."""
    if isinstance(value, DataSettings):
        return {key: _tree(getattr(value, key)) for key in type(value).model_fields}
    return list(value) if isinstance(value, tuple) else value


def _keys(group: Any) -> set[str]:
    return set(dict(group)) if isinstance(group, Mapping | DataSettings) else set()


def random_stream(design: Design, replicate: int, purpose: str) -> np.random.Generator:
    """Random numbers that depend on the seed, the scenario's label, the replicate and `purpose`.

    Designs with one label share their random numbers, so a sweep changes only what it sweeps.
    """
    return keyed_stream(design.seed, design.label, int(replicate), purpose)


def draw_cohort(design: Design, replicate: int = 1, *, test: bool = False) -> SimulatedCohort:
    """A replicate's training sample, or its test sample. The arrays are read-only.

    A test sample has no delayed entry and no loss to follow-up.
    """
    sample, n = ("test", design.n_test) if test else ("train", design.n_train)
    streams = sample_streams(design.seed, design.label, int(replicate), sample=sample)
    return cohort_of(design.built, n, streams, test=test)


def build_design(values: Mapping[str, Any], generator: GeneratorSpec | None = None) -> Design:
    """The design that these settings describe, with the files that they name read.

    `values` holds seed, n_train, n_test and the groups scenario, covariates, generator and target.
    A file's path may be replaced by what it holds. A user's own `generator` replaces its group.
    """
    values = dict(values)
    covariates, fitted = values.get("covariates"), values.get("generator")
    if not (generator or fitted) and isinstance(scenario := values.get("scenario"), Mapping):
        values["scenario"] = {**scenario, "last_visit": scenario.get("last_visit") or "held"}
        if values.get("region") and scenario.get("last_visit") == "lost":
            values["loses_late_visits"] = True
    if generator:
        values["generator"] = Custom.of(generator)
    elif fitted and isinstance(fitted, Mapping):
        # The readers and the model are slow to import, and most designs need neither.
        from simstudy.simulate.read_inputs import load_fitted

        values["generator"] = load_fitted(fitted)
    elif isinstance(covariates, Mapping) and covariates.keys() & {"data", "matrix"}:
        from simstudy.simulate.read_inputs import load_covariates

        values["covariates"] = load_covariates(covariates)
    return checked(Design, values)


def restore_design(
    record: dict[str, Any], output: Path | str, folder: Path | None = None, code: Any = None
) -> Design:
    """A manifest's design, with its files and code as they are now: in `folder` if they moved.

    `code` has a notebook's own callables, by name.
    """
    stored = Design.from_record(record)
    values = {key: value for key, value in record.items() if not key.startswith("recorded")}
    if isinstance(stored.scenario, Scenario) and (stored.loses_late_visits or not stored.region):
        values["scenario"] = {"last_visit": "lost"} | values["scenario"]
    if isinstance(stored.generator, Custom):
        described = stored.generator.code.reading | {"folder": stored.generator.code.path}
        own = (code or {}).get(described["name"])
        return build_design(values, GeneratorSpec.from_record(described, Path(output), folder, own))
    for setting, file in stored.attachments.items():
        places = [Path(output) / file.path] if file.path else []
        places = [*([Path(folder) / file.name] if folder else []), *places, Path(file.name)]
        if not (path := next((place for place in places if place.exists()), None)):
            raise InputError(
                f"{setting} was {file.name}, which a store does not hold; "
                "folder=... says where it is"
            )
        group, name = setting.split(".")
        values[group] = values[group] | file.reading | {name: path}
    return build_design(values)


def paper_design(label: str, **changes: Any) -> Design:
    """One of the paper's six: `paper_design("B.1", n_train=500, scenario={"dropout": 0})`."""
    if label not in PAPER_LABELS:
        raise InputError(f"{label!r} is not one of the paper's: {', '.join(PAPER_LABELS)}")
    covariates = "independent" if label.endswith("1") else "toeplitz"
    values = read_conf("design") | {
        "scenario": read_conf(f"scenario/{label[0]}"),
        "covariates": read_conf(f"covariates/{covariates}"),
    }
    return build_design(merged(values, changes))
