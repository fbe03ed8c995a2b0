"""The settings of `fit` that are times, and so depend on the cohort: knots and the PHM's window.

Knots that were not given follow each transition's own events. The usual three stay unless more of
them give the fitted model a lower BIC. If some do, AIC chooses among them: it is the better guide
once the shape is known to be hard. A study never does this: its knots follow its scenario.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort_fit.final_model import FinalModel
from simstudy.errors import InputError
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec
from simstudy.model.baselines import Baseline, Clock, MSpline, Spline
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.problems import WINDOW, check_years
from simstudy.model.refit import ROUGH, maximize
from simstudy.model.regression import Point, Regression
from simstudy.model.solvers import starting
from simstudy.settings import checked, number, one_of, whole

MOST_LISTED = 60  # room for any knots that a fit chooses or advises
ROUNDING = 1e-4  # an end knot that misses the data by this share of their range was only rounded

Knots = int | Sequence[float] | None


@dataclass(frozen=True)
class Timescale:
    """The baselines that were asked for.

    Attributes:
        shared: The baseline of every transition that is not in `separate`.
        separate: Those of the transitions that were given knots of their own.
        clock: The clock of death after illness.
        custom: A user's family, which takes the place of both.
        spanning: For a fit to a part of a cohort, the baselines of the fit to all of it. They give
            the end knots, which must reach the times of the subjects who are held out.
    """

    shared: BaselineSpec = field(default_factory=BaselineSpec)
    separate: Mapping[str, BaselineSpec] = field(default_factory=dict)
    clock: Clock = "study"
    custom: Baseline | None = None
    spanning: Sequence[Baseline] = ()

    @classmethod
    def of(cls, name: Any, knots: Knots | Mapping[str, Knots], placement: str, clock: str) -> Self:
        """From the arguments of `fit`."""
        shared, separate = by_transition(knots, "knots")
        checked_clock: Clock = checked(one_of("study", "onset"), clock, "clock")
        name = name() if isinstance(name, type) and issubclass(name, Baseline) else name
        if isinstance(name, Baseline):
            if shared is not None or separate or placement != "equidistant":
                raise InputError(f"Knots and their placement do not apply to {name.name}.")
            return cls(clock=checked_clock, custom=name)
        name = checked(one_of(*FAMILIES), name, "baseline")

        def spec(knots: Any, setting: str, placement: str) -> BaselineSpec:
            values = {"name": name, "knots": knots, "placement": placement}
            try:
                return checked(BaselineSpec, values, "baseline")
            except InputError as error:
                raise InputError(str(error).replace("baseline.knots", setting)) from None

        return cls(
            spec(shared, "baseline.knots", placement),
            {
                key: spec(entry, _setting(key), "equidistant" if np.ndim(entry) else placement)
                for key, entry in separate.items()
            },
            checked_clock,
        )

    @property
    def from_data(self) -> list[bool]:
        """For each transition, whether its knots are left to the data."""
        has_knots = self.shared.has_knots and self.custom is None
        unset = has_knots and self.shared == BaselineSpec(name=self.shared.name)
        return [unset and transition not in self.separate for transition in TRANSITIONS]

    def as_given(self, outcome: Outcome) -> tuple[Baseline, ...]:
        """Each transition's baseline, with the usual three knots where none were given."""
        if np.all(outcome.time == outcome.entry):
            raise InputError("Nobody has any follow-up: every final time equals the time of entry.")
        if self.custom is not None:
            dying = self.custom.from_zero() if self.clock == "onset" else self.custom
            return self.custom, self.custom, dying
        first, last = outcome.entry.min(), outcome.time.max()
        onsets = (outcome.left + outcome.right)[outcome.incident] / 2
        events = np.r_[onsets, outcome.time[outcome.dead]]
        shared = _covering(self.shared.placed(first, last, events), first, last, "baseline.knots")
        specs = [shared] * 3
        for h, transition in enumerate(TRANSITIONS):
            if h == 2 and self.clock == "onset":
                specs[h] = self._since_onset(outcome, shared)
            elif transition in self.separate:
                events = spells(outcome, "study")[h].events
                spec = self.separate[transition].placed(first, last, events)
                specs[h] = _covering(spec, first, last, _setting(transition))
        baselines = [spec.build() for spec in specs]
        for h, wider in enumerate(self.spanning):
            if isinstance(spline := baselines[h], Spline) and isinstance(wider, Spline):
                knots = (wider.knots[0], *spline.knots[1:-1], wider.knots[-1])
                baselines[h] = replace(spline, knots=knots)
        return tuple(baselines)

    def _since_onset(self, outcome: Outcome, shared: BaselineSpec) -> BaselineSpec:
        """The baseline of 1->2 on the time since onset.

        Its inner knots lie among the times for which the diagnosed were ill. The last knot is the
        longest follow-up, for which someone who fell ill just after entry would have been ill.
        """
        span, longest = (outcome.time - outcome.entry).max(), longest_illness(outcome)
        spec = self.separate.get("1->2", self.shared)
        if not spec.has_knots:
            return spec
        if spec.times and "1->2" not in self.separate:  # the others' knots, moved to begin at 0
            moved = np.subtract(shared.knots, shared.knots[0])  # type: ignore[arg-type, index]
            knots = [*moved[:-1][moved[:-1] < longest], longest]
        else:
            spec = spec.placed(0, longest, spells(outcome, "onset")[2].events)
            knots = list(_covering(spec, 0, longest, _setting("1->2")).times or ())
        return BaselineSpec(name=spec.name, knots=(*knots[:-1], max(knots[-1], span)))

    def remedy(self, flexible: Sequence[Baseline]) -> str:
        """What to set if the baselines fail their check against these `flexible` ones."""
        if self.shared.name != "mspline" or not all(self.from_data):
            return "baseline=mspline and no setting of its knots, which then follow the data"
        return " ".join(
            f"'{_setting(transition)}=[{','.join(f'{knot:.7g}' for knot in spline.knots)}]'"
            for transition, spline in zip(TRANSITIONS, flexible, strict=True)
            if isinstance(spline, MSpline)
        )


