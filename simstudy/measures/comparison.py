"""The methods side by side: prediction error, time, paired differences and the best of each."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import Self

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.estimation import MEANS, target_fits
from simstudy.measures.fits import PENALTY
from simstudy.measures.records import (
    FIT,
    RATES,
    Records,
    Stored,
    clustered_median,
    covers,
    describe,
    short_name,
    t_quantile,
)


@dataclass(frozen=True, eq=False)
class Tally:
    """`top` and `bottom` are rows x replicates, and a row's mean is sum(top) / sum(bottom).

    A plain mean has `bottom` 1. Coverage has the number of intervals that cover over the number of
    intervals. `top` is NaN where a fit has no value.
    """

    top: Floats
    bottom: Floats

    @classmethod
    def of(cls, records: Records, fits: pd.DataFrame, column: str) -> Self:
        """Tally a `column` of `fits`, with a row a cell. A fit may have any number of values."""
        fits = fits[fits[column].notna()]
        replicates = np.unique(records.fits["replicate"])
        shape = len(records.cells), len(replicates)
        place = records.cells.index.get_indexer(fits["cell"]) * shape[1]
        place += np.searchsorted(replicates, fits["replicate"])
        top, bottom = (
            np.bincount(place, weights, shape[0] * shape[1]).astype(float).reshape(shape)
            for weights in (fits[column].to_numpy(float), None)
        )
        return cls(np.where(bottom > 0, top, np.nan), bottom)

    def paired(self, ours: Ints, theirs: Ints) -> tuple["Tally", "Tally"]:
        """The rows `ours` and `theirs`, each pair on the replicates in which both have a value."""
        shared = np.isfinite(self.top[ours]) & np.isfinite(self.top[theirs])
        return (
            Tally(np.where(shared, self.top[ours], np.nan), self.bottom[ours]),
            Tally(np.where(shared, self.top[theirs], np.nan), self.bottom[theirs]),
        )

    @cached_property
    def n(self) -> Ints:
        """The number of replicates of each row."""
        return np.count_nonzero(~np.isnan(self.top), axis=1)

    @cached_property
    def mean(self) -> Floats:
        """Each row's mean; NaN for a row without replicates."""
        return np.nansum(self.top, axis=1) / self._total

    @cached_property
    def influence(self) -> Floats:
        """Each replicate's contribution to the error of its row's mean, by the delta method."""
        with np.errstate(invalid="ignore"):
            residuals = self.top - self.mean[:, None] * self.bottom
        return np.where(np.isnan(self.top), 0, residuals) / self._total[:, None]

    def mcse(self, minus: Floats | float = 0.0) -> Floats:
        """The MCSE of each row's mean. Given another tally's `influence`, of their difference."""
        squares = np.sum((self.influence - minus) ** 2, axis=1)
        return np.sqrt(squares * self.n / np.where(self.n > 1, self.n - 1, np.nan))

    @cached_property
    def _total(self) -> Floats:
        total = np.sum(self.bottom, axis=1, where=~np.isnan(self.top))
        return np.where(total != 0, total, np.nan)


def fit_tallies(records: Records) -> dict[tuple[str, str], Tally]:
    """By measure and transition ("" for the whole fit): the scores, the time and the rates."""
    tallies = {
        (name, ""): Tally.of(records, records.scores[records.scores["measure"] == name], "value")
        for name in records.ideals
    }
    tallies["cpu_seconds", ""] = Tally.of(records, records.fits, "cpu_seconds")
    for transition in TRANSITIONS:
        rates = records.rates[records.rates["transition"] == transition]
        tallies |= {(rate, transition): Tally.of(records, rates, rate) for rate in RATES}
    return tallies


ORACLE, PROPOSED = "oracle_idm_ict", "reg_idm_ict"


def paired_differences(records: Records, reference: str = "") -> pd.DataFrame:
    """The mean difference between each two methods of a condition, on every measure.

    A method is set against those listed before it, and against the method `reference`. MSEP, time
    and the study's other measures also get the ratio of their means.
    """
    cells, pairs = records.cells, []
    methods, series = cells["method"].to_numpy(), cells["series"].to_numpy()
    for rows in cells.groupby("condition").indices.values():
        earlier = list(combinations(rows, 2))
        pairs += earlier + [(b, a) for a, b in earlier if methods[b] == reference != methods[a]]
    theirs, ours = np.array(sorted(pairs), int).reshape(-1, 2).T
    parts = []
    tallies, of_target = fit_tallies(records), () if records.targets.empty else MEANS
    if of_target:
        estimates = target_fits(records)
        tallies = {(name, ""): Tally.of(records, estimates, name) for name in of_target} | tallies
    for (measure, transition), tally in tallies.items():
        has_ratio = not transition and measure not in of_target
        a, b = tally.paired(ours, theirs)
        ratio = Tally(a.top, b.top)
        columns = {
            "cell": cells.index[ours],
            "reference": methods[theirs],
            "reference_label": series[theirs],
            "measure": measure,
            "transition": transition,
            "n": a.n,
            "difference": a.mean - b.mean,
            "difference_mcse": a.mcse(b.influence),
            "ratio": ratio.mean if has_ratio else np.nan,
            "ratio_mcse": ratio.mcse() if has_ratio else np.nan,
        }
        parts.append(pd.DataFrame(columns)[(tally.n[ours] > 0) & (tally.n[theirs] > 0)])
    return pd.concat(parts, ignore_index=True).astype(dict.fromkeys(list(columns)[:5], str))


