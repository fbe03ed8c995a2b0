"""A generator of the user's own: a plug-in that returns a `Population`."""

import json
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.values import quoted
from simstudy.errors import InputError
from simstudy.plugins.spec import PluginSpec
from simstudy.settings import Rule, checked, whole
from simstudy.simulate import population as contract
from simstudy.simulate.covariates import Label, NamedMatrix
from simstudy.simulate.events import STATES
from simstudy.simulate.generator import Facts, SimulatedCohort, Streams, keyed_stream
from simstudy.simulate.input_files import DataSettings, InputFile, digest_of
from simstudy.simulate.observation import Attendance, Subjects
from simstudy.simulate.parametric import attendance_remarks, entry_remark, percent, worded
from simstudy.simulate.population import Population
from simstudy.simulate.scenario import Departures, Target

FIRST_SUBJECTS = 200  # drawn once, to learn the generator's facts
ROUNDING = 1e-6  # by which a probability may pass 1
_DRAWS = whole(10, 100_000)
_END = Rule("a positive time", lambda v: isinstance(v, Real) and 0 < float(v) < np.inf)


class GeneratorSpec(PluginSpec):
    """A function `generate(n, rng, **settings)`, or a class with `__call__(self, n, rng)`."""

    kind = "generator"
    arguments = ("n", "rng")


class Custom(DataSettings):
    """The settings of a user's own generator, as in `generator=mine.yaml`.

    Once loaded, `code` holds the `GeneratorSpec`, followed by what `_first_call` returns.
    """

    label: Label
    code: InputFile

    @classmethod
    def of(cls, spec: GeneratorSpec) -> Self:
        """Calls the generator once, since a study is planned from its covariates and its end."""
        folder = spec.plugin.folder or (spec.data_files and Path(spec.folder or "").resolve())
        code = InputFile(
            digest=digest_of(json.dumps(spec.identity, sort_keys=True)),
            name=spec.name if spec.carried else f"{spec.name}.yaml",
            path=str(folder) if folder else None,
            reading=spec.record(Path()) | {"folder": None},
            content=(spec, *_first_call(spec)),
        )
        return cls(label=spec.label or spec.name, code=code)

    @property
    def settings(self) -> dict[str, Any]:
        """The generator's settings by their command-line names, and the hash of its code."""
        record = self.code.reading
        source = "_source_" if "source" in record["settings"] else "source"
        code = {"_target_": record["target"], source: record["source"]}
        return {"label": self.label, **code, **record["settings"]}

    def build(self, departures: Departures, target: Target | None = None) -> "CustomGenerator":
        """Of a scenario's settings, only those of attendance can be laid over a user's code."""
        if others := departures.model_dump().keys() - vars(Attendance()):
            raise InputError(
                f"scenario.{min(others)} does not apply to generator {self.label}, which draws its "
                "own times; only scenario.dropout, .ill_dropout and .sensitivity do"
            )
        if target and target.ratio:
            raise InputError(
                f"target.ratio does not apply to generator {self.label}, which draws its own "
                "times; give the generator a setting for that effect, and leave target.ratio out"
            )
        spec, facts, ties = self.code.loaded()
        attendance = Attendance(**departures.model_dump())
        return CustomGenerator(spec, facts, attendance, ties_are_healthy=ties)


@dataclass(frozen=True, eq=False)
class CustomGenerator:
    """The `Generator` of a plug-in. Whatever it returns is checked at every draw."""

    spec: GeneratorSpec
    first: Facts
    attendance: Attendance
    ties_are_healthy: bool = field(default=False, kw_only=True)

    @cached_property
    def facts(self) -> Facts:
        remarks = attendance_remarks(self.attendance)
        description = self.first.description
        if dropout := self.attendance.dropout:
            description = description | {"Dropout a visit": percent(dropout)}
        words = worded(description, self.first.summary, remarks)
        return self.first.model_copy(update=words)

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        generate, first = self.spec.build(), self.first
        with _running(self.spec):
            population, table = _population(generate, n, streams("covariates"))
            effects = contract.effect_table(population.effects, table.names)
            if (table.names, effects, population.end) != (first.names, first.effects, first.end):
                raise InputError(
                    "the covariates' names, effects and end must be the same each time"
                )
            onset, death, visits = _histories(population, n, streams)
            onset, death = self._events_only(onset, death)
            entry, last = _follow_up(population, n)
            if (last < entry).any():
                raise InputError("censoring comes before entry")
        if test:
            entry, last = np.zeros(n), np.full(n, np.inf)
        seed = int(streams("truth").integers(2**63))
        truth, states = (
            partial(self._truth, population, seed),
            partial(self._states, population, seed),
        )
        last = np.minimum(last, first.end)
        return Subjects(table.values, onset, death, entry, last, visits, truth=truth, states=states)

    def illness_probability(self, test: SimulatedCohort, times: Floats) -> Floats:
        assert test.truth is not None
        return test.truth(times)

    def states(self, test: SimulatedCohort, times: Floats) -> dict[str, Floats]:
        if test.states is None:
            raise InputError("with delayed entry, only a test sample knows its true states")
        return test.states(times)

    def _states(self, population: Population, seed: int, times: Floats) -> dict[str, Floats]:
        """Means over `truth_draws` histories a subject."""
        rng, n, draws = np.random.default_rng(seed), len(times), int(population.truth_draws)
        totals = np.zeros((len(STATES), n))
        previous: Floats = np.zeros(n)
        with _running(self.spec):
            for _ in range(draws):
                onset, death = self._events_only(*_event_times(population, n, rng))
                if np.isfinite(onset).any() and np.array_equal(onset, previous):
                    raise InputError(
                        "events gives the same times at every call, so the true states cannot be "
                        "simulated; draw them inside events"
                    )
                previous, leaves = onset, np.minimum(onset, death)
                healthy, alive = np.minimum(leaves, times), np.minimum(death, times)
                dead = death <= times
                totals += [leaves > times, (onset <= times) & ~dead, dead, healthy, alive - healthy]
        return dict(zip(STATES, totals / draws, strict=True))

    def _truth(self, population: Population, seed: int, times: Floats) -> Floats:
        n, covariates, draws = len(times), population.covariates, self.first.truth_draws
        with _running(self.spec):
            if population.illness_probability is not None:
                given = population.illness_probability(covariates, times)
                return contract.per_subject(
                    given, n, "illness_probability", 1 + ROUNDING, covariates=covariates
                )
            rng, ill = np.random.default_rng(seed), np.zeros(n)
            for _ in range(draws):
                ill += self._events_only(*_event_times(population, n, rng))[0] <= times
            return ill / draws

    def _events_only(self, onset: Floats, death: Floats) -> tuple[Floats, Floats]:
        """With infinity for each time that stands for no event, such as one capped at the end."""
        no_onset = (onset >= self.first.end) | (self.ties_are_healthy & (onset == death))
        return np.where(no_onset, np.inf, onset), np.where(death == self.first.end, np.inf, death)


