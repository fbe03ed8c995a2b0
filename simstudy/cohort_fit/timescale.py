"""The settings that are times, and so depend on the cohort's unit: knots and the PHM's window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort_fit.knots import Adequacy, spells
from simstudy.errors import InputError
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec
from simstudy.model.baselines import Baseline, Clock, MSpline
from simstudy.settings import checked, number, one_of, whole

MOST_LISTED = 60  # room for any knots that a fit chooses or advises
ROUNDING = 1e-4  # an end knot that misses the data by this share of their range was only rounded
PAPER_WINDOW = 3.0
OLDEST_AGE, LONGEST_FOLLOW_UP = 125, 50  # beyond these, times are not in years

Knots = int | Sequence[float] | None


@dataclass(frozen=True)
class Timescale:
    """The baselines that were asked for: `shared`, unless a transition has its `own` knots.

    A user's `custom` family takes the place of both.
    """

    shared: BaselineSpec
    own: Mapping[str, BaselineSpec]
    clock: Clock
    custom: Baseline | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, name: Any, knots: Knots | Mapping[str, Knots], placement: str, clock: str) -> Self:
        """From the arguments of `fit`."""
        shared, own = by_transition(knots, "knots")
        clock_: Clock = checked(one_of("study", "onset"), clock, "clock")
        name = name() if isinstance(name, type) and issubclass(name, Baseline) else name
        if isinstance(name, Baseline):
            if shared is not None or own or placement != "equidistant":
                raise InputError(f"Knots and their placement do not apply to {name.name}.")
            return cls(BaselineSpec(), {}, clock_, custom=name)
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
                key: spec(given, _setting(key), "equidistant" if np.ndim(given) else placement)
                for key, given in own.items()
            },
            clock_,
        )

    @property
    def from_data(self) -> list[bool]:
        """For each transition, whether its knots are left to the data."""
        has_knots = self.shared.has_knots and self.custom is None
        unset = has_knots and self.shared == BaselineSpec(name=self.shared.name)
        return [unset and transition not in self.own for transition in TRANSITIONS]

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
        found = [shared] * 3
        for h, transition in enumerate(TRANSITIONS):
            if h == 2 and self.clock == "onset":
                found[h] = self._since_onset(outcome, shared)
            elif transition in self.own:
                spec = self.own[transition].placed(first, last, spells(outcome, "study")[h].events)
                found[h] = _covering(spec, first, last, _setting(transition))
        return tuple(spec.build() for spec in found)

    def _since_onset(self, outcome: Outcome, shared: BaselineSpec) -> BaselineSpec:
        """Inner knots lie among the diagnosed's times. The last reaches any onset and horizon."""
        whole_range = outcome.time.max() - outcome.entry.min()
        longest = (outcome.time - outcome.left)[outcome.ill].max(initial=0) or whole_range
        spec = self.own.get("1->2", self.shared)
        if not spec.has_knots:
            return spec
        if spec.times and "1->2" not in self.own:  # the others' knots, moved to begin at 0
            moved = np.subtract(shared.knots, shared.knots[0])  # type: ignore[arg-type, index]
            knots = [*moved[:-1][moved[:-1] < longest], longest]
        else:
            spec = spec.placed(0, longest, spells(outcome, "onset")[2].events)
            knots = list(_covering(spec, 0, longest, _setting("1->2")).times or ())
        return BaselineSpec(name=spec.name, knots=(*knots[:-1], max(knots[-1], whole_range)))

    def splines(self, outcome: Outcome) -> tuple[Baseline, ...]:
        """The usual M-splines on this clock."""
        return Timescale(BaselineSpec(), {}, self.clock).as_given(outcome)

    def misfit(self, adequacy: Adequacy) -> str:
        """The warning for baselines that fail their check, with its remedy."""
        if self.shared.name != "mspline" or not all(self.from_data):
            remedy = "baseline=mspline and no setting of its knots, which then follow the data"
        else:
            remedy = " ".join(
                f"'{_setting(transition)}=[{','.join(f'{knot:.7g}' for knot in own.knots)}]'"
                for transition, own in zip(TRANSITIONS, adequacy.baselines, strict=True)
                if isinstance(own, MSpline)
            )
        return (
            f"The baselines do not follow the data: {adequacy.widest}. Predicted risks are off, "
            f"and the ratios may be biased. Fit again with {remedy}."
        )


def _setting(transition: str) -> str:
    return f"baseline.{KEYS[transition]}"


def _covering(spec: BaselineSpec, first: float, last: float, setting: str) -> BaselineSpec:
    if (given := spec.times) is None:
        return spec
    checked(whole(2, MOST_LISTED), len(given), f"The number of {setting}")
    slack = ROUNDING * (last - first)
    if given[0] > first + slack or given[-1] < last - slack:
        inner = (knot for knot in given if first < knot < last)
        raise InputError(
            f"{setting} go from {given[0]:.10g} to {given[-1]:.10g}, but must cover the data's "
            f"times, {first:.10g} to {last:.10g}. Both ends are knots: "
            f"'{setting}=[{','.join(f'{knot:.10g}' for knot in (first, *inner, last))}]'."
        )
    knots = (min(given[0], first), *given[1:-1], max(given[-1], last))
    return BaselineSpec(name=spec.name, knots=knots)


def choose_window(outcome: Outcome, window: float | None) -> tuple[float, list[str]]:
    """The paper's 3 years stand only for times that could be years, and never without a note."""
    if window is not None:
        if checked(number(), window, "window") == 0:
            raise InputError("window must be above 0, or no undiagnosed death would count.")
        return float(window), []
    advice = "set window to 3 years in the data's unit: 36 for months, 1096 for days"
    longest = (outcome.time - outcome.entry).max()
    if outcome.time.max() > OLDEST_AGE or longest > LONGEST_FOLLOW_UP:
        raise InputError(
            f"Reg PHM counts deaths within 3 years of the last visit, but times up to "
            f"{outcome.time.max():g} do not look like years: {advice}."
        )
    return PAPER_WINDOW, [f"Reg PHM's window of 3 takes times to be years. If not, {advice}."]