def ratios_to(reference: str, measure: str, pairs: pd.DataFrame) -> pd.DataFrame:
    """By cell, the ratio of means to the method `reference`; to its first cell if it is swept."""
    pairs = pairs[(pairs["measure"] == measure) & (pairs["reference"] == reference)]
    return pairs.drop_duplicates("cell").set_index("cell")[["n", "ratio", "ratio_mcse"]]


IDEALS = {
    **{"tpr": np.inf, "fpr": -np.inf, "fdr": -np.inf, "exact": np.inf},
    **{"relative_bias": 0.0, "coverage": 0.95, "cpu_seconds": -np.inf},
}
# A value further than this from its ideal is not marked as the best, however bad the others are.
TOLERANCES = {"coverage": 0.025, "relative_bias": 0.1}
# A difference that is the same in every replicate has no MCSE. The sign test needs this many.
_FEWEST_ALIKE = 6


def performance(records: Records) -> pd.DataFrame:
    """cell, measure (such as "msep" or "tpr_01"), n, mean, mcse and `best`.

    Beside the measures of each fit, `relative_bias_01` is the mean of (estimate - effect) / effect
    over the selected true covariates of 0->1, and `coverage` is over all selected covariates.
    A method that is given the truth is a benchmark: it neither wins nor has to be beaten.
    """
    selected = records.selected.assign(covers=covers(records.selected))
    true = selected[(selected["transition"] == "0->1") & (selected["estimand"] != 0)]
    true = true.assign(error=true["estimate"] / true["estimand"] - 1)
    vague = records.effects.loc[records.effects["estimand"].isna(), "cell"]
    tallies = fit_tallies(records) | {
        ("relative_bias", "0->1"): Tally.of(records, true[np.isfinite(true["error"])], "error"),
        ("coverage", ""): Tally.of(records, selected[~selected["cell"].isin(vague)], "covers"),
    }
    cells = records.cells.reset_index()
    benchmarks = cells.get("_benchmark", cells["method"] == ORACLE)
    groups = cells[~benchmarks].groupby("condition").groups.values()
    rivals = np.array([pair for rows in groups for pair in permutations(rows, 2)], int)
    ours, theirs = rivals.reshape(-1, 2).T
    ideals = IDEALS | records.ideals
    parts = [
        cells[["cell"]].assign(
            measure=short_name(measure, transition),
            n=tally.n,
            mean=tally.mean,
            mcse=tally.mcse(),
            best=_best(tally, ideals[measure], ours, theirs) & _is_near(measure, tally),
        )
        for (measure, transition), tally in tallies.items()
    ]
    return pd.concat(parts, ignore_index=True)


def beats(a: Tally, b: Tally, ideal: float) -> Bools:
    """For paired rows, whether a's mean is nearer than b's to `ideal`, beyond Monte Carlo error.

    `ideal` is -inf if lower is better and inf if higher is. Otherwise b must lie clearly beyond
    both a and a's mirror image in `ideal`, so that being on opposite sides of it wins nothing.
    """
    if np.isinf(ideal):
        gaps = [(np.sign(ideal) * (a.mean - b.mean), a.mcse(b.influence))]
    else:
        side = np.sign(b.mean - ideal)
        gaps = [
            (side * (b.mean - a.mean), a.mcse(b.influence)),
            (side * (b.mean + a.mean - 2 * ideal), a.mcse(-b.influence)),
        ]
    clear = [
        (gap > t_quantile(a.n) * mcse) & ((mcse > 1e-9 * gap) | (a.n >= _FEWEST_ALIKE))
        for gap, mcse in gaps
    ]
    return np.all(clear, axis=0)


def _best(tally: Tally, ideal: float | None, ours: Ints, theirs: Ints) -> Bools:
    """For each cell, whether it beats all its rivals that have a value, and has at least one."""
    size, measured = len(tally.n), tally.n[theirs] > 0
    if ideal is None:
        return np.zeros(size, bool)
    ours, theirs = ours[measured], theirs[measured]
    wins = np.bincount(ours, beats(*tally.paired(ours, theirs), ideal), size)
    return (wins > 0) & (wins == np.bincount(ours, minlength=size))


