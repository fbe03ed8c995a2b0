"""Simulated tables that are not what they seem, and sound ones that must raise no doubt."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import simstudy
from simstudy import InputError
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.values import Doubt

CASES = Path(__file__).parents[1] / "data" / "cases"
CONSTANT = {"baseline": "piecewise", "knots": 2, "penalty": "none"}
INTERVALS = {"layout": "visits", "columns": {"start": "tstart", "time": "tstop"}}

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:The baselines do not follow")


def case(name):
    return pd.read_csv(CASES / name)


def doubted(table, **reading):
    """The columns about which reading raises a doubt."""
    notes = ImportSettings().changed(**reading).read(table).notes
    return [note.columns[0] for note in notes if isinstance(note, Doubt)]


def ratio(fit, name):
    return fit.coefficients.set_index("covariate")["hr"][name].iloc[0]


@pytest.mark.parametrize(
    ("name", "reading", "column", "setting"),
    [
        ("leak.csv", {}, "age_at_exit", "exclude=[age_at_exit]"),
        ("ages.csv", {}, "time", "columns.entry=age0"),
        ("repeated-ids.csv", {}, "id", "layout=visits"),
        ("code-99.csv", {}, "bmi", "missing_codes.bmi=[99]"),
        ("code-9.csv", {}, "smoker", "missing_codes.smoker=[9]"),
        ("slip.csv", {}, "x", "5000 in line 6"),
        ("centre.csv", {}, "centre", "categorical=[centre]"),
        ("alive.csv", {"columns": {"dead": "alive"}}, "alive", "codes.dead=0"),
        ("exact-events.csv", INTERVALS, "state", "exact=true"),
    ],
)
@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_a_doubt_is_refused_with_its_setting_until_it_is_accepted(name, reading, column, setting):
    with pytest.raises(InputError) as refusal:
        simstudy.fit(CASES / name, **reading, **CONSTANT)
    assert setting in str(refusal.value) and f"accept=[{column}]" in str(refusal.value)
    accept = [column, "age0"] if name == "ages.csv" else [column.upper()]
    fit = simstudy.fit(CASES / name, **reading, **CONSTANT, accept=accept)
    assert not any(setting in note for note in fit.warnings)


def test_the_settings_that_settle_the_doubts_give_the_right_values():
    drop = {"missing_codes": [9, 99], "missing": "drop"}
    assert ratio(simstudy.fit(CASES / "code-99.csv", **drop), "bmi") == pytest.approx(1.122, 1e-3)
    assert ratio(simstudy.fit(CASES / "code-9.csv", **drop), "smoker") == pytest.approx(1.77, 3e-3)
    assert ratio(simstudy.fit(case("slip.csv").query("x < 9")), "x") == pytest.approx(1.86, 5e-3)
    for data, how in [("centre.csv", {"categorical": ["centre"]}), ("centre.parquet", {})]:
        fit = simstudy.fit(CASES / data, penalty="none", **how)
        assert ratio(fit, "exposed") == pytest.approx(0.93, abs=0.005)
    model = simstudy.fit(CASES / "ages.csv", columns={"entry": "age0"}).model
    risk = model.predict(pd.DataFrame({"x": [0], "noise": [0]}), start=70, horizon=80)
    assert risk["f01"][0] == pytest.approx(0.237, abs=0.001)


def test_accept_names_columns_of_the_table():
    with pytest.raises(InputError, match=r"no column 'bmj' \(named in accept\)"):
        simstudy.fit(CASES / "code-99.csv", accept=["bmj"])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (lambda rng, n: rng.integers(1, 6, n), [8, 9]),
        (lambda rng, n: rng.integers(0, 31, n), [88, 99]),
        (lambda rng, n: rng.normal(130, 15, n).round(), [999]),
        (lambda rng, n: rng.normal(26, 3, n).round(1), [0]),
        (lambda rng, n: rng.normal(26, 3, n).round(1), [99.9]),
        (lambda rng, n: rng.normal(size=n), [-99]),
        (lambda rng, n: rng.exponential(size=n), [-1]),
        (lambda rng, n: rng.poisson(6, n), [-3, -1]),
        (lambda rng, n: rng.integers(2, size=n), [-1]),
        (lambda rng, n: rng.normal(26, 3, n).round(1), [666]),
        (lambda rng, n: rng.normal(80, 15, n).round(), [0]),
    ],
)
def test_codes_of_other_kinds_are_found(values, codes):
    table, rng = case("code-9.csv").drop(columns="smoker"), np.random.default_rng(1)
    table["v"] = values(rng, len(table)) * 1.0
    assert doubted(table) == []
    table.loc[:39, "v"] = np.resize(codes, 40)
    (note,) = ImportSettings().read(table).notes
    assert f"missing_codes.v=[{','.join(map(str, codes))}]" in note


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1), st.integers(40, 800))
def test_counts_scores_and_skewed_markers_raise_no_doubt(seed, n):
    rng = np.random.default_rng(seed)
    table = case("code-9.csv")[:n].assign(
        smoker=rng.integers(2, size=n),
        drugs=rng.poisson(rng.uniform(0.3, 5), n),
        score=rng.binomial(9, rng.uniform(0.2, 0.9), n),
        change=rng.normal(rng.uniform(0, 4), 1.5, n).round(),
        dose=rng.choice([0, 3, 6, 9], n),
        marker=rng.lognormal(2, 1, n).round(),
    )
    assert doubted(table) == []


def test_the_end_of_a_skewed_marker_is_no_slip():
    table = case("slip.csv").query("x < 9")
    fit = simstudy.fit(
        table.assign(x=np.exp(2 * table["x"]).replace({np.exp(2 * table["x"].max()): 6000})),
        **CONSTANT,
    )
    assert fit.converged


def test_faults_are_found_under_names_that_give_nothing_away():
    leak = case("leak.csv").rename(columns={"age_at_exit": "v"})
    assert doubted(leak) == ["v"]
    assert doubted(leak, covariates=["x", "v"]) == doubted(leak, exclude=["v"]) == []
    assert doubted(leak.assign(v=leak["left"] // 2)) == ["v"]
    assert doubted(leak.assign(v=np.where(leak["dead"], "gone", "here"))) == ["v"]
    assert doubted(leak.assign(v=(leak["time"] - leak["right"]).fillna(0))) == ["v"]
    assert doubted(case("centre.csv").rename(columns={"centre": "v"})) == ["v"]
    assert doubted(case("alive.csv").rename(columns={"alive": "dead"})) == ["dead"]
    assert doubted(pd.concat([leak.drop(columns="v")] * 2, ignore_index=True)) == ["x"]


def test_many_slips_and_a_slip_in_a_skewed_marker_are_refused():
    table = case("slip.csv").query("x < 9")
    healthy = table.query("ill == 0 and dead == 0").index
    many, skewed = table.copy(), table.assign(x=np.exp(table["x"]))
    many.loc[healthy[:20], "x"] = np.linspace(3000, 6000, 20)
    skewed.loc[healthy[0], "x"] = 300
    for faulty in (many, skewed):
        with pytest.raises(InputError, match="'x' has the extreme value"):
            simstudy.fit(faulty, **CONSTANT)


def test_ages_are_known_by_their_entry_or_by_their_late_start():
    table = case("ages.csv")
    table.loc[table.query("ill == 0").index[0], "left"] = 0
    assert doubted(table.drop(columns="age0")) == ["time"]
    young = case("ages.csv")
    young[["left", "right", "time", "age0"]] -= young["age0"].min()
    with pytest.raises(InputError, match=r"columns\.entry=age0") as refusal:
        simstudy.fit(young)
    assert "exclude" not in str(refusal.value)


def test_one_setting_settles_several_columns():
    table = case("centre.csv").assign(site=lambda t: t.index % 4)
    with pytest.raises(InputError, match=r"categorical=\[centre,site\]"):
        simstudy.fit(table)


def test_a_year_of_entry_is_fair_and_a_matched_set_is_doubted():
    table = case("slip.csv").query("x < 9 and dead == 0")
    assert doubted(table.assign(year=2012 - table["time"])) == []
    numbers = np.arange(len(table))
    groups = {"case_id": numbers // 2, "family_id": numbers // 2}
    assert doubted(table.assign(id=numbers, **groups)) == list(groups)
    assert doubted(table.assign(case_id=numbers)) == []
    assert doubted(table.assign(gene=np.resize(["AA", "Aa", "aa"], len(table)))) == []


def test_a_second_cohort_is_doubted_too():
    table = case("code-99.csv")
    fit = simstudy.fit(table[:400].query("bmi < 99"), **CONSTANT)
    with pytest.raises(InputError, match=r"missing_codes\.bmi"):
        simstudy.validate(fit, table[400:], horizon=8)
    mended = simstudy.validate(fit, table[400:], horizon=8, missing_codes=[99], missing="drop")
    assert mended.attrs["subjects"] == (table[400:]["bmi"] < 99).sum()
    assert simstudy.validate(fit, table[400:], horizon=8, accept=["bmi"]).attrs["subjects"] == 400


def test_exact_events_give_the_closed_form():
    table = case("exact-events.csv")
    healthy = table.groupby("id").head(1)
    rate = (healthy["state"] == 2).sum() / healthy["tstop"].sum()
    fit = simstudy.fit(table, exact=True, **INTERVALS, **CONSTANT)
    assert fit.intensities["intensity"][0] == pytest.approx(rate, 1e-4)
    at_visits = simstudy.fit(table, exact=False, **INTERVALS, **CONSTANT)
    assert at_visits.intensities["intensity"][0] == pytest.approx(0.084, abs=0.001)


def test_exact_applies_only_where_nothing_else_says_so():
    with pytest.raises(InputError, match="exact is for a table with a row a visit"):
        simstudy.fit(CASES / "slip.csv", exact=True)
    with pytest.raises(InputError, match=r"exact does not apply with columns\.obstype"):
        doubted(
            case("exact-onsets.csv"), layout="visits", columns={"obstype": "obstype"}, exact=True
        )


@pytest.mark.parametrize("form", ["columns", "factor"])
def test_the_output_of_tmerge_gives_rs_poisson_fit(form):
    """tests/data/tmerge/make.R wrote these from a simulated cohort."""
    folder = CASES.parent / "tmerge"
    codes = {"healthy": "censor", "ill": "onset", "dead": "death"} if form == "factor" else {}
    reading = {**INTERVALS, "codes": codes, "covariates": ["x", "treated"]}
    with pytest.raises(InputError, match="exact=true"):
        simstudy.fit(folder / f"{form}.csv", **reading)
    fit = simstudy.fit(folder / f"{form}.csv", exact=True, **reading, **CONSTANT)
    expected = pd.read_csv(folder / "coefficients.csv")["estimate"]
    assert_allclose(fit.coefficients["estimate"], expected, atol=1e-4)


def test_a_negative_visit_after_a_diagnosis_is_one_more_miss():
    fit = simstudy.fit(CASES / "missed-again.csv", layout="visits", sensitivity=0.8, **CONSTANT)
    assert_allclose(fit.coefficients["estimate"], [0.628, 0.112, 0.049], atol=1e-3)
    assert fit.model.loglik(CASES / "missed-again.csv") == pytest.approx(fit.loglik, abs=0.01)
    with pytest.raises(InputError, match=r"Healthy after being ill.*set sensitivity"):
        simstudy.fit(CASES / "missed-again.csv", layout="visits", sensitivity=[0.8, 1])


def test_parquet_with_an_index_that_is_also_a_column(tmp_path):
    table = case("private.csv")
    table.set_index("id", drop=False).to_parquet(tmp_path / "t.parquet")
    read = simstudy.read_table(tmp_path / "t.parquet")
    assert list(read) == list(table) and read["id"].tolist() == table["id"].tolist()


def test_parts_may_hold_a_column_as_integers_and_as_decimals(tmp_path):
    for name, values in {"a": [1, 2], "b": [0.5]}.items():
        pd.DataFrame({"x": values}).to_parquet(tmp_path / f"{name}.parquet")
    assert simstudy.read_table(tmp_path)["x"].tolist() == [1, 2, 0.5]


def test_a_folder_of_parquet_parts_is_one_table(tmp_path):
    table = case("centre.csv").astype({"centre": "category"})
    table.to_parquet(tmp_path / "parts", partition_cols=["ill"], index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    (tmp_path / "parts" / "README.txt").write_text("Simulated.")
    whole, parts = (simstudy.fit(data, **CONSTANT) for data in (table, tmp_path / "parts"))
    assert parts.loglik == pytest.approx(whole.loglik)
    table[["left"]].to_parquet(tmp_path / "parts" / "other.parquet")
    with pytest.raises(InputError, match="different columns"):
        simstudy.read_table(tmp_path / "parts")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="is a folder, and holds no Parquet"):
        simstudy.read_table(tmp_path / "empty")


@pytest.mark.parametrize("gap", [False, True])
def test_long_identifiers_stay_apart(tmp_path, gap):
    table = case("missed-again.csv").assign(state=lambda t: t.groupby("id")["state"].cummax())
    ids = pd.array(table["id"] + 2**60, "Int64")
    ids[1] = pd.NA if gap else ids[1]
    pq.write_table(pa.Table.from_pydict(dict(table.assign(id=ids).items())), tmp_path / "t.parquet")
    read = ImportSettings().changed(layout="visits", missing="drop").read
    assert len(read(tmp_path / "t.parquet")) == table["id"].nunique()
    with pytest.raises(InputError, match="over 15 digits"):
        read(table.assign(id=table["id"] + 2.0**60))
    wide = case("slip.csv").assign(id=lambda t: t.index + 2**60)
    assert doubted(wide) == []
