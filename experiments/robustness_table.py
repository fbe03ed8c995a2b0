"""The table of docs/robustness.md, from a stored run of `experiment=robustness`.

    python experiments/robustness_table.py [folder]

A report gives no bias or coverage where effects change, as most methods then estimate no one true
value. Here every estimate is compared with the true effect before the change.
"""

import sys

import numpy as np

from simstudy.study.results import load_results

PLAIN = ["oracle_idm_ict", "reg_idm_ict"]
DEPARTURES = {
    "frailty": ("frailty", 0),
    "missed": ("sensitivity", 1),
    "varying": ("late_effect", 1),
}


def main(folder: str = "results/robustness") -> None:
    """Print a row a condition and method, with the largest Monte Carlo SE of each column."""
    results, errors = load_results(folder), []
    print("| condition | method | replicates | bias, % | coverage, % | MSEP x 1,000 | FDR, % |")
    for cell in results.cells.itertuples():
        design = results.designs[cell.design]
        scenario = design.scenario
        found = {k: v for k, usual in DEPARTURES.values() if (v := getattr(scenario, k)) != usual}
        compared = cell.method in PLAIN or cell.method.partition("_")[0] in DEPARTURES
        fits = results.fits.query("cell == @cell.cell")
        if not compared or fits.empty or scenario.clock != "study" or scenario.ill_dropout:
            continue
        own = results.coefficients.query("cell == @cell.cell")
        places = zip(own["transition"], own["covariate"], strict=True)
        true = np.array([design.effects[transition][j - 1] for transition, j in places])
        acts, on_illness = true != 0, own["transition"] == "0->1"
        values = [
            100 * (own["estimate"] / true - 1)[acts & on_illness],
            100 * ((own["lower"] <= true) & (true <= own["upper"]))[acts],
            100 * (on_illness & ~acts)[on_illness],
        ]
        bias, coverage, fdr = (one.groupby(own["replicate"]).mean() for one in values)
        columns = bias, coverage, 1000 * fits["msep"], fdr
        errors.append([column.sem() for column in columns])
        means = [f"{one.mean():.{n}f}" for one, n in zip(columns, (0, 0, 2, 0), strict=True)]
        print("|", " | ".join(map(str, [found or "none", cell.label, len(fits), *means])), "|")
    print("Largest Monte Carlo SEs:", np.round(np.max(errors, axis=0), 2))


if __name__ == "__main__":
    main(*sys.argv[1:])