def _is_near(measure: str, tally: Tally) -> Bools | bool:
    if measure not in TOLERANCES:
        return True
    return np.abs(tally.mean - IDEALS[measure]) <= TOLERANCES[measure]


def msep(records: Records, paired: pd.DataFrame) -> pd.DataFrame:
    """The distribution of MSEP in each cell, and its mean as a multiple of the oracle's."""
    scored = records.fits.dropna(subset="msep").groupby("cell")
    table = describe(scored["msep"])
    medians = [
        clustered_median(fits["msep"].to_numpy(), fits["replicate"].to_numpy())
        for _, fits in scored
    ]
    median, median_mcse = np.reshape(medians, (-1, 2)).T
    table = table.assign(
        min=scored["msep"].min(), median=median, median_mcse=median_mcse, max=scored["msep"].max()
    )
    ratios = ratios_to(ORACLE, "msep", paired)
    table = table.join(ratios.add_prefix("oracle_")).reindex(records.cells.index)
    counts = {"n": 0, "oracle_n": 0}
    return table.fillna(counts).astype(dict.fromkeys(counts, int)).reset_index()


EVENT_TITLES = {
    f"{kind.lower()}_{start}{end}": f"{kind} {start}->{end}"
    for kind in ("True", "Observed")
    for start, end in ("01", "02", "12")
} | {"undiagnosed": "Undiagnosed"}
EVENTS = list(EVENT_TITLES)


def event_counts(results: Stored, cells: pd.DataFrame) -> pd.DataFrame:
    """Mean counts in the training sample of each design."""
    designs = pd.Index(cells["design"].unique(), name="design")
    groups = results.events.astype(dict.fromkeys(EVENTS, float)).groupby("design")
    table = groups.size().reindex(designs, fill_value=0).to_frame("n")
    for name in EVENTS:
        table[[name, f"{name}_mcse"]] = describe(groups[name])[["mean", "mcse"]].reindex(designs)
    return table.reset_index()


def fit_counts(
    results: Stored, cells: pd.DataFrame, paired: pd.DataFrame, reference: str = PROPOSED
) -> pd.DataFrame:
    """Fits stored in each cell, how many went wrong, and their mean time, failed ones included."""
    fits = results.fits

    def count(rows: pd.DataFrame) -> pd.Series:
        return rows["cell"].value_counts().reindex(cells.index, fill_value=0)

    seconds = describe(fits["cpu_seconds"].astype(float).groupby(fits["cell"])).reindex(cells.index)
    ratios = ratios_to(reference, "cpu_seconds", paired).reindex(cells.index)
    table = {
        "requested": cells["requested"],
        "n": count(fits),
        "failed": count(fits[fits["status"] == "failed"]),
        "not_converged": count(fits[fits["status"] == "not_converged"]),
        "cpu_seconds": seconds["mean"],
        "cpu_seconds_mcse": seconds["mcse"],
        "cpu_seconds_ratio_n": ratios["n"].fillna(0).astype(int),
        "cpu_seconds_ratio": ratios["ratio"],
        "cpu_seconds_ratio_mcse": ratios["ratio_mcse"],
    }
    return pd.DataFrame(table, cells.index).reset_index()


def failures(results: Stored) -> pd.DataFrame:
    """Every fit that failed or did not converge, with its message."""
    wrong = results.fits[results.fits["status"] != "ok"].sort_values("replicate")
    return wrong[["cell", "replicate", "status", "message"]].fillna({"message": ""})


_CHOICES = [*PENALTY, "warnings"]


def replicate_values(results: Stored, records: Records) -> pd.DataFrame:
    """A row a fit: its status, target estimate, scores, selection, events, penalty and warnings."""
    fits = results.fits.astype({"cell": str, "replicate": int}).set_index(FIT).sort_index()
    scores = records.scores.pivot(index=FIT, columns="measure", values="value")
    parts = [fits["status"], scores.reindex(columns=list(records.ideals))]
    if not records.targets.empty:
        target = target_fits(records).set_index(FIT).rename(columns={"estimand": "true"})
        parts.insert(1, target[["true", "estimate", "se", "lower", "upper"]].add_prefix("target_"))
    for transition in TRANSITIONS if records.targets.empty or len(records.rates) else ():
        rates = records.rates[records.rates["transition"] == transition].set_index(FIT)
        rates = rates[[*RATES, "true_positives", "false_positives"]]
        parts.append(rates.add_suffix(short_name("", transition)))
    table = pd.concat([part.reindex(fits.index) for part in parts], axis=1).reset_index()
    table["design"] = table["cell"].map(records.cells["design"]).astype(str)
    events = results.events[["design", "replicate", *EVENTS]]
    table = table.merge(events.astype({"design": str, "replicate": int}), how="left")
    return table.drop(columns="design").join(fits.reset_index().reindex(columns=_CHOICES))
