"""simstudy inside a user's own Hydra application."""

import subprocess
import sys

import pytest
from omegaconf import OmegaConf

import simstudy
from simstudy.config.study import read_study

CONFIG = """
size: 60
study:
  scenario: mine.yaml
  covariates: independent
  methods: [reg_cox]
  n_train: ["${size}", "${twice:${size}}"]
  method: {reg_cox: {mixes: [1], lambdas: 5, covariates: [x1, x2]}}
  n_test: 20
  replicates: 1
  n_jobs: 1
"""
APPLICATION = """
import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf.basecontainer import BaseContainer
from omegaconf import OmegaConf

import simstudy
from simstudy.cli.main import main

OmegaConf.register_new_resolver("twice", lambda x: 2 * x)

def state():
    return GlobalHydra.instance().hydra, repr(ConfigStore.instance().repo), dict(BaseContainer._resolvers)

@hydra.main(config_path=".", config_name="config", version_base="1.3")
def application(config):
    before = state()
    print(simstudy.run(**config.study).results.cells["n_train"].tolist())
    print(len((study := simstudy.run(settings=config.study)).results.fits))
    study.report()
    assert main(["simulate", "scenario=mine.yaml", "n_train=10"]) == 0
    assert state() == before
    print(hydra.compose("config", ["size=7"]).size)

application()
"""  # noqa: E501


@pytest.mark.slow
def test_a_study_runs_in_an_application_and_leaves_its_state_alone(tmp_path):
    (tmp_path / "config.yaml").write_text(CONFIG)
    (tmp_path / "mine.yaml").write_text("defaults: [B]\ndropout: 0.1\n")
    (tmp_path / "application.py").write_text(APPLICATION)
    command = [sys.executable, "application.py", "size=80"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert (lines[0], lines[1], lines[-1]) == ("[80, 160]", "2", "7")
    assert "fontTools" not in done.stdout
    assert "Every fit is already stored" in done.stderr


def test_a_config_means_what_its_dicts_and_lists_do():
    settings = {
        "experiment": "exposure",
        "methods": ["reg_cox"],
        "n_train": [100, 200],
        "grid": [1, 9],
        "scenario": {"illness": {"effects": [[1, 0, 0], [2, 0, 0]]}},
    }
    cells = read_study(OmegaConf.create(settings)).cells
    assert len(cells) == 4
    assert [cell.id for cell in cells] == [cell.id for cell in read_study(settings).cells]


def test_fit_takes_a_config(small):
    settings = {
        "covariates": {"all": ["x1", "x2"], "on12": ["x1"]},
        "knots": [0, 9, 20],
        "penalty": {"name": "lasso", "lambdas": [5, 5, 2], "factors": {"x1": 0.5}},
    }
    fitted = simstudy.fit(small, **OmegaConf.create(settings))
    assert fitted.coefficients.equals(simstudy.fit(small, **settings).coefficients)
    assert type(fitted.penalty.lambdas) is list
