"""Gradient boosting as a method that only predicts. It needs scikit-learn."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from simstudy import MethodResult


def boosting(sample, step=2.0):
    """Classify each period that a subject begins healthy: stays so, falls ill, or dies."""
    seen = sample.outcome
    leaves = np.where(seen.ill, (seen.left + seen.right) / 2, seen.time)
    starts = np.arange(0, seen.time.max(), step)
    subject, period = np.nonzero(starts < leaves[:, None])
    ends_here = leaves[subject] <= starts[period] + step
    outcome = ends_here * np.where(seen.ill, 1, 2 * seen.dead)[subject]
    model = HistGradientBoostingClassifier(
        max_depth=3, max_iter=500, learning_rate=0.05, early_stopping=True, random_state=0
    ).fit(np.column_stack([starts[period], sample.covariates[subject]]), outcome)

    def predict(covariates, times):
        healthy, ill = np.ones(len(times)), np.zeros(len(times))
        for start in starts:
            rows = np.column_stack([np.full(len(times), start), covariates])
            stays, falls_ill, _ = model.predict_proba(rows).T
            ill += healthy * falls_ill * np.clip((times - start) / step, 0, 1)
            healthy *= stays
        return ill

    return MethodResult(predict=predict)
