"""What the three generators share: from their subjects to a cohort, and the rules they must keep.

A `Generator` draws `Subjects`, with their true times and planned visits. `cohort_of` recruits
those who are healthy at entry and sends them to their visits, which gives a `SimulatedCohort`.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.formula import written
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.values import quoted
from simstudy.errors import DataWarning, InputError
from simstudy.settings import Settings
from simstudy.simulate.curves import TrueTerm
from simstudy.simulate.events import Intensities, Streams
from simstudy.simulate.scenario import Departures, Remark, Scenario

MOST_COVARIATES = 20_000
MOST_VALUES = 100_000_000  # subjects x (covariates + visits) in one sample: 800 MB
RAREST_ENTRANT = 0.01  # below this share, recruiting would cost more than fitting
TRIAL_SUBJECTS = 2000  # enough to judge a generator by
STANDARD_ERRORS = 6.0  # so that a right generator is practically never refused
HEALTHY, ILL, DEAD, ALIVE = 1, 2, 3, 99
PANEL, EXACT, EXACT_DEATH = 1, 2, 3  # msm's codes of `obstype`
JUST_BEFORE = 1 - 1e-6  # a table cannot hold a visit and a death at one time
EVENT_TITLES = {
    f"{kind.lower()}_{start}{end}": f"{kind} {start}->{end}"
    for kind in ("True", "Observed")
    for start, end in ("01", "02", "12")
} | {"undiagnosed": "Undiagnosed"}
EVENT_COUNTS = tuple(EVENT_TITLES)
CURVED_EFFECTS = (
    "A covariate with a curved effect or an interaction has no one true coefficient: its bias and "
    "coverage are left empty."
)
CHANGING_EFFECTS = (
    "Where effects change during follow-up, a coefficient has no one true value: its bias and "
    "coverage are left empty."
)


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """Numbers with a name for each column."""

    names: tuple[str, ...]
    values: Floats

    @cached_property
    def units(self) -> tuple[Floats, Floats]:
        """Each column's mean, and its standard deviation, or 1 for an indicator."""
        is_indicator = ((self.values == 0) | (self.values == 1)).all(axis=0)
        return self.values.mean(axis=0), np.where(is_indicator, 1.0, self.values.std(axis=0))


@cache
def numbered_names(count: int) -> tuple[str, ...]:
    """x1, x2, and so on."""
    return tuple(f"x{j + 1}" for j in range(count))


def keyed_stream(*key: object) -> np.random.Generator:
    """Random numbers that depend on `key` alone."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest)))


def sample_streams(*key: object, sample: str) -> Streams:
    """A stream for each purpose, so that changing one part leaves the others' numbers alone."""
    return cache(lambda purpose: keyed_stream(*key, f"{sample} {purpose}"))


