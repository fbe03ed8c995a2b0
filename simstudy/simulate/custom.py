"""A generator of the user's own: the `Population` that it returns, its checks, and its truth."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, compress
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import quoted
from simstudy.errors import InputError
from simstudy.plugins.spec import PluginSpec
from simstudy.settings import Rule, checked, whole
from simstudy.simulate.curves import TrueTerm, is_term
from simstudy.simulate.events import STATES, Streams
from simstudy.simulate.generator import (
    MOST_COVARIATES,
    Facts,
    Subjects,
    facts_of_effects,
    keyed_stream,
    numbered_names,
)
from simstudy.simulate.scenario import (
    MOST_VISITS,
    DataSettings,
    Departures,
    InputFile,
    Label,
    OfVisits,
    Target,
    digest_of,
    percent,
)

FIRST_SUBJECTS = 200  # drawn once, to learn the generator's facts
FEWEST_CAPPED = 3  # equal times that are no coincidence
ROUNDING = 1e-6  # by which a probability may pass 1
_DRAWS = whole(10, 100_000)
_END = Rule("a positive time", lambda v: isinstance(v, Real) and 0 < float(v) < np.inf)
_NOT_RANDOM = (
    "events gives the same times at every call, so the true {} cannot be simulated; draw them "
    "inside events"
)


@dataclass(frozen=True, eq=False)
class Population:
    """The n subjects that a generator `generate(n, rng, **settings)` returns. Time starts at 0.

    Whatever has labels is read by them: a Series or DataFrame of effects by the covariates' names,
    and one with a row a subject by the index of `covariates`.

    Args:
        covariates: Subjects x covariates: an array, or a DataFrame whose columns name them.
        events: `events(covariates, rng)` returns the times of onset and of death, as a pair or
            under the names "onset" and "death". For someone who dies healthy, onset is infinite,
            NaN, or the time of death. A time of `end` or later is no event.
        effects: For "0->1", "0->2" and "1->2", the true log hazard ratios: one for each covariate,
            or a dict or Series by name. What is left out is 0. A name may be a term, such as
            "I(dose^2)". NaN marks a covariate that acts in a way that no term describes.
        end: The end of follow-up.
        visits: Their times: a list for everyone, subjects x visits with NaN for none, or a
            function `visits(onset, death, rng)` that returns either.
        entry: One time, or one a subject. Those ill or dead by then do not join a training sample.
        censoring: One time, or one a subject, at which follow-up ends early in a training sample.
        illness_probability: `illness_probability(covariates, times)` returns the true probability
            of having fallen ill (F01) at a time a subject. Without it, F01 is simulated.
        truth_draws: The number of calls of `events` behind a simulated F01, and behind the true
            state probabilities. They are thus averaged over whatever `events` draws.
        description: A sentence or two for the report.

    Examples:
        A dose raises the intensity of illness, and death does not depend on either:

        >>> import numpy as np
        >>> import simstudy
        >>> def generate(n, rng, effect=0.5):
        ...     def events(z, rng):
        ...         onset = rng.exponential(10 * np.exp(-effect * z[:, 0]))
        ...         death = rng.exponential(20, len(z))
        ...         return np.where(onset < death, onset, np.inf), death
        ...
        ...     dose = rng.normal(size=(n, 1))
        ...     return simstudy.Population(dose, events, {"0->1": [effect]}, 10, [5, 10])
        >>> list(simstudy.draw(generator=generate, n_train=100))
        ['left', 'right', 'ill', 'time', 'dead', 'x1']
    """

    covariates: ArrayLike | pd.DataFrame
    events: Callable[[Any, np.random.Generator], tuple[ArrayLike, ArrayLike]]
    effects: Mapping[str, ArrayLike | Mapping[str, float]]
    end: float
    visits: ArrayLike | Callable[[Floats, Floats, np.random.Generator], ArrayLike]
    entry: ArrayLike = 0.0
    censoring: ArrayLike = np.inf
    illness_probability: Callable[[Any, Floats], ArrayLike] | None = None
    truth_draws: int = 200
    description: str = ""


class CheckedPopulation:
    """One call of a user's generator, read as arrays. What cannot be right raises InputError.

    `covariates` is subjects x covariates, and `names` has a name for each column.
    """

    def __init__(self, generate: Callable[..., Any], n: int, rng: np.random.Generator) -> None:
        self.population, self.n = generate(n, rng), n
        if not isinstance(self.population, Population):
            raise InputError(
                f"it returned {type(self.population).__name__}, not a simstudy.Population"
            )
        if not callable(self.population.events):
            raise InputError("events should be a function, events(covariates, rng) -> onset, death")
        self.covariates = values = _numbers(self.population.covariates, "covariates")
        if values.ndim != 2 or len(values) != n or not 0 < values.shape[1] <= MOST_COVARIATES:
            raise InputError(
                f"covariates has shape {values.shape}; for n={n} it needs {n} rows, and a column "
                f"for each of 1 to {MOST_COVARIATES:,} covariates"
            )
        if not np.isfinite(values).all():
            raise InputError("covariates holds NaN or infinite values")
        self.names = _column_names(self.population.covariates) or numbered_names(values.shape[1])
        if len(set(self.names)) < len(self.names):
            raise InputError("covariates has two columns of one name")

    def effects(self) -> dict[str, Any]:
        """What `Facts` holds of the true effects. A transition that is left out has none."""
        effects, names = self.population.effects, self.names
        if isinstance(effects, pd.DataFrame):  # whose columns or rows are the transitions
            effects = dict((effects if set(effects) <= set(TRANSITIONS) else effects.T).items())
        if not isinstance(effects, Mapping) or not set(effects) <= set(TRANSITIONS):
            raise InputError(f"effects should be a dict with keys among {quoted(TRANSITIONS)}")
        named = [row.keys() for row in effects.values() if isinstance(row, Mapping | pd.Series)]
        texts = tuple(dict.fromkeys(t for t in chain(*named) if is_term(t) and t not in names))
        rows = []
        for transition in TRANSITIONS:
            what = f"effects['{transition}']"
            row = _numbers(_by_covariate(effects.get(transition, {}), names + texts, what), what)
            if row.shape not in ((len(names),), (len(names + texts),)) or np.isinf(row).any():
                raise InputError(f"{what} needs a finite value for each of {len(names)} covariates")
            rows.append(np.pad(row, (0, len(names + texts) - len(row))))
        terms = [TrueTerm.read(text, "effects", names) for text in texts]
        return facts_of_effects(np.array(rows), names, terms)

    def with_covariates(self, values: Floats) -> Self:
        """The same subjects with other covariates, in the kind of table that the generator made."""
        table: Any = deepcopy(self.population.covariates)
        for j in np.flatnonzero((values != self.covariates).any(axis=0)).tolist():
            if hasattr(table, "with_columns"):  # polars
                table = table.with_columns(**{self.names[j]: values[:, j]})
            elif isinstance(table, pd.DataFrame):
                table.isetitem(j, _like(table.iloc[:, j], values[:, j]))
            else:
                table = _like(table, values)
        changed = copy(self)
        changed.population, changed.covariates = replace(self.population, covariates=table), values
        return changed

    def event_times(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Onset and death from one call of `events`. An onset of NaN becomes infinite."""
        pair, n = _onset_and_death(self.population.events(self.population.covariates, rng)), self.n
        onset, death = (self._by_subject(times, "what events returns") for times in pair)
        if onset.shape != (n,) or death.shape != (n,):
            raise InputError(f"events gave shapes {onset.shape} and {death.shape} for {n} subjects")
        onset[np.isnan(onset)] = np.inf
        if wrong := np.count_nonzero(~((onset > 0) & (death > 0))):
            raise InputError(
                f"events gave {wrong} of {n} subjects a time that is NaN or not above 0"
            )
        if wrong := np.count_nonzero((death < onset) & (onset < self.population.end)):
            raise InputError(
                f"death comes before onset for {wrong} of {n} subjects. Someone who dies healthy "
                "has no onset: return np.where(onset < death, onset, np.inf)"
            )
        return onset, death

    def histories(self, streams: Streams) -> tuple[Floats, Floats, Floats]:
        """Onset, death, and visits x subjects, in order of time and with 0 for none."""
        (onset, death), n = self.event_times(streams("events")), self.n
        visits = self.population.visits
        if callable(visits):
            visits = visits(onset.copy(), death.copy(), streams("visits"))
        # A Series lists the visits of everyone, so its labels are not those of subjects.
        read = self._by_subject if isinstance(visits, pd.DataFrame) else _numbers
        times = read(visits, "visits")
        times = np.tile(times, (n, 1)) if times.ndim == 1 and len(times) <= MOST_VISITS else times
        if times.ndim != 2 or len(times) != n or not 0 < times.shape[1] <= MOST_VISITS:
            raise InputError(
                f"visits has shape {times.shape}; give 1 to {MOST_VISITS} times for everyone, or a "
                f"row of them for each of the {n} subjects"
            )
        if (times < 0).any():
            raise InputError("visits holds a negative time")
        return onset, death, np.sort(np.where(np.isfinite(times), times, 0.0), axis=1).T

    def follow_up(self) -> tuple[Floats, Floats]:
        """Each subject's entry and censoring."""
        entry = self.per_subject(self.population.entry, "entry", self.population.end)
        return entry, self.per_subject(self.population.censoring, "censoring", np.inf)

    def per_subject(self, values: Any, what: str, most: float) -> Floats:
        """From one number for all, or one a subject, between 0 and `most`."""
        numbers = self._by_subject(values, what)
        if numbers.shape not in ((), (self.n,)):
            raise InputError(f"{what} has shape {numbers.shape} for {self.n} subjects")
        if not ((numbers >= 0) & (numbers <= most)).all():
            raise InputError(f"{what} has values that are NaN or not between 0 and {most:.3g}")
        return np.full(self.n, numbers)

    def _by_subject(self, values: Any, what: str) -> Floats:
        """As numbers, in the order of the covariates' rows if `values` has their labels."""
        covariates = self.population.covariates
        if isinstance(values, pd.Series | pd.DataFrame) and isinstance(covariates, pd.DataFrame):
            labels, rows = values.index, covariates.index
            if not (_is_default(labels) or labels.equals(rows)) and set(labels) == set(rows):
                if not (labels.is_unique and rows.is_unique):
                    raise InputError(
                        f"{what} has the row labels of covariates in another order, and some are "
                        "repeated; call reset_index(drop=True) on the covariates before using them"
                    )
                values = values.loc[rows]
        return _numbers(values, what)


