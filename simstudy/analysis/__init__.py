"""The paper's analysis of one cohort, on DataFrames: fit, bootstrap and predict."""

from simstudy.analysis.fitting import Fit, fit
from simstudy.analysis.saved import Model, load_model
from simstudy.analysis.stability import bootstrap
from simstudy.cohort.columns import Columns
from simstudy.cohort.covariates.choice import Covariates
from simstudy.cohort.readers.any_format import read_table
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
