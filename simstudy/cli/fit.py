"""Fit an illness-death model to a cohort: select covariates, refit, and write a report.

Examples:
  simstudy fit data=cohort.csv output=out/cohort
  simstudy fit data=cohort.csv phm=true bootstrap=500 'baseline.knots=[0,9,18]'
  simstudy fit data=cohort.xlsx 'covariates=[age,sex,mmse]' 'unpenalized=[age]' penalty=lasso
  simstudy fit data=paquid.csv columns.entry=e columns.left=l columns.right=r \\
      columns.ill=dementia columns.time=t columns.dead=death baseline=weibull penalty=none

The table has a row a subject. Unless covariates are named, every other column is one.
  left   last visit seen healthy     right  visit of diagnosis (may be empty without one)
  time   death or last news          entry  time of entry (optional)
  ill    diagnosed or not            dead   dead or not

Settings:
  data               CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS, rds or rda file
  output             folder for the results (out/fit)
  columns.left ...   the file's name for each column above
  covariates         [a,b]; or for one transition covariates.on01, .on02, .on12
  exclude            columns that are no covariates
  unpenalized        covariates that are always kept
  categorical        numeric codes to treat as factors
  missing            refuse (default) or drop rows with missing values
  baseline           mspline (default) or weibull
  baseline.knots     their number (3) or a list; baseline.placement=equidistant or quantile
  penalty            none, lasso, ridge, elastic_net (default), mcp or scad
  penalty.mix        share of L1: one value, or a list to search
  penalty.lambdas    one value or three; without it they are searched by BIC
                     (penalty.grid, .n_lambdas, .keep and .gamma tune the search)
  method             reg_idm_ict (default) or relaxed_idm_ict, which selects fewer covariates
  intervals          refit (default; ignores selection), split, or conditional (relaxed only)
                     (relaxed_idm_ict, split and conditional are simstudy's additions)
  phm                true adds the Reg PHM analysis; window is its 3 years, in the data's unit
  bootstrap          number of samples for the stability of the selection (0)
  seed, n_jobs       1, and all cores
  file.encoding, file.separator, file.decimal, file.table    when detection is not enough

More in docs/cohort.md and docs/cohort-reference.md.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.analysis import Fit


def main(overrides: Sequence[str]) -> None:
    # Imported here so that --help is quick.
    from rich.console import Console

    from simstudy.analysis.stability import check_bootstrap
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.report.cohort.folder import check_folder, write_report
    from simstudy.report.cohort.terminal import print_fit

    settings = cohort_settings("fit", overrides)
    data, output = path_setting(settings, "data"), path_setting(settings, "output")
    check_folder(output, data)
    if settings["bootstrap"] != 0:
        penalty = settings["penalty"]["name"]
        check_bootstrap(penalty, settings["bootstrap"], settings["seed"], settings["n_jobs"])
    with plain_warnings():
        result = _fit(settings)
        stability = _bootstrap(result, settings) if settings["bootstrap"] else None
    write_report(result, output, stability, title=f"Illness-death model of {data.name}")
    print_fit(result, stability, Console(highlight=False))
    print(f"Wrote {output / 'report.html'}, with the tables, figures and model.json.")


def _fit(settings: dict[str, Any]) -> "Fit":
    from simstudy.analysis import Columns, Covariates, Penalty, fit, read_table
    from simstudy.cli.cohort_settings import switch
    from simstudy.cohort.outcome import TRANSITIONS

    names, baseline = settings["covariates"], settings["baseline"]
    by_transition = dict(zip(TRANSITIONS, map(names.get, ("on01", "on02", "on12")), strict=True))
    treatment = {key: settings[key] or () for key in ("exclude", "unpenalized", "categorical")}
    penalty, phm = Penalty(**settings["penalty"]), switch(settings, "phm")
    expected = [name for name in settings["columns"].values() if name]
    return fit(
        read_table(settings["data"], **settings["file"], expect=expected),
        columns=Columns(**settings["columns"]),
        covariates=Covariates(names["all"], by_transition, **treatment),
        baseline=baseline["name"],
        knots=baseline["knots"],
        placement=baseline["placement"],
        penalty=penalty,
        method=settings["method"]["name"],
        phm=phm,
        **{key: settings[key] for key in ("missing", "intervals", "window", "seed")},
    )


def _bootstrap(result: "Fit", settings: dict[str, Any]) -> "pd.DataFrame":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from simstudy.analysis import bootstrap

    samples = settings["bootstrap"]
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True)) as progress:
        task = progress.add_task("Bootstrap", total=samples)
        return bootstrap(
            result,
            samples,
            seed=settings["seed"],
            n_jobs=settings["n_jobs"],
            progress=lambda done: progress.update(task, completed=done),
        )
