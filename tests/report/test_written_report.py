"""Whole reports: of an awkward study, of a bare one, and of a real store."""

import re
import shutil
import subprocess
import sys
import tracemalloc
from html import escape

import pandas as pd
import pytest

from simstudy.cli.main import main
from simstudy.report import drawing, writer
from simstudy.report.headline import summary_text
from simstudy.report.study import Figures, write_study
from simstudy.report.summary import summarize
from simstudy.simulate.design import paper_design
from tests.report.synthetic import cell, drawn_results, results_of

ODD = r"=[bold]_λ≤5% <i>&$x^{2}$ #\|~é"
COLUMNS = {
    "events": "scenario true_01 true_02 true_12 observed_01 observed_02 observed_12 undiagnosed",
    "selection_rates": "scenario method transition n tpr tpr_sd tpr_mcse fpr fpr_sd fpr_mcse",
    "selection_frequency": "scenario method transition covariate true_effect frequency",
    "msep": "scenario method n mean sd mcse min median max",
    "fits": "scenario method n failed not_converged cpu_seconds",
}


def write_report(results, output):
    write_study(summary := summarize(results), output)
    return summary


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """An odd label, and methods that always fail, give no estimates or have not run."""
    output = tmp_path_factory.mktemp("awkward")
    specs = [cell("reg_phm", label=ODD), cell("broken"), cell("bare"), cell("late")]
    return write_report(drawn_results(specs), output), output


