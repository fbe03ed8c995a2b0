"""What lets a large cohort be read: no needless copy, the same results, and a check of memory."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simstudy.cohort import delimited, doubts, table
from simstudy.cohort import files as any_format
from simstudy.cohort.values import Column, Declared
from simstudy.errors import InputError
from tests.cohort.support import sample

ROWS, COLUMNS = 5000, 100
NAMES = [f"x{j}" for j in range(COLUMNS)]
OUTCOME = {"left": 1.0, "right": 1.0, "ill": 0, "time": 2.0, "dead": 1}


@pytest.fixture
def frame():
    values = np.random.default_rng(1).normal(size=(COLUMNS, ROWS))
    return pd.DataFrame(values.T, columns=NAMES).assign(**OUTCOME)


def test_plain_floats_are_not_copied_until_the_caller_changes_them(frame):
    found = sample(frame)
    before = frame.loc[0, "x0"]
    assert np.shares_memory(found.tables()[0], frame["x0"].to_numpy())
    frame.loc[0, "x0"] = 99.0
    assert found.values.loc[0, "x0"] == before


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.assign(x3=(frame["x3"] > 0) * 1, sex=np.resize(["f", "m"], ROWS)),
        lambda frame: frame.assign(x3=frame["x3"].mask(frame.index == 4)),
        lambda frame: frame.astype(dict.fromkeys(NAMES, "float32")),
        lambda frame: frame.astype(dict.fromkeys(NAMES, "Float64")),
        lambda frame: pd.DataFrame(frame.to_numpy().copy("C"), columns=frame.columns, copy=False),
    ],
)
def test_other_tables_are_copied_once(frame, change, monkeypatch):
    monkeypatch.setattr(doubts, "_ENOUGH_SUBJECTS", ROWS // 10)  # as in a table that is truly large
    frame = change(frame)
    tracemalloc.start()
    try:
        found = sample(frame, missing="drop")
        matrix = found.tables()[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * 8 * ROWS * COLUMNS
    assert matrix.T.flags.c_contiguous
    assert np.shares_memory(matrix, found.values.to_numpy())
    assert_array_equal(found.values[NAMES], frame.dropna()[NAMES].astype(float))


@given(
    cells=st.lists(st.sampled_from([0, 1, 1.5, -9, np.inf, np.nan]), min_size=1, max_size=6),
    data=st.data(),
)
def test_a_column_of_numbers_behaves_as_a_parsed_one(cells, data):
    series = pd.Series(cells, range(10, 10 + len(cells)), name="x")
    rows = np.array(data.draw(st.lists(st.integers(0, len(cells) - 1), min_size=1)))
    quick, parsed = (
        column.blank(column.holds(["-9"])).take(rows)
        for column in (Column.of(series), Column.of(series, Declared(unit="days")))
    )
    for name in ("numbers", "missing", "answers", "dated", "index", "texts"):
        assert_array_equal(getattr(quick, name), getattr(parsed, name))
    for name in ("variety", "is_yes_no", "is_whole", "is_numeric", "is_worded", "limits"):
        assert getattr(quick, name) == getattr(parsed, name)
    for codes in (["true"], ["1.5", "x"], [(0, 1.2)]):
        assert_array_equal(quick.holds(codes), parsed.holds(codes))


@pytest.mark.parametrize(
    "files",
    [
        {
            "job/memory.max": "3000000",
            "job/memory.current": "2500000",
            "job/memory.stat": "anon 1\nactive_file 4000000\ninactive_file 5500000\n",
            "job/step/memory.max": "max",
        },
        {
            "memory/job/step/memory.limit_in_bytes": "20000000",
            "memory/job/step/memory.usage_in_bytes": "10000000",
            "memory/job/step/memory.stat": "total_inactive_file 0\n",
        },
    ],
)
def test_a_fit_that_a_jobs_memory_cannot_hold_is_refused(frame, files, tmp_path, monkeypatch):
    # Under version 1, another controller's group may be named like a small one of memory.
    other = {f"memory/other/memory.{name}_in_bytes": "1" for name in ("limit", "usage")}
    other |= {
        "memory/other/memory.stat": "",
        "own": "0::/job/step\n4:memory:/job/step\n2:cpu:/other",
    }
    for name, content in (files | other).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(table, "_CGROUPS", tmp_path)
    monkeypatch.setattr(table, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(table, "_ALWAYS_FREE", 0)
    with pytest.raises(InputError, match=r"5,000 rows and 100 terms needs .* and 0\.01 GB is free"):
        sample(frame)
    assert sample(frame[:1000]).values.shape == (1000, COLUMNS)


def written(line):
    rows = (
        f"1.{i // 3},{i / 7:.5f},{i % 2},{['Nîmes', 'Lyon'][i % 2]},{i / -4},{i % 3:03},{i * 1.5}"
        for i in range(400)
    )
    lines = ["id,age,ill,ville,score,site,late", *rows]
    lines[300] = line or lines[300]
    return "\n".join(lines) + "\n"


TEXT = written("")


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return any_format.read_table(path, **options), {str(w.message)[:45] for w in caught}
        except InputError as error:
            return pd.DataFrame(), str(error)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("\n", ",\r\n").encode("utf-8-sig") + b",,,,,,,\r\n\r\n",
        TEXT.encode("cp1252"),
        "Cohort\n\n" + TEXT.replace(",", "\t"),
        "sep=;\n" + TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace(",", " , "),
        written("NA,n/a,.,?,-,#N/A,"),
        written('"7","1.5","1","Aix, Sud",1e3,1.0,Inf'),
        written('7,about 2,yes,Lyon,"1,234.5",7,\N{MINUS SIGN}3'),
        written("7,1.5,1,Lyon,2.5"),
        written("7,1.5,1,Lyon,2.5,7,1,5"),
        written(",,,,,,"),
        written('7,1.5,1,"two\nlines",2.5,7,1'),
        written('7,1.5,1, "Lyon",2.5,7,1'),
        written('7,1.5,1,"two\n\n"",""\n",2.5,7,1'),
        written("7,1.5,1,5'11\",2.5,7,1"),
        written("7,-nan,1,Lyon,007,7, NA"),
        written("  "),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\r\r\n"),
        TEXT.encode("utf-16"),
        TEXT.replace(",", " "),
        f"```csv\n{TEXT}```\n",
    ],
    ids=range(24),
)
def test_a_file_in_pieces_is_read_as_its_texts_would_be(content, tmp_path, monkeypatch):
    (path := tmp_path / "t.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    expected, said = outcome(path)
    monkeypatch.setattr(delimited, "_SMALL_BYTES", 0)
    for piece in (50, 3000, 10**6):
        monkeypatch.setattr(delimited, "_PIECE", piece)
        found, messages = outcome(path)
        assert messages == said
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("row", ['"\nseen",last', 'first,"seen\n\nagain"', 'first,"seen\n"'])
def test_an_empty_line_inside_a_cell_is_no_empty_row(row, tmp_path, monkeypatch):
    (path := tmp_path / "t.csv").write_text("a,b\n" + "x,y\n" * 200 + f"{row}\nx,y\n", newline="")
    expected = pd.read_csv(path).map(str.strip).to_dict("list")
    for piece in range(1, 30):
        monkeypatch.setattr(delimited, "_PIECE", piece)
        assert any_format.read_table(path).to_dict("list") == expected


@pytest.mark.parametrize("rows", [1, 150_000])
def test_leading_zeros_and_negative_nans_read_alike_at_any_size(rows, tmp_path):
    text = "dose,marker,site\n" + "0.25,-1.625e-3,12\n" * rows + "007,-nan,007\n"
    (path := tmp_path / "t.csv").write_text(text)
    frame = any_format.read_table(path)
    assert (path.stat().st_size > delimited._SMALL_BYTES) == (rows > 1)
    assert frame.dtypes.tolist() == [float, float, object]
    assert frame["dose"].iloc[-1] == 7
    assert np.isnan(frame["marker"].iloc[-1])
    assert frame["site"].iloc[-2:].tolist() == [12, "007"]


def test_a_small_files_identifiers_are_not_marked_if_none_became_one_number(tmp_path):
    ids = [f"{i}.5" for i in range(300)] * 3
    (path := tmp_path / "t.csv").write_text("kid,x\n" + "".join(f"{i},1\n" for i in ids))
    assert table.RESPELLED not in any_format.read_table(path).attrs


@pytest.mark.parametrize("small", [0, 10**6])
@pytest.mark.parametrize("repeats", [1, 3])
def test_identifiers_that_became_one_number_are_marked_in_any_order(
    repeats, small, tmp_path, monkeypatch
):
    monkeypatch.setattr(delimited, "_SMALL_BYTES", small)
    ids = [f"1.{i}" for i in range(1, 300) for _ in range(repeats)] * 2
    (path := tmp_path / "t.csv").write_text("kid,x\n" + "".join(f"{i},1\n" for i in ids))
    assert any_format.read_table(path).attrs[table.RESPELLED] == ["kid"]


@pytest.mark.parametrize("index", [[], ["x1"], ["sex", "ill"]])
def test_a_large_parquet_file_is_read_as_a_small_one(frame, index, tmp_path, monkeypatch):
    frame = frame.iloc[:50, [0, 1, 102, 2, 3]].assign(sex=pd.Categorical(["f", "m"] * 25), y=np.nan)
    (frame.set_index(index) if index else frame[::-1]).to_parquet(path := tmp_path / "t.parquet")
    expected = any_format.read_table(path)
    monkeypatch.setattr(any_format, "_PIECE_VALUES", 100)
    pd.testing.assert_frame_equal(any_format.read_table(path), expected, check_exact=True)
