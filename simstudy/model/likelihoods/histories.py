"""The complete histories that fit what was seen of each subject, as arrays.

Onset lies between L and R if diagnosed, and after L or never if not. Four things are counted:

    row (R)       a period of one subject, with its covariates; the whole follow-up if none change
    stretch (S)   consecutive rows that depend on one unknown onset. Every other row is a stretch
                  by itself, so stretches are independent factors of the likelihood.
    history (J)   one way through a stretch: onset at a quadrature node, or no onset in it
    cell (C)      one history in one of its stretch's rows

A subject with visits at 0, 2, 4 and 6, who is healthy at 2, not examined at 4 and ill at 6, and
dies at 7, has four rows. With three nodes between visits they give:

    stretch   rows             histories            cells
    0         (0, 2]           healthy throughout   1
    1         (2, 4], (4, 6]   six onsets           12
    2         (6, 7]           ill throughout       1

On the onset clock, the risk in (6, 7] depends on the onset too, so that row joins stretch 1.
Without changing covariates, stretches are subjects, and cells are histories.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baseline, Clock, once_each
from simstudy.model.compiled import kernel
from simstudy.model.curves import Curve, Tilted
from simstudy.model.likelihoods.quadrature import Nodes, Spans, beside, exposure_curve, on_cuts


def runs(*indices: Ints) -> Ints:
    """Index arrays of equal length, compressed into the runs along which all of them rise by 1.

    Each run is a line (first place, each array's value there, length). So `Histories.cells` has
    lines (c, j, r, n): cell c + i belongs to history j + i and row r + i, for i < n. A loop over i
    vectorizes, which a loop through an index array would not. The numbers are unsigned, which
    spares a compiled loop the test for a negative index.
    """
    breaks = np.ones(len(indices[0]) + 1, bool)
    breaks[1:-1] = reduce(np.logical_or, (index[1:] - index[:-1] != 1 for index in indices))
    edges = breaks.nonzero()[0]
    first = edges[:-1]
    lines = [first, *(index[first] for index in indices), edges[1:] - first]
    return np.array(lines, np.uint64).T.copy()


@dataclass(frozen=True, eq=False)
class Histories:
    """Every history of a cohort, as the arrays that an evaluation of the likelihood reads.

    They are ordered for speed, so that indices rise in long `runs`. Row r here is therefore the
    cohort's row `rows[r]`. The tuples have an entry for each transition.
    """

    rows: Ints  # (R,)
    weights: Floats  # (J,) each history's quadrature weight, or 1
    stretches: Ints  # runs of each history's stretch
    history: Ints  # (C,) of each cell
    row: Ints  # (C,) of each cell
    alone: Bools  # (C,) whether that is the only row of its stretch
    onset: Floats  # (C,) when its history has the onset; infinite if never
    time_ill: Floats  # (C,) how much of its row is spent ill
    jumps: Bools  # (3, C) whether the transition happens in the cell
    jumpers: tuple[Ints, ...]  # runs of the histories in which it happens
    intensities: tuple[Curve, ...]  # alpha0 when it happens, for each of those
    exposures: tuple[Curve, ...]  # the integral of alpha0 while at risk of it, for each cell
    sampling: Floats | None = None  # (R,) the weight of each row's subject

    @cached_property
    def row_weights(self) -> Floats:
        """(R,): `sampling`, or else ones."""
        return np.ones(len(self.rows)) if self.sampling is None else self.sampling

    @cached_property
    def stretch_weights(self) -> Floats:
        """(S,) the same. Cell s is the first of stretch s."""
        return self.row_weights[self.row[: int(np.max(self.stretches[:, 1:].sum(axis=1)))]]

    @cached_property
    def cells(self) -> Ints:
        """Runs of each cell's history and row."""
        return runs(self.history, self.row)

    @cached_property
    def to_history(self) -> Ints:
        """Runs of each cell's history."""
        return self.cells.take([0, 1, 3], axis=1)

    @cached_property
    def to_row(self) -> Ints:
        """Runs of each cell's row."""
        return self.cells.take([0, 2, 3], axis=1)

    @cached_property
    def places(self) -> Ints:
        """The inverse of `rows`: the number here of each of the cohort's rows."""
        return _inverse(self.rows)

    def with_onset_age(self, center: float) -> "Histories":
        """With the 1->2 baseline times exp(slope * (onset - center)), for one more parameter."""
        age = np.nan_to_num(self.onset - center, posinf=0.0)
        return replace(
            self,
            intensities=(*self.intensities[:2], Tilted(self.intensities[2], age[self.jumps[2]])),
            exposures=(*self.exposures[:2], Tilted(self.exposures[2], age)),
        )


class Stretches:
    """A cohort's stretches, and the `spans` of time in which onset may lie.

    Stretch s has the rows from `edges[s]` up to `edges[s + 1]`. The intervals of `spans` are the
    parts of the onset intervals within each of `onset_rows`. With `by_subject`, all of a subject's
    rows are one stretch, as a frailty needs.
    """

    def __init__(
        self,
        baselines: Sequence[Baseline],
        outcome: Outcome,
        periods: Periods,
        clock: Clock,
        density: float,
        by_subject: bool = False,
    ):
        self._baselines, self._clock = baselines, clock
        start, stop = self._start, self._stop = periods.start, periods.stop(outcome)
        # What is known of its subject, for each row: onset lies in (early, late].
        ill, early = outcome.ill[periods.subject], outcome.left[periods.subject]
        late = np.where(outcome.ill, outcome.right, outcome.time)[periods.subject]
        self._dies = np.zeros(len(periods), bool)
        self._dies[periods.last] = outcome.dead

        # A row joins the one before if onset may precede it, and its risks depend on when.
        joins = (early < start) & (start < late if clock == "study" else early < late)
        if by_subject:
            joins = np.diff(periods.subject, prepend=-1) == 0
        self.edges = np.flatnonzero(np.append(~joins, True))
        self._stretch = np.cumsum(~joins) - 1  # of each row

        first, last = np.maximum(start, early), np.minimum(stop, late)  # onset's limits in a row
        has_onset = first < last
        has_onset[periods.holding(outcome.right)[outcome.incident]] = True  # an exact one too
        rows: Ints = np.flatnonzero(has_onset)
        rows, earliest, self.latest = self.onset_intervals(rows, first[rows], last[rows])
        self.onset_rows = rows
        ends = None if clock == "study" else self._later_stops(rows)
        self.spans = Spans(baselines, earliest, self.latest, density, ends)

        # A stretch can be quiet, which is to pass without onset, unless a diagnosis shows that it
        # holds one. It is then spent healthy, or else ill since the diagnosis.
        self._quiet = np.flatnonzero(np.bincount(self._stretch, has_onset & ill) == 0)
        self._ill_since = np.where(ill & (late <= start), late, np.inf)[self.edges[self._quiet]]
        self._kinds = (2 * self._dies + ill)[self.edges[1:] - 1]  # only for `_arranged`

    def onset_risks(self, risk: Floats) -> Floats:
        """The relative risks that make each interval of onset steep, given those of rows (3, R)."""
        risks = risk.take(self.onset_rows, axis=1)
        if self._clock == "onset":  # moving the onset changes the risk of death in later rows too
            largest = np.maximum.reduceat(risk[2], self.edges[:-1])
            risks[2] = largest[self._stretch[self.onset_rows]]
        return risks

    def spans_of(self, rows: Bools) -> Bools:
        """The spans in the stretches of these rows."""
        marked = np.logical_or.reduceat(rows, self.edges[:-1])
        return marked[self._stretch[self.onset_rows[self.spans.owner]]]

    def histories(self, nodes: Nodes) -> Histories:
        """The histories with onset at each of these nodes of `spans`, and those without onset."""
        stretch = np.concatenate([self._quiet, self._stretch[self.onset_rows[nodes.owner]]])
        order, places, rows = self._arranged(stretch)
        stretch = stretch[order]
        history, row = _interleaved(self.edges[stretch], self.edges[stretch + 1])  # of each cell

        def by_history(without_onset: Floats | float, at_nodes: Floats | Ints) -> np.ndarray:
            """A value for each history, from those for the quiet stretches and for the nodes."""
            return np.concatenate([np.full(len(self._quiet), without_onset), at_nodes])[order]

        onset = by_history(self._ill_since, nodes.times)[history]  # infinite if there is none
        onset_row = by_history(-1, self.onset_rows[nodes.owner])[history]
        falls_ill, dies = onset_row == row, self._dies[row]
        jumps = np.array([falls_ill, dies & np.isinf(onset), dies & np.isfinite(onset)])
        anchor, offset, shift = onset, None, None  # onset is at anchor + offset; see `Nodes`
        if nodes.offsets is not None:
            anchor = by_history(self._ill_since, nodes.anchors)[history]
            offset = by_history(0.0, nodes.offsets)[history]
            shift = offset * falls_ill

        # A cell is spent healthy from `start` to `change`, and ill from then to `stop`.
        start, stop, (*leaving, dying) = self._start[row], self._stop[row], self._baselines
        change = np.clip(anchor, start, stop)
        healthy = once_each(lambda b: exposure_curve(b, start, change, None, shift), leaving)
        if self._clock == "study":
            ill, at_death = exposure_curve(dying, change, stop, shift), stop
        else:  # the time since onset is an age plus an offset, lest a tiny difference be lost
            latest = by_history(self._ill_since, self.latest[nodes.owner])[history]
            remaining = by_history(0.0, nodes.remaining)[history]
            ages = []
            for t, is_ill in ((start, row > onset_row), (stop, row >= onset_row)):
                age, older = np.maximum(t - latest + remaining, 0) * is_ill, None
                if offset is not None:
                    older = -offset * is_ill
                    at = np.flatnonzero(older)
                    age[at] = on_cuts(dying, t[at] - anchor[at], 4 * np.spacing(t[at]))
                ages.append((age, older))
            (since, since_older), (until, until_older) = ages
            ill = exposure_curve(dying, since, until, since_older, until_older)
            at_death = until if until_older is None else beside(until, until_older)
        moments = zip(self._baselines, (onset, stop, at_death), jumps, strict=True)
        return Histories(
            rows=rows,
            weights=by_history(1.0, nodes.weights),
            stretches=runs(places),
            history=history,
            row=_inverse(rows)[row],
            alone=(np.diff(self.edges) == 1)[self._stretch][row],
            onset=onset,
            time_ill=stop - change,
            jumps=jumps,
            jumpers=tuple(runs(history[cells]) for cells in jumps),
            intensities=tuple(b.intensity_curve(times[cells]) for b, times, cells in moments),
            exposures=(*healthy, ill),
        )

    def onset_intervals(
        self, rows: Ints, start: Floats, stop: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """The row, start and stop of each interval of onset times. A subclass may cut them."""
        return rows, start, stop

    def _arranged(self, stretch: Ints) -> tuple[Ints, Ints, Ints]:
        """An order of the histories (J,), their stretches' places (J,), and an order of rows (R,).

        Like stretches lie side by side. All their first histories (or rows) come first, then all
        second ones, and so on. That gives long runs; any other order would give the same sums.
        """
        counts = np.bincount(stretch)
        alike = np.lexsort([-counts, self._kinds, -np.diff(self.edges)])
        ends = np.cumsum(counts)[alike]
        places, in_turn = _interleaved(ends - counts[alike], ends)
        rows = _interleaved(self.edges[alike], self.edges[alike + 1])[1]
        return np.argsort(stretch, kind="stable")[in_turn], places, rows

    def _later_stops(self, rows: Ints) -> Floats:
        """The stop of each row, and of those after it in its stretch, the last one repeated."""
        last = self.edges[self._stretch[rows] + 1] - 1
        steps = np.arange((last - rows).max(initial=0) + 1)
        return self._stop[np.minimum(rows + steps[:, None], last)]


@kernel
def _interleaved(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The range and the value of every integer in the ranges from `first` up to `stop`.

    Every range's first value comes first, then every second value, and so on.
    """
    total, unfinished = 0, np.empty(len(first), np.intp)  # the ranges with more values
    for i in range(len(first)):
        total, unfinished[i] = total + stop[i] - first[i], i
    owner, values = np.empty(total, np.intp), np.empty(total, np.intp)
    count, done, step = len(first), 0, 0
    while count:
        before, count = count, 0
        for i in unfinished[:before]:
            if first[i] + step < stop[i]:
                owner[done], values[done], unfinished[count] = i, first[i] + step, i
                done, count = done + 1, count + 1
        step += 1
    return owner, values


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
