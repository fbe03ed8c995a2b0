"""How well each method estimates the one effect that a study is about.

The measures and their Monte Carlo standard errors (MCSE) are those of table 6 in Morris, White and
Crowther (2019). Each is over the fits that gave what it needs: an estimate, a standard error or an
interval.
"""

import numpy as np
import pandas as pd

from simstudy.measures.montecarlo import describe, proportion_mcse
from simstudy.measures.records import FIT, Records, covers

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