def longest_illness(outcome: Outcome) -> float:
    """The longest that any of the diagnosed may have been ill; without any, all the follow-up."""
    longest = (outcome.time - outcome.left)[outcome.ill].max(initial=0)
    return longest or (outcome.time - outcome.entry).max()


def _setting(transition: str) -> str:
    return f"baseline.{KEYS[transition]}"


def _covering(spec: BaselineSpec, first: float, last: float, setting: str) -> BaselineSpec:
    """Refuse knots that do not reach from `first` to `last`, unless they were only rounded."""
    if (times := spec.times) is None:
        return spec
    checked(whole(2, MOST_LISTED), len(times), f"The number of {setting}")
    slack = ROUNDING * (last - first)
    if times[0] > first + slack or times[-1] < last - slack:
        inner = (knot for knot in times if first < knot < last)
        raise InputError(
            f"{setting} go from {times[0]:.10g} to {times[-1]:.10g}, but must cover the data's "
            f"times, {first:.10g} to {last:.10g}. Both ends are knots: "
            f"'{setting}=[{','.join(f'{knot:.10g}' for knot in (first, *inner, last))}]'."
        )
    knots = (min(times[0], first), *times[1:-1], max(times[-1], last))
    return BaselineSpec(name=spec.name, knots=knots)


def choose_window(outcome: Outcome, window: float | None) -> tuple[float, list[str]]:
    """The paper's 3 years stand only for times that could be years, and never without a note."""
    if window is not None:
        if checked(number(), window, "window") == 0:
            raise InputError("window must be above 0, or no undiagnosed death would count.")
        return float(window), []
    check_years(outcome.time.max(), (outcome.time - outcome.entry).max(), "Reg PHM", "window")
    return WINDOW, ["Reg PHM's window of 3 takes times to be years. If not, set window."]


PLACES = np.r_[0.005, np.arange(1, 40) / 40, 0.995]  # the events' quantiles that can be knots
MOST_ADDED = 20
FEWEST_EVENTS = 10  # a transition with fewer keeps its baseline as it is
NOISE = 0.5  # by chance, observed and expected counts part by about this times sqrt(events)
GROSS = 1.0
AIC = 2.0
GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Spells:
    """The times at risk of one transition, on its own clock, as if every onset were known.

    They are `spread` if some onsets are not, and have been spread over their intervals.
    """

    start: Floats
    stop: Floats
    event: Bools
    spread: bool

    @cached_property
    def events(self) -> Floats:
        """The times of the events, in order."""
        return np.sort(self.stop[self.event])

    def quantiles(self, shares: Floats, first: float, last: float) -> Floats:
        """Distinct event times at these quantiles, strictly between `first` and `last`."""
        times = np.unique(self.events[(shares * len(self.events)).astype(int)])
        return times[(first < times) & (times < last)]

    def fit(self, baseline: Baseline) -> Point:
        """The maximum of the likelihood without covariates."""
        likelihood = ProportionalHazards(baseline, self.start, self.stop, self.event)
        none = np.empty((0, len(self.stop)))
        return maximize(starting(Regression(likelihood, (none,), (np.empty(0),))), ROUGH).point

    def excess(self, baseline: Baseline, theta: Floats, times: Floats) -> Floats:
        """Observed less expected events up to these event times. Of tied ones, half count."""
        edges, at_risk = self._risk_sets
        expected = np.r_[0, np.cumsum(at_risk * np.diff(baseline.cumulative(theta, edges)))]
        before, through = (np.searchsorted(self.events, times, side) for side in ("left", "right"))
        return (before + through) / 2 - expected[np.searchsorted(edges, times)]

    @cached_property
    def _risk_sets(self) -> tuple[Floats, Ints]:
        edges = np.unique(np.r_[self.start, self.stop])
        entered, gone = (np.searchsorted(np.sort(t), edges[1:]) for t in (self.start, self.stop))
        return edges, entered - gone


