"""A report whose every label holds markup: in headless Chromium, and through pdflatex."""

import base64
import os
import re
import shutil
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from simstudy.api.study import Study
from simstudy.measures.scores import Heading
from simstudy.simulate.design import paper_design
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
    Study(output, with_measures(drawn_results(specs, 6), **own)).report(TITLE, "mine")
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
    assert max(each(page, ".first svg, .first tbody", "e.getBoundingClientRect().top")) < 700
    assert each(page, "img:not([src^='data:']), main i, main u, h1 b", "1") == []
    assert page.execute_script("return [window.ran, performance.getEntriesByType('resource')]") == [
        None,
        [],
    ]
    assert f"differences from {MARKUP}" in find(page, "#summary summary").text
    assert "paper" not in page.execute_script("return document.querySelector('main').textContent")


def test_a_column_sorts_by_value_with_the_missing_last(page):
    def values():
        return [re.sub(r"★ | \(.*|\.0+\b", "", text) for text in shown(page, 6)]

    before, head = values(), find(page, ".first th:nth-child(6)")
    head.click()
    assert values() == ["-20", "3", "9", "100", "\N{EN DASH}", "\N{EN DASH}"]
    head.click()
    assert values()[:4] == ["100", "9", "3", "-20"]
    head.click()
    assert values() == before


def choose(page, name, *places):
    find(page, f"[data-for={name}]").click()
    for place in places:
        page.find_elements("css selector", f"[name={name}]")[place].click()
    find(page, f"[data-for={name}]").click()


def settle(page):
    """Until the page has reacted to being shown or resized."""
    frames = (
        "requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(arguments[0], 50)))"
    )
    page.execute_async_script(frames)


def vivid(page, key):
    """For each figure, the methods or conditions of its marks that are not faded."""
    marks = (
        "[...e.querySelectorAll('[data-method]')].filter((m) => getComputedStyle(m).opacity == 1)"
    )
    found = each(page, "svg", f"{marks}.flatMap((m) => JSON.parse(m.dataset.{key}))")
    return [set(names) for names in found]


def test_tables_and_figures_follow_a_choice_of_several_until_it_is_cleared(page):
    choose(page, "Method", 1, 2)
    assert shown(page, 2) == ["broken", MARKUP] * 2
    assert len(vivid(page, "method")) == 7 and all(m == {MARKUP} for m in vivid(page, "method"))
    choose(page, "Condition", 0)
    assert shown(page, 1) == ["<i>x.1"] * 2
    assert set(shown(page, 1, "#selection ~ details")) == {"<i>x.1"}
    assert all(names == {"<i>x.1"} for names in vivid(page, "condition"))
    assert f"broken; {MARKUP} · <i>x.1" in find(page, "#choice").text
    find(page, "[name=words]").send_keys("reg ph")
    assert find(page, ".first .count").text.startswith("No row")
    find(page, "[name=clear]").click()
    assert len(shown(page, 2)) == 6 and each(page, ".faded, #choice:not([hidden])", "1") == []


@pytest.mark.parametrize("is_cached", [True, False])
def test_after_back_the_tables_show_what_the_controls_do(page, tmp_path, is_cached):
    choose(page, "Method", 0)
    if not is_cached:  # a page with such a handler is loaded anew
        page.execute_script("addEventListener('unload', () => {})")
    (tmp_path / "other.html").write_text("<link rel=icon href=data:,>")
    page.get((tmp_path / "other.html").as_uri())
    page.back()
    settle(page)
    assert each(page, "#filters :checked", "e.value") == ["Reg PHM"] == shown(page, 2)[:1]
    assert len(shown(page, 2)) == 2


def test_a_table_downloads_as_it_is_shown(page):
    choose(page, "Method", 2)
    find(page, ".first th:nth-child(6)").click()
    text = page.execute_async_script(
        """const link = document.querySelector('.first .table a[download]');
        link.addEventListener('click', (event) => event.preventDefault());
        link.click();
        fetch(link.href).then((file) => file.text()).then(arguments[0]);"""
    )
    table = pd.read_csv(StringIO(text), dtype=str)
    assert list(table["Method"]) == [MARKUP] * 2 and list(table["Condition"]) == shown(page, 1)
    for place, title in [(5, table.columns[4]), (6, "<u>Loss 1")]:
        values = table[title] + " (" + table[f"{title} MCSE"] + ")"
        assert list(values) == [value.removeprefix("★ ") for value in shown(page, place)]


def test_the_figures_the_latex_and_the_text_can_be_had_from_the_page(page, output):
    links = dict(each(page, "a[download]:not([hidden])", "[e.download, e.href]"))
    assert all(each(page, ".table, figure", "e.querySelector('a[download]') !== null"))
    for path in [*output.glob("tables/*"), *output.glob("figures/*")]:
        assert base64.b64decode(links[path.name].partition(",")[2]) == path.read_bytes()
    assert {"summary.tex", "design.md", "msep.pdf"} <= links.keys()


def test_on_a_phone_every_value_stands_whole_under_its_heading(page):
    resize(page, 360, 740)
    find(page, "[name=unfold]").click()
    find(page, "nav [href='#selection']").click()
    settle(page)
    assert all(each(page, "main details", "e.open"))
    assert each(page, "html", "e.scrollWidth <= e.clientWidth && e.scrollTop > 1000") == [True]
    assert each(page, "header", "e.getBoundingClientRect().top") == [0]
    assert all(each(page, ".table .scroll, td", "e.scrollWidth <= e.clientWidth + 1"))
    titles = each(page, ".first tbody tr:first-child td", "getComputedStyle(e, '::before').content")
    assert titles[2:] == [f'"{title}"' for title in each(page, ".first th", "e.textContent")[2:]]
    # A figure is 518 points wide, and its tick labels have 7.
    assert min(each(page, "svg", "e.getScreenCTM().a")) * 7 >= 9
    assert each(page, "img", "e.width / e.naturalWidth")[0] * 7 * 200 / 72 >= 9


def test_on_paper_headings_repeat_and_a_choice_is_stated(page):
    choose(page, "Method", 0)
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        assert find(page, "#choice").text.startswith("Showing only: Reg PHM.")
        assert find(page, ".first .count").text.startswith("2 of 6 rows")
        # Chromium repeats a heading row that cannot break, and paints no control in it again.
        style = "['display', 'breakInside'].map((key) => getComputedStyle(e)[key]).join()"
        assert set(each(page, "thead", style)) == {"table-header-group,avoid"}
        assert set(each(page, "th", "getComputedStyle(e).position + e.children.length")) == {
            "static0"
        }
    finally:
        page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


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
        assert all(each(page, "img, svg", "e.checkVisibility()"))
        assert max(each(page, "table, img, svg", "e.getBoundingClientRect().right")) <= 688
    finally:
        page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        page.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


def test_the_summary_in_markdown_has_the_numbers_and_marks_of_its_csv(output):
    text = (output / "tables" / "summary.md").read_text("utf-8")
    row = next(pd.read_csv(output / "tables" / "summary.csv").itertuples())
    assert row.m1_best and not row.msep_best
    assert (
        f"| Reg PHM | 6 | 0.0% | {1000 * row.msep:.2f} ({1000 * row.msep_mcse:.2f}) | **9.0" in text
    )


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
