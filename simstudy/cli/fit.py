"""Fit an illness-death model to a cohort: select covariates, refit, and write a report.

Examples:
  simstudy fit data=cohort.csv output=out/cohort
  simstudy fit data=cohort.csv phm=true bootstrap=500 'baseline.knots=[0,9,18]'
  simstudy fit data=cohort.xlsx 'covariates=[age,sex,mmse]' 'unpenalized=[age]' penalty=lasso
  simstudy fit data=visits.csv layout=visits 'formula="age + sex * region + bs(bmi, df=3)"'
  simstudy fit data=paquid.csv columns.entry=e columns.left=l columns.right=r \\
      columns.ill=dementia columns.time=t columns.dead=death baseline=weibull penalty=none

The table has a row a subject. Unless covariates are named, every other column is one.
  left   last visit seen healthy     right  visit of diagnosis (may be empty without one)
  time   death or last news          entry  time of entry (optional)
  ill    diagnosed or not            dead   dead or not
With layout=visits it has a row a visit, and covariates hold until the next row.
  id     the subject                 time   of the visit, or of death
  state  1 healthy, 2 ill, 3 dead, 99 alive but not examined

The data:
  data               CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS, rds or rda file
  output             folder for the results (out/fit)
  layout             wide (default) or visits
  columns.left ...   the file's name for each column above
  columns.origin     a column of dates, such as birth: the times are dates, read as years since it
  columns.start      with layout=visits: rows are intervals (start, time], as from tmerge
  columns.obstype    with layout=visits: msm's obstype, in which 2 marks an exact time
  codes.ill, .dead   the value, or values, that mean the event; also codes.healthy, codes.alive
  covariates         [a,b]; or for one transition covariates.on01, .on02, .on12
  formula            in place of covariates; or formula.on01, .on02, .on12
  exclude            columns that are no covariates
  unpenalized        covariates that are always kept; or unpenalized.on01, .on02, .on12
  categorical        numeric codes to treat as factors
  reference.NAME     the reference level of a factor
  missing            refuse (default) or drop subjects with missing values
  missing_codes      values that are missing, such as [999,-9]; or missing_codes.NAME for one column
  file.encoding, .separator, .decimal, .table, .dates    when detection is not enough

The model:
  baseline           mspline (default), weibull, gompertz or piecewise
  baseline.knots     chosen from the data; or their number, or a list with both ends
                     (baseline.on01, .on02, .on12 for one transition; baseline.placement=quantile)
  clock              study (default), or onset: death after illness on the time since onset
  frailty            true adds a gamma frailty, shared by a subject's three transitions
  sensitivity        the known chance that a visit finds an illness (needs layout=visits);
                     several values, as in [0.7,0.85,1], give a sensitivity analysis
  varying.on01       covariates whose effects change at the times varying.cuts, or all;
                     also varying.on02, .on12
  penalty            none, lasso, ridge, elastic_net (default), mcp or scad
  penalty.mix        share of L1: one value, or a list to search
  penalty.lambdas    one value or three; without it they are searched
                     (penalty.grid, .n_lambdas, .keep, .gamma and .exhaustive tune the search)
  penalty.factors.NAME   multiplies a covariate's penalty; or penalty.factors.on01.NAME
  criterion          what chooses the penalty: bic (default), ebic, aic, or cv over folds (5)
  method             reg_idm_ict (default), or one of simstudy's additions, as in a study:
                     relaxed_, pruned_, adaptive_, mcp_, split_, conditional_, cv_lasso_ or
                     averaged_idm_ict, which selects at the false discovery rate fdr (0.1)
  intervals          refit (default; ignores selection), split, or conditional (relaxed only)
  phm                true adds the Reg PHM analysis; window is its 3 years, in the data's unit
  bootstrap          number of samples for the stability of the selection (0)
  validate.horizon   cross-validate the risk of illness this long after entry; validate.folds is 5
  seed, n_jobs       1, and all cores

A penalty, criterion, baseline or method of your own is a YAML file: see docs/extending.md.
More in docs/cohort.md and docs/cohort-reference.md.
"""

from collections.abc import Sequence


def main(overrides: Sequence[str]) -> None:
    """Call `simstudy.fit` with these settings, then `bootstrap` and `write_report`."""
    # Imported here so that --help is quick.
    from rich.console import Console

    from simstudy.analysis._validation import asked_validation, validate_or_warn
    from simstudy.analysis.fitting import fit
    from simstudy.analysis.stability import bootstrap, check_bootstrap
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.report.cohort._validation import validation_text
    from simstudy.report.cohort.folder import check_folder, write_report
    from simstudy.report.cohort.terminal import print_fit

    settings = cohort_settings("fit", overrides)
    data, output = path_setting(settings, "data"), path_setting(settings, "output")
    samples, n_jobs, seed = settings.pop("bootstrap"), settings["n_jobs"], settings["seed"]
    asked = asked_validation(**settings.pop("validate"))
    check_folder(output, data)
    if samples != 0:
        check_bootstrap(str(settings["penalty"]["name"]), samples, seed, n_jobs)
    knots = settings.pop("baseline")
    settings |= {"baseline": knots.pop("name"), "placement": knots.pop("placement")}
    with plain_warnings():
        result = fit(data, knots={"all": knots.pop("knots"), **knots}, **settings)
        stability = bootstrap(result, samples, seed=seed, n_jobs=n_jobs) if samples else None
        validation = validate_or_warn(result, seed=seed, **asked) if asked else None
    title = f"Illness-death model of {data.name}"
    write_report(result, output, stability, title, validation=validation)
    print_fit(result, stability, Console(highlight=False))
    if validation is not None:
        print(validation_text(validation))
    print(f"Wrote {output / 'report.html'}, with the tables, figures and model.json.")
