from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.cohort import files
from simstudy.cohort import table as limits
from simstudy.cohort.delimited import read_number
from simstudy.cohort.files import read_table
from simstudy.cohort.import_settings import ImportSettings
from simstudy.decoding import decode
from simstudy.errors import DataWarning, InputError

FORMATS = Path(__file__).parents[1] / "data" / "formats"
CLEAN = "age,ville,score\n70.5,Orléans,-1\n81.25,Nîmes,1200\n"
TABLE = pd.DataFrame({"age": [70.5, 81.25], "ville": ["Orléans", "Nîmes"], "score": [-1, 1200]})


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_is_table(frame):
    assert frame.to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n") + ",,,\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"').replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("70.5", '"70,5"').replace("81.25", '"81,25"'),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Cohort, as exported\nOn:,2024\n\n" + CLEAN.replace("-1\n", "-1\n  \n"),
        "Person,,Test\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_text_as_people_save_it(read, content):
    assert_is_table(read(content))


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(DataWarning, match="read as cp1252.*Orléans"):
        assert_is_table(read(CLEAN.encode("cp1252")))
    assert_is_table(read(CLEAN.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize("word", ["µ", "°C", "±", "≥", "≥≤±→", "β", "décédé", "男性", "женский"])
def test_unicode_is_never_taken_for_a_code_page(read, word):
    assert read(f"a;b\n{word};?\n-;+\n")["a"].iloc[0] == word


def test_a_code_page_that_shows_late_in_a_file(read):
    content = ("age,ville\n" + "70.5,Lyon\n" * 20_000 + "81,Nîmes\n").encode("cp1252")
    with pytest.warns(DataWarning, match="read as cp1252.*'Nîmes'"):
        assert read(content)["ville"].iloc[-1] == "Nîmes"


@pytest.mark.parametrize("separator", ";|")
@pytest.mark.parametrize(
    ("encoding", "header", "rows"),
    [
        ("cp1251", "возраст пол город", ["мужской Москва", "женский Казань"]),
        ("cp1253", "ηλικία φύλο πόλη", ["άνδρας Αθήνα", "γυναίκα Πάτρα"]),
        ("cp932", "年齢 性別 診断", ["男性 ポリープ", "女性 なし"]),
        ("gb18030", "年龄 性别 诊断", ["女 高血压", "男 糖尿病"]),
        ("cp949", "나이 성별 지역", ["남성 서울", "여성 부산"]),
        ("cp950", "年齡 性別 醫院", ["女 台北", "男 高雄"]),
        ("cp1252", "Größe kg/m² µg/L", ["männlich Köln", "à ±"]),
        ("cp1252", "age sex town", ["é São", "ñ Þórður"]),
        ("mac_roman", "âge état région", ["décédé Orléans", "vivant Nîmes"]),
    ],
)
def test_the_code_page_of_each_script_is_guessed(read, encoding, header, rows, separator):
    text = "\r\n".join([header, *(f"{60 + i / 4} {rows[i % 2]}" for i in range(50))])
    text = text.replace(" ", separator)
    with pytest.warns(DataWarning, match=f"read as {encoding}.*set file.encoding"):
        frame = read(text.encode(encoding))
    pd.testing.assert_frame_equal(frame, read(text))


def test_a_line_that_is_valid_utf8_by_chance_does_not_decide(read):
    content = "age,sex,town\n70,女,x\n80,男,北京\n75,男,上海\n60,女,广州\n".encode("gb18030")
    with pytest.warns(DataWarning, match="read as gb18030"):
        assert read(content)["sex"].tolist() == list("女男男女")


def test_a_stray_byte_is_refused_also_before_the_first_accent(read):
    content = b"age,ville\n60,S\xe8te\n" + "70,Nîmes\n".encode() * 20
    with pytest.raises(InputError, match=r"not utf-8 text \(see line 2\)"):
        read(content)
    with pytest.raises(InputError, match=r"not utf-8 text \(see line 2\)"):
        decode(content)


def test_rows_are_numbered_by_line(read):
    frame = read('Title\n\na,b\n1,"two\nlines"\n\n2,x\n')
    assert (frame.index.name, frame.index.tolist()) == ("line", [4, 7])


def test_row_names_from_r(read):
    frame = read('"a" "b"\n"1" 0.5 2\n"2" 1.5 3\n')
    assert frame.to_dict("list") == {"Unnamed: 0": [1, 2], "a": [0.5, 1.5], "b": [2, 3]}


def test_missing_marks_and_codes(read):
    frame = read("id,x,edu\n007,NA,None\n008,#DIV/0!,high\n009,.,low\n010,Inf,low\n")
    assert frame["id"].tolist() == ["007", "008", "009", "010"]
    np.testing.assert_equal(frame["x"].to_numpy(), [np.nan, np.nan, np.nan, np.inf])
    assert frame["edu"].iloc[0] == "None"


def test_a_dash_is_a_value_only_beside_a_plus_or_alone(read):
    frame = read("x,sign,dipstick,none,town\n1.5,+,2+,-,Lyon\n-,-,-,-,-\n")
    assert frame.iloc[1].isna().tolist() == [True, False, False, False, True]


def test_a_table_without_a_header(read):
    frame = read("1 0.5 2\n0.5 1 3\n", header=False)
    assert frame.to_dict("list") == {"1": [1, 0.5], "2": [0.5, 1], "3": [2, 3]}


def test_an_ambiguous_decimal_mark_is_asked_for(read):
    content = "a;b\n1,234;1\n2,500;0\n"
    with pytest.raises(InputError, match=r"'1,234' in column 'a', line 2.*file\.decimal"):
        read(content)
    assert read(content, decimal="comma")["a"].tolist() == [1.234, 2.5]
    assert read(content, decimal="point")["a"].tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        ("a,b\n", "t.csv", "no rows"),
        ("1,2\n3,4\n", "t.csv", "no header"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "t.csv", "Line 3 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5\n", "t.csv", "Line 3 has 2 cells"),
        ("a,b,a\n1,2,3\n", "t.csv", "More than one column is named 'a'"),
        (CLEAN.encode() * 6 + b"1,\xe9,2", "t.csv", "not utf-8 text .see line 19"),
        (b"PK\x03\x04\0\0\0\0binary", "t.csv", "not a text table"),
        *(
            (CLEAN, f"t.{kind}", "damaged")
            for kind in ("xlsx", "parquet", "dta", "sas7bdat", "rds")
        ),
    ],
)
def test_unreadable_files_say_why(read, content, name, message):
    with pytest.raises(InputError, match=f"Cannot read .*{name}.*{message}"):
        read(content, name)