def test_the_tables_have_their_columns_and_a_row_for_every_method(awkward):
    _, output = awkward
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(pd.read_csv(output / "tables" / f"{name}.csv"))
    msep = pd.read_csv(output / "tables" / "msep.csv", index_col="method")
    assert msep["n"].to_dict() == {"reg_phm": 3, "bare": 3, "broken": 0, "late": 0}
    assert msep.at["reg_phm", "label"] == f"'{ODD}"
    for name in ("msep", "selection_01", "selection_02", "selection_12", "zip", "correlation"):
        assert (output / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (output / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_python_has_the_figures_that_are_written(awkward):
    summary, output = awkward
    assert set(Figures(summary)) == {png.stem for png in output.glob("figures/*.png")}


def test_markdown_holds_the_numbers_of_the_csv_files(awkward):
    tables = awkward[1] / "tables"
    rates = next(pd.read_csv(tables / "selection_rates.csv").itertuples())
    assert (
        f" | {rates.tpr:.2f} ({rates.tpr_sd:.2f}) | {rates.fpr:.3f} ({rates.fpr_sd:.2f}) |\n"
        f"| &emsp;MCSE; n | {rates.tpr_mcse:.3f}; 3 | {rates.fpr_mcse:.3f}; 3 |\n"
    ) in (tables / "selection_rates.md").read_text(encoding="utf-8")
    events = next(pd.read_csv(tables / "events.csv").itertuples())
    share = 100 * events.undiagnosed / events.true_01
    undiagnosed = f"| {events.undiagnosed:.0f} ({share:.0f}) "
    assert undiagnosed in (tables / "events.md").read_text(encoding="utf-8")


def test_the_page_stands_alone_and_says_what_went_wrong(awkward):
    _, output = awkward
    page = (output / "report.html").read_text(encoding="utf-8")
    assert escape(ODD) in page and "<i>" not in page and "<b>no</b>" not in page
    assert "9 fits stored: 3 failed" in page and "3 fits still to run" in page
    assert "cell=c1 replicate=1" in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") or f'id="{link[1:]}"' in page for link in links)
    assert page.count("<figure") == len(list(output.glob("figures/*.png")))
    text = re.sub(r'"data:[^"]*"|<script>.*', "", page, flags=re.DOTALL)
    assert not re.search(r"\b(nan|None|null)\b|\d-(>|&gt;)\d", text)
    assert str(output) not in page


def test_the_terminal_summary_fits_80_columns(awkward):
    summary, _ = awkward
    text = summary_text(summary)
    assert max(map(len, text.splitlines())) <= 80
    mean = summary.results.fits.query("cell == 'c0'")["msep"].mean()
    assert re.search(rf"=\[bold\].* 3 +0.0% +{1000 * mean:.2f} \(", text)
    assert "3 failed: ValueError: <b>no</b> $luck" in text
    assert "…" not in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(awkward, tmp_path):
    _, output = awkward
    tables = [path.read_text(encoding="utf-8") for path in output.glob("tables/*.tex")]
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text("\n".join([head, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    if re.search(r"File `(booktabs|longtable).sty' not found", log):
        pytest.skip("needs the LaTeX packages booktabs and longtable")
    assert len(tables) == 5
    assert not re.search(r"^!|Overfull", log, re.MULTILINE), log


def test_a_new_report_drops_its_own_stale_files_and_no_others(awkward, tmp_path):
    output = shutil.copytree(awkward[1], tmp_path / "again")
    (output / "figures" / "mine.png").write_text("mine")
    write_report(results_of([cell("late", paper_design("B.1", n_train=50))]), output)
    assert {path.stem for path in output.glob("figures/*")} == {"mine", "correlation"}
    assert not (output / "tables" / "published.md").exists()
    assert "no results to summarize" in (output / "report.html").read_text(encoding="utf-8")


def test_an_interrupted_report_leaves_the_earlier_one(awkward, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def contents():
        return {path: path.read_bytes() for path in output.glob("**/*.*")}

    output = shutil.copytree(awkward[1], tmp_path / "again")
    before = contents()
    monkeypatch.setattr(drawing, "save_figure", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_report(drawn_results([cell("reg_cox")]), output)
    assert contents() == before


@pytest.mark.slow
def test_report_rebuilds_what_run_wrote_from_the_store_alone(tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "a second one"
    settings = "scenario=B covariates=independent n_train=300 n_test=50 replicates=1 n_jobs=1"
    method = ["methods=[reg_cox]", "method.reg_cox.n_lambdas=3", "method.reg_cox.mixes=[1]"]
    assert main(["run", *settings.split(), *method, f"output={first}"]) == 0
    shutil.copytree(first / "store", second / "store")
    capsys.readouterr()
    assert main(["report", f"output={second}"]) == 0
    assert "1 fit stored: 0 failed" in capsys.readouterr().out
    for path in [first / "report.html", *first.glob("tables/*"), *first.glob("figures/*")]:
        assert (second / path.relative_to(first)).read_bytes() == path.read_bytes(), path.name


@pytest.mark.parametrize(
    ("setting", "message"), [("everything=true", "holds no study"), ("everything=x", "everything")]
)
def test_report_refuses_by_name(tmp_path, capsys, setting, message):
    assert main(["report", f"output={tmp_path / 'none'}", setting]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


def test_only_drawing_imports_matplotlib():
    modules = "simstudy.api.study, simstudy.report.plan, simstudy.report.fit_text"
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_page_leaves_out_its_least_important_figures(awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_MOST_IMAGE_BYTES", 300_000)
    write_study(awkward[0], tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'id="figure-summary"' in page and 'id="figure-correlation"' not in page
    assert "page small: <code>figures/correlation.png" in page
    assert (tmp_path / "figures" / "correlation.png").exists()


def test_a_study_of_20000_covariates_needs_little_memory_and_has_short_tables():
    design = paper_design("B.2", n_train=100, n_test=10, covariates={"count": 20_000})
    results = drawn_results([cell("reg_cox", design)])
    tracemalloc.start()
    summary = summarize(results)
    captions = [Figures(summary).caption(name) for name in ("correlation", "selection_01")]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 30e6
    assert "first 100 covariates" in captions[0] and "Of 20,000 covariates" in captions[1]

    chosen = results.coefficients.query("transition == '0->1'")["covariate"]
    frequency = summary.tables()["selection_frequency"].query("transition == '0->1'")
    assert len(frequency) < 40
    found = frequency.query("frequency > 0").set_index("covariate")["frequency"]
    assert found.to_dict() == pytest.approx((chosen.value_counts() / 3).to_dict())
    false = (design.effects["0->1"][chosen - 1] == 0).sum()
    assert summary.tables()["summary"]["fpr_01"].item() == pytest.approx(false / 3 / 19_993)
