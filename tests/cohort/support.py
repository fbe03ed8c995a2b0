"""Shorthands for reading the simulated cohorts of tests/data."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

from simstudy.cohort.covariates.choice import Covariates
from simstudy.cohort.readers.any_format import read_table
from simstudy.cohort.sample import read_sample
from simstudy.cohort.table_settings import TableSettings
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
    return read_sample(frame, checked(TableSettings, reading), Covariates(**settings))


def assert_same(found, expected):
    assert found.terms == expected.terms
    assert_allclose(found.outcome.to_frame(), expected.outcome.to_frame(), atol=1e-9)
    assert_allclose(found.values, expected.values, atol=1e-9)
