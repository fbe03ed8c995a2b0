"""The verbs of a simulation study. Each docstring is the verb's help."""

from pathlib import Path
from typing import TYPE_CHECKING

from simstudy import __version__
from simstudy.errors import InputError
from simstudy.shell import quote

if TYPE_CHECKING:
    from simstudy.api.study import Study


def run(overrides: list[str]) -> None:
    """Run a simulation study, or continue one, and write its tables, figures and page.

    Examples:
      simstudy run                                  six scenarios, 10 replicates, five methods
      simstudy run experiment=paper                 the paper's 6 x 500 replicates
      simstudy run experiment=exposure target.ratio=1,1.3 scenario.visit_interval=1,4
      simstudy run scenario=B,C covariates=toeplitz replicates=100 seed=7 output=out/bc
      simstudy run scenario=B n_train=500,2000,8000 'methods=[reg_idm_ict,reg_phm]' baseline=weibull
      simstudy run scenario=mine.yaml 'methods=[reg_idm_ict,my_method.yaml]'
      simstudy run experiment=exposure 'scenario.visit_interval=interval(1,5)' points=2048
      simstudy run experiment=paper shard=3/10 output=part3
      simstudy run backend=dask backend.address=tcp://127.0.0.1:8786

    A setting of the data, the baseline or a method is swept as a,b,c or 'range(start,stop,step)'.
    A number of the data or of a method is sampled as 'interval(a,b)' or 'tag(log,interval(a,b))'.
    """
    _start_workers()
    from simstudy.api.running import DryRun, carry_out
    from simstudy.config.study import read_study

    definition = read_study(overrides)
    study = carry_out(definition)
    if isinstance(study, DryRun):
        print(study)
    elif shard := definition.settings.shard:  # a report of a part would mislead
        is_wrong, output = study.results.fits["status"] != "ok", definition.settings.output
        print(
            f"Shard {shard} is done: {output} holds {len(is_wrong):,} fits, of which "
            f"{is_wrong.sum():,} went wrong. `simstudy merge` joins the shards."
        )
    else:
        publish(study, definition.settings.output, always=False)


def protocol(overrides: list[str]) -> None:
    """Write a study's aims, data, estimands, methods, measures and precision, before any fit.

    Examples:
      simstudy protocol experiment=exposure target.ratio=1,1.3 replicates=2000

    Settings are those of `simstudy run`. The text goes to protocol.md in the study's output.
    """
    from simstudy.api.running import write_protocol
    from simstudy.config.study import read_study

    study = read_study(overrides)
    text = write_protocol(study)
    print(text if study.settings.dry_run else f"Wrote {study.settings.output / 'protocol.md'}.")


def merge(overrides: list[str]) -> None:
    """Join the shards of a study, or any stores, and write the report of the whole.

    Examples:
      simstudy merge 'inputs=[part1,part2,part3]' output=all
      simstudy merge 'inputs=[part*]' output=all

    It names the fits that are missing, refuses stores that conflict, and only reads its inputs.
    """
    from dataclasses import replace

    from simstudy.api import study
    from simstudy.config.study import Merging, read_stored

    asked, options = read_stored(Merging, overrides)
    merged = study.merge(asked.inputs, asked.output)
    publish(replace(merged, options=options), asked.output)


def plan(overrides: list[str]) -> None:
    """Find by simulation the sample size, or another setting, at which a study reaches an aim.

    Examples:
      simstudy plan experiment=exposure target.ratio=1.3 scenario.visit_interval=1,2,5
      simstudy plan experiment=exposure 'methods=[idm_ict]' n_train=3000 solve=target.ratio
      simstudy plan experiment=exposure aim.measure=width aim.value=0.4
      simstudy plan generator=fitted generator.model=out/pilot generator.data=pilot.csv
          'methods=[idm_ict]' target.covariate=smoker target.ratio=1.5
    """
    _start_workers()
    from simstudy.api.planning import StudyPlan, answered, read_plan

    study, questions = read_plan(overrides)
    result = answered(study, questions)
    print(result)
    if isinstance(result, StudyPlan):
        result.report()
        _print_written(study.settings.output)


