"""Formulas: their terms, their meaning at prediction, and what they may not contain."""

import json

import numpy as np
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydantic import ValidationError
from scipy.interpolate import CubicSpline

from simstudy.cohort.encoding import Encoding
from simstudy.errors import InputError
from tests.cohort.support import clean, sample

RICH = "scale(age) * male + region:bs(bmi, df=4) + poly(log(age), 2) + ns(center(bmi), 3)"


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(1)
    return clean().assign(bmi=rng.uniform(18, 35, 500), sex=rng.choice(["f", "m"], 500))


@pytest.fixture(scope="module")
def rich(cohort):
    return sample(cohort, formula=RICH)


def matrix(cohort, formula, **settings):
    found = sample(cohort, formula=formula, **settings)
    return found.values[found.terms[0]]


@pytest.mark.parametrize(
    "formula",
    [
        "age + sex * region + bs(bmi, df=3)",
        "sex:region",
        "sex + sex:region + age:region",
        "(age + bmi + sex) ** 2 - age:bmi",
        "region / age + bs(bmi, knots=[22, 30], degree=2)",
        "np.log(age) + I(bmi**2) + {age / bmi} + scale(bmi):center(age) + C(male)",
        "poly(age, 3) + bs(bmi, df=6) + cr(age * bmi, df=4)",
    ],
)
def test_the_terms_span_what_formulaics_do(cohort, formula):
    own = np.column_stack([np.ones(500), matrix(cohort, formula)])
    theirs = np.asarray(model_matrix(formula, cohort, context={}), dtype=float)
    ranks = [np.linalg.matrix_rank(m) for m in (own, theirs, np.hstack([own, theirs]))]
    assert ranks == [own.shape[1]] * 3


def test_names_and_groups(cohort):
    found = sample(
        cohort, formula="~ age + sex*REGION + bs(bmi,df=3)", reference={"region": "south"}
    )
    assert found.terms[0] == [
        *("age", "sex=m", "region=east", "region=north"),
        *(f"bs(bmi, df=3)[{j}]" for j in (1, 2, 3)),
        *("sex=m:region=east", "sex=m:region=north"),
    ]
    assert list(found.groups()[0]) == [0, 1, 2, 2, 3, 3, 3, 4, 4]
    assert sample(cohort).groups() is None


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(age^2 + 1)", "age**2 + 1"),
        ("I(age^(1/2))", "age**0.5"),
        ("I(age > 70 & male)", "(age > 70) & (male == 1)"),
        ("I(region == 'north' | bmi <= 20)", "(region == 'north') | (bmi <= 20)"),
        ("I((region != 'east') + (age > 70))", "1 * (region != 'east') + 1 * (age > 70)"),
        ("pmax(bmi - 25, 0)", "(bmi - 25) * (bmi > 25)"),
    ],
)
def test_arithmetic_is_rs(cohort, formula, expected):
    assert_allclose(matrix(cohort, formula).iloc[:, 0], cohort.eval(expected, engine="python"))


def test_a_natural_spline_has_rs_knots(cohort):
    knots = np.quantile(cohort["bmi"], [0, 1 / 3, 2 / 3, 1])
    cardinal = CubicSpline(knots, np.eye(4), bc_type="natural")(cohort["bmi"])
    assert_allclose(matrix(cohort, "ns(bmi, df=3)"), cardinal[:, 1:], atol=1e-10)


@pytest.mark.parametrize("name", ["body mass", "bmi.2", "class", "\N{MICRO SIGN}g", "a^b|c~"])
def test_awkward_names(cohort, name):
    frame = cohort.rename(columns={"bmi": name})
    found = sample(frame, formula=f"`{name}` + log(`{name}`)")
    again = Encoding.model_validate_json(found.encoding.model_dump_json()).read(frame).values
    assert_allclose(again, np.column_stack([cohort["bmi"], np.log(cohort["bmi"])]))


