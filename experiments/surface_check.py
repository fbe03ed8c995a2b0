"""Check the surfaces of `experiment=region` against direct runs.

Each of 20 studies has a seed of its own. The direct runs are ordinary studies at random settings.
All are stored under out/surface-check, so the script continues where it was stopped.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from simstudy.config.study import read_study
from simstudy.report.findings import findings

OUTPUT = Path("out/surface-check")
STUDIES, PLACES, REPLICATES = 20, 40, 1000
MEASURES = ("bias", "coverage", "rejection")


def direct_runs() -> pd.DataFrame:
    """A row for each place and method, with its settings and its measures."""
    region, rng = read_study(["experiment=region"]).cells[0].design.region, np.random.default_rng(1)
    tables = []
    for place in range(PLACES):
        settings = {each.name: each.interval.at(rng.random()).item() for each in region}
        study = simstudy.run(
            experiment="exposure",
            methods=["idm_ict", "cox"],
            settings=settings,
            replicates=REPLICATES,
            seed=2000 + place,
            output=OUTPUT / f"place{place}",
        )
        tables.append(study.tables["target"].assign(**settings))
    return pd.concat(tables, ignore_index=True)


def gaps(study: simstudy.Study, direct: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The surface less the direct runs. These have an error too, for which `allowing` allows."""
    places = direct.rename(columns={"method": "direct_method"}).drop(columns="label")
    rows = study.surface(measure).predict(places).query("method == direct_method")
    gap, mcse = rows["estimate"] - rows[measure], rows[f"{measure}_mcse"]
    room = np.where(gap > 0, rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"])
    return rows[["label"]].assign(
        measure=measure,
        square=gap**2,
        mcse=mcse**2,
        inside=gap.abs() <= room,
        allowing=gap.abs() <= np.hypot(room, 1.96 * mcse),
    )


def main() -> None:
    """Print the root mean square gaps, the limits' coverage, and the false findings."""
    direct, tables, false = direct_runs(), [], 0
    for seed in range(201, 201 + STUDIES):
        study = simstudy.run(experiment="region", seed=seed, output=OUTPUT / f"seed{seed}")
        tables += [gaps(study, direct, measure).assign(seed=seed) for measure in MEASURES]
        false += "fails" in findings(study._summary)[0]
    by_study = pd.concat(tables).groupby(["label", "measure", "seed"]).mean()
    means = by_study.groupby(["label", "measure"]).mean()
    worst = by_study["square"].groupby(["label", "measure"]).max()
    means = means.assign(
        worst=worst**0.5, gap=means.pop("square") ** 0.5, mcse=means["mcse"] ** 0.5
    )
    print(means.round(3).to_string())
    print(f"IDM-ICT is said to fail somewhere in {false} of {STUDIES} studies.")


if __name__ == "__main__":
    main()
