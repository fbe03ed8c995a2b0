"""Predict illness and death for new subjects from a fitted model.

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

More in docs/cohort-reference.md and docs/validation.md.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError

if TYPE_CHECKING:
    from simstudy.cohort_fit.saved import Model


def main(overrides: Sequence[str]) -> None:
    """Call `Model.predict` with these settings, and write its table and plot."""
    # Imported here so that --help is quick.
    from simstudy.cli.cohort_settings import cohort_settings, path_setting, plain_warnings
    from simstudy.cohort_fit.saved import load_model
    from simstudy.report.tables.spreadsheet import write_csv
    from simstudy.settings import SWITCH, checked
    from simstudy.writing import drafting

    settings = cohort_settings("predict", overrides)
    data, output = path_setting(settings, "data"), path_setting(settings, "output")
    plot = checked(SWITCH, settings.pop("plot"), "plot")
    check_output(output, data)
    model = load_model(settings.pop("model"), baseline=settings.pop("baseline"))
    covariate, levels = settings.pop("standardize"), settings.pop("levels")
    if covariate is not None:
        return _standardize(model, data, covariate, levels, output, settings)
    if levels is not None:
        raise InputError("levels applies only with standardize, which names their covariate.")
    settings |= {
        "missing": settings["missing"] or "refuse",
        "beyond": settings["beyond"] or "refuse",
    }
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


def _standardize(
    model: "Model", data: Path, covariate: str, levels: Any, output: Path, settings: dict[str, Any]
) -> None:
    from simstudy.cli.cohort_settings import plain_warnings
    from simstudy.report.cohort._validation import standardized_text
    from simstudy.report.tables.spreadsheet import write_csv
    from simstudy.writing import drafting

    if settings.pop("onset") is not None:
        raise InputError("onset does not apply to standardize, whose subjects start healthy.")
    if settings.pop("beyond") not in (None, "empty"):
        raise InputError("beyond does not apply to standardize, which leaves out and counts them.")
    with plain_warnings():
        table = model.standardize(data, covariate, levels=levels, **settings)
    with drafting(output.parent) as draft:
        write_csv(table, draft / output.name)
    print(standardized_text(table, covariate))
    print(f"Wrote {output}, which also has the other states and the expected times.")


def check_output(output: Path, data: Path | None) -> None:
    if output.suffix.lower() != ".csv" or output.is_dir():
        raise InputError(f"output must name a .csv file, not '{output}'.")
    if data and output.exists() and data.exists() and output.samefile(data):
        raise InputError(f"The output would overwrite its data, '{data}'.")