@pytest.mark.parametrize(
    ("name", "setting"),
    [("t.csv", "table"), ("t.xlsx", "encoding"), ("t.parquet", "separator"), ("t.dta", "table")],
)
def test_a_setting_that_the_format_does_not_use_is_refused(read, name, setting):
    with pytest.raises(InputError, match=f"file.{setting} has no effect on .*{name}"):
        read(CLEAN, name, **{setting: "x"})


def test_only_remembered_settings_may_be_those_of_another_format(tmp_path):
    (path := tmp_path / "t.csv").write_text(CLEAN, "utf-8")
    remembered = ImportSettings().changed(file={"table": "Sheet1"})
    assert_is_table(remembered.changed(path, file={"separator": ","}).table(path))
    for data in (path, TABLE):
        with pytest.raises(InputError, match=r"file\.table has no effect"):
            remembered.changed(data, file={"table": "Sheet1"})


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    with pytest.raises(InputError, match="limit is 1,000 rows"):
        read("a,b\n" + "1,2\n" * 1001)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        (
            "XLSX",
            lambda path: TABLE.to_excel(
                path, index=False, startrow=2, startcol=1, engine="openpyxl"
            ),
        ),
        ("parquet", TABLE.to_parquet),
        ("dta", lambda path: TABLE.to_stata(path, write_index=False, version=118)),
        ("xpt", lambda path: pyreadstat.write_xport(TABLE, str(path))),
        ("sav", lambda path: pyreadstat.write_sav(TABLE, str(path))),
    ],
)
def test_binary_formats(tmp_path, suffix, write):
    write(tmp_path / f"données 1.{suffix}")
    assert_is_table(read_table(tmp_path / f"données 1.{suffix}"))