def spells(outcome: Outcome, clock: Clock) -> list[Spells]:
    """The spells of each transition, with the onsets spread evenly over their intervals.

    Midpoints would pile up between regular visits. The order of the rows does not matter.
    """
    ill, dead = outcome.ill, outcome.dead
    rank = np.argsort(np.lexsort((outcome.entry, dead, outcome.time, outcome.right, outcome.left)))
    within = (outcome.right - outcome.left) * ((0.5 + GOLDEN * rank) % 1)
    leaves = np.where(ill, outcome.left + within, outcome.time)
    origin = leaves[ill] if clock == "onset" else 0
    spread = bool(np.any(leaves != outcome.left))
    return [
        Spells(outcome.entry, leaves, outcome.incident, spread),
        Spells(outcome.entry, leaves, dead & ~ill, spread),
        Spells(leaves[ill] - origin, outcome.time[ill] - origin, dead[ill], spread),
    ]


def _with_knots(baseline: Baseline, added: Sequence[float] | Floats) -> Baseline:
    """The same family with these knots as well."""
    knots = np.union1d(vars(baseline)["knots"], added)
    return replace(baseline, knots=tuple(knots.tolist()))  # type: ignore[type-var]


def enriched(baseline: Baseline, at_risk: Spells) -> Baseline:
    """The same with knots at up to 8 quantiles of the events, where it has none near.

    They crowd toward both ends, where a wave of events begins and dies away.
    """
    knots, events = vars(baseline)["knots"], len(at_risk.events)
    count = min(round(events ** (1 / 3)), 8)
    shares = (1 - np.cos(np.pi * (np.arange(count) + 0.7) / (count + 0.4))) / 2
    taken = np.searchsorted(at_risk.events, knots[1:-1]) / events
    shares = shares[np.abs(shares[:, None] - taken).min(axis=1, initial=1) > 0.025]
    return _with_knots(baseline, at_risk.quantiles(shares, knots[0], knots[-1]))


def follow_events(model: FinalModel, free: Sequence[bool]) -> tuple[Baseline, ...]:
    """A `collapsed` model's baselines, with more knots on the `free` transitions that need them."""
    for h, at_risk in enumerate(spells(model.cohort.outcome, model.clock)):
        if free[h] and len(at_risk.events) >= FEWEST_EVENTS:
            model = _with_best_knots(model, h, at_risk)
    return model.baselines


def _with_best_knots(model: FinalModel, h: int, at_risk: Spells) -> FinalModel:
    """The model with the best knots on transition h.

    Fits to the spells are cheap, and propose knots. The model's full likelihood chooses among them.
    """
    usual, bic = model.baselines[h], np.log(len(model.cohort))
    proposed = candidates(usual, at_risk)
    logliks = {baseline: point.loglik for baseline, point in proposed.items()}
    if _best(logliks, bic) == usual:
        return model
    tried = {usual: model.on_baselines({})}

    def best_with(baselines: Sequence[Baseline], price: float) -> Baseline:
        for baseline in baselines:
            if baseline not in tried:
                start = guess(proposed.get(baseline) or at_risk.fit(baseline))
                tried[baseline] = model.on_baselines({h: (baseline, start)})
        return _best({baseline: fit.maximum for baseline, fit in tried.items()}, price)

    # Spread onsets can suggest more than visits can show, and can blur a wave that they do show.
    fewest, most = list(proposed)[1:2] if at_risk.spread else [], _best(logliks, AIC)
    if best_with([*fewest, _best(logliks, bic)], bic) == usual:
        return tried[usual]
    finer = [most, enriched(most, at_risk)] if at_risk.spread else [most]
    return tried[best_with([] if best_with([], AIC) in fewest else finer, AIC)]


def guess(fit: Point) -> Floats:
    """A start for the whole likelihood from a fit to spells: no weight is quite 0."""
    return np.maximum(fit.x, 1e-3 * fit.x.mean())


def candidates(baseline: Baseline, at_risk: Spells) -> dict[Baseline, Point]:
    """Fits with ever more knots, each where observed and expected events are furthest apart."""
    knots, fits = vars(baseline)["knots"], {}
    places = at_risk.quantiles(PLACES, knots[0], knots[-1])
    taken = np.isin(places, knots)
    while True:
        fits[baseline] = point = at_risk.fit(baseline)
        excess = at_risk.excess(baseline, point.x, places) / np.sqrt(len(at_risk.events))
        if taken.all() or taken.sum() >= MOST_ADDED or np.abs(excess).max() < NOISE:
            return fits
        # A gross misfit has both an excess and a lack, and gets a knot for each.
        ends = [np.where(taken, -np.inf, side).argmax() for side in (excess, -excess)]
        worst = max(ends, key=lambda place: abs(excess[place]))
        added = [place for place in ends if place == worst or abs(excess[place]) > GROSS]
        taken[added] = True
        baseline = _with_knots(baseline, places[added])


def _best(logliks: Mapping[Baseline, Any], price: float) -> Baseline:
    """The baseline with the least deviance plus `price` for each of its parameters."""
    return min(logliks, key=lambda baseline: price * len(baseline.lower) - 2 * logliks[baseline])
