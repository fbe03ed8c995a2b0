"""How well each method selects covariates and estimates their effects.

How well each method estimates the one effect that a study is about.

The measures and their Monte Carlo standard errors (MCSE) are those of table 6 in Morris, White and
Crowther (2019). Each is over the fits that gave what it needs: an estimate, a standard error or an
interval.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from simstudy.measures.records import (
    EFFECT,
    FIT,
    RATES,
    Records,
    clustered_mean,
    clustered_median,
    covers,
    describe,
    proportion_mcse,
    ratio_and_mcse,
)


def selection_rates(records: Records) -> pd.DataFrame:
    """The mean of each of the `RATES` over replicates, for each cell and transition."""
    keys = ["cell", "transition"]
    table = records.effects.groupby(keys)["fits"].first().to_frame("n")
    for rate in RATES:
        summary = describe(records.rates.groupby(keys)[rate])
        table[[rate, f"{rate}_sd", f"{rate}_mcse"]] = summary[["mean", "sd", "mcse"]].reindex(
            table.index
        )
    return table.reset_index()


def selection_frequency(records: Records) -> pd.DataFrame:
    """The share of fits that select each covariate on each transition."""
    table = records.effects.drop(columns="estimand").rename(columns={"fits": "n"}).set_index(EFFECT)
    times = records.selected.groupby(EFFECT).size().reindex(table.index, fill_value=0)
    table["frequency"] = times / table["n"].where(table["n"] > 0)
    table["frequency_mcse"] = proportion_mcse(table["frequency"], table["n"])
    return table.reset_index()


def coefficient_performance(records: Records) -> pd.DataFrame:
    """A row for each true or ever-selected covariate of the cells that give estimates.

    Every measure is conditional on the covariate being selected, except `overall_bias`, which
    counts the estimate as 0 where it was not. Without an estimand, bias and coverage are NaN.
    """
    selected = records.selected
    groups = selected.assign(
        estimate=selected["estimate"].where(np.isfinite(selected["estimate"])),
        variance=selected["se"].where(np.isfinite(selected["se"])) ** 2,
        covers=covers(selected),
    ).groupby(EFFECT)
    estimated = selected.loc[selected["estimate"].notna(), "cell"].unique()
    effects = records.effects[records.effects["cell"].isin(estimated)].set_index(EFFECT)
    times = groups.size().reindex(effects.index, fill_value=0)
    estimate, variance, coverage = (
        describe(groups[name]).reindex(effects.index).fillna({"n": 0}).astype({"n": int})
        for name in ("estimate", "variance", "covers")
    )
    n, model_se = estimate["n"], np.sqrt(variance["mean"])
    overall = _with_zeros(estimate, effects["fits"] - times)
    estimand = effects["estimand"]
    nonzero = estimand.where(estimand != 0)
    model_se_mcse = variance["mcse"] / (2 * model_se)
    se_ratio = model_se / estimate["sd"].where(estimate["sd"] > 0)
    # The squared relative errors of the two add up (Morris, White and Crowther, table 6).
    se_ratio_variance = (model_se_mcse / model_se) ** 2 + 1 / (2 * (n.where(n > 1) - 1))
    table = pd.DataFrame(
        {
            "true_effect": effects["true_effect"],
            "n": n,
            "bias": estimate["mean"] - estimand,
            "bias_mcse": estimate["mcse"].where(estimand.notna()),
            "empirical_se": estimate["sd"],
            "empirical_se_mcse": estimate["sd"] / np.sqrt(2 * (n.where(n > 1) - 1)),
            "model_se_n": variance["n"],
            "model_se": model_se,
            "model_se_mcse": model_se_mcse,
            "coverage_n": coverage["n"],
            "coverage": coverage["mean"],
            "coverage_mcse": proportion_mcse(coverage["mean"], coverage["n"]),
            "overall_n": overall["n"],
            "overall_bias": overall["mean"] - estimand,
            "overall_bias_mcse": overall["mcse"].where(estimand.notna()),
            "relative_bias": estimate["mean"] / nonzero - 1,
            "relative_bias_mcse": estimate["mcse"] / nonzero.abs(),
            "se_ratio": se_ratio,
            "se_ratio_mcse": se_ratio * np.sqrt(se_ratio_variance),
        }
    )
    return table[(times > 0) | (table["true_effect"] != 0)].reset_index()


def _with_zeros(summary: pd.DataFrame, zeros: pd.Series) -> pd.DataFrame:
    """n, mean and MCSE once `zeros` values of 0 join those that `summary` describes."""
    count, mean, sd = (summary[name].fillna(0) for name in ("n", "mean", "sd"))
    n = count + zeros
    share = count / n.where(n > 0)
    squares = (count - 1).clip(lower=0) * sd**2 + share * zeros * mean**2
    mcse = np.sqrt(squares / (n * (n - 1)).where(n > 1))
    return pd.DataFrame({"n": n, "mean": share * mean, "mcse": mcse})


_KEYS = ["cell", "transition", "covariates", "fits"]
_COUNTS = ["n", "intervals", "no_interval", "unbounded"]
_MEASURES = ["coverage", "mean_width", "median_width", "power", "overall_power"]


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
            rows += [(cell, *row) for row in _cell_rows(selected, replicates[cell], counts)]
    values = [name + suffix for name in _MEASURES for suffix in ("", "_mcse")]
    kinds = dict.fromkeys(_KEYS, str) | dict.fromkeys(_COUNTS, int) | dict.fromkeys(values, float)
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _cell_rows(
    selected: pd.DataFrame, replicates: np.ndarray, sought: dict[str, int]
) -> Iterator[tuple]:
    """One cell's rows of the table. `sought` counts each transition's true covariates."""
    replicate, truth, lower, upper, misses, covered = (
        selected[name].to_numpy()
        for name in ("replicate", "true_effect", "lower", "upper", "misses", "covers")
    )
    given = ~np.isnan(lower) & ~np.isnan(upper)
    width = (selected["upper"] - selected["lower"]).to_numpy()
    rejects = (lower > 0) | (upper < 0)
    everything = np.ones(len(selected), bool)
    transitions = {"all": everything}
    transitions |= {name: (selected["transition"] == name).to_numpy() for name in sought}
    covariates = {"all": everything, "true": truth != 0, "false": truth == 0}
    fits = {"all": everything, "complete": ~misses, "missing": misses}
    for transition, kind, fit in product(transitions, covariates, fits):
        chosen = transitions[transition] & covariates[kind] & fits[fit]
        used = chosen & given
        cluster = replicate[used]
        overall = (np.nan, np.nan)
        if (kind, fit) == ("true", "all"):
            found = np.bincount(replicate[used & rejects], minlength=replicates.max() + 1)
            wanted = np.full(len(replicates), sought.get(transition, sum(sought.values())), float)
            overall = ratio_and_mcse(found[replicates].astype(float), wanted)
        yield (
            *(transition, kind, fit, np.count_nonzero(np.bincount(cluster))),
            *(used.sum(), (chosen & ~given).sum(), np.isinf(width[used]).sum()),
            *clustered_mean(covered[used], cluster),
            *clustered_mean(width[used], cluster),
            *clustered_median(width[used], cluster),
            *clustered_mean(rejects[used], cluster),
            *overall,
        )


# The measures that are a mean of one value a fit, so that methods can be compared in pairs.
MEANS = ("bias", "mse", "coverage", "rejection")
_STORED = [*FIT, "transition", "covariate", "estimate", "se", "lower", "upper"]


def target_fits(records: Records) -> pd.DataFrame:
    """A row for each completed fit of a cell with a target: its estimate, and each of `MEANS`.

    A fit that left the target out has no estimate, and did not reject. Leaving it out of the
    rejection rate too would overstate both the power and the type I error of a selection.
    """
    fits = records.fits[FIT].merge(records.targets.drop(columns="fits"))
    fits = fits.merge(records.selected[_STORED], how="left", indicator="found")
    left_out = fits.pop("found") == "left_only"
    fits["estimate"] = fits["estimate"].where(np.isfinite(fits["estimate"]))
    error, rejects = fits["estimate"] - fits["estimand"], 1 - covers(fits.assign(estimand=0))
    gives_intervals = rejects.notna().groupby(fits["cell"]).transform("any")
    return fits.assign(
        bias=error,
        mse=error**2,
        coverage=covers(fits),
        rejection=rejects.mask(left_out & gives_intervals, 0),
    )


def target_performance(records: Records, reference: str = "") -> pd.DataFrame:
    """A row for each cell with a target: cell, n, true, and each measure with its `_mcse`.

    `relative_precision` is the gain in precision over the method named `reference`.
    """
    fits, targets = target_fits(records), records.targets.set_index("cell")
    mean_estimate = fits.groupby("cell")["estimate"].transform("mean")
    groups = fits.assign(
        variance=fits["se"].where(np.isfinite(fits["se"])) ** 2,
        bias_eliminated_coverage=covers(fits.assign(estimand=mean_estimate)),
    ).groupby("cell")

    def described(name: str) -> pd.DataFrame:
        return describe(groups[name]).reindex(targets.index)

    def mean(name: str) -> tuple[pd.Series, pd.Series]:
        values = described(name)
        return values["mean"], values["mcse"]

    def share(name: str) -> tuple[pd.Series, pd.Series]:
        values = described(name)
        return values["mean"], proportion_mcse(values["mean"], values["n"])

    n, sd = described("estimate")["n"].fillna(0).astype(int), described("estimate")["sd"]
    variance, variance_mcse = mean("variance")
    measures = {
        "bias": mean("bias"),
        "empirical_se": (sd, sd / np.sqrt(2 * (n.where(n > 1) - 1))),
        "model_se": (np.sqrt(variance), variance_mcse / (2 * np.sqrt(variance))),
        "mse": mean("mse"),
        **{name: share(name) for name in ("coverage", "bias_eliminated_coverage", "rejection")},
        "relative_precision": _relative_precision(fits, records.cells, reference),
    }
    table = {"n": n, "true": targets["estimand"]}
    for name, (value, mcse) in measures.items():
        table |= {name: value, f"{name}_mcse": mcse}
    return pd.DataFrame(table, targets.index).reset_index()


def _relative_precision(
    fits: pd.DataFrame, cells: pd.DataFrame, reference: str
) -> tuple[pd.Series, pd.Series]:
    """var(reference) / var(method) - 1 and its MCSE, on the replicates that both estimated.

    If the reference's own settings are swept, its first cell in the condition counts.
    """
    found = {}
    if reference:
        estimates = fits.pivot(index="replicate", columns="cell", values="estimate")
        estimates = estimates.reindex(columns=cells.index)
        first = cells[cells["method"] == reference].drop_duplicates("condition")
        for theirs, condition in first["condition"].items():
            for ours in cells.index[cells["condition"] == condition]:
                both = estimates[[theirs, ours]].dropna().to_numpy()
                if len(both) > 1 and np.ptp(both, axis=0).all():
                    (a, covariance), (_, b) = np.cov(both.T)
                    unshared = max(1 - covariance**2 / (a * b), 0)
                    found[ours] = a / b - 1, 2 * a / b * np.sqrt(unshared / (len(both) - 1))
    table = pd.DataFrame(list(found.values()), list(found), ["gain", "mcse"], dtype=float)
    return table["gain"], table["mcse"]