def _numbers(values: Any, what: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} should be an array of numbers ({error})") from None


def _like(original: ArrayLike, values: Floats) -> np.ndarray:
    """The values in the original's type if it holds them, as code may index by whole numbers."""
    typed = values.astype(np.asarray(original).dtype)
    return typed if np.array_equal(typed, values) else values


def _by_covariate(effects: Any, names: tuple[str, ...], what: str) -> Any:
    """One transition's effects in the order of `names`, with 0 for a name that is left out."""
    if isinstance(effects, pd.DataFrame) and 1 in effects.shape:
        is_row = len(effects) == 1 and str(effects.index[0]) not in names
        effects = effects.iloc[0] if is_row else effects.iloc[:, 0]
    if isinstance(effects, pd.Series):
        # The numbers 0, 1, ... are positions, unless they are what the covariates are called.
        if _is_default(effects.index) and not set(map(str, effects.index)) <= set(names):
            return effects
    elif not isinstance(effects, Mapping):
        return effects
    by_name = {str(name): effect for name, effect in effects.items()}
    if len(by_name) < len(effects):
        raise InputError(f"{what} names a covariate twice")
    if unknown := sorted(by_name.keys() - set(names)):
        raise InputError(f"{what} has {quoted(unknown)}; covariates are {quoted(names)}")
    return [by_name.get(name, 0.0) for name in names]