def report(overrides: list[str]) -> None:
    """Rebuild a study's tables, figures and page from its stored replicates, all or some.

    Examples:
      simstudy report output=out/bc
      simstudy report output=out/bc everything=true
    """
    from dataclasses import replace

    from simstudy.api.study import load
    from simstudy.config.study import StoredStudy, read_stored

    stored, options = read_stored(StoredStudy, overrides)
    study = load(stored.output, everything=stored.everything)
    publish(replace(study, options=options), stored.output)


def simulate(overrides: list[str]) -> None:
    """Write one simulated cohort as CSV: the training sample of one replicate of `simstudy run`.

    Examples:
      simstudy simulate scenario=B covariates=independent n_train=2000 seed=1 output=cohort.csv
      simstudy simulate scenario=C scenario.dropout=0.1 true_times=true output=cohort.csv
    """
    from simstudy.api.running import sample_table
    from simstudy.config.study import read_sample_design
    from simstudy.writing import write_sample

    design, sample = read_sample_design(overrides)
    output = sample.output
    table = sample_table(design, sample)
    write_sample(table, output, "output")
    if sample.layout == "visits":
        ill, dead = (table["id"][table["state"] == state].nunique() for state in (2, 3))
    else:
        ill, dead = table["ill"].sum(), table["dead"].sum()
    print(
        f"Wrote {output}: {design.n_train} simulated subjects of scenario {design.label}, "
        f"{ill} diagnosed, {dead} dead."
    )


def check(overrides: list[str]) -> None:
    """Check that your own method, generator or measure keeps the contract, on one replicate.

    Examples:
      simstudy check methods=my_method.yaml
      simstudy check 'methods=[my_method.yaml,reg_phm]' scenario=C baseline=mspline,weibull
      simstudy check generator=my_generator.yaml
      simstudy check measures=my_measure.yaml methods=reg_phm

    Settings are those of `simstudy run`, with scenario B.1 and 500 subjects by default.
    The exit status is 1 if a rule is broken.
    """
    from simstudy.api.running import print_verdicts
    from simstudy.config.study import read_check

    if not print_verdicts(read_check(overrides)):
        raise SystemExit(1)


def replay(overrides: list[str]) -> None:
    """Run one stored fit again, alone, and show its estimates or its traceback.

    Examples:
      simstudy replay output=out/study              the first fit with a problem
      simstudy replay output=out/study scenario=B.1 method=my_method replicate=7
      simstudy replay output=out/study cell=c0123456789a replicate=7 sample=sample.csv

    The store is not changed. The exit status is 1 if the fit or one of its measures fails again.
    """
    import traceback

    from simstudy.api import running
    from simstudy.config.overrides import read_single
    from simstudy.config.study import StoredFit
    from simstudy.settings import declared

    settings = read_single(overrides, declared(StoredFit))
    try:
        running.replay(**settings)
    except (InputError, BrokenPipeError):
        raise
    except (Exception, SystemExit):
        traceback.print_exc()
        raise SystemExit(1) from None


def _start_workers() -> None:
    """Called before the slow imports, so that the workers import while this process does."""
    from simstudy.study.workers.launcher import warm_up

    warm_up()


def publish(study: "Study", output: Path, always: bool = True) -> None:
    """Write the report, and print its summary. `output` is the folder as the user wrote it.

    Unless it is to be written `always`, a report of the same store and options is left as it is.
    """
    from simstudy.writing import ReportFolder, folder_hash

    results = study.results
    if always:
        study.report()
    else:
        source = f"{__version__} {study.options} {folder_hash(study.output / 'store')}"
        ReportFolder(study.output).unless_current(source, study.report)
    print(study)
    folder = quote(f"output={output}")
    if (results.fits["status"] != "ok").any():
        print(f"To see why a fit failed or did not converge: simstudy replay {folder}")
    if hidden := len(results.manifest["cells"]) - len(results.cells):
        print(
            f"Earlier results with other settings ({hidden} cells) are kept but not in this "
            f"report. To see them too: simstudy report {folder} everything=true"
        )
    if len({run["versions"]["simstudy"] for run in results.manifest["runs"]}) > 1:
        print("More than one version of simstudy wrote to this folder; see store/manifest.json.")
    _print_written(output)


def _print_written(output: Path) -> None:
    print(f"Wrote {output / 'report.html'}, with tables/ and figures/ beside it.")
