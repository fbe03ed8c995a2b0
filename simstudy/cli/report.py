"""Rebuild a study's tables, figures and page from its stored replicates, all or some.

Examples:
  simstudy report output=out/bc
  simstudy report output=out/bc everything=true

Settings:
  output      the folder of a run (default: out/study)
  everything  true also shows earlier runs with other settings, which become columns
"""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.errors import InputError

if TYPE_CHECKING:
    from simstudy.study.results import Results


def main(overrides: list[str]) -> None:
    from simstudy.config.compose import compose
    from simstudy.settings import Settings, checked
    from simstudy.study.results import load_results

    class Options(Settings):
        output: Path
        everything: bool

    options = checked(Options, compose("report", overrides))
    output = options.output.expanduser()
    results = load_results(output, everything=options.everything)
    if results.fits.empty:
        raise InputError(f"output={output} holds no finished replicate of its last run yet")
    publish(results, output)


def publish(results: "Results", output: Path) -> None:
    from rich.console import Console

    from simstudy.report.study import write_report
    from simstudy.report.terminal import print_summary

    print_summary(write_report(results, output), Console())
    folder = shlex.quote(f"output={output}")
    if (results.fits["status"] != "ok").any():
        print(f"To see why a fit failed or did not converge: simstudy replay {folder}")
    if hidden := len(results.manifest["cells"]) - len(results.cells):
        print(
            f"Earlier results with other settings ({hidden} cells) are kept but not in this "
            f"report. To see them too: simstudy report {folder} everything=true"
        )
    if len({run["versions"]["simstudy"] for run in results.manifest["runs"]}) > 1:
        print("More than one version of simstudy wrote to this folder; see store/manifest.json.")
    print(f"Wrote {output / 'report.html'}, with tables/ and figures/ beside it.")
