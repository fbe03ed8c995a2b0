"""Run a simulation study, or continue one, and write its tables, figures and page.

Examples:
  simstudy run                                  six scenarios, 10 replicates, five methods
  simstudy run experiment=paper                 the paper's 6 x 500 replicates
  simstudy run scenario=B,C covariates=toeplitz replicates=100 seed=7 output=out/bc
  simstudy run scenario=B n_train=500,2000,8000 'methods=[reg_idm_ict,reg_phm]' baseline=weibull
  simstudy run scenario=mine.yaml 'methods=[reg_idm_ict,my_method.yaml]'
  simstudy run backend=dask backend.address=tcp://127.0.0.1:8786

Settings that can be swept, as a,b,c or 'range(start,stop,step)':
  scenario      A, B, C or a YAML file (default: A,B,C)
  scenario.     visit_interval, jitter, dropout, end, effect_size, and for each of illness.,
                death. and death_after_illness.: shape, rate, covariates, effects
  covariates    independent, toeplitz or a YAML file (default: both)
  covariates.   count, correlation, block_size
  n_train, n_test, seed
  baseline      mspline (default) or weibull; baseline.knots
  grid          null for log-spaced lambdas, or [low,high] for equidistant ones
  method.NAME.  a method's own, such as method.reg_idm_ict.penalty=elastic_net,mcp

Other settings:
  methods       a list of names or YAML files, by default
                [reg_idm_ict,oracle_idm_ict,reg_idm_tt,reg_phm,reg_cox]
  experiment    a named set of settings, such as paper, or a YAML file
  replicates    default 10
  output        default out/study; a run computes only what the folder lacks
  n_jobs        default: all cores
  backend       local (default) or dask; backend.address, .timeout, .worker_timeout
  retry_failed  true computes failed and unconverged fits again, on the same data
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from simstudy.cli.report import publish

LOGGED_STEPS = 10


def main(overrides: list[str]) -> None:
    from simstudy.config.plan import plan_study
    from simstudy.study.runner import run_study

    plan = plan_study("run", [line for line in overrides if line not in ("-m", "--multirun")])
    try:
        with _progress_bar() as progress:
            results = run_study(
                plan.cells,
                plan.replicates,
                plan.output,
                n_jobs=plan.n_jobs,
                backend=plan.backend,
                retry_failed=plan.retry_failed,
                progress=progress,
            )
        publish(results, plan.output)
    except (KeyboardInterrupt, OSError) as error:
        error.add_note("Finished replicates are kept. The same command continues from them.")
        raise


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal, and a line for each tenth in a log file."""
    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), "fits,", TimeElapsedColumn(), "elapsed,"
    bar = Progress(
        *columns,
        TimeRemainingColumn(),
        "left",
        console=console,
        refresh_per_second=2,
        speed_estimate_period=600,
    )

    def update(done: int, total: int) -> None:
        if not bar.tasks:
            console.print(f"Computing {total} fits.", highlight=False)
            bar.add_task("", total=total)
            if console.is_terminal:
                bar.start()
        task = bar.tasks[0]
        is_new_step = LOGGED_STEPS * done // total > LOGGED_STEPS * task.completed // total
        bar.update(task.id, completed=done)
        if is_new_step and not console.is_terminal:
            console.print(bar.get_renderable())

    try:
        yield update
    finally:
        if console.is_terminal:
            bar.stop()
    if not bar.tasks:
        console.print("Every fit is already stored.")
