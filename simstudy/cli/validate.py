"""Measure how well a fitted model predicts illness in a second cohort.

Examples:
  simstudy validate model=out/cohort data=other.csv horizon=10
  simstudy validate model=out/cohort data=other.csv horizon=5 output=out/other

Settings:
  model      the output folder of `simstudy fit`, or its model.json
  data       the second cohort, laid out as the fit's was
  horizon    the time after each subject's entry
  output     folder for validation.csv, calibration.csv and the plot (out/validation)
  baseline   for a model with a baseline of your own, its YAML file again
  seed       for the intervals (1)

To cross-validate on the fit's own cohort, use `simstudy fit ... validate.horizon=10`.
More in docs/validation.md.
"""

from collections.abc import Sequence

from simstudy.errors import InputError


def main(overrides: Sequence[str]) -> None:
    """Call `simstudy.validate` with these settings, and write its tables and plot."""
    # Imported here so that --help is quick.
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.cohort_fit.saved import load_model
    from simstudy.cohort_fit.validation import validate
    from simstudy.report.cohort._validation import TABLES, validation_text, write_validation
    from simstudy.writing import drafting

    settings = cohort_settings("validate", overrides)
    model, data, output = (path_setting(settings, key) for key in ("model", "data", "output"))
    if output.is_file():
        raise InputError(f"output must be a folder, but '{output}' is a file.")
    if (output / "model.json").exists():
        raise InputError(f"'{output}' holds a fit, and its own validation. Choose another output.")
    if data.resolve() in [(output / name).resolve() for name in TABLES]:
        raise InputError(
            f"The results would overwrite their data, '{data}'. Choose another output."
        )
    with plain_warnings():
        fitted = load_model(model, baseline=settings.pop("baseline"))
        table = validate(fitted, data, **settings)
    with drafting(output) as draft:
        write_validation(table, draft)
    print(validation_text(table))
    print(f"Wrote the tables and the calibration plot to {output}.")
