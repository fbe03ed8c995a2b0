"""Compiling the usual kernels once, so that workers find them ready."""

from functools import cache

import numpy as np

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.refit import cox_illness_probability, refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select


@cache
def compile_kernels() -> None:
    """Fit a toy cohort by the default methods. A rarer kernel is compiled when it is needed."""
    subject = np.arange(30)
    left, ill, dead = 1.0 + subject % 7, subject % 3 == 0, subject % 2 == 0
    outcome = Outcome(0 * left, left, left + ill, ill, left + 2, dead)
    z = np.sin(subject)[:, None]
    cohort = Cohort.of(outcome, [z] * 3)
    refit(problems.build(cohort, Weibull()))
    select(problems.cause_specific(outcome, [z] * 2, MSpline()), Search(mixes=[1], n_lambdas=2))
    cox = problems.cox(outcome, [z] * 2)
    cox_illness_probability(cox, refit(cox), z, left)
