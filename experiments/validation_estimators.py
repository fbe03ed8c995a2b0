"""Five estimators of the AUC, the Brier score and the calibration slope, in SIMULATED cohorts.

    python experiments/validation_estimators.py [replicates]

Each model is fitted once, and judged in new cohorts of 2,000 subjects. An error is an estimate less
the value that the same subjects' true statuses give. Coverage is of the population's value.
docs/validation.md has the result. Every replicate counts, and each depends only on its number.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import simstudy
from simstudy.cohort_fit.accuracy import (
    Imputation,
    accuracy,
    common_statuses,
    measures,
    working_model,
)
from simstudy.cohort_fit.validation import predictions

HORIZON, WINDOW = 10.0, 3.0
MEASURES = ["auc", "brier", "slope"]
ACTING = [1, 2, 3, 11, 12, 13, 21, 22, 23, 31, 32, 33, 41, 42, 43]
# The covariates, and the scenario of the fit if it is another.
MODELS = {
    "empty": ([], None),
    "good": (ACTING, None),
    "poor": ([1, 2, 3, 4, 5], None),
    "foreign": (ACTING, "A.1"),
}


def true_status(cohort):
    return (cohort["true_onset"] <= HORIZON).to_numpy(float)


def weighted_by_censoring(risk, outcome):
    """Onset is at the midpoint, and a death within `WINDOW` of a healthy visit is without illness.
    The other undiagnosed are censored at that visit, and the weights are Kaplan and Meier's."""
    died_healthy = outcome.dead & ~outcome.ill & (outcome.time - outcome.left <= WINDOW)
    midpoint = (outcome.left + outcome.right) / 2
    time = np.minimum(np.where(died_healthy, outcome.time, midpoint), HORIZON)
    censored = ~outcome.ill & ~died_healthy & (time < HORIZON)
    order, weights = np.lexsort([censored, time]), np.empty(len(time))
    uncensored = np.cumprod(1 - censored[order] / np.arange(len(time), 0, -1))
    weights[order] = ~censored[order] / uncensored
    # Copies in proportion to the weights let the same `measures` serve.
    rows = np.searchsorted(np.cumsum(weights), np.linspace(0, weights.sum(), 20_001)[:-1], "right")
    ill = outcome.ill & (midpoint <= HORIZON)
    return measures(risk[rows], 1.0 * ill[rows], 0 * rows)


def estimates(record, cohort, rng):
    """The true values, each estimator's, and the limits that `validate` gives."""
    sample = record.intake.read_encoded(cohort, record.encoder)
    outcome, fold = sample.outcome, np.zeros(len(cohort), int)
    predicted = predictions([record], sample, fold, HORIZON)
    risk, horizon = predicted.risk, predicted.horizon
    itself = Imputation(record.estimate, sample.with_terms(record.terms), horizon)
    working, scored = working_model(sample, predicted, record.estimate)
    common = common_statuses(sample, horizon, sensitivity=1.0)
    imputation = Imputation(working, scored, horizon)
    table, _ = accuracy(predicted, imputation, working, common, rng, sample.sampling)
    diagnosed = outcome.ill & ((outcome.left + outcome.right) / 2 <= HORIZON)
    found = {
        "undiagnosed as healthy": measures(risk, 1.0 * diagnosed, fold),
        "censoring weights": weighted_by_censoring(risk, outcome),
        "model under test": measures(risk, itself(), fold),
        "no covariates": measures(risk, common[0], fold),
        "working model": table[:, 0],
    }
    return measures(risk, true_status(cohort), fold), found, table[:, 1:]


def population_values(record, people):
    fitted, times = record.estimate, np.full(len(people), HORIZON)
    covariates = people[list(record.transitions["0->1"].terms)].to_numpy()
    risk = fitted.illness_probability(covariates, times)
    return measures(risk, true_status(people), np.zeros(len(people), int))


def main(replicates):
    warnings.simplefilter("ignore", simstudy.DataWarning)
    errors, covered, values = {}, {}, {}
    for scenario in ("B.1", "C.1"):
        people = simstudy.draw(scenario, replicate=10**6, n_train=100_000, true_times=True)
        numbers = range(1, replicates + 1)
        cohorts = [simstudy.draw(scenario, replicate=n, true_times=True) for n in numbers]
        for model, (covariates, source) in MODELS.items():
            training = simstudy.draw(source or scenario, replicate=10**6 + 1)
            names = [f"x{j}" for j in covariates]
            record = simstudy.fit(training, covariates=names, penalty="none").model.record
            values[scenario, model] = value = population_values(record, people)
            for n, cohort in zip(numbers, cohorts, strict=True):
                true, found, limits = estimates(record, cohort, np.random.default_rng(n))
                errors |= {(scenario, model, name, n): own - true for name, own in found.items()}
                covered[scenario, model, n] = (limits[:, 0] <= value) & (value <= limits[:, 1])

    def table(rows):
        return pd.DataFrame(rows, MEASURES).T

    by_estimator = table(errors).groupby(level=[0, 1, 2], sort=False)
    print("The population's values", table(values).round(3), sep="\n")
    shown = pd.concat({"mean error": by_estimator.mean(), "its se": by_estimator.sem()}, axis=1)
    print(shown.round(4).to_string())
    coverage = table(covered).groupby(level=[0, 1], sort=False).mean()
    print("Coverage of the working model's intervals", coverage.round(2), sep="\n")
    print("But for the empty model:", coverage.drop("empty", level=1).mean().round(3).to_dict())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
