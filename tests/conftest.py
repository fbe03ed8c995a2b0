import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

DATA = Path(__file__).parent / "data"
PAQUID = Path(__file__).parents[2] / "shared" / "reference" / "paquid.csv"

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def expected():
    return json.loads((DATA / "expected.json").read_text())


@pytest.fixture
def small():
    """600 simulated subjects with 8 correlated covariates."""
    return pd.read_csv(DATA / "small.csv")


@pytest.fixture(scope="session")
def paquid_path():
    if not PAQUID.exists():
        pytest.skip("the Paquid cohort is GPL data and is not distributed with simstudy")
    return PAQUID


@pytest.fixture
def paquid(paquid_path):
    return pd.read_csv(paquid_path)
