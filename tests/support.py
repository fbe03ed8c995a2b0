from dataclasses import replace

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.table import Columns, TableSettings


def outcome_of(frame, columns=None):
    """The outcome of a table with a row a subject, read as `fit` reads it."""
    settings = ImportSettings(reading=TableSettings(columns=columns or Columns()))
    return settings.read_encoded(frame, Encoding(covariates=[])).outcome


def grouped_cohort(outcome, tables, labels):
    """A cohort whose neighbouring covariates with one label are selected together."""
    cohort = Cohort.of(outcome, tables)
    sources = [dict(zip(*pair, strict=True)) for pair in zip(cohort.terms, labels, strict=True)]
    return replace(cohort, sources=sources)