def _population(generate: Any, n: int, rng: np.random.Generator) -> tuple[Population, NamedMatrix]:
    population = generate(n, rng)
    if not isinstance(population, Population):
        raise InputError(f"it returned {type(population).__name__}, not a simstudy.Population")
    if not callable(population.events):
        raise InputError("events should be a function, events(covariates, rng) -> onset, death")
    return population, contract.covariate_table(population.covariates, n)


def _histories(population: Population, n: int, streams: Streams) -> tuple[Floats, Floats, Floats]:
    (onset, death), visits = _event_times(population, n, streams("events")), population.visits
    if callable(visits):
        visits = visits(onset.copy(), death.copy(), streams("visits"))
    return onset, death, contract.visit_times(visits, n, covariates=population.covariates)


def _event_times(population: Population, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    times = population.events(population.covariates, rng)
    return contract.event_times(times, n, covariates=population.covariates, end=population.end)


def _follow_up(population: Population, n: int) -> tuple[Floats, Floats]:
    """Each subject's entry and censoring."""
    read = partial(contract.per_subject, covariates=population.covariates)
    entry = read(population.entry, n, "entry", population.end)
    return entry, read(population.censoring, n, "censoring", np.inf)


def _first_call(spec: GeneratorSpec) -> tuple[Facts, bool]:
    """The facts, and `ties_are_healthy`, from a small sample."""
    with chdir(Path.cwd()):  # which puts back the working directory, should the code change it
        generate = spec.build()
        with _running(spec):
            population, table = _population(generate, FIRST_SUBJECTS, keyed_stream("first"))
            end = float(checked(_END, population.end, "end"))
            effects = contract.effect_table(population.effects, table.names)
            onset, death, visits = _histories(population, FIRST_SUBJECTS, keyed_stream)
            again, *_ = _histories(population, FIRST_SUBJECTS, partial(keyed_stream, "again"))
            if not population.illness_probability and onset.min() < end and (onset == again).all():
                raise InputError(
                    "events gives the same times at every call, so the true F01 cannot be "
                    "simulated; draw them inside events, or give illness_probability"
                )
            entry, censoring = _follow_up(population, FIRST_SUBJECTS)
            contract.refuse_capped(onset, death, censoring, end)
            draws = checked(_DRAWS, population.truth_draws, "truth_draws")
    draws = 0 if population.illness_probability else draws
    remarks = [entry_remark("delayed", 0)] if entry.any() else []
    if draws:
        sentence = (
            f"The true F01 is simulated from {draws:,} histories a subject, with a standard error "
            f"of at most {0.5 / np.sqrt(draws):.2g}; the variance this adds is taken off the MSEP."
        )
        remarks.append(("True F01", f"from {draws:,} histories", sentence))
    description = {"Covariates": f"{len(table.names):,}", "End of follow-up": f"{end:g}"}
    opening = f"The data come from the generator {spec.name}. {population.description}".strip()
    columns = zip(table.names, *effects, strict=True)
    vague = quoted(name for name, *column in columns if None in column)
    reason = f"The generator gives no coefficient for {vague}, so bias and coverage are left empty."
    facts = Facts(
        start=0,
        end=end,
        names=table.names,
        effects=effects,
        visit_count=len(visits),
        no_estimand=reason if vague else "",
        truth_draws=draws,
        **worded(description, opening, remarks),
    )
    return facts, contract.ties_are_healthy(onset, death, end)


@contextmanager
def _running(spec: GeneratorSpec) -> Iterator[None]:
    """Run the user's code. An error stops the study: without data, no fit can even be tried."""
    try:
        with spec.active():
            yield
    except InputError as error:
        raise type(error)(f"generator {spec.name}: {error}") from None
    except (Exception, SystemExit) as error:
        paths = {source.path for source in spec.plugin.modules.values()}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(
            f"generator {spec.name}: {type(error).__name__}: {error}{where}"
        ) from error
