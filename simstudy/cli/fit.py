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

A penalty, criterion, baseline or method of your own is a YAML file: see docs/extending.md.
More in docs/cohort.md and docs/cohort-reference.md.
"""

from collections.abc import Sequence


def main(overrides: Sequence[str]) -> None:
    """Call `simstudy.fit` with these settings, then `bootstrap` and `write_report`."""
    # Imported here so that --help is quick.
    from rich.console import Console

    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.cohort_fit.fitting import fit
    from simstudy.cohort_fit.stability import bootstrap, check_bootstrap
    from simstudy.cohort_fit.validation import asked_validation, validate_or_warn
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
