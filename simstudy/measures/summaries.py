"""The tables of a study: each measure's mean over the replicates, with its Monte Carlo error.

First come those of each method alone (selection, estimation, intervals, prediction and time), and
then those that compare methods on the same replicates.
"""

from collections.abc import Iterator
from itertools import combinations, permutations, product

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.montecarlo import (
    Groups,
    Measured,
    Tally,
    beats,
    clustered_mean,
    clustered_median,
    proportion,
    ratio_and_mcse,
    tabulate,
)
from simstudy.measures.records import (
    EFFECT,
    EVENTS,
    MEANS,
    RATES,
    TARGET,
    Records,
    Stored,
    covers,
    short_name,
    target_fits,
)

ORACLE, PROPOSED = "oracle_idm_ict", "reg_idm_ict"
IDEALS = {
    **{"tpr": np.inf, "fpr": -np.inf, "fdr": -np.inf, "exact": np.inf},
    **{"relative_bias": 0.0, "coverage": 0.95, "cpu_seconds": -np.inf},
}
# A value further than this from its ideal is not marked as the best, however bad the others are.
TOLERANCES = {"coverage": 0.025, "relative_bias": 0.1}


def selection_rates(records: Records) -> pd.DataFrame:
    """The mean of each of the `RATES` over replicates, for each cell and transition."""
    n = records.effects.groupby(["cell", "transition"])["fits"].first()
    fits = Groups(records.rates, n.index)
    columns: dict[str, pd.Series] = {}
    for rate in RATES:
        mean, mcse = fits.mean(rate)
        columns |= {rate: mean, f"{rate}_sd": fits.sd(rate).value, f"{rate}_mcse": mcse}
    return tabulate(n.index, n=n, **columns)


def selection_frequency(records: Records) -> pd.DataFrame:
    """The share of fits that select each covariate on each transition."""
    effects = records.effects.set_index(EFFECT)
    n, times = effects["fits"], Groups(records.selected, effects.index).size()
    frequency = proportion(times / n.where(n > 0), n)
    return tabulate(effects.index, true_effect=effects["true_effect"], n=n, frequency=frequency)


def coefficient_performance(records: Records) -> pd.DataFrame:
    """A row for each true or ever-selected covariate of the cells that give estimates.

    Every measure is conditional on the covariate being selected, except `overall_bias`, which
    counts the estimate as 0 where it was not. Without an estimand, bias and coverage are NaN.
    """
    selected = records.selected
    estimated = selected.loc[selected["estimate"].notna(), "cell"].unique()
    effects = records.effects[records.effects["cell"].isin(estimated)].set_index(EFFECT)
    fits = Groups(_finite(selected).assign(covers=covers(selected)), effects.index)
    n, left_out, estimand = fits.n("estimate"), effects["fits"] - fits.size(), effects["true"]
    mean, sd, model_se = fits.mean("estimate"), fits.sd("estimate"), fits.root_mean("variance")
    nonzero = estimand.where(estimand != 0)
    se_ratio = model_se.value / sd.value.where(sd.value > 0)
    # The squared relative errors of the two standard errors add up.
    se_ratio_variance = (model_se.mcse / model_se.value) ** 2 + 1 / (2 * (n.where(n > 1) - 1))

    def bias(mean: Measured) -> Measured:
        return Measured(mean.value - estimand, mean.mcse.where(estimand.notna()))

    return tabulate(
        effects.index[(fits.size() > 0) | (effects["true_effect"] != 0)],
        true_effect=effects["true_effect"],
        n=n,
        bias=bias(mean),
        empirical_se=sd,
        model_se_n=fits.n("variance"),
        model_se=model_se,
        coverage_n=fits.n("covers"),
        coverage=fits.share("covers"),
        overall_n=n + left_out,
        overall_bias=bias(fits.mean_with_zeros("estimate", left_out)),
        relative_bias=Measured(mean.value / nonzero - 1, mean.mcse / nonzero.abs()),
        se_ratio=Measured(se_ratio, se_ratio * np.sqrt(se_ratio_variance)),
    )


