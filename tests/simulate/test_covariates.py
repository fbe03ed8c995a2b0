"""Binary and skewed covariates, a user's correlation matrix, and rows of a user's table."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simstudy.errors import DataWarning, InputError
from simstudy.settings import read_conf
from simstudy.simulate.design import Design, build_design, draw_cohort, paper_design, restore_design

MATRIX = [[1, 0.5, -0.25], [0.5, 1, 0], [-0.25, 0, 1]]


def design_of(covariates, acting=(1,), n=500):
    scenario = read_conf("scenario/B")
    for key in ("illness", "death", "death_after_illness"):
        scenario[key] |= {"covariates": list(acting), "effects": [0.5] * len(acting)}
    group = read_conf(f"covariates/{'resample' if 'data' in covariates else 'toeplitz'}")
    sizes = {"seed": 1, "n_train": n, "n_test": 10}
    return build_design(sizes | {"scenario": scenario, "covariates": group | covariates})


def test_binary_and_skewed_covariates_keep_their_latent_correlation():
    changes = {"binary": [1, 2], "prevalence": [0.5, 0.1], "skewed": [3]}
    z = draw_cohort(paper_design("B.2", n_train=20_000, covariates=changes)).covariates
    assert set(z[:, :2].ravel()) == {0, 1}
    assert z[:, :2].mean(axis=0) == pytest.approx([0.5, 0.1], abs=0.01)
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(stats.norm.ppf([0.5, 0.1]))
    assert np.mean(z[:, 0] * z[:, 1]) == pytest.approx(both, abs=0.006)
    unit = stats.lognorm(1, scale=1 / stats.lognorm(1).std())
    assert stats.kstest(z[:, 2], unit.cdf).pvalue > 1e-3
    assert np.array_equal(
        z[:, 3:], draw_cohort(paper_design("B.2", n_train=20_000)).covariates[:, 3:]
    )


def test_covariates_have_the_correlation_of_a_matrix():
    design = design_of({"matrix": MATRIX}, n=20_000)
    assert np.cov(draw_cohort(design).covariates.T) == pytest.approx(np.array(MATRIX), abs=0.03)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1,.5,-.25\n.5,1,0\n-.25,0,1\n", "x1 x2 x3"),
        ("1.0e0 5.0e-1 -2.5e-1\n5.0e-1 1 0\n-2.5e-1 0 1\n", "x1 x2 x3"),
        (",0,1,2\n0,1,.5,-.25\n1,.5,1,0\n2,-.25,0,1\n", "x1 x2 x3"),
        ("0,1,2\n1,.5,-.25\n.5,1,0\n-.25,0,1\n", "x1 x2 x3"),
        ("1,,\n.5,1,\n-.25,0,1\n", "x1 x2 x3"),
        ("1,.5,-.25\n,1,0\n,,1\n", "x1 x2 x3"),
        ("a,b,c\n1,.5,-.25\n.5,1,0\n-.25,0,1\n", "a b c"),
        ("a,1,.5,-.25\nb,.5,1,0\nc,-.25,0,1\n", "a b c"),
        ('"","a","b","c"\n"a",1,.5,-.25\n"b",.5,1,0\n"c",-.25,0,1\n', "a b c"),
        ('"a" "b" "c"\n"a" 1 .5 -.25\n"b" .5 1 0\n"c" -.25 0 1\n', "a b c"),
        ("\ufeffTable 2;;;\r\n;a;b;c\r\na;1;;\r\nb;0,5;1;\r\nc;-0,25;0;1\r\nNote;;;\r\n", "a b c"),
    ],
)
def test_a_matrix_reads_as_people_save_it(tmp_path, text, names):
    (tmp_path / "r.csv").write_bytes(text.encode())
    design = design_of({"matrix": tmp_path / "r.csv"})
    assert design.names == tuple(names.split())
    assert (
        design.identity
        == design_of({"matrix": pd.DataFrame(MATRIX, columns=design.names)}).identity
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,.9,-.9\n.9,1,.9\n-.9,.9,1\n", "not positive definite"),
        ("1,1\n1,1\n", "not positive definite"),
        ("1,.5\n.4,1\n", "row 1, column 2 .* differs from its mirror"),
        ("4,.5\n.5,1\n", r"\(4\) should be 1"),
        ("1,2.5\n2.5,1\n", "not between -1 and 1"),
        ("1,.5,0\n.5,1,0\n", "square, but has 2 rows of numbers and 3 columns"),
        (".3,.2\n1,.5\n.5,1\n", "square, but has 3 rows"),
        ("1,.5*,0\n.5,1,0\n0,0,1\n", r"row 1, column 2 .* '\.5\*'"),
        ("1,0,\n0,1,0\n,0,1\n", "row 1, column 3 .* is empty"),
        ("a,b\nc,d\n", "square"),
    ],
)
def test_a_matrix_that_cannot_be_right_is_refused(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=f"covariates.matrix=.*r.csv: .*{message}"):
        design_of({"matrix": str(tmp_path / "r.csv")})


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    columns = {"age": rng.normal(70, 8, 60).round(6), "sex": rng.integers(2, size=60)}
    return pd.DataFrame(columns | {"site": rng.choice(list("abc"), 60), "time": rng.random(60)})


def test_resampled_rows_are_the_tables_and_effects_are_for_a_standard_deviation(people):
    design = design_of({"data": people}, acting=["age", "site=c"], n=3000)
    cohort, age = draw_cohort(design), people["age"]
    assert list(cohort.to_frame())[5:] == ["age", "sex", "site=b", "site=c"]
    rows = np.c_[age, people["sex"], people["site"] == "b", people["site"] == "c"]
    assert set(map(tuple, cohort.covariates)) == set(map(tuple, rows))
    effects = design.effects["0->1"]
    assert effects == pytest.approx([0.5 / age.std(ddof=0), 0, 0, 0.5])
    risk = np.exp((cohort.covariates - rows.mean(axis=0)) @ effects)
    expected = np.sum(risk * (0.075 * cohort.true.left) ** 3.4)
    assert abs(cohort.true.ill.sum() - expected) < 3.5 * np.sqrt(expected)
    assert design_of({"data": people, "standardize": False}).effects["0->1"][0] == 0.5


def test_a_table_counts_by_its_content_and_stays_out_of_the_record(people, tmp_path):
    people.to_csv(path := tmp_path / "people.csv", index=False)
    people.to_csv(other := tmp_path / "other.txt", index=False, sep=";", decimal=",")
    design = design_of({"data": path})
    assert design.identity == design_of({"data": other}).identity
    text = json.dumps(design.record(tmp_path / "out"))
    assert str(tmp_path) not in text
    assert not any(str(age) in text for age in people["age"])

    (tmp_path / "out").mkdir()
    restored = restore_design(json.loads(text), tmp_path / "out")
    assert draw_cohort(restored).to_frame().equals(draw_cohort(design).to_frame())
    people[1:].to_csv(path, index=False)
    assert design_of({"data": path}).identity != design.identity

    path.unlink()
    stored = Design.from_record(json.loads(text))
    for name in ("identity", "settings", "names", "description", "summary", "label", "end"):
        assert getattr(stored, name) == getattr(design, name)
    assert np.array_equal(stored.effects["1->2"], design.effects["1->2"])
    with pytest.raises(InputError, match=r"covariates\.data was people\.csv"):
        restore_design(json.loads(text), tmp_path / "out")


def test_a_factor_with_two_levels_goes_by_its_own_name(people):
    two = people[people["site"] != "a"]
    assert design_of({"data": two}, acting=["site"]).effects["0->1"].tolist() == [0, 0, 0.5]


def test_rows_with_a_missing_code_can_be_dropped(people):
    people.loc[3, "age"] = 999
    with pytest.warns(DataWarning):
        design = design_of({"data": people, "missing_codes": [999], "missing": "drop"})
    assert "59 rows" in design.summary


def test_a_table_that_cannot_serve_says_what_to_change(people):
    with pytest.raises(InputError, match="covariate 42, but the 4 covariates are 'age', 'sex'"):
        design_of({"data": people}, acting=[42])
    with pytest.raises(InputError, match="'one' never varies"):
        design_of({"data": people.assign(one=1.5)})
    with pytest.raises(InputError, match="missing"):
        design_of({"data": people.assign(age=people["age"].mask(people.index == 3))})
    with pytest.raises(InputError, match=r"covariates\.binary is not a setting"):
        design_of({"data": people, "binary": [1]})
