"""The settings of `fit` that are times, and so depend on the cohort: knots and the PHM's window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.errors import InputError
from simstudy.model.baseline_spec import FAMILIES, BaselineSpec
from simstudy.model.baselines import Baseline, Clock, MSpline, Spline
from simstudy.model.knots import spells
from simstudy.model.problems import WINDOW, check_years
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
            knots = None if isinstance(knots, str) and knots == "auto" else knots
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