def target_performance(records: Records, reference: str = "") -> pd.DataFrame:
    """A row for each cell and estimand: n, the truth, and each measure with its `_mcse`.

    The error of the bias includes that of the truth. `relative_precision` is the gain in precision
    over the method named `reference`.
    """
    estimates, targets = _finite(target_fits(records)), records.targets.set_index(TARGET)
    centered = estimates.assign(true=estimates.groupby(TARGET)["estimate"].transform("mean"))
    fits = Groups(estimates.assign(covers_mean=covers(centered)), targets.index)
    bias, mcse = fits.mean("bias")
    return tabulate(
        targets.index,
        n=fits.n("estimate"),
        true=Measured(targets["true"], targets["true_mcse"]),
        null_value=targets["null_value"],
        is_null=targets["is_null"],
        bias=Measured(bias, (mcse**2 + targets["true_mcse"] ** 2) ** 0.5),
        empirical_se=fits.sd("estimate"),
        model_se=fits.root_mean("variance"),
        mse=fits.mean("mse"),
        coverage=fits.share("coverage"),
        bias_eliminated_coverage=fits.share("covers_mean"),
        rejection=fits.share("rejection"),
        relative_precision=_relative_precision(estimates, records.cells, reference),
    )


def _finite(coefficients: pd.DataFrame) -> pd.DataFrame:
    """With the `estimate` and its `variance`, each NaN where it is infinite."""
    estimate, se = coefficients["estimate"], coefficients["se"]
    variance = se.where(np.isfinite(se)) ** 2
    return coefficients.assign(estimate=estimate.where(np.isfinite(estimate)), variance=variance)


def _relative_precision(fits: pd.DataFrame, cells: pd.DataFrame, reference: str) -> Measured:
    """var(reference) / var(method) - 1, on the replicates that both estimated.

    If the reference's own settings are swept, its first cell in the condition counts.
    """
    rows, first = [], cells[cells["method"] == reference].drop_duplicates("condition")
    for estimand, of_estimand in fits.groupby("estimand"):
        estimates = of_estimand.pivot(index="replicate", columns="cell", values="estimate")
        estimates = estimates.reindex(columns=cells.index)
        for theirs, condition in first["condition"].items():
            for ours in cells.index[cells["condition"] == condition]:
                both = estimates[[theirs, ours]].dropna().to_numpy()
                if len(both) > 1 and np.ptp(both, axis=0).all():
                    (a, covariance), (_, b) = np.cov(both.T)
                    unshared = max(1 - covariance**2 / (a * b), 0)
                    mcse = 2 * a / b * np.sqrt(unshared / (len(both) - 1))
                    rows.append((ours, estimand, a / b - 1, mcse))
    table = pd.DataFrame(rows, columns=[*TARGET, "gain", "mcse"]).set_index(TARGET).astype(float)
    return Measured(table["gain"], table["mcse"])


