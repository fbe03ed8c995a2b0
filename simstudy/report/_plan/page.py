"""Write a plan's report: its tables, its figure and one page."""

from pathlib import Path

from simstudy.report._plan.figure import MOST_PANELS, draw_curves
from simstudy.report._plan.summary import PlanSummary
from simstudy.report.figures.style import journal_style, save_figure
from simstudy.report.folder import replacing
from simstudy.report.page import write_page
from simstudy.report.tables.spreadsheet import write_csv


def write_plan(summary: PlanSummary, output: Path, title: str | None = None) -> Path:
    """Replace the report in `output`, and return the page's path."""
    with replacing(output) as draft, journal_style():
        for name, table in summary.tables().items():
            write_csv(table, draft / "tables" / f"{name}.csv", digits=8)
        write_page(
            "plan.html",
            draft / "report.html",
            title=title or f"Planning a study: {summary.question}",
            answers=summary.shown(),
            files=sorted((draft / "tables").iterdir()),
            warnings=summary.warnings(),
            paragraphs=summary.paragraphs(),
            is_power=summary.aim.measure == "power",
            curves=save_figure(draw_curves(summary), draft / "figures", "plan"),
            most_panels=MOST_PANELS if summary.cells["condition"].nunique() > MOST_PANELS else 0,
        )
    return output / "report.html"
