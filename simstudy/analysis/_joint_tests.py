"""A Wald test of all the coefficients of a factor, a spline or an interaction at once."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.analysis._variants import changes_of
from simstudy.analysis.coefficients import Analysis
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import Sample

COLUMNS = ["transition", "covariate", "df", "statistic", "p", "note"]
_NOTES = {
    "none": "",
    "split": "from subjects not used for selection",
    "refit": "not accounting for selection",
    "conditional": "not accounting for selection",
}


def joint_tests(analysis: Analysis, sample: Sample) -> pd.DataFrame | None:
    """A row for each that has several terms, of which the final model holds some.

    None if there is none, or if the method's estimates are not those of maximum likelihood.
    """
    if analysis.intervals not in _NOTES:
        return None
    estimate, rows = analysis.estimate, []
    first = estimate.n_theta
    of_factor = {term: one.name for one in sample.covariates for term in one.terms}
    for h, selected in enumerate(estimate.selected):
        sources = {**(sample.sources[h] if sample.sources else {}), **of_factor}
        for term, change in changes_of(sample).items():
            sources[term] = term.replace(change.term, sources.get(change.term, change.term), 1)
        names = np.array([sources.get(term, term) for term in analysis.terms[h]], dtype=object)
        for name in dict.fromkeys(names[selected]):
            if (size := np.sum(names == name)) < 2:
                continue
            own = first + np.flatnonzero(names[selected] == name)
            beta, covariance = estimate.parameters[own], estimate.covariance[np.ix_(own, own)]
            notes = [_NOTES[analysis.intervals]]
            if len(own) < size:
                notes.append(f"{len(own)} of its {size} terms are selected")
            if estimate.identified[own].all():
                statistic = float(beta @ np.linalg.solve(covariance, beta))
            else:
                statistic, notes = np.nan, ["cannot be estimated"]
            test = len(own), statistic, chdtrc(len(own), statistic)
            rows.append((TRANSITIONS[h], name, *test, "; ".join(filter(None, notes))))
        first += selected.sum()
    return pd.DataFrame(rows, columns=COLUMNS) if rows else None
