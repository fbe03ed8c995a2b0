"""Write one simulated cohort as CSV: the training sample of one replicate of `simstudy run`.

Examples:
  simstudy simulate scenario=B covariates=independent n_train=2000 seed=1 output=cohort.csv
  simstudy simulate scenario=C scenario.dropout=0.1 true_times=true output=cohort.csv

Settings:
  scenario, covariates, n_train, seed   as for `simstudy run`, one value each (default: B.1)
  replicate    default 1
  true_times   true adds true_onset (empty if never ill) and true_ill
  output       default cohort.csv; a file with other content is not overwritten
"""

from pathlib import Path

from simstudy.errors import InputError


def main(overrides: list[str]) -> None:
    from pydantic import PositiveInt

    from simstudy.config.compose import compose
    from simstudy.settings import Settings, checked
    from simstudy.simulate.design import Design
    from simstudy.simulate.draw import draw_cohort
    from simstudy.writing import write_atomically

    class Options(Settings):
        replicate: PositiveInt
        true_times: bool
        output: Path

    settings = compose("simulate", overrides)
    options = checked(Options, {key: settings.pop(key, None) for key in Options.model_fields})
    design, output = checked(Design, settings), options.output.expanduser()
    if output.suffix.lower() != ".csv":
        raise InputError(f"output={output} should be the name of a .csv file")
    cohort = draw_cohort(design, options.replicate)
    table = cohort.to_frame(true_times=options.true_times)
    content = table.to_csv(index=False, lineterminator="\n").encode()
    if output.exists() and output.read_bytes() != content:
        raise InputError(f"output={output} exists with other content; remove it or choose another")
    output.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(output, content)
    print(
        f"Wrote {output}: {len(table)} simulated subjects of scenario {design.label}, "
        f"{table['ill'].sum()} diagnosed, {table['dead'].sum()} dead."
    )