class Facts(Settings):
    """What a study and its report need of a generator, without drawing from it.

    `effects` is transitions x covariates, with None for one that acts through no coefficient.
    If there is such a one, or `effects_change` with time, `no_estimand` says so. `terms` then
    has each transition's true terms with their effects, if they are known.
    `description` holds the titles and texts of the report's table of conditions, and `summary` a
    few sentences on how the data are made. `visit_count` is the most visits that a subject has.
    `truth_draws` is the number of histories behind a simulated F01, and 0 for an exact one.
    """

    start: float
    end: float
    names: tuple[str, ...]
    effects: tuple[tuple[float | None, ...], ...]
    description: dict[str, str]
    summary: str
    visit_count: int
    effects_change: bool = False
    no_estimand: str = ""
    truth_draws: int = 0
    terms: tuple[dict[str, float], ...] = ()

    @classmethod
    def of(cls, model: Intensities, **facts: Any) -> Self:
        """With the follow-up and the effects of this model."""
        effects = model.effects.copy()
        for shift in model.shifts:
            effects[shift.h, shift.j] = np.nan
        facts |= facts_of_effects(effects, facts["names"], model.terms)
        if model.late_effect != 1 and effects.any():
            facts |= {"effects_change": True, "no_estimand": CHANGING_EFFECTS}
        return cls(start=model.start, end=model.end, **facts)

    @property
    def has_oracle(self) -> bool:
        """Whether it is known how each covariate acts."""
        return bool(self.terms) or all(None not in row for row in self.effects)

    @property
    def most_subjects(self) -> int:
        """The size of the largest sample that may be drawn."""
        return MOST_VALUES // (len(self.names) + self.visit_count)

    def with_remark(self, title: str, text: str, sentence: str) -> Self:
        """With one more column in the `description`, and one more sentence in the `summary`."""
        description, summary = self.description | {title: text}, f"{self.summary} {sentence}"
        return self.model_copy(update={"description": description, "summary": summary})

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """With the `Remark` that each of a scenario's options is declared with, if it has one."""
        facts, remarks = self, Scenario.marked(Remark)
        # The clock is told with the other options of the event times, before those of the visits.
        for name in dict.fromkeys(["frailty", "clock", *remarks]):
            if name in options:
                remark = remarks[name]
                facts = facts.with_remark(remark.title, remark.text(options[name]), remark.sentence)
        return facts

    def with_late_entry(self, text: str) -> Self:
        """With what delayed entry means for the truth. `text` says when subjects enter."""
        sentence = (
            "Training subjects enter late, and only if healthy and alive. Test subjects are all "
            f"followed from time {self.start:.4g}, and F01 is for someone healthy then."
        )
        return self.with_remark("Entry", text, sentence)


def facts_of_effects(
    effects: Floats, names: Sequence[str], terms: Sequence[TrueTerm]
) -> dict[str, Any]:
    """The `effects`, `terms` and `no_estimand` of `Facts`, from effects as `Intensities` has them.

    An effect of NaN is that of a covariate which acts in an unknown way.
    """
    linear, facts = effects[:, : len(names)].copy(), dict[str, Any]()
    for h, k in zip(*np.nonzero(effects[:, len(names) :]), strict=True):
        linear[h, list(terms[k].columns.values())] = np.nan
    if np.isnan(effects).any():
        vague = quoted(np.array(names)[np.isnan(linear).any(axis=0)].tolist())
        facts["no_estimand"] = (
            f"The generator gives no coefficient for {vague}, so bias and coverage are left empty, "
            "and there is no oracle."
        )
    elif np.isnan(linear).any():
        texts = [*map(written, names), *(term.text for term in terms)]
        facts["terms"] = tuple({texts[j]: row[j] for j in np.flatnonzero(row)} for row in effects)
        facts["no_estimand"] = CURVED_EFFECTS
    return facts | {"effects": tuple(map(tuple, np.where(np.isnan(linear), None, linear)))}  # type: ignore[call-overload]


class TrueRisks(Protocol):
    """The truth for subjects who are healthy at the start, at a time a subject."""

    def illness_probability(self, covariates: Floats, times: Floats) -> Floats:
        """F01, the probability of having fallen ill."""

    def states(self, covariates: Floats, times: Floats) -> dict[str, Floats]:
        """The probabilities of the three states, and the expected times healthy and ill."""

    def expected(self, quantity: str, covariates: Floats, times: Floats) -> Floats:
        """For each subject, a value whose expectation is f01 or one of the `states`."""


@dataclass(frozen=True, eq=False)
class Subjects:
    """A value a subject in each field. `onset` is infinite for someone who never falls ill.

    `covariates` is subjects x covariates. `visits` is visits x subjects, in order of time, with 0
    for none. Follow-up runs from `entry` to `exit`. `watched` marks the subjects whose onset is
    recorded at its exact time, without a visit. `truth` is passed on to `SimulatedCohort`.
    """

    covariates: Floats
    onset: Floats
    death: Floats
    entry: Floats
    exit: Floats
    visits: Floats
    watched: Bools
    truth: TrueRisks | None = None

    @property
    def enters(self) -> Bools:
        """Who is healthy and alive at entry."""
        return np.minimum(self.onset, self.death) >= self.entry

    def true_outcome(self) -> Outcome:
        """What happens to those who enter, with the onsets at their exact times."""
        ill, time = self.onset < self.exit, np.minimum(self.death, self.exit)
        first_event, enters = np.where(ill, self.onset, time), self.enters
        dead = self.death < self.exit
        columns: list[Any] = [self.entry, first_event, first_event, ill, time, dead]
        return Outcome(*(column[enters] for column in columns))