def test_stata_labels_make_factors_but_leave_indicators(tmp_path):
    frame = pd.DataFrame({"dead": [0, 1, 1], "edu": [3, 1, 2]})
    names = {"dead": {0: "alive", 1: "deceased"}, "edu": {1: "low", 2: "mid", 3: "high"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=names)
    read = read_table(tmp_path / "t.dta")
    assert read["dead"].tolist() == [0, 1, 1]
    assert read["edu"].cat.categories.tolist() == ["low", "mid", "high"]


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    book = openpyxl.Workbook()
    for name, value in [("Notes", 1), ("Data", 2)]:
        sheet = book.create_sheet(name)
        sheet.append(["x"])
        sheet.append([value])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"tables 'Notes', 'Data'.*file\.table"):
        read_table(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", table="data")["x"].tolist() == [2]


@pytest.mark.parametrize(("name", "table"), [("table.rds", None), ("two.rda", "d")])
def test_files_written_by_r(name, table):
    frame = read_table(FORMATS / name, table=table)
    assert frame["age"].tolist()[:2] == [70.5, 81.25]
    assert frame["group"].cat.categories.tolist() == ["low", "élevé", "unused"]
    assert frame["seen"].iloc[0] == pd.Timestamp("2020-01-02")
    assert frame.isna().sum().tolist() == [1, 0, 1, 1, 1, 1]


@given(st.floats(allow_nan=False))
def test_any_float_is_read_back_with_either_mark(number):
    assert read_number(repr(number), ".") == number
    assert read_number(repr(number).replace(".", ","), ",") == number


def test_a_sas_data_set():
    assert_is_table(read_table(FORMATS / "table.sas7bdat"))


WINDOWS = {
    "région": ["Île", "Cœur", "Île"],
    "coût": ["5 €", None, "été"],
    "marked": ["5 €", None, "été"],
    "unicode": ["été", "日本", "x"],
}


def test_an_r_file_from_windows_in_its_code_page():
    assert read_table(FORMATS / "windows.rds").to_dict("list") == WINDOWS
    assert read_table(FORMATS / "undeclared.rds", encoding="cp1252").to_dict("list") == WINDOWS
    with pytest.warns(DataWarning, match="read as cp1252"):
        assert read_table(FORMATS / "undeclared.rds").to_dict("list") == WINDOWS
    with pytest.raises(InputError, match="not utf-8 text"):
        read_table(FORMATS / "windows.rds", encoding="utf-8")


def test_numbers_that_r_made_text_keep_their_gaps():
    assert read_table(FORMATS / "deferred.rds").to_dict("list") == {
        "real": [None, "1", "2", "0.3"],
        "whole": ["1", None, "3", "10"],
        "sorted": ["1.5", "2", "3", "4"],
        "counted": ["1", "2", "3", "4"],
    }


def test_midnight_without_a_time_zone_keeps_its_day():
    with pytest.warns(DataWarning, match="without a time zone") as caught:
        frame = read_table(FORMATS / "zoneless.rds")
    days = pd.to_datetime(["2009-01-19", "2009-07-01", "1935-03-02"]).tolist()
    for name in ("paris", "amsterdam", "delhi", "auckland", "denver", "utc"):
        assert frame[name].dropna().tolist() == days
    assert frame["clock"].iloc[1] == pd.Timestamp("2009-07-01 17:05")
    assert len(caught) == 6
    assert "'clock' has times without a time zone, which were read in UTC" in str(
        caught[-1].message
    )