def _onset_and_death(times: Any) -> tuple[Any, Any]:
    """From a pair, or from a DataFrame, dict or named tuple that has these two names."""
    if isinstance(times, tuple | list) and len(times) == 2:
        names = getattr(times, "_fields", None) or [getattr(part, "name", None) for part in times]
        is_reversed = tuple(names) == ("death", "onset")
        return (times[1], times[0]) if is_reversed else (times[0], times[1])
    if isinstance(times, Mapping | pd.DataFrame) and {"onset", "death"} <= set(times):
        return times["onset"], times["death"]
    raise InputError("events should return two arrays: onset, death")


def _column_names(covariates: Any) -> tuple[str, ...] | None:
    """Those of a pandas or polars DataFrame, or None if its columns only have positions."""
    columns = getattr(covariates, "columns", ())
    is_named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
    if not (is_named or isinstance(columns, pd.Index)) or isinstance(columns, pd.RangeIndex):
        return None
    return tuple(map(str, columns))


def _is_default(index: pd.Index) -> bool:
    return np.array_equal(index, np.arange(len(index)))


class GeneratorSpec(PluginSpec):
    """A function `generate(n, rng, **settings)`, or a class with `__call__(self, n, rng)`."""

    kind = "generator"
    arguments = ("n", "rng")