class Generator(Protocol):
    """A way to make subjects: from a scenario, from a fitted model, or by a user's code."""

    @property
    def facts(self) -> Facts:
        """The follow-up, covariates, true effects and description, which all replicates share."""

    @property
    def scenario(self) -> Departures:
        """The settings that decide who attends a visit, and what it finds."""

    @property
    def intensities(self) -> Intensities | None:
        """The true model. Without one, the subjects bring their own `truth`."""

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        """n subjects, of whom some may be ill or dead before their entry.

        In a `test` sample, all are followed from the start to the end.
        """


@dataclass(frozen=True, eq=False)
class SimulatedCohort:
    """`covariates` is subjects x covariates. In `true`, `left` is min(T01, T02, end).

    `undiagnosed` counts the ill who died before a visit that they would have attended. `truth`
    gives these subjects' true risks if a user's code drew them, and is otherwise None.
    `make_visits` builds `visits` when they are first used.
    """

    covariates: Floats
    observed: Outcome
    true: Outcome
    undiagnosed: int
    names: tuple[str, ...]
    truth: TrueRisks | None
    make_visits: Callable[[], pd.DataFrame] = field(repr=False)

    @cached_property
    def visits(self) -> pd.DataFrame:
        """A row for each subject's entry, attended visits and end of follow-up.

        `id` counts from 1. `state` is 1 (seen healthy, perhaps wrongly), 2 (diagnosed, then or
        before), 3 (died at that `time`) or 99 (alive, but not examined). Where some onsets are
        seen at once, as `generator=fitted` allows, msm's `obstype` is a fourth column.
        """
        return self.make_visits()

    @property
    def event_counts(self) -> dict[str, int]:
        """The values of `EVENT_COUNTS`."""
        counts = (*self.true.events, *self.observed.events, self.undiagnosed)
        return dict(zip(EVENT_COUNTS, map(int, counts), strict=True))

    def to_frame(self, *, true_times: bool = False) -> pd.DataFrame:
        """A cohort table as `simstudy fit` reads it, with `entry` only if some is delayed."""
        table = self._with_subjects(self.observed.to_frame(), slice(None), true_times)
        return table if self.observed.entry.any() else table.drop(columns="entry")

    def to_visits_frame(self, *, true_times: bool = False) -> pd.DataFrame:
        """`visits` with the covariates in every row, as `simstudy fit layout=visits` reads it."""
        return self._with_subjects(self.visits, self.visits["id"].to_numpy() - 1, true_times)

    def _with_subjects(self, table: pd.DataFrame, rows: Ints | slice, truth: bool) -> pd.DataFrame:
        if truth:
            ill, onset = self.true.ill[rows], self.true.left[rows]
            table = table.assign(true_onset=np.where(ill, onset, np.nan), true_ill=ill.astype(int))
        columns = [f"{name} (covariate)" if name in table else name for name in self.names]
        return pd.concat([table, pd.DataFrame(self.covariates[rows], columns=columns)], axis=1)


def cohort_of(generator: Generator, n: int, streams: Streams, *, test: bool) -> SimulatedCohort:
    """A cohort of n subjects who were healthy at entry. Its arrays are read-only."""
    subjects = recruit(n, lambda: generator.subjects(n, streams, test=test))
    cohort = attend(subjects, generator.scenario, streams, generator.facts.names)
    for array in (cohort.covariates, *vars(cohort.true).values(), *vars(cohort.observed).values()):
        array.flags.writeable = False
    return cohort


def true_risks(generator: Generator, cohort: SimulatedCohort) -> TrueRisks:
    """The truth about a cohort that the generator drew."""
    if risks := cohort.truth or generator.intensities:
        return risks
    raise InputError("with delayed entry, only a test sample knows its true states")


