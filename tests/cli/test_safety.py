"""Files that are shared name nobody, and no command replaces a file that it did not write."""

import base64
import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.cli.main import main

DATA = Path(__file__).parents[1] / "data"
PLAIN = ["baseline=weibull", "penalty=none"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "model_v3.json", "model.json")
    shutil.copy(DATA / "cases" / "yes-no.csv", "cohort.csv")


def test_a_fits_files_hold_no_identifier_and_no_path(tmp_path, capsys):
    data = DATA / "cases" / "private.csv"
    settings = ["layout=visits", "missing=drop", "validate.horizon=5", "validate.folds=2"]
    assert main(["fit", f"data={data}", f"output={tmp_path / 'out'}", *settings, *PLAIN]) == 0
    assert "See subject P70041." in capsys.readouterr().err
    texts = [path.read_text("utf-8") for path in Path("out").glob("*.*")]
    texts += [
        base64.b64decode(code).decode()
        for code in re.findall(r'data:text[^,]*base64,([^"]+)', "".join(texts))
    ]
    texts = [re.sub(r'base64,[^"]+', "", text) for text in texts]  # any four letters occur there
    for secret in ("P700", str(tmp_path), str(DATA)):
        assert not any(secret in text for text in texts)
    assert "1 subject was already ill at entry." in Path("out/report.html").read_text("utf-8")


def test_a_comparison_holds_no_absolute_path(tmp_path):
    simstudy.fit("cohort.csv", penalty="none", baseline="weibull").model.save("a.json")
    assert main(["compare", f"models=[{tmp_path / 'a.json'},a.json]", "output=c.csv"]) == 0
    assert pd.read_csv("c.csv")["model"].tolist() == ["a.json"] * 2


def test_saving_an_older_model_again_cleans_it():
    content = json.loads(Path("model.json").read_text("utf-8"))
    cleaned = {
        "1 was ill at entry (subject P7 (b), x). Prevalent cases start ill.": "1 was ill at entry.",
        "Values are missing in 'x' (subject P7): it holds.": "Values are missing in 'x'.",
        "'x' has the extreme value 5000 in subject P7, and is otherwise low.": "'x' was doubted.",
        "Column 'id' has both '7.0' and '7'. Identifiers are text.": "Column 'id' was doubted.",
        "It ends in illness for subjects P7, P8, taken to be healthy.": "It ends in illness.",
        "Few events on 0->2 (4): beware.": "Few events on 0->2 (4): beware.",
    }
    Path("old.json").write_text(json.dumps(content | {"warnings": list(cleaned)}))
    model = simstudy.load_model("old.json")
    assert model.record.warnings == list(cleaned)
    model.save("new.json")
    assert simstudy.load_model("new.json").record.warnings == list(cleaned.values())


@pytest.mark.filterwarnings("ignore:Few events")
def test_a_group_of_one_or_two_is_not_described():
    table = pd.read_csv("cohort.csv")
    table = table.drop(table.query("ill == 1 and dead == 0").index[2:])
    column = simstudy.fit(table, penalty="none").description["Alive, diagnosed"]
    assert column.tolist() == ["2", *[""] * 5]


@pytest.mark.parametrize(
    "command",
    [
        "predict model=a.json data=cohort.csv horizon=5 plot=false",
        "predict model=a.json data=cohort.csv horizon=5 standardize=smoker levels=[no,yes]",
        "compare models=[a.json,a.json]",
    ],
)
def test_a_table_is_replaced_only_while_it_is_as_it_was_written(command, capsys):
    simstudy.fit("cohort.csv", penalty="none", baseline="weibull").model.save("a.json")
    Path("mine.csv").write_text("a,b\n1,2\n")
    for mine in ("mine.csv", "cohort.csv"):
        before = Path(mine).read_bytes()
        assert main([*command.split(), f"output={mine}"]) == 2
        assert Path(mine).read_bytes() == before
    assert "'mine.csv' is yours" in capsys.readouterr().err
    assert main([*command.split(), "output=new.csv"]) == 0
    assert main([*command.split(), "output=new.csv"]) == 0
    Path("new.csv").write_text(edited := Path("new.csv").read_text() + "my note\n")
    assert main([*command.split(), "output=new.csv"]) == 2
    assert Path("new.csv").read_text() == edited


def test_a_figure_goes_beside_a_users_file_of_its_name(capsys):
    simstudy.fit("cohort.csv", penalty="none", baseline="weibull").model.save("a.json")
    Path("risk.pdf").write_text("my manuscript")
    command = ["predict", "model=a.json", "data=cohort.csv", "output=risk.csv"]
    for horizon in (5, 6):
        assert main([*command, f"horizon={horizon}"]) == 0
    assert "risk.csv, risk.png, risk.simstudy.pdf" in capsys.readouterr().out
    assert main([*command, "horizon=7", "plot=false"]) == 0
    assert sorted(path.name for path in Path().glob("risk*")) == ["risk.csv", "risk.pdf"]
    assert Path("risk.pdf").read_text() == "my manuscript"
