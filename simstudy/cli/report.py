"""Rebuild a study's tables, figures and page from its stored replicates, all or some.

Examples:
  simstudy report output=out/bc
  simstudy report output=out/bc everything=true
"""

from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.shell import quote

if TYPE_CHECKING:
    from simstudy.api.study import Study


def main(overrides: list[str]) -> None:
    from dataclasses import replace

    from simstudy.api.study import load
    from simstudy.config.axes import typed_axes
    from simstudy.config.plan import output_path
    from simstudy.config.points import resolved_points
    from simstudy.report.options import ReportOptions
    from simstudy.settings import checked

    (settings,) = resolved_points("report", typed_axes(overrides))
    options = checked(ReportOptions, settings["report"], "report")
    study = load(settings["output"], everything=settings["everything"])
    publish(replace(study, options=options), output_path(settings["output"]))


def publish(study: "Study", output: Path) -> None:
    """Write the report, and print its summary. `output` is the folder as the user wrote it."""
    results = study.results
    study.report()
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
    print(f"Wrote {output / 'report.html'}, with tables/ and figures/ beside it.")
