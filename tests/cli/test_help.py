"""The settings page follows from the declarations, and a command's help from that page."""

import re

import pytest

from docs.settings_page import PAGE, page
from simstudy.cli.main import main
from simstudy.config import cohort, study
from simstudy.config.overrides import reading_settings
from simstudy.settings import declared
from simstudy.study.planning import PlanSettings

RUN = study.study_composer().schema.keys()
# docs/generators.md describes how a table of covariates or a pilot cohort is read.
READING = [setting.field for setting in reading_settings().values()]
OF_TABLES = {key for key, setting in study.DATA.items() if setting.field in READING}
NAMES = {
    "run": RUN - OF_TABLES - {"baseline.placement", "baseline.reference"},
    "plan": study.study_composer(PlanSettings).schema.keys() - RUN,
    "simulate": study.DATA.keys() - OF_TABLES | declared(study.SampleSettings).keys(),
    "report": declared(study.StoredStudy) | study.REPORT,
    "merge": declared(study.Merging) | study.REPORT,
    "replay": declared(study.StoredFit),
    "fit": declared(cohort.FitCommand) | cohort.FIT,
    "predict": declared(cohort.PredictCommand) | cohort.PREDICT,
    "compare": declared(cohort.CompareCommand),
    "validate": declared(cohort.ValidateCommand),
}


def test_the_page_is_current():
    assert PAGE.read_text("utf-8") == page(), "run: python docs/settings_page.py"


@pytest.mark.parametrize("verb", NAMES)
def test_the_help_has_every_setting(verb, capsys):
    assert main([verb, "--help"]) == 0
    text = capsys.readouterr().out
    wanted = {key.rpartition(".")[2] for key in NAMES[verb]} - {"name", "all"}
    assert wanted - set(re.findall(r"\w+", text)) == set()
    assert "](" not in text and max(map(len, text.splitlines())) <= 100


def test_a_verb_s_own_settings_come_first(capsys):
    main(["fit", "--help"])
    text = capsys.readouterr().out
    assert text.index("A cohort's fit:") < text.index("The estimator:")
