"""Rebuild the committed part of each report in results/ from its store.

    python experiments/rebuild_results.py [FOLDER ...]

Every rebuild stays in git for good. So a folder keeps only the files that the README or the manual
links to, and those that stand for the paper's figures and tables. For a whole report, copy the
folder and run `simstudy report output=COPY`.
"""

import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from simstudy import Study
from simstudy.study.results import load_results
from simstudy.writing import ReportFolder

ROOT = Path(__file__).parents[1]
TITLES = {
    "paper": "Selecting covariates when illness is seen only at visits: the paper's study",
    "paper-weibull": "The paper's study with Weibull baselines",
    "as-published": "The paper's study with a solver that stops where its authors' does",
    "visit-interval": "How far apart can visits be before interval censoring matters?",
    "region": "When does a Cox model mislead, and when is the illness-death model worth it?",
    "intervals": "Do 95% intervals hold after selection?",
    "additions": "Which method to choose for what",
    "robustness": "Where each method breaks when the model is wrong",
    "robustness-selection": "Selecting covariates with a model that allows for the departure",
    "two-visits": "The effect of an exposure when a diagnosis needs two visits",
    "composite": "A composite endpoint whose components are seen in different ways",
    "curved": "Boosting against the illness-death model, on linear and on curved data",
}
_SELECTION_AND_MSEP = [f"figures/{name}.png" for name in ("selection_01", "selection_02", "msep")]
OF_THE_PAPER = {
    "paper": [
        *("report.html", "figures/correlation.png", *_SELECTION_AND_MSEP),
        *("tables/events.md", "tables/selection_rates.md", "tables/published.md"),
    ],
    "paper-weibull": _SELECTION_AND_MSEP,
}


def kept(study: str) -> list[str]:
    """The files of its report that are committed, by their paths in its folder."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    link = re.compile(rf"results/{re.escape(study)}/(report\.html|(?:figures|tables)/\w+\.\w+)")
    linked = {name for page in pages for name in link.findall(page.read_text("utf-8"))}
    return sorted({*linked, *OF_THE_PAPER.get(study, ())})


def rebuild(folder: Path) -> None:
    """Replace the folder's report by the part that is kept. Its other files stay."""
    settings = {"title": None, "reference": None} | ReportFolder(folder).settings()
    settings["title"] = TITLES.get(folder.name, settings["title"])
    names = kept(folder.name)
    with TemporaryDirectory() as whole, ReportFolder(folder).replacing(settings) as draft:
        if names:
            Study(Path(whole), load_results(folder)).report(**settings)
        for name in names:
            if not Path(whole, name).is_file():
                sys.exit(f"The report of {folder.name} has no {name}, which a page links to.")
            (draft / name).parent.mkdir(exist_ok=True)
            shutil.copy(Path(whole, name), draft / name)
    print(f"{folder.name}: {', '.join(names) or 'only its store'}")


if __name__ == "__main__":
    stores = sorted(ROOT.glob("results/*/store/manifest.json"))
    for one in list(map(Path, sys.argv[1:])) or [store.parents[1] for store in stores]:
        rebuild(one)
