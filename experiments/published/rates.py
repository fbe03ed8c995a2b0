"""The paper's Table S3 and MSEP beside those of the stalling solver and of the optimum.

cd experiments && python -m published.rates
"""

from dataclasses import replace
from pathlib import Path

import pandas as pd

import simstudy
from simstudy.report.paper import published
from simstudy.writing import write_atomically

RESULTS = Path(__file__).parents[2] / "results"
TABLE = RESULTS / "as-published" / "comparison" / "rates.csv"
KEYS = ["scenario", "method", "transition", "measure"]


def measured(folder: str, name: str) -> pd.DataFrame:
    """A study's TPR, FPR and MSEP in a column `name`, with their `_mcse` and `_n`."""
    study = simstudy.load(RESULTS / folder)
    # The published procedure counts a fit that did not converge, which a report would leave out.
    fits = study.results.fits.replace({"status": {"not_converged": "ok"}})
    tables = replace(study, results=replace(study.results, fits=fits)).tables
    rates = tables["selection_rates"]
    parts = [
        rates.assign(measure=rate, mean=rates[rate], mcse=rates[f"{rate}_mcse"])
        for rate in ("tpr", "fpr")
    ]
    table = pd.concat([*parts, tables["msep"].assign(measure="msep", transition="0->1")])
    table["method"] = table["method"].str.replace("published_", "reg_")
    columns = {"mean": name, "mcse": f"{name}_mcse", "n": f"{name}_n"}
    return table[[*KEYS, *columns]].rename(columns=columns)


def beside() -> pd.DataFrame:
    """A row for each scenario, method, transition and measure."""
    rates = published("selection_rates").melt(KEYS[:3], ["tpr", "fpr"], "measure", "published")
    msep = published("msep").rename(columns={"mean": "published"})
    theirs = pd.concat([rates, msep.assign(measure="msep", transition="0->1")])
    ours = measured("as-published", "stalling").merge(measured("paper", "optimum"), on=KEYS)
    return theirs[[*KEYS, "published"]].merge(ours, on=KEYS, how="right")


def main() -> None:
    """Write the table, and print how far each solver is from the published rates."""
    table = beside()
    text = table.to_csv(index=False, float_format="%.4g", lineterminator="\n")
    write_atomically(TABLE, text.encode())
    rates = table[table["measure"] != "msep"]
    excess = rates[["stalling", "optimum"]].sub(rates["published"], axis=0)
    half = rates["scenario"].str[-1].map({"1": "independent", "2": "toeplitz"})
    print(excess.groupby([half, rates["measure"]]).agg(["mean", "min", "max"]).round(4))


if __name__ == "__main__":
    main()
