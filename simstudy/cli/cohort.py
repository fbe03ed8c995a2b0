"""The verbs that analyse a cohort. Each docstring is the verb's help."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.cohort_fit.saved import Model
    from simstudy.config.cohort import PredictCommand


def fit(overrides: list[str]) -> None:
    r"""Fit an illness-death model to a cohort: select covariates, refit, and write a report.

    Examples:
      simstudy fit data=cohort.csv output=out/cohort
      simstudy fit data=cohort.csv phm=true bootstrap=500 'baseline.knots=[0,9,18]'
      simstudy fit data=cohort.xlsx 'covariates=[age,sex,mmse]' 'unpenalized=[age]' penalty=lasso
      simstudy fit data=visits.csv layout=visits 'formula="age + sex * region + bs(bmi, df=3)"'
      simstudy fit data=paquid.csv columns.entry=e columns.left=l columns.right=r \
          columns.ill=dementia columns.time=t columns.dead=death baseline=weibull penalty=none

    The table has a row a subject. Unless covariates are named, every other column is one.
      left   last visit seen healthy     right  visit of diagnosis (may be empty without one)
      time   death or last news          entry  time of entry (optional)
      ill    diagnosed or not            dead   dead or not
    With layout=visits it has a row a visit, and covariates hold until the next row.
      id     the subject                 time   of the visit, or of death
      state  1 healthy, 2 ill, 3 dead, 99 alive but not examined
    columns.weight, columns.cluster and columns.imputation say how it was sampled and completed.

    A penalty, criterion, baseline or method of your own is a YAML file: see docs/extending.md.
    More in docs/cohort.md and docs/cohort-reference.md.
    """
    from rich.console import Console

    from simstudy.cohort_fit import fitting
    from simstudy.cohort_fit.stability import bootstrap, check_bootstrap
    from simstudy.cohort_fit.validation import asked_validation, validate_or_warn
    from simstudy.config.cohort import read_fit
    from simstudy.report.fit import check_fit_folder, write_report
    from simstudy.report.fit_text import print_fit, validation_text

    command, validate, keywords = read_fit(overrides)
    seed, n_jobs = (
        keywords.get(key, getattr(fitting.FitSettings, key)) for key in ("seed", "n_jobs")
    )
    validating = asked_validation(validate.horizon, validate.folds)
    check_fit_folder(command.output, command.data)
    if (samples := command.bootstrap) != 0:
        check_bootstrap(str(keywords.get("penalty", {}).get("name")), samples, seed, n_jobs)
    result = fitting.fit(command.data, **keywords)
    stability = bootstrap(result, samples, seed=seed, n_jobs=n_jobs) if samples else None
    validation = validate_or_warn(result, seed=seed, **validating) if validating else None
    title = f"Illness-death model of {command.data.name}"
    write_report(result, command.output, stability, title, validation=validation)
    print_fit(result, stability, Console(highlight=False))
    if validation is not None:
        print(validation_text(validation))
    print(f"Wrote {command.output / 'report.html'}, with the tables, figures and model.json.")


def predict(overrides: list[str]) -> None:
    """Predict from a fitted model, or compare the mean risks at a covariate's levels.

    Examples:
      simstudy predict model=out/paquid data=people.csv start=70 horizon=80 output=risk.csv
      simstudy predict model=out/cohort data=people.csv 'horizon=[5,10,15]'
      simstudy predict model=out/paquid data=people.csv start=age horizon=90
      simstudy predict model=out/paquid data=paquid.csv start=e after=10 beyond=empty
      simstudy predict model=out/paquid data=paquid.csv standardize=certif horizon=10

    Covariates are held at the given values.
    Each quantity comes with _lower and _upper, its 95% interval:
      p00, p01, p02   healthy, ill, dead at the horizon
      p02_direct      dead without having been ill
      f01             fallen ill by then, whether still alive or not
      p11             alive at the horizon, for someone already ill at the start
      time_healthy, time_ill    expected time in each state up to the horizon
      time_alive, time_alive_if_ill, time_lost
                      life expectancy to the horizon if healthy, if ill, and the difference

    More in docs/cohort-reference.md and docs/validation.md.
    """
    from simstudy.cohort_fit.saved import load_model
    from simstudy.config.cohort import PREDICT, PredictCommand, read_command
    from simstudy.report.fit_text import predictions_text
    from simstudy.report.table import write_csv
    from simstudy.writing import ReportFolder

    command, settings = read_command(PredictCommand, overrides, PREDICT)
    settings = {key: value for key, value in settings.items() if value is not None}
    output, folder = command.output, ReportFolder.for_table(command.output)
    folder.check(0, command.data)
    model = load_model(command.model, baseline=command.baseline)
    if command.standardize is not None:
        return _standardize(model, command, settings)
    if idle := settings.keys() & {"levels", "columns"}:
        raise InputError(
            f"{min(idle)} applies only with standardize, which averages over the subjects."
        )
    predictions = model.predict(command.data, **settings)
    with folder.replacing() as draft:
        write_csv(predictions, draft / output.name)
        if command.plot:
            from simstudy.report.fit import plot_states

            plot_states(model, predictions, draft / output.name)
    written = map(output.with_name, folder.written())
    print(predictions_text(predictions.head(10), "onset" in settings))
    print(f"Wrote {len(predictions)} predictions: {', '.join(sorted(map(str, written)))}")


def _standardize(model: "Model", command: "PredictCommand", settings: dict[str, Any]) -> None:
    from simstudy.report.fit_text import standardized_text

    if "onset" in settings:
        raise InputError("onset does not apply to standardize, whose subjects start healthy.")
    if settings.pop("beyond", "empty") != "empty":
        raise InputError("beyond does not apply to standardize, which leaves out and counts them.")
    covariate = str(command.standardize)
    table = model.standardize(command.data, covariate, **settings)
    _write_table(table, command.output)
    print(standardized_text(table, covariate))
    print(f"Wrote {command.output}, which also has the other states and the expected times.")


def compare(overrides: list[str]) -> None:
    """Compare fitted models of one cohort by likelihood-ratio tests, AIC and BIC.

    Examples:
      simstudy compare 'models=[out/smaller,out/larger]' data=cohort.csv
      simstudy compare 'models=[out/weibull,out/spline]' output=comparison.csv

    More in docs/validation.md.
    """
    from simstudy.cohort_fit import comparison
    from simstudy.cohort_fit.saved import load_model
    from simstudy.config.cohort import CompareCommand, read_command
    from simstudy.report.fit_text import comparison_text
    from simstudy.writing import ReportFolder, shareable_path

    command, _ = read_command(CompareCommand, overrides)
    if len(command.models) < 2:
        raise InputError("models must list two or more fits, as in 'models=[out/a,out/b]'.")
    if command.output:
        ReportFolder.for_table(command.output).check(0, command.data)
    models = [load_model(path) for path in command.models]
    for k, model in enumerate(models):
        if model.record.baseline.name == "custom":
            models[k] = load_model(command.models[k], baseline=command.baseline)
    names = [str(shareable_path(Path(name))) for name in command.models]
    table = comparison.compare(*models, data=command.data, names=names)
    print(comparison_text(table))
    if command.output:
        _write_table(table, command.output)
        print(f"Wrote {command.output}")


def validate(overrides: list[str]) -> None:
    """Measure how well a fitted model predicts illness in a second cohort.

    Examples:
      simstudy validate model=out/cohort data=other.csv horizon=10
      simstudy validate model=out/cohort data=other.csv horizon=5 output=out/other

    To cross-validate on the fit's own cohort, use `simstudy fit ... validate.horizon=10`.
    More in docs/validation.md.
    """
    from simstudy.cohort_fit import validation
    from simstudy.cohort_fit.saved import load_model
    from simstudy.config.cohort import VALIDATE, ValidateCommand, read_command
    from simstudy.report.fit import check_validation_folder, write_validation
    from simstudy.report.fit_text import validation_text

    command, reading = read_command(ValidateCommand, overrides, VALIDATE)
    check_validation_folder(command.output, command.data)
    model = load_model(command.model, baseline=command.baseline)
    table = validation.validate(
        model, command.data, horizon=command.horizon, seed=command.seed, **reading
    )
    write_validation(table, command.output)
    print(validation_text(table))
    print(f"Wrote the tables and the calibration plot to {command.output}.")


def _write_table(table: "pd.DataFrame", output: Path) -> None:
    from simstudy.report.table import write_csv
    from simstudy.writing import ReportFolder

    with ReportFolder.for_table(output).replacing() as draft:
        write_csv(table, draft / output.name)
