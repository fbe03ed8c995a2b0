"""Write one simulated cohort as CSV: the training sample of one replicate of `simstudy run`.

Examples:
  simstudy simulate scenario=B covariates=independent n_train=2000 seed=1 output=cohort.csv
  simstudy simulate scenario=C scenario.dropout=0.1 true_times=true output=cohort.csv
"""

from simstudy.errors import InputError


def main(overrides: list[str]) -> None:
    from simstudy.api.running import sample_table
    from simstudy.config.plan import output_path, plan_sample
    from simstudy.writing import write_atomically

    design, settings = plan_sample(overrides)
    output = output_path(settings["output"])
    if output.suffix.lower() != ".csv":
        raise InputError(f"output={output} should be the name of a .csv file")
    table = sample_table(design, settings)
    content = table.to_csv(index=False, lineterminator="\n").encode()
    if output.exists() and output.read_bytes() != content:
        raise InputError(f"output={output} exists with other content; remove it or choose another")
    output.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(output, content)
    if settings["layout"] == "visits":
        ill, dead = (table["id"][table["state"] == state].nunique() for state in (2, 3))
    else:
        ill, dead = table["ill"].sum(), table["dead"].sum()
    print(
        f"Wrote {output}: {design.n_train} simulated subjects of scenario {design.label}, "
        f"{ill} diagnosed, {dead} dead."
    )
