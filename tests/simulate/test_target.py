"""The coefficient that a study is about."""

import numpy as np
import pytest

import simstudy
from simstudy.errors import InputError
from simstudy.simulate.design import Design, draw_cohort, paper_design


def test_without_a_target_ids_and_records_have_none(tmp_path):
    design = paper_design("B.1")
    assert design.target is None and design.target_position is None
    assert "target" not in design.identity | design.record(tmp_path) | design.settings


@pytest.mark.parametrize("covariate", ["x2", 2])
def test_the_ratio_is_the_effect_in_the_data(covariate, tmp_path):
    target = {"covariate": covariate, "transition": "death", "ratio": 1.3}
    design = paper_design("B.1", n_train=200, target=target)
    assert design.target_position == ("0->2", 1) and design.settings["target"] == target
    effects = [np.log(1.3), *design.scenario.death.effects[1:]]
    by_hand = paper_design("B.1", n_train=200, scenario={"death": {"effects": effects}})
    assert design.facts.effects == by_hand.facts.effects
    assert draw_cohort(design).to_frame().equals(draw_cohort(by_hand).to_frame())
    assert Design.from_record(design.record(tmp_path)).identity == design.identity


def test_the_ratio_is_not_scaled_and_one_is_no_effect():
    def effect(ratio):
        target = {"covariate": "x1", "ratio": ratio}
        return paper_design("B.1", scenario={"effect_size": 0.5}, target=target).effects["0->1"][0]

    assert [effect(None), effect(1), effect(2)] == [0.4, 0, np.log(2)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ratio": 2}, "target.covariate is missing"),
        ({"transition": "death"}, "target.covariate is missing"),
        ({"covariate": "age"}, "target.covariate=age is none of the 50 covariates"),
        ({"covariate": 0}, "target.covariate=0 is none"),
        ({"covariate": (1, 2)}, "one covariate's name"),
        ({"covariate": 1, "ratio": 0}, "target.ratio=0"),
        ({"covariate": 1, "transition": "cure"}, "target.transition='cure'"),
    ],
)
def test_a_wrong_target_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        simstudy.draw(target=settings)
