"""A report whose every label holds markup: in headless Chromium, and through pdflatex."""

import base64
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from simstudy.measures.scores import Heading
from simstudy.report.study import write_report
from simstudy.simulate.from_settings import paper_design
from tests.report.synthetic import cell, drawn_results, with_measures

pytestmark = pytest.mark.slow

MARKUP = '</script><img src=x onerror="window.ran=1">&amp;\'{{7}}'
TITLE = "Is 5% <b>enough</b> & $why?"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    " --disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    specs = [
        cell(method, paper_design("B.1", scenario={"label": scenario}), label=label)
        for scenario in ("<i>x", "<i>x.1")
        for method, label in (("reg_phm", None), ("mine", MARKUP), ("broken", None))
    ]
    own = {
        f"m{k}": (Heading(f"<u>Loss {k}", "lower"), np.repeat([9, 100, 0, -20, 3, 0], 6))
        for k in (1, 2)
    }
    output = tmp_path_factory.mktemp("page")
    write_report(with_measures(drawn_results(specs, 6), **own), output, TITLE, "mine")
    return output


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [*FLAGS.split(), *as_root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture
def page(chromium, output, tmp_path):
    """Alone in a folder, as when it is sent by mail."""
    resize(chromium, 1280, 800)
    chromium.get(shutil.copy(output / "report.html", tmp_path / "report.html").as_uri())
    yield chromium
    assert chromium.get_log("browser") == []


def resize(page, width, height):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def find(page, selector):
    return page.find_element("css selector", selector)


def each(page, selector, expression):
    script = f"return [...document.querySelectorAll(arguments[0])].map((e) => {expression})"
    return page.execute_script(script, selector)


def shown(page, column, table=".first"):
    cells = f"{table} tbody tr:not([hidden]) td:nth-child({column})"
    return each(page, cells, "e.textContent")


def test_the_first_screen_has_the_answer_and_labels_stay_text(page):
    assert page.title == find(page, "h1").text == TITLE
    assert shown(page, 2) == ["Reg PHM", "broken", MARKUP] * 2
    assert max(each(page, ".first img, .first tbody", "e.getBoundingClientRect().top")) < 700
    assert each(page, "img:not([src^='data:']), main i, main u, h1 b", "1") == []
    assert page.execute_script("return [window.ran, performance.getEntriesByType('resource')]") == [
        None,
        [],
    ]
    assert f"differences from {MARKUP}" in find(page, "#summary summary").text
    assert "paper" not in page.execute_script("return document.querySelector('main').textContent")


def test_a_column_sorts_by_value_with_the_missing_last(page):
    def values():
        return [re.sub(r"★ | \(.*|\.0+\b", "", text) for text in shown(page, 5)]

    before, head = values(), find(page, ".first th:nth-child(5) button")
    head.click()
    assert values() == ["-20", "3", "9", "100", "\N{EN DASH}", "\N{EN DASH}"]
    head.click()
    assert values()[:4] == ["100", "9", "3", "-20"]
    head.click()
    assert values() == before


def test_every_table_filters_by_method_and_condition(page):
    find(page, "[name=Method] option:last-child").click()
    assert shown(page, 2) == [MARKUP] * 2
    find(page, "[name=Condition] option:nth-child(2)").click()
    assert shown(page, 1) == ["<i>x.1"]
    assert set(shown(page, 1, "#selection ~ details")) == {"<i>x.1"}
    find(page, "[name=Method] option").click()
    find(page, "[name=words]").send_keys("reg ph")
    assert shown(page, 2) == ["Reg PHM"]


def test_every_table_and_figure_has_its_download(page, output):
    links = dict(each(page, "a[download]:not([hidden])", "[e.download, e.href]"))
    assert all(each(page, ".explore, figure", "e.querySelector('a[download]') !== null"))
    for path in [output / "tables" / "summary.csv", *output.glob("figures/*.png")]:
        assert base64.b64decode(links[path.name].partition(",")[2]) == path.read_bytes()


def test_it_fits_a_phone_unfolded_and_its_navigation_stays_in_view(page):
    resize(page, 360, 740)
    find(page, "[name=unfold]").click()
    find(page, "nav [href='#selection']").click()
    assert all(each(page, "details", "e.open"))
    assert each(page, "html", "e.scrollWidth <= e.clientWidth && e.scrollTop > 1000") == [True]
    bar, heading = each(page, "header, #selection", "e.getBoundingClientRect()")
    assert bar["top"] == 0 and bar["bottom"] <= heading["top"] < 200


def test_it_reads_and_prints_without_javascript(page):
    page.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        page.refresh()
        assert MARKUP in find(page, ".first table").text
        assert not find(page, "#filters").is_displayed()
        find(page, "#design + details summary").click()
        assert "Data-generating mechanisms" in find(page, "#design + details").text
        resize(page, 688, 1000)  # the text of an A4 sheet
        page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        assert all(each(page, "img", "e.checkVisibility()"))
        assert max(each(page, "table, img", "e.getBoundingClientRect().right")) <= 688
    finally:
        page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        page.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


def test_the_summary_in_markdown_has_the_numbers_and_marks_of_its_csv(output):
    text = (output / "tables" / "summary.md").read_text("utf-8")
    row = next(pd.read_csv(output / "tables" / "summary.csv").itertuples())
    assert row.m1_best and not row.msep_best
    assert f"| Reg PHM | 6 | {1000 * row.msep:.2f} ({1000 * row.msep_mcse:.2f}) | **9.0" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_wide_summary_compiles_and_fits_the_page(output, tmp_path):
    table = (output / "tables" / "summary.tex").read_text("utf-8")
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text("\n".join([head, table, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
    if re.search(r"File `(booktabs|longtable).sty' not found", log):
        pytest.skip("needs the LaTeX packages booktabs and longtable")
    assert all(title in table for title in ("Loss", "(Continued.)", "Coverage", r"\textbf{9.0"))
    assert not re.search(r"^!|Overfull", log, re.MULTILINE), log
