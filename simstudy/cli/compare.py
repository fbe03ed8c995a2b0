"""Compare fitted models of one cohort by likelihood-ratio tests, AIC and BIC.

Examples:
  simstudy compare 'models=[out/smaller,out/larger]' data=cohort.csv
  simstudy compare 'models=[out/weibull,out/spline]' output=comparison.csv

Settings:
  models     output folders of `simstudy fit`. Each is tested against the one before it.
  data       their cohort. Models with different knots are fitted again, on common ones; and with
             it, a term is known to be nested in a spline of it.
  baseline   for a model with a baseline of your own, its YAML file again
  output     a CSV file for the table

More in docs/validation.md.
"""

from collections.abc import Sequence

from simstudy.errors import InputError


def main(overrides: Sequence[str]) -> None:
    """Call `simstudy.compare` with these settings, and print its table."""
    # Imported here so that --help is quick.
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.cli.predict import check_output
    from simstudy.cohort_fit.comparison import compare
    from simstudy.cohort_fit.saved import load_model
    from simstudy.report.cohort._validation import comparison_text
    from simstudy.report.tables.spreadsheet import write_csv
    from simstudy.writing import drafting

    settings = cohort_settings("compare", overrides)
    data, output = (settings[key] and path_setting(settings, key) for key in ("data", "output"))
    if len(paths := settings["models"] or []) < 2:
        raise InputError("models must list two or more fits, as in 'models=[out/a,out/b]'.")
    if output:
        check_output(output, data)
    with plain_warnings():
        models = [load_model(path) for path in paths]
        for k, model in enumerate(models):
            if model.record.baseline.name == "custom":
                models[k] = load_model(paths[k], baseline=settings["baseline"])
        table = compare(*models, data=data, names=paths)
    print(comparison_text(table))
    if output:
        with drafting(output.parent) as draft:
            write_csv(table, draft / output.name)
        print(f"Wrote {output}")