def test_by_transition_with_the_dot_and_unpenalized_terms(cohort):
    found = sample(
        cohort.assign(id=range(500)),
        formula=". - bmi + age:male",
        formula_by_transition={"0->2": "bs(age, df=3) + poly(bmi,2)"},
        by_transition={"1->2": ["region"]},
        exclude=["sex", "carrier"],
        unpenalized=["age", "poly(bmi, 2)"],
    )
    assert found.terms[0] == ["age", "male", "region=north", "region=south", "age:male"]
    assert found.unpenalized == {"age", *found.terms[1]}
    assert [list(own) for own in found.groups()[1:]] == [[0, 0, 0, 1, 1], [0, 1]]


@given(rows=st.lists(st.integers(0, 499), min_size=1, max_size=4))
def test_any_subjects_get_the_terms_they_had_at_the_fit(cohort, rich, rows):
    encoding = Encoding.model_validate(json.loads(rich.encoding.model_dump_json()))
    people = encoding.read(cohort.iloc[rows])
    assert_allclose(people.values, rich.values.iloc[rows], atol=1e-12)
    assert people.notes == []


def test_only_the_columns_of_the_selected_terms_are_needed(cohort, rich):
    terms = [term for term in rich.terms[0] if "bs(" in term]
    encoding = rich.encoding.restricted(terms)
    assert set(encoding.columns) == {"region", "bmi"}
    assert_allclose(encoding.read(cohort[encoding.columns]).values[terms], rich.values[terms])


def test_a_spline_is_extrapolated_only_aloud(cohort, rich):
    notes = rich.encoding.read(cohort[:2].assign(bmi=[25, 50])).notes
    assert len(notes) == 2
    assert all("See row 1." in note and "extrapolated" in note for note in notes)


CODE = [
    "I(open('ran', 'w'))",
    "I(age.__class__())",
    "I(age + (lambda: 1)())",
    "I([x for x in age])",
    "I(age[0])",
    "np.load(age)",
    "bs(age, df=print(1))",
    "bs(age, _state=1)",
    "log(age, out=age)",
    "I(f'{age}')",
]


@pytest.mark.parametrize("code", CODE)
def test_python_is_refused_when_typed_and_when_loaded(cohort, rich, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="formula: "):
        sample(cohort, formula=code)
    content = rich.encoding.model_dump()
    content["derived"].append({"expression": code})
    with pytest.raises(ValidationError):
        Encoding.model_validate(content)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("change", [{"state": {}}, {"width": 9}, {"expression": "log(other)"}])
def test_a_damaged_state_is_refused(rich, change):
    content = rich.encoding.model_dump()
    content["derived"][0] |= change
    with pytest.raises(ValidationError):
        Encoding.model_validate(content)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + bim", "no column 'bim'.*Did you mean 'bmi'"),
        ("age +", "cannot read"),
        ("log(age", "cannot read"),
        ("ill ~ age", "only the right side"),
        ("age + (1 | region)", "no random effects"),
        ("2:age", r"inside I\(\)"),
        ("log(time)", "'time' is part of the outcome"),
        ("log(male)", r"'male' makes 'log\(male\)' undefined or infinite in rows"),
        ("bs(log(male), df=3)", "undefined or infinite"),
        ("sqrt(region)", "'region' is a factor"),
        ("I(region == 'west')", "has the levels"),
        ("bs(male, df=5)", "knots must increase"),
        ("bs(age, df=2)", "at least its degree"),
        ("bs(age, df=1000)", "df=1000"),
        ("log(bs(age, df=3))", "must stand alone"),
        ("C(region, Treatment('north'))", "reference.COLUMN"),
        ("C(male) + male:age", "a factor in one term and a number in another"),
        ("I(age + 9^9^9^9)", "undefined or infinite"),
        (["age"], "must be text"),
    ],
)
def test_wrong_formulas(cohort, formula, message):
    with pytest.raises(InputError, match=message):
        sample(cohort, formula=formula)


def test_covariates_and_a_formula_exclude_each_other(cohort):
    with pytest.raises(InputError, match="covariates or formula, not both"):
        sample(cohort, formula="age", use=["age"])
