"""Shorthands for reading the simulated cohorts of tests/data."""

import warnings
from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import simstudy
from simstudy.cohort.covariates import Covariates
from simstudy.cohort.files import read_table
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.table import TableSettings
from simstudy.errors import DataWarning
from simstudy.settings import checked

DATA = Path(__file__).parents[1] / "data"


def case(name):
    return read_table(DATA / "cases" / name)


def clean():
    return pd.read_csv(DATA / "cases" / "clean.csv")


def sample(frame, **settings):
    reading = {
        key: settings.pop(key) for key in list(settings) if key in TableSettings.model_fields
    }
    return ImportSettings(
        reading=checked(TableSettings, reading), covariates=Covariates(**settings)
    ).read(frame)


def assert_same(found, expected):
    assert found.terms == expected.terms
    assert_allclose(found.outcome.to_frame(), expected.outcome.to_frame(), atol=1e-9)
    assert_allclose(found.values, expected.values, atol=1e-9)


def constant_fit(data, on01, **settings):
    """The model that msm fits by default, with a formula on 0->1 only."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return simstudy.fit(
            DATA / "cases" / data if isinstance(data, str) else data,
            layout="visits",
            baseline="piecewise",
            knots=2,
            penalty="none",
            formula={"all": "1", "0->1": on01},
            **settings,
        ).model
