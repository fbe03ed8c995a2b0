"""Value labels and missing codes, at fit and at prediction."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from simstudy.cohort import values
from simstudy.cohort.covariates import Covariates
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.files import read_table
from simstudy.cohort.import_settings import covariate_terms
from simstudy.errors import InputError
from tests.cohort.support import DATA, assert_same, case, clean, sample

REGIONS = {1: "east", 2: "north", 3: "south"}


@pytest.fixture
def saved(tmp_path):
    def saved(frame, labels=None, kind="sav", **options):
        path = tmp_path / f"table.{kind}"
        write = getattr(pyreadstat, f"write_{kind}")
        write(frame, str(path), variable_value_labels=labels or {}, **options)
        return read_table(path)

    return saved


def reloaded(fitted):
    return Encoding.model_validate_json(fitted.encoding.model_dump_json())


@pytest.mark.parametrize("name", ["labelled.dta", "plus-minus.csv"])
def test_files_that_equal_the_clean_one(name):
    found = sample(case(name))
    assert_same(found, sample(clean()))
    assert found.notes == []


def test_a_one_column_matrix_is_a_column():
    scaled = clean().assign(age=lambda t: (t["age"] - t["age"].mean()) / t["age"].std())
    assert_same(sample(case("scaled.rds")), sample(scaled))


def test_havens_labels_and_missing_values():
    with pytest.raises(InputError, match=r"missing in 'age'.* 12 of 500"):
        sample(case("haven.rds"))
    found = sample(case("haven.rds"), missing="drop")
    assert_same(found, sample(clean().loc[found.rows - 1]))
    assert found.dropped == 12


def test_the_attributes_of_r_columns():
    frame = read_table(DATA / "formats" / "attributes.rds")
    texts = {name: list(values.Column.of(frame[name]).texts) for name in frame}
    assert texts["region"] == ["east", "north", "east", None]
    assert texts["sex"] == ["male", "female", "male", None]
    assert texts["income"] == ["10.5", None, "20", None]
    assert texts["smoker"] == ["Yes", "No", "No", "Yes"]
    assert texts["school"] == ["high", "low", "low", "high"]
    assert texts["weight"] == ["60", "70", "80", "90"]
    assert texts["scaled"] == ["-1", "0", "1", None]
    assert texts["named"] == texts["pair.b"] == ["5", "6", "7", "8"]
    assert texts["flag"] == ["True", None, "False", "True"]
    assert [text and text[:10] for text in texts["day"]][:3] == ["1899-12-31", "2020-02-29", None]
    assert texts["whole_day"][:2] == ["1970-01-02 00:00:00", None]
    assert texts["moment"][0] == "2020-07-01 00:30:00"


def test_durations_in_two_units_are_refused():
    frame = read_table(DATA / "formats" / "attributes.rds").assign(ill=0, dead=1)
    with pytest.raises(InputError, match="'days' in days, 'weeks' in weeks"):
        sample(frame, columns={"left": "days", "right": "days", "time": "weeks"}, use=[])


def test_a_labelled_code_among_numbers_is_asked_about():
    frame = case("partly-labelled.dta")
    with pytest.raises(InputError, match=r"999 \(labelled 'Don't know'\).*'missing_codes=\[999\]'"):
        sample(frame)
    assert sample(frame, missing_codes=[999], missing="drop").dropped == 12
    assert sample(frame, missing_codes={"AGE": 999}, missing="drop").dropped == 12
    assert sample(frame, exclude=["age"]).notes == []
    kept = sample(frame, missing_codes={"age": []})
    assert (kept.values["age"].max(), kept.notes) == (999, [])
    assert reloaded(kept).read(frame).values["age"].max() == 999


@pytest.mark.parametrize(
    ("code", "text"), [(-1, "ei tiedä"), (99, "ei tiedä"), (500, "ei tiedä"), (70, "Refused")]
)
def test_such_a_code_is_told_by_its_label_or_its_size(saved, code, text):
    frame = clean()
    frame.loc[:4, "age"] = code
    with pytest.raises(InputError, match=f"'age' has {code} "):
        sample(saved(frame, {"age": {code: text}}))


def test_a_code_that_is_a_value_elsewhere_is_offered_for_its_own_column(saved):
    frame = clean().assign(school=np.arange(500) % 15, drinks=np.resize([0, 1, 2, 3, 9], 500))
    with pytest.raises(InputError, match=r"set 'missing_codes.drinks=\[9\]'"):
        sample(saved(frame, {"drinks": {9: "Don't know"}}))


def test_labels_on_the_ends_of_a_scale_raise_no_question(saved):
    frame = clean().assign(age=lambda t: t["age"].clip(upper=80), mood=np.arange(500) % 5 + 1)
    labels = {"age": {80: "80 or older"}, "mood": {1: "poor", 5: "excellent"}}
    found = sample(saved(frame, labels))
    assert_same(found, sample(frame))
    assert found.notes == []


def test_categories_of_which_one_has_no_label_are_pointed_out(saved):
    frame = saved(clean().assign(region=np.arange(500) % 4 + 1), {"region": REGIONS})
    assert "categorical=[region]" in sample(frame).notes[0]
    assert sample(frame, categorical=["region"]).notes == []


def test_a_customary_code_without_a_label_is_pointed_out():
    frame = clean()
    frame.loc[3, "age"] = 999
    assert "'missing_codes.age=[999]'" in sample(frame).notes[0]
    assert sample(clean().assign(days=np.arange(500) * 7 % 493 + 600)).notes == []


def test_a_sas_format_without_its_catalogue_is_pointed_out(tmp_path):
    frame = clean().assign(region=np.arange(500) % 3 + 1)
    formats = {"region": "REGF.", "age": "BEST12."}
    pyreadstat.write_xport(frame, str(tmp_path / "t.xpt"), variable_format=formats)
    (note,) = sample(read_table(tmp_path / "t.xpt")).notes
    assert "'region'" in note
    assert "sas7bcat" in note
    assert sample(read_table(tmp_path / "t.xpt"), categorical=["region"]).notes == []


def test_missing_codes_match_labels_and_words_but_spare_the_outcome(saved):
    frame = clean().assign(region=np.resize([1, 2, 3, 9], 500), time=lambda t: t["time"].clip(9))
    frame = saved(frame, {"region": REGIONS | {9: "Not stated"}})
    for code in (9, "not stated"):
        found = sample(frame, missing_codes=[code], missing="drop")
        assert (found.dropped, found.covariates[2].levels) == (125, ("east", "north", "south"))


@pytest.mark.parametrize("name", ["labelled-people.dta", "labelled-people.csv"])
def test_a_level_is_predicted_from_its_label_or_its_code(name):
    fitted = sample(case("labelled.dta"), reference={"region": "North"})
    found = reloaded(fitted).read(case(name)).values
    assert found[["region=east", "region=south"]].to_numpy().tolist() == [[1, 0]] * 3


def test_a_label_outranks_its_code_in_another_file(saved):
    frame = clean().assign(region=np.arange(500) % 3 + 1)
    encoding = reloaded(sample(saved(frame, {"region": REGIONS, "male": {0: "woman", 1: "man"}})))
    people = frame[:2].assign(region=[1, 2], male=[0, 1])
    labels = {"region": {1: "South", 2: "east"}, "male": {0: "Man", 1: "woman"}}
    found = encoding.read(saved(people, labels)).values
    assert (list(found["region=south"]), list(found["male"])) == ([1, 0], [1, 0])
    assert list(encoding.read(people.assign(male=["man", "woman"])).values["male"]) == [1, 0]
    for other in ({"region": {1: "west", 2: "east"}}, {"male": {0: "M", 1: "W"}}):
        with pytest.raises(InputError, match="that the fit never saw"):
            encoding.read(saved(people, other))


def test_codes_that_could_be_labels_are_asked_about(saved):
    frame = clean().assign(kids=np.arange(500) % 3 + 1)
    encoding = reloaded(sample(saved(frame, {"kids": {1: "0", 2: "1", 3: "2"}}), use=["kids"]))

    def terms(*cells):
        return encoding.read(pd.DataFrame({"kids": cells})).values.to_numpy().tolist()

    with pytest.raises(InputError, match="could be a code or a label"):
        terms(1, 2)
    assert terms(1, 3) == terms(0, 2) == terms("kids=0", "kids=2") == [[0, 0], [0, 1]]


def test_declared_missing_values_hold_at_prediction(saved):
    frame = clean()
    frame.loc[:4, "age"] = 998
    ranges = {"age": [{"lo": 990, "hi": 999}]}
    fitted = sample(saved(frame, missing_ranges=ranges), missing="drop", missing_codes=[-9])
    people = reloaded(fitted).read(clean()[:3].assign(age=[995, 70, -9]), "drop")
    assert (fitted.dropped, list(people.complete)) == (5, [False, True, False])


def test_a_labelled_gap_that_the_fit_never_met_is_refused_at_prediction():
    with pytest.raises(InputError, match="'age' has 999, which is labelled 'Don't know'"):
        sample(clean()).encoding.read(case("partly-labelled.dta"))


def test_a_covariate_whose_zero_is_yes_is_named_by_its_level(saved):
    found = sample(saved(clean(), {"carrier": {0: "Yes", 1: "No"}}), use=["carrier"])
    assert list(found.values["carrier=No"]) == list(clean()["carrier"])


def test_a_file_of_minus_signs_alone_can_be_predicted(tmp_path):
    (tmp_path / "people.csv").write_text("age,carrier\n70,-\n")
    encoding = sample(case("plus-minus.csv"), use=["age", "carrier"]).encoding
    assert encoding.read(read_table(tmp_path / "people.csv")).values["carrier"].item() == 0


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"region": "west"}, "reference.region: 'region' has the levels 'east', 'north', 'south'"),
        ({"age": 70}, "'age' is a number"),
        ({"regoin": "east"}, "Did you mean 'region'"),
        ({"carrier": 1}, "'carrier' is on no transition"),
    ],
)
def test_wrong_references(reference, message):
    with pytest.raises(InputError, match=message):
        sample(clean(), reference=reference, exclude=["carrier"])


def test_a_reference_may_be_a_code_or_turn_an_indicator_round():
    found = sample(case("labelled.dta"), reference={"region": 3, "male": 1}, use=["male", "region"])
    assert found.terms[0] == ["male=0", "region=east", "region=north"]


def test_the_terms_of_a_table_without_an_outcome():
    frame = case("partly-labelled.dta").drop(columns=["left", "ill"])
    terms, notes = covariate_terms(frame, Covariates(), "drop", missing_codes=[999])
    assert list(terms) == ["age", "male", "region=north", "region=south", "carrier"]
    assert notes[0].startswith("Dropped 12 of 500")


def test_each_column_is_parsed_once(monkeypatch):
    parsed, factorize = [], pd.factorize

    def counting(cells, **options):
        parsed.extend([cells.name] if getattr(cells, "name", None) else [])
        return factorize(cells, **options)

    monkeypatch.setattr(pd, "factorize", counting)
    sample(clean())
    assert parsed == ["region"]  # the numbers need no parsing