def recruit(n: int, candidates: Callable[[], Subjects]) -> Subjects:
    """The first n candidates who are healthy and alive at their entry."""
    batches: list[tuple[Subjects, Bools]] = []
    entered = 0
    while entered < n:
        enters = (batch := candidates()).enters
        if not batches and enters.all():
            return batch
        batches.append((batch, enters))
        entered += int(enters.sum())
        tried = n * len(batches)
        if tried >= TRIAL_SUBJECTS and entered < RAREST_ENTRANT * tried:
            raise InputError(
                f"only {entered} of {tried} subjects are healthy and alive at their entry; "
                "make entry earlier or the intensities lower"
            )
    most = max(len(batch.visits) for batch, _ in batches)
    visits = [np.pad(b.visits[:, rows], [(0, most - len(b.visits)), (0, 0)]) for b, rows in batches]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name)[rows] for batch, rows in batches])[:n]
        for name in vars(batch).keys() - {"visits", "truth"}
    }
    return Subjects(visits=np.hstack(visits)[:, :n], **columns)


def attend(
    subjects: Subjects, scenario: Departures, streams: Streams, names: tuple[str, ...]
) -> SimulatedCohort:
    """What is recorded of subjects who drop out of their visits, and are diagnosed only at one."""
    true = subjects.true_outcome()
    ill, time, dead = true.ill, true.time, true.dead
    visits, watched = subjects.visits, subjects.watched
    offered = (visits > subjects.entry) & (visits <= subjects.exit)
    ill_by_then = visits > subjects.onset
    dropout: Floats | float = scenario.dropout or 0.0
    if scenario.ill_dropout is not None:
        dropout = np.where(ill_by_then, scenario.ill_dropout, dropout)
    stays = np.logical_and.accumulate(
        (streams("dropout").random(visits.shape) >= dropout) | ~offered
    )
    attended = offered & stays & (visits <= time)
    finds = attended & ill_by_then & ill
    if scenario.sensitivity < 1:
        finds &= streams("diagnosis").random(visits.shape) < scenario.sensitivity

    # A visit that misses the illness is recorded as a healthy one.
    diagnosis = np.where(finds, visits, np.inf).min(axis=0)
    last_healthy = np.where(attended & (visits < diagnosis), visits, true.entry).max(axis=0)
    diagnosed = np.where(watched, ill, np.isfinite(diagnosis))
    left = np.where(watched, true.left, last_healthy)
    right = np.where(diagnosed & ~watched, diagnosis, left)
    observed = Outcome(true.entry, left, right, diagnosed, time, dead)

    died_first = (offered & stays & (visits > time)).any(axis=0)
    undiagnosed = int(np.sum(ill & dead & ~diagnosed & died_first))
    make_visits = partial(visit_table, observed, visits, attended, watched)
    return SimulatedCohort(
        subjects.covariates, observed, true, undiagnosed, names, subjects.truth, make_visits
    )


def visit_table(observed: Outcome, visits: Floats, attended: Bools, watched: Bools) -> pd.DataFrame:
    """The columns `id`, `time` and `state`, in order of subject and time.

    `visits` and `attended` are visits x subjects. The states of the `watched` are known at all
    times, which a further column `obstype` says if there are any.
    """
    n = len(observed)
    # A watched subject's onset is no visit, but needs a row.
    times = np.vstack([observed.entry, visits, observed.right, observed.time])
    kept = np.vstack([np.ones(n, bool), attended, watched & observed.ill, np.ones(n, bool)])
    states = np.where(observed.ill & (times >= observed.right), ILL, HEALTHY)
    states[-1] = np.where(observed.dead, DEAD, np.where(watched, states[-1], ALIVE))
    times[1:-1] *= np.where(observed.dead & (times[1:-1] == observed.time), JUST_BEFORE, 1)

    ids = np.broadcast_to(np.arange(1, n + 1), times.shape)
    table = pd.DataFrame({"id": ids[kept], "time": times[kept], "state": states[kept]})
    table = table.sort_values(["id", "time", "state"])
    table = table.drop_duplicates(["id", "time"], ignore_index=True)
    if watched.any():
        otherwise = np.where(table["state"] == DEAD, EXACT_DEATH, PANEL)
        table["obstype"] = np.where(watched[table["id"] - 1], EXACT, otherwise)
    return table


