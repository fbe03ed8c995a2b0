"""Bias, standard errors and coverage of each coefficient."""

import numpy as np
import pandas as pd

from simstudy.measures.montecarlo import describe, proportion_mcse
from simstudy.measures.records import EFFECT, Records, covers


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
