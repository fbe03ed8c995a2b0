"""Predict illness and death for new subjects from a fitted model.

Examples:
  simstudy predict model=out/paquid data=people.csv start=70 horizon=80 output=risk.csv
  simstudy predict model=out/cohort data=people.csv 'horizon=[5,10,15]'
  simstudy predict model=out/paquid data=people.csv start=age horizon=90

Settings:
  model      the output folder of `simstudy fit`, or its model.json
  data       a row a subject, with the covariates of the final model
  start      when the subjects are healthy: a time, or a column (0 without delayed entry)
  horizon    the time to predict for, on the same clock: a time, a list, or a column
  onset      for a model with clock=onset, when someone ill at the start fell ill: a time, or a
             column. Only p11 needs it.
  output     CSV file with a row a subject and horizon (predictions.csv)
  missing    refuse (default) or drop rows with missing values
  missing_codes   values that are missing, besides those that the fit was given
  plot       false skips the plot of state probabilities, saved beside the output
  file.encoding, .separator, .decimal, .table, .dates    when detection is not enough

Covariates are held at the given values.
Each quantity comes with _lower and _upper, its 95% interval:
  p00, p01, p02   healthy, ill, dead at the horizon
  p02_direct      dead without having been ill
  f01             fallen ill by then, whether still alive or not
  p11             alive at the horizon, for someone already ill at the start
  time_healthy, time_ill    expected time in each state up to the horizon

More in docs/cohort-reference.md.
"""

from collections.abc import Sequence
from pathlib import Path

from simstudy.errors import InputError


def main(overrides: Sequence[str]) -> None:
    """Call `Model.predict` with these settings, and write its table and plot."""
    # Imported here so that --help is quick.
    from simstudy.analysis.saved import load_model
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.report.tables.spreadsheet import write_csv
    from simstudy.settings import SWITCH, checked
    from simstudy.writing import drafting

    settings = cohort_settings("predict", overrides)
    data, output = path_setting(settings, "data"), path_setting(settings, "output")
    plot = checked(SWITCH, settings.pop("plot"), "plot")
    _check_output(output, data)
    model = load_model(settings.pop("model"))
    with plain_warnings():
        predictions = model.predict(data, **settings)
    with drafting(output.parent) as draft:
        write_csv(predictions, draft / output.name)
        if plot:
            from simstudy.report.cohort.states import plot_states

            plot_states(model, predictions, draft / output.name)
        written = [output.with_name(path.name) for path in draft.iterdir()]
    ill = [] if settings["onset"] is None else ["p11"]
    shown = predictions[["row", "start", "horizon", "p00", "p01", "p02", "f01", *ill]].head(10)
    print(shown.to_string(index=False, float_format="{:.4g}".format))
    print(f"Wrote {len(predictions)} predictions: {', '.join(sorted(map(str, written)))}")


def _check_output(output: Path, data: Path) -> None:
    if output.suffix.lower() != ".csv" or output.is_dir():
        raise InputError(f"output must name a .csv file, not '{output}'.")
    if output.exists() and data.exists() and output.samefile(data):
        raise InputError(f"The predictions would overwrite their data, '{data}'.")
