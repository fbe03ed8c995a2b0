"""Formulas against R's `model.matrix` and msm. tests/data/formulas/make.R writes R's values."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.cohort.encoding import Covariate, Encoding
from simstudy.cohort.files import read_table
from simstudy.cohort.values import Column
from simstudy.errors import DataWarning, InputError
from tests.cohort.support import DATA, case, constant_fit, sample

EXPECTED = pd.read_csv(DATA / "formulas" / "expected.csv")
OUTCOME = {"left": 1, "right": 1, "ill": 0, "time": 2, "dead": 1}


@pytest.fixture(scope="module")
def table():
    return read_table(DATA / "formulas" / "table.csv").assign(**OUTCOME)


def reloaded(encoding):
    """As after `jq -S`."""
    content = json.dumps(json.loads(encoding.model_dump_json()), sort_keys=True)
    return Encoding.model_validate_json(content)


@pytest.mark.parametrize("r", list(EXPECTED.itertuples()), ids=EXPECTED["formula"])
def test_a_regression_on_the_terms_is_rs(table, r):
    found = sample(table, formula=r.formula)
    terms = found.terms[0]
    x, y = found.values[terms].to_numpy(), np.sin(np.arange(1, len(table) + 1) ** 2)
    center, spread = x.mean(axis=0), x.std(axis=0)
    beta, _, rank, _ = np.linalg.lstsq((x - center) / spread, y)
    assert rank + 1 == len(terms) + 1 == r.rank
    assert np.sum((y - y.mean() - (x - center) / spread @ beta) ** 2) == pytest.approx(r.rss, 1e-9)
    # The columns themselves are R's, unless R's are redundant. ns() has a basis of its own.
    if r.columns == len(terms) and "ns(" not in r.formula:
        assert np.sum(x**2) == pytest.approx(r.squares, 1e-9)
    new = reloaded(found.encoding.restricted(terms)).read(table[:2].assign(age=[30, 100])).values
    assert np.sum(y.mean() + (new[terms] - center) / spread @ beta) == pytest.approx(r.beyond, 1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "loglik"),
    [
        ("yes-no-slopes", "smoker/score", -780.341),
        ("nested-in", "score %in% region", -784.122),
        ("minus-unknown", "age + `bmi-change`", -783.415),
        ("r-spellings", "as.factor(grade)", -808.793),
        ("r-spellings", "poly(age, 2, raw=T)", -808.802),
        ("r-spellings", "I(smoker == 'yes')", -805.727),
        ("r-spellings", "ns(age, knots=65, Boundary.knots=c(50,80))", -808.790),
    ],
)
def test_the_fit_is_msms(name, formula, loglik):
    assert constant_fit(f"{name}.csv", formula).record.loglik == pytest.approx(loglik, abs=2e-3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (". - agee", "no column 'agee'"),
        ("age - log(agee)", "no column 'agee'"),
        ("age * bmi - age:bim", "no column 'bim'"),
        ("age + bmi-score", "`bmi-score` in backticks"),
        ("age > 65", r"'>' must stand inside I\(\)"),
        ("(1 + age):sex", "0 and 1 can only be added"),
        ("(age + bmi)^1.5", "whole number"),
        ("(age + bmi)^0", "whole number"),
        ("age %o% bmi", "'%o%' is out of place"),
        ("age bmi", "'bmi' is out of place"),
        ("I(age %% 10)", "is no valid term"),
        ("I(age + grade %in% c(1, 2))", "not allowed"),
        ("I(smoker == 'maybe')", "never 'maybe'"),
        ("I(log(score) > 0 | age > 70)", "undefined"),
        ("offset(age)", "no function 'offset'"),
        ("strata(sex)", "no function 'strata'"),
        ("cut(age, 3)", "no function 'cut'"),
        ("as.ordered(grade)", "no function 'as.ordered'"),
        ("relevel(region, 'west')", "reference.COLUMN"),
        ("log(age, 2)", "takes 1 argument"),
        ("poly(age, bmi, degree=2)", "not 'bmi'"),
        ("bs(age, df=4, intercept=TRUE)", "baseline is the intercept"),
        ("ns(age, df=2, Boundary.knots=50)", "Boundary.knots"),
        ("ns(age, knots=quantile(age, 0.5))", "must be a number"),
        ("(" * 500 + "age" + ")" * 500, "nested too deeply"),
        ("-" * 5000 + "age", "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_rs_is_refused_by_name(table, formula, message):
    with pytest.raises(InputError, match=message):
        sample(table.assign(**{"bmi-score": table["age"]}), formula=formula)


def joined(sign, letter, count):
    return sign.join(f"{letter}{j}" for j in range(count))


@pytest.mark.parametrize(
    "formula",
    [
        joined(":", "f", 12),
        joined("*", "f", 12),
        joined("/", "f", 12),
        joined(":", "f", 8),
        f"({joined('+', 'x', 40)})^(30)",
        f"(({joined('+', 'x', 40)})^2)^2",
        f"({joined('+', 'f', 12)})^7",
        ":".join(f"bs(x{j}, df=30)" for j in range(6)),
        ".*.*.*.",
    ],
    ids=lambda text: text[:12] + text[-8:],
)
def test_a_formula_that_would_run_on_is_refused(table, formula):
    rng = np.random.default_rng(1)
    numbers = {f"x{j}": rng.normal(size=len(table)) for j in range(40)}
    factors = {f"f{j}": rng.choice(["a", "b"], len(table)) for j in range(12)}
    with pytest.raises(InputError, match=r"too many interactions|combinations of levels|The limit"):
        sample(table.assign(**numbers, **factors), formula=formula)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_true_and_false_are_a_factor_in_any_format(table, tmp_path, suffix):
    frame, path = (
        table[["score", *OUTCOME]].assign(flag=table["male"] == 1),
        tmp_path / f"t.{suffix}",
    )
    if suffix == "dta":
        labels = {"flag": {0: "never", 1: "ever"}}
        frame.astype({"flag": int}).to_stata(path, write_index=False, value_labels=labels)
    else:
        (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path, index=False)
    assert sample(read_table(path), formula="flag:score").terms[0] == [
        "flag=no:score",
        "flag:score",
    ]


def test_a_column_named_t_does_not_hide_true(table):
    found = sample(table.assign(t=table["bmi"]), formula="I(flag == T) + poly(t, 2, raw=T)")
    assert_allclose(found.values[found.terms[0][0]], table["flag"] == "TRUE")


def test_a_prediction_for_an_empty_cell_warns():
    model = constant_fit("empty-cell.csv", "sex*region")
    with pytest.warns(DataWarning, match="Nobody in the fit had 'sex=m with region=west'"):
        model.predict(case("empty-cell-people.csv"), horizon=5)
    model.predict(pd.DataFrame({"sex": ["f", "m"], "region": ["west", "east"]}), horizon=5)


@pytest.mark.parametrize(
    ("formula", "empty"),
    [
        ("sex * region", "sex == 'f' and region == 'east'"),
        ("smoker * male", "smoker == 'no' and male == 1"),
        ("I(age > 65):region:score", "age <= 65 and region == 'west'"),
        ("sex * smoker * factor(grade)", "sex == 'm' and smoker == 'yes' and grade == 1"),
    ],
)
def test_any_empty_cell_is_noted_for_its_rows_only(table, formula, empty):
    absent = table.eval(empty, engine="python")
    found = sample(table[~absent], formula=formula)
    encoding = reloaded(found.encoding.restricted(found.terms[0]))
    assert encoding.read(table[~absent]).notes == []
    (note,) = encoding.read(table).notes
    assert f"See lines {absent.idxmax()}," in note
    additive = sample(table[~absent], formula="sex + region + smoker + male")
    assert additive.encoding.read(table).notes == []


def test_the_order_of_value_labels_does_not_matter():
    labels = {"2": "high", "10": "high", "1": "low"}
    cells = pd.Series(["high", "low"], name="x")
    for own in (labels, dict(sorted(labels.items()))):
        assert_allclose(Covariate("x", "number", labels=own).encode(Column.of(cells)), [[10], [1]])


@pytest.mark.parametrize("power", ["(30)", "999999999999"])
def test_a_high_power_of_a_few_terms_is_their_product(table, power):
    assert sample(table, formula=f"(age + bmi)^{power}").terms[0] == ["age", "bmi", "age:bmi"]