class Custom(DataSettings):
    """The settings of a user's own generator, as in `generator=mine.yaml`.

    Once loaded, `code` holds its `CustomGenerator`.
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
            content=_first_call(spec),
        )
        return cls(label=spec.label or spec.name, code=code)

    @property
    def settings(self) -> dict[str, Any]:
        """The generator's settings by their command-line names, and the hash of its code."""
        record = self.code.reading
        source = "_source_" if "source" in record["settings"] else "source"
        code = {"_target_": record["target"], source: record["source"]}
        return {"label": self.label, **code, **record["settings"]}

    def build(self, scenario: Departures, target: Target | None) -> "CustomGenerator":
        """Of a scenario's settings, only those of the visits can be laid over a user's code."""
        *allowed, last = of_visits = Departures.marked(OfVisits)
        if others := scenario.options.keys() - of_visits:
            raise InputError(
                f"scenario.{min(others)} does not apply to generator {self.label}, which draws its "
                f"own times; only scenario.{', .'.join(allowed)} and .{last} do"
            )
        if target and target.ratio:
            raise InputError(
                f"target.ratio does not apply to generator {self.label}, which draws its own "
                "times; give the generator a setting for that effect, and leave target.ratio out"
            )
        return replace(self.code.loaded(), scenario=scenario)


@dataclass(frozen=True, eq=False)
class CustomGenerator:
    """The `Generator` of a plug-in. Whatever it returns is checked at every draw.

    `first` holds the facts of its first call. `ties_are_healthy` says whether an onset at the time
    of death means dying healthy, as in R's survival tables.
    """

    spec: GeneratorSpec
    first: Facts
    ties_are_healthy: bool
    scenario: Departures = field(default_factory=Departures)
    intensities = None

    @cached_property
    def facts(self) -> Facts:
        facts = self.first
        if dropout := self.scenario.dropout:
            description = facts.description | {"Dropout a visit": percent(dropout)}
            facts = facts.model_copy(update={"description": description})
        return facts.with_options(self.scenario.options)

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        generate, first = self.spec.build(), self.first
        with _running(self.spec):
            drawn = CheckedPopulation(generate, n, streams("covariates"))
            fixed = drawn.names, drawn.effects()["effects"], drawn.population.end
            if fixed != (first.names, first.effects, first.end):
                raise InputError(
                    "the covariates' names, effects and end must be the same each time"
                )
            onset, death, visits = drawn.histories(streams)
            entry, last = drawn.follow_up()
            if (last < entry).any():
                raise InputError("censoring comes before entry")
        if test:
            entry, last = np.zeros(n), np.full(n, np.inf)
        truth = PopulationRisks(self, drawn, int(streams("truth").integers(2**63)))
        (onset, death), last = self.events_only(onset, death), np.minimum(last, first.end)
        return Subjects(
            drawn.covariates, onset, death, entry, last, visits, np.zeros(n, bool), truth
        )

    def events_only(self, onset: Floats, death: Floats) -> tuple[Floats, Floats]:
        """With infinity for each time that stands for no event, such as one capped at the end."""
        no_onset = (onset >= self.first.end) | (self.ties_are_healthy & (onset == death))
        return np.where(no_onset, np.inf, onset), np.where(death == self.first.end, np.inf, death)


@dataclass(frozen=True, eq=False)
class PopulationRisks:
    """The `TrueRisks` of the subjects in `drawn`, as means over `truth_draws` histories of each.

    The user's `events` may hold more about a subject than the covariates, so these must be of
    the same subjects.
    """

    generator: CustomGenerator
    drawn: CheckedPopulation
    seed: int

    def illness_probability(self, covariates: Floats, times: Floats) -> Floats:
        population = self.drawn.population
        with _running(self.generator.spec):
            if population.illness_probability is not None:
                exact = population.illness_probability(population.covariates, times)
                return self.drawn.per_subject(exact, "illness_probability", 1 + ROUNDING)
            ill = sum((onset <= times for onset, _ in self._histories()), np.zeros(len(times)))
        return ill / int(population.truth_draws)

    def states(self, covariates: Floats, times: Floats) -> dict[str, Floats]:
        totals = np.zeros((len(STATES), len(times)))
        previous: Floats = np.zeros(len(times))
        with _running(self.generator.spec):
            for onset, death in self._histories():
                if np.isfinite(onset).any() and np.array_equal(onset, previous):
                    raise InputError(_NOT_RANDOM.format("states"))
                previous, leaves = onset, np.minimum(onset, death)
                healthy, alive = np.minimum(leaves, times), np.minimum(death, times)
                dead = death <= times
                totals += [leaves > times, (onset <= times) & ~dead, dead, healthy, alive - healthy]
        return dict(zip(STATES, totals / int(self.drawn.population.truth_draws), strict=True))

    def expected(self, quantity: str, covariates: Floats, times: Floats) -> Floats:
        """From one history a subject, which has the same random numbers for any `covariates`."""
        once = self._once(covariates)
        if quantity == "f01":
            return once.illness_probability(covariates, times)
        return once.states(covariates, times)[quantity]

    def unmoved_by(self, covariates: Floats) -> list[str]:
        """The transitions whose times are the same for these covariates as for the actual ones."""
        actual, end = self.drawn.covariates, np.full(self.drawn.n, self.generator.first.end)
        with _running(self.generator.spec):
            histories = [next(self._once(z)._histories()) for z in (actual, covariates)]
        (onsets, deaths), changed = np.swapaxes(histories, 0, 1), (covariates != actual).any(axis=1)
        ill = changed & np.isfinite(onsets).all(axis=0)
        dead = changed & np.isinf(onsets).all(axis=0) & (deaths[0] < end)
        pairs = [onsets[:, ill], deaths[:, dead], deaths[:, ill & np.isfinite(deaths[0])]]
        unmoved = [pair.size and np.array_equal(*pair) for pair in pairs]
        if self.drawn.population.illness_probability and changed.any():
            before, after = (self.expected("f01", z, end) for z in (actual, covariates))
            unmoved[0] |= np.array_equal(before, after)
        return list(compress(TRANSITIONS, unmoved))

    def _once(self, covariates: Floats) -> Self:
        drawn = self.drawn.with_covariates(covariates)
        drawn.population = replace(drawn.population, truth_draws=1)
        return replace(self, drawn=drawn)

    def _histories(self) -> Iterator[tuple[Floats, Floats]]:
        rng = np.random.default_rng(self.seed)
        for _ in range(int(self.drawn.population.truth_draws)):
            yield self.generator.events_only(*self.drawn.event_times(rng))


