"""The generator of an illness that takes two positive visits to diagnose."""

from pathlib import Path

import numpy as np
import pytest

from simstudy.config.study import read_sample_design
from simstudy.simulate.design import draw_cohort

GENERATOR = Path(__file__).parents[2] / "experiments" / "two_visits.yaml"


@pytest.mark.parametrize("rule", ["second_last", "last_negative"])
def test_each_subject_is_recorded_as_the_rule_says(rule):
    own = {"rule": rule, "shape": 1.5, "beta12": 0.5}
    settings = {f"generator.{name}": value for name, value in own.items()}
    design, _ = read_sample_design({"generator": GENERATOR, "n_train": 1000, **settings})
    design.check()
    cohort = draw_cohort(design)
    true, seen = cohort.true, cohort.observed
    # Visits come at most 0.05 after each whole year, so years stand for them away from that time.
    clear = (~true.ill | (true.left % 1 > 0.05)) & (~true.dead | (true.time % 1 > 0.05))
    negatives, attended = np.floor(true.left), np.floor(true.time)
    diagnosed = attended - negatives >= 2
    undiagnosed_until = np.maximum(attended - 1, 0) if rule == "second_last" else negatives
    left = np.where(diagnosed, negatives, undiagnosed_until)
    assert clear.sum() > 900 and (seen.ill == diagnosed)[clear].all()
    assert (np.floor(seen.left) == left)[clear].all()
    assert (np.floor(seen.right) == left + diagnosed)[clear].all()
