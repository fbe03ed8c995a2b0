from dataclasses import replace

import numpy as np

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.encoding import Encoding
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.table import Columns, TableSettings
from simstudy.model.likelihoods.base import Evaluation, Likelihood, chain_rule


def outcome_of(frame, columns=None):
    """The outcome of a table with a row a subject, read as `fit` reads it."""
    settings = ImportSettings(reading=TableSettings(columns=columns or Columns()))
    return settings.read_encoded(frame, Encoding(covariates=[])).outcome


def grouped_cohort(outcome, tables, labels):
    """A cohort whose neighbouring covariates with one label are selected together."""
    cohort = Cohort.of(outcome, tables)
    sources = [dict(zip(*pair, strict=True)) for pair in zip(cohort.terms, labels, strict=True)]
    return replace(cohort, sources=sources)


class LeastSquares(Likelihood):
    """-sum (y - theta - eta)^2 / 2, of which a quadratic is the whole truth."""

    def __init__(self, y):
        self.y, self.events = y, np.array([len(y)])
        self.start, self.lower = np.zeros(1), np.full(1, -np.inf)

    def evaluate(self, theta, eta):
        residual, ones = self.y - theta - eta, np.ones((1, 1, len(self.y)))
        return Evaluation(
            -np.sum(residual**2) / 2,
            residual.sum(axis=1),
            residual,
            lambda designs: chain_rule(np.array([[len(self.y)]]), ones, ones, designs),
            by_row=None,
        )