def _first_call(spec: GeneratorSpec) -> CustomGenerator:
    """Learn the generator's facts from a small sample."""
    with chdir(Path.cwd()):  # which puts back the working directory, should the code change it
        generate = spec.build()
        with _running(spec):
            drawn = CheckedPopulation(generate, FIRST_SUBJECTS, keyed_stream("first"))
            population = drawn.population
            end, effects = float(checked(_END, population.end, "end")), drawn.effects()
            onset, death, visits = drawn.histories(keyed_stream)
            again, *_ = drawn.histories(partial(keyed_stream, "again"))
            if not population.illness_probability and onset.min() < end and (onset == again).all():
                raise InputError(_NOT_RANDOM.format("F01") + ", or give illness_probability")
            entry, censoring = drawn.follow_up()
            _refuse_capped(onset, death, censoring, end)
            draws = checked(_DRAWS, population.truth_draws, "truth_draws")
    facts = Facts(
        start=0,
        end=end,
        names=drawn.names,
        description={"Covariates": f"{len(drawn.names):,}", "End of follow-up": f"{end:g}"},
        summary=f"The data come from the generator {spec.name}. {population.description}".strip(),
        visit_count=len(visits),
        truth_draws=0 if population.illness_probability else draws,
        **effects,
    )
    if entry.any():
        facts = facts.with_late_entry("delayed")
    if facts.truth_draws:
        sentence = (
            f"The true F01 is simulated from {draws:,} histories a subject, with a standard error "
            f"of at most {0.5 / np.sqrt(draws):.2g}; the variance this adds is taken off the MSEP."
        )
        facts = facts.with_remark("True F01", f"from {draws:,} histories", sentence)
    # If the code marks a healthy death in another way, its ties can only come from rounding.
    ties_are_healthy = not np.any((death < onset) & (death < end))
    return CustomGenerator(spec, facts, ties_are_healthy)


def _refuse_capped(onset: Floats, death: Floats, censoring: Floats, end: float) -> None:
    """Times that stop before `end` would be read as deaths, and would hide later events."""
    last = death.max()
    caps = {
        "each subject's censoring": (death <= censoring).all() & (death == censoring),
        f"{last:g}": (onset == death) & (death == last),
    }
    for cap, capped in caps.items():
        if np.count_nonzero(capped & (death < end)) >= FEWEST_CAPPED:
            raise InputError(
                f"the times that events returns seem capped at {cap}, before end={end:g}. Return "
                "them uncapped: end and censoring say when follow-up stops"
            )


@contextmanager
def _running(spec: GeneratorSpec) -> Iterator[None]:
    """Run the user's code. An error stops the study: without data, no fit can even be tried."""
    try:
        with spec.active():
            yield
    except InputError as error:
        raise type(error)(f"generator {spec.name}: {error}") from None
    except (Exception, SystemExit) as error:
        problem = f"{type(error).__name__}: {error}{spec.place_of(error)}"
        raise InputError(f"generator {spec.name}: {problem}") from error