@dataclass
class _Trial:
    """Trial cohorts of a generator. Each check of them raises InputError if it fails."""

    generator: Generator
    label: str

    def draw(self, n: int = TRIAL_SUBJECTS, key: int = 0, test: bool = False) -> SimulatedCohort:
        n = min(n, self.generator.facts.most_subjects)
        return cohort_of(self.generator, n, sample_streams(key, sample="trial"), test=test)

    @cached_property
    def cohort(self) -> SimulatedCohort:
        return self.draw()

    def draws(self) -> None:
        _ = self.cohort

    def repeats(self) -> None:
        first, again = (self.draw(200).to_frame(true_times=True) for _ in range(2))
        if not first.equals(again):
            raise InputError("the same seed gave two cohorts; take every random number from rng")
        if first.equals(self.draw(200, key=1).to_frame(true_times=True)):
            raise InputError("two seeds gave the same cohort; take every random number from rng")

    def has_events(self) -> None:
        cohort = self.cohort
        if not (cohort.observed.events[0] and cohort.true.events.all()):
            cohort = self.draw(10 * TRIAL_SUBJECTS)
        among, (ill, *_) = f"among {len(cohort.true):,} simulated subjects", cohort.true.events
        if not ill:
            raise InputError(
                f"no events to fit: nobody falls ill {among}; "
                "raise the intensity of illness, lower that of death, or follow them for longer"
            )
        if not cohort.observed.events[0]:
            raise InputError(
                f"no events to fit: {among}, {ill:,} fall ill but no visit diagnoses one; "
                "make visits earlier, or dropout and death rarer"
            )
        for name, count in zip(TRANSITIONS, cohort.true.events, strict=True):
            if not count:
                text = f"{self.label}: no {name} transition {among}, so it cannot be estimated."
                warnings.warn(text, DataWarning, stacklevel=2)

    def knows_the_truth(self) -> None:
        test, facts = self.draw(test=True), self.generator.facts
        risks = true_risks(self.generator, test)
        for horizon in ((facts.start + facts.end) / 2, facts.end):
            truth = risks.illness_probability(test.covariates, np.full(len(test.true), horizon))
            ill = test.true.ill & (test.true.left <= horizon)
            high = truth > np.median(truth)
            for who, rows in (("all", truth > -1), ("the higher", high), ("the lower", ~high)):
                drawn, expected = ill[rows].sum(), truth[rows].sum()
                error = np.sqrt(np.sum(truth[rows] * (1 - truth[rows])) + 1)
                if not abs(drawn - expected) <= STANDARD_ERRORS * error:
                    raise InputError(
                        f"illness_probability expects {expected:.0f} onsets by time {horizon:g} "
                        f"among {rows.sum():,} subjects ({who} risks), but {drawn} were drawn"
                    )


RULES_OF_SETTINGS = 2  # Wrong settings can break the first two, and only a user's code the rest.
_RULES = {
    "It draws a cohort of the size asked for, with no death before onset": _Trial.draws,
    "Some subjects fall ill and are diagnosed": _Trial.has_events,
    "The seed, and nothing else, decides the cohort": _Trial.repeats,
    "The true F01 agrees with the onsets that it draws": _Trial.knows_the_truth,
}


def checked_rules(design: Any) -> Iterator[tuple[str, str | None]]:
    """Each rule, with how a `Design`'s generator breaks it, or None if it keeps it.

    If no cohort can be drawn, the other rules are left out.
    """
    trial = _Trial(design.built, design.label)
    for sentence, rule in _RULES.items():
        try:
            rule(trial)
        except InputError as error:
            yield sentence, str(error)
            if rule is _Trial.draws:
                return
        else:
            yield sentence, None