def intervals_after_selection(records: Records) -> pd.DataFrame:
    """Coverage of the true effect, width and power among the selected covariates.

    A row for each cell that gives intervals and each `transition` (or "all"), kind of `covariates`
    ("all", "true", "false") and kind of `fits` ("all", "complete", "missing" a true covariate).
    Coverage is NaN in a row that has an interval without an estimand.
    """
    true = records.effects[records.effects["true_effect"] != 0]
    sought = true.groupby(["cell", "transition"]).size()
    replicates = {cell: fits.to_numpy() for cell, fits in records.fits.groupby("cell")["replicate"]}
    rows = []
    for cell, selected in records.selected.assign(covers=covers).groupby("cell"):
        if selected["lower"].notna().any():
            modelled = sorted(records.cells.at[cell, "transitions"])
            counts = {name: sought.get((cell, name), 0) for name in modelled}
            rows += [(cell, *row) for row in _interval_rows(selected, replicates[cell], counts)]
    kinds: dict[str, type] = dict.fromkeys(["cell", "transition", "covariates", "fits"], str)
    kinds |= dict.fromkeys(["n", "intervals", "no_interval", "unbounded"], int)
    for name in ("coverage", "mean_width", "median_width", "power", "overall_power"):
        kinds |= {name: float, f"{name}_mcse": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _interval_rows(
    selected: pd.DataFrame, replicates: np.ndarray, sought: dict[str, int]
) -> Iterator[tuple]:
    """One cell's rows of the table. `sought` counts each transition's true covariates."""
    replicate, truth, lower, upper, misses, covered = (
        selected[name].to_numpy()
        for name in ("replicate", "true_effect", "lower", "upper", "misses", "covers")
    )
    has_interval = ~np.isnan(lower) & ~np.isnan(upper)
    width = (selected["upper"] - selected["lower"]).to_numpy()
    rejects = (lower > 0) | (upper < 0)
    everything = np.ones(len(selected), bool)
    transitions = {"all": everything}
    transitions |= {name: (selected["transition"] == name).to_numpy() for name in sought}
    covariates = {"all": everything, "true": truth != 0, "false": truth == 0}
    fits = {"all": everything, "complete": ~misses, "missing": misses}
    for transition, kind, fit in product(transitions, covariates, fits):
        chosen = transitions[transition] & covariates[kind] & fits[fit]
        used = chosen & has_interval
        cluster = replicate[used]
        overall = (np.nan, np.nan)
        if (kind, fit) == ("true", "all"):
            detected = np.bincount(replicate[used & rejects], minlength=replicates.max() + 1)
            wanted = np.full(len(replicates), sought.get(transition, sum(sought.values())), float)
            overall = ratio_and_mcse(detected[replicates].astype(float), wanted)
        yield (
            *(transition, kind, fit, np.count_nonzero(np.bincount(cluster))),
            *(used.sum(), (chosen & ~has_interval).sum(), np.isinf(width[used]).sum()),
            *clustered_mean(covered[used], cluster),
            *clustered_mean(width[used], cluster),
            *clustered_median(width[used], cluster),
            *clustered_mean(rejects[used], cluster),
            *overall,
        )


def msep(records: Records, paired: pd.DataFrame) -> pd.DataFrame:
    """The distribution of MSEP in each cell, and its mean as a multiple of the oracle's."""
    cells, scored = records.cells.index, records.fits.dropna(subset="msep").groupby("cell")
    fits, (pairs, ratio) = Groups(records.fits, cells), _ratios_to(ORACLE, "msep", paired, cells)
    medians = {
        cell: clustered_median(rows["msep"].to_numpy(), rows["replicate"].to_numpy())
        for cell, rows in scored
    }
    median = pd.DataFrame(list(medians.values()), list(medians), ["value", "mcse"], dtype=float)
    return tabulate(
        cells,
        n=fits.n("msep"),
        mean=fits.mean("msep").value,
        sd=fits.sd("msep").value,
        mcse=fits.mean("msep").mcse,
        min=scored["msep"].min(),
        median=Measured(median["value"], median["mcse"]),
        max=scored["msep"].max(),
        oracle_n=pairs,
        oracle_ratio=ratio,
    )


def event_counts(results: Stored, cells: pd.DataFrame) -> pd.DataFrame:
    """Mean counts in the training sample of each design."""
    designs = pd.Index(cells["design"].unique(), name="design")
    samples = Groups(results.events.astype(dict.fromkeys(EVENTS, float)), designs)
    return tabulate(designs, n=samples.size(), **{name: samples.mean(name) for name in EVENTS})


def fit_counts(
    results: Stored, cells: pd.DataFrame, paired: pd.DataFrame, reference: str
) -> pd.DataFrame:
    """Fits stored in each cell, how many went wrong, and their mean time, failed ones included."""
    stored = results.fits.astype({"cpu_seconds": float})
    fits = Groups(stored, cells.index)
    pairs, ratio = _ratios_to(reference, "cpu_seconds", paired, cells.index)
    return tabulate(
        cells.index,
        requested=cells["requested"],
        n=fits.size(),
        failed=Groups(stored[stored["status"] == "failed"], cells.index).size(),
        not_converged=Groups(stored[stored["status"] == "not_converged"], cells.index).size(),
        cpu_seconds=fits.mean("cpu_seconds"),
        cpu_seconds_ratio_n=pairs,
        cpu_seconds_ratio=ratio,
    )


def _ratios_to(
    reference: str, measure: str, paired: pd.DataFrame, cells: pd.Index
) -> tuple[pd.Series, Measured]:
    """By cell, the number of pairs and the ratio of means to the `reference`'s first cell."""
    paired = paired[(paired["measure"] == measure) & (paired["reference"] == reference)]
    paired = paired.drop_duplicates("cell").set_index("cell").reindex(cells)
    return paired["n"].fillna(0).astype(int), Measured(paired["ratio"], paired["ratio_mcse"])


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
    tallies = {
        (name, "", estimand): _tally(records, estimates, name)
        for estimand, estimates in target_fits(records).groupby("estimand", sort=False)
        for name in MEANS
    } | {(*key, ""): _tally(records, rows) for key, rows in fit_values(records).items()}
    for (measure, transition, estimand), tally in tallies.items():
        has_ratio = not (transition or estimand)
        a, b = tally.paired(ours, theirs)
        ratio = Tally(a.top, b.top)
        columns = {
            "cell": cells.index[ours],
            "reference": methods[theirs],
            "reference_label": series[theirs],
            "measure": measure,
            "transition": transition,
            "estimand": estimand,
            "n": a.n,
            "difference": a.mean - b.mean,
            "difference_mcse": a.mcse(b.influence),
            "ratio": ratio.mean if has_ratio else np.nan,
            "ratio_mcse": ratio.mcse() if has_ratio else np.nan,
        }
        parts.append(pd.DataFrame(columns)[(tally.n[ours] > 0) & (tally.n[theirs] > 0)])
    return pd.concat(parts, ignore_index=True).astype(dict.fromkeys(list(columns)[:6], str))


def performance(records: Records) -> pd.DataFrame:
    """cell, measure (such as "msep" or "tpr_01"), n, mean, mcse and `best`.

    Beside the measures of each fit, `relative_bias_01` is the mean of (estimate - effect) / effect
    over the selected true covariates of 0->1, and `coverage` is over all selected covariates.
    A method that is given the truth is a benchmark: it neither wins nor has to be beaten.
    """
    tallies = {key: _tally(records, rows) for key, rows in fit_values(records, pooled=True).items()}
    cells = records.cells.reset_index()
    groups = cells[~cells["_benchmark"]].groupby("condition").groups.values()
    rivals = np.array([pair for rows in groups for pair in permutations(rows, 2)], int)
    ours, theirs = rivals.reshape(-1, 2).T
    ideals = IDEALS | records.ideals
    parts = [
        cells[["cell"]].assign(
            measure=short_name(measure, transition),
            n=tally.n,
            mean=tally.mean,
            mcse=tally.mcse(),
            best=_best(tally, ideals[measure], TOLERANCES.get(measure), ours, theirs),
        )
        for (measure, transition), tally in tallies.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _best(
    tally: Tally, ideal: float | None, tolerance: float | None, ours: Ints, theirs: Ints
) -> Bools:
    """For each cell, whether it beats all its rivals that have a value, and has at least one."""
    size, measured = len(tally.n), tally.n[theirs] > 0
    if ideal is None:
        return np.zeros(size, bool)
    ours, theirs = ours[measured], theirs[measured]
    wins = np.bincount(ours, beats(*tally.paired(ours, theirs), ideal), size)
    is_near = tolerance is None or np.abs(tally.mean - ideal) <= tolerance
    return (wins > 0) & (wins == np.bincount(ours, minlength=size)) & is_near


def fit_values(records: Records, pooled: bool = False) -> dict[tuple[str, str], pd.DataFrame]:
    """By measure and transition ("" for the whole fit), a table of cell, replicate and `value`.

    These are the scores, the time and the rates. The `pooled` have a value for each coefficient.
    """
    scores, rates, selected = records.scores, records.rates, records.selected
    tables = {(name, ""): scores[scores["measure"] == name] for name in records.ideals}
    tables["cpu_seconds", ""] = records.fits.assign(value=records.fits["cpu_seconds"])
    for transition in TRANSITIONS:
        rows = rates[rates["transition"] == transition]
        tables |= {(rate, transition): rows.assign(value=rows[rate]) for rate in RATES}
    if pooled:
        true = selected[(selected["transition"] == "0->1") & (selected["true"] != 0)]
        true = true.assign(value=true["estimate"] / true["true"] - 1)
        tables["relative_bias", "0->1"] = true[np.isfinite(true["value"])]
        no_estimand = records.effects.loc[records.effects["true"].isna(), "cell"]
        tables["coverage", ""] = selected[~selected["cell"].isin(no_estimand)].assign(value=covers)
    return tables


def _tally(records: Records, fits: pd.DataFrame, column: str = "value") -> Tally:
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
    return Tally(np.where(bottom > 0, top, np.nan), bottom)
