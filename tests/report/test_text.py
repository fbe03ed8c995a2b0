"""Numbers, users' text and findings as people read them."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from rich.cells import cell_len

from simstudy.report.naming import method_text
from simstudy.report.sections.performance import prediction_findings, selection_findings
from simstudy.report.summary import summarize
from simstudy.report.table import MISSING, Table, column, write_csv
from simstudy.settings import CONF
from tests.report.synthetic import cells, drawn_results


def test_a_small_error_gets_the_digits_that_it_needs():
    rows = pd.DataFrame({"x": [0.3012, -1e-9, np.nan], "x_mcse": [0.002, np.nan, np.nan]})
    assert column(rows, "x", 2) == ["0.301 (0.002)", f"0.000 ({MISSING})", MISSING]
    assert column(rows, "x", 2, scale=10)[0] == "3.01 (0.02)"


def test_csv_keeps_text_as_text(tmp_path):
    kept = ["0->1", "-0.5", 'a "b", c', "two\nlines", "lone\rreturn", "é 中"]
    formulas = ["=1+1", "@SUM(A1)", "+a", "-a"]
    write_csv(pd.DataFrame({"=name": kept + formulas, "x": -1 / 3}), tmp_path / "t.csv", digits=3)
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "x"]
    assert rows == [[text, "-0.333"] for text in kept + [f"'{text}" for text in formulas]]


@given(st.text("ab1é*_`[]()<>|&#;$~\\!", min_size=1))
def test_markdown_shows_a_label_as_typed(label):
    source = Table(pd.DataFrame({"Method": [label], "n": ["1"]}), "Caption", "Note").markdown()
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(source)
    body = [tokens[i + 1] for i, token in enumerate(tokens) if token.type == "td_open"]
    shown = [[(part.type, part.content) for part in cell.children] for cell in body]
    assert shown == [[("text", label)], [("text", "1")]]


def test_a_terminal_gets_every_value_within_its_width():
    values = {f"Measure {k} (%)": [f"{k}0.25", f"{k}0.75"] for k in range(1, 7)}
    labels = {"Condition": "A.1", "Method": ["A method with a very long label", "中文" * 8]}
    table = Table(pd.DataFrame(labels | values), headings=1)
    title, _, heading, *rows = table.text().splitlines()
    assert heading == "A.1" and {cell_len(row) for row in rows} == {len(title)}
    narrow = table.text(45)
    assert max(map(cell_len, narrow.splitlines())) <= 45
    assert narrow.count("Method") == narrow.count("long label") == narrow.count("A.1") == 2
    assert all(narrow.count(text) == 1 for texts in values.values() for text in texts)


@pytest.mark.parametrize(
    ("shift", "verdict"), [(1e-4, "worse"), (-1e-4, "better"), (0, "within Monte Carlo error")]
)
def test_a_verdict_follows_the_paired_difference(shift, verdict):
    drawn = drawn_results(cells(["B.1"], ["reg_idm_ict", "reg_phm"]), 10)
    first = drawn.fits["msep"].to_numpy()[:10]
    fits = drawn.fits.assign(msep=[*first, *(first + shift + np.tile([1e-5, -1e-5], 5))])
    summary = summarize(replace(drawn, fits=fits))
    _, sentence = prediction_findings(summary)
    assert sentence.endswith(f"Reg IDM-ICT on the same data: {verdict} in B.1.")
    assert ["covariate 23 (" in text for text in selection_findings(summary)] == [False, True]


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("method/*.yaml")))
def test_no_built_in_method_is_described_as_the_user_s(name):
    method = {"name": name, "target": "mine.fit"}
    assert "user" not in method_text({"method": method})
    assert "user" in method_text({"method": method | {"source": "mine.py"}})


def test_a_stored_setting_without_effect_does_not_hide_what_the_method_does():
    method = {"name": "reg_idm_ict", "target": "simstudy.study.methods.RegIdmIct"}
    idle = {"penalty": "lasso", "lambdas": [1, 2, 3], "n_lambdas": 7, "gamma": 5}
    assert "Lambda is 1, 2 and 3" in method_text({"method": method | {"settings": idle}})
