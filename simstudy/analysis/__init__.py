"""The paper's analysis of one cohort, on DataFrames: fit, bootstrap and predict."""

from simstudy.analysis.fitting import Fit, fit
from simstudy.analysis.saved import Model, load_model
from simstudy.analysis.stability import bootstrap
from simstudy.cohort.choice import Covariates
from simstudy.cohort.columns import Columns
from simstudy.cohort.files import read_table
from simstudy.cohort.rows import DataWarning
from simstudy.estimators.penalty import Penalty

__all__ = [
    "Columns",
    "Covariates",
    "DataWarning",
    "Fit",
    "Model",
    "Penalty",
    "bootstrap",
    "fit",
    "load_model",
    "read_table",
]
