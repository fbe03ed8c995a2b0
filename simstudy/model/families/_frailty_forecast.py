"""Predictions averaged over a gamma frailty w of variance v.

Among those still healthy after a cumulative intensity H, w is gamma with the same shape and the
mean 1 / (1 + v H). So their forecast is that of a new cohort whose risks are smaller by as much.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.families._frailty import origin
from simstudy.model.prediction import Forecast, _Cumulative

Thetas = Floats | Sequence[Floats]


class FrailtyForecast(Forecast):
    """`thetas` end with [v]. p11 averages over those ill at the start, who are frailer."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        thetas: Thetas,
        eta: Floats,
        start: Floats,
        horizon: Floats,
        clock: Clock = "study",
        onset: Floats | float = np.nan,
        *,
        cuts: Sequence[float] = (),
    ):
        self._baselines, self._start, self._cuts = baselines, start, cuts
        self._onset = np.where(np.isnan(onset), start, onset)
        self._zero = np.minimum(origin(baselines, clock), start)
        self._until_start = self._healthy_until(start)
        super().__init__(baselines, thetas, eta, start, horizon, clock, onset, cuts=cuts)

    def _survival(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of exp(-w H)."""
        v = thetas[3][0]
        return np.exp(-np.log1p(v * cumulative) / v if v else -cumulative)

    def _density(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of w exp(-w H)."""
        return self._survival(thetas, cumulative) / (1 + thetas[3][0] * cumulative)

    def _risks(self, thetas: Thetas, eta: Floats) -> Floats:
        risks = super()._risks(thetas, eta)
        return risks / (1 + thetas[3][0] * _total(self._until_start, thetas, risks))

    def _risks_for_nodes(self) -> Floats:
        return super()._risks_for_nodes() * (1 + self.thetas[3][0])  # the mean of w, given an onset

    def _p11(self, thetas: Thetas, eta: Floats) -> Floats:
        """After a cumulative intensity H with one onset, survival is as for risks / (1 + v H)."""
        v, risks = thetas[3][0], super()._risks(thetas, eta)
        ahead = self._already_ill(thetas[2], risks[2]).sum(axis=0)
        if not self._markov:
            behind = _total(self._through_onset, thetas, risks)
            return self._density(thetas, ahead / (1 + v * behind))
        past = self._past  # the onset is unknown, and is averaged over
        _, healthy, (alpha01, _) = past._leaving(thetas, risks)
        behind = healthy + past._after_onset(thetas[2], risks[2][:, past._row]).sum(axis=0)
        now, later = (
            past._integrate(alpha01 * self._density(thetas, behind + more))
            for more in (0, ahead[past._row])
        )
        return np.divide(later, now, out=self._density(thetas, ahead), where=now > 0)

    @cached_property
    def _past(self) -> "FrailtyForecast":
        times = self._zero, self._start
        return FrailtyForecast(self._baselines, self.thetas, self.eta, *times, cuts=self._cuts)

    @cached_property
    def _through_onset(self) -> list[_Cumulative]:
        ill = np.clip(self._edges, self._onset, self._start) - self._onset
        return [*self._healthy_until(self._onset), _Cumulative(self._dying, ill)]

    def _healthy_until(self, time: Floats) -> list[_Cumulative]:
        edges = np.r_[-np.inf, self._cuts, np.inf][:, None]
        times = np.clip(edges, self._zero, np.maximum(time, self._zero))
        return [_Cumulative(own, times) for own in self._baselines[:2]]


def _total(cumulatives: Sequence[_Cumulative], thetas: Thetas, risks: Floats) -> Floats:
    """Over these transitions, the first ones, and all periods."""
    return np.sum([own(thetas[h], risks[h]) for h, own in enumerate(cumulatives)], axis=(0, 1))
