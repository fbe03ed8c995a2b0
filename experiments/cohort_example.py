"""Write a SIMULATED cohort shaped like the Three-City sample of the paper's Table S4.

    python experiments/cohort_example.py out/simulated_cohort.csv

No real subject is in it. Means, SDs and shares follow the table; correlations and effects are
invented, with effects on the covariates that the paper selects. docs/cohort.md analyses it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

# Mean, SD, and loadings on three shared factors: frailty, cognition and brain size.
MEASURES = {
    "age": (72.3, 4.0, (0.5, -0.2, -0.1)),
    "systolic_bp": (146.9, 22.5, (0.3, 0, 0)),
    "diastolic_bp": (83.7, 11.5, (0.1, 0, 0)),
    "bmi": (25.5, 3.7, (0.1, 0, 0)),
    "mmse": (27.8, 1.7, (0, 0.5, 0)),
    "benton": (11.8, 1.8, (-0.1, 0.5, 0)),
    "isaacs": (33.5, 6.7, (-0.1, 0.5, 0)),
    "intracranial_volume": (1313, 148, (0, 0.1, 0.85)),
    "grey_matter": (500, 49.7, (-0.2, 0.1, 0.8)),
    "white_matter": (466, 52.4, (0, 0, 0.8)),
    "hippocampus": (6.63, 0.81, (-0.2, 0.1, 0.6)),
    "temporal_lobe": (15.67, 1.73, (-0.2, 0.1, 0.7)),
}
SKEWED_MEASURES = {
    "tmt_a": (30.3, 9.8, (-0.1, 0.6, 0)),
    "tmt_b": (14.2, 7.5, (-0.1, 0.7, 0)),
    "depression_score": (9.05, 8.45, (0.2, -0.1, 0)),
    "drugs": (4.04, 2.82, (0.4, 0, 0)),
    "deep_wmh": (0.70, 0.51, (0.4, 0, 0)),
    "white_matter_pvs": (304, 110, (0.2, 0, 0.1)),
    "basal_ganglia_pvs": (19.2, 8.7, (0.4, 0, 0)),
}
# The share of the second label, the labels, and the loadings.
TRAITS = {
    "sex": (0.39, ("female", "male"), (0, 0, 0.55)),
    "education": (0.59, ("long", "short"), (0, -0.4, 0)),
    "coronary_disease": (0.047, ("no", "yes"), (0.4, 0, 0)),
    "hypertension": (0.38, ("no", "yes"), (0.4, 0, 0)),
    "diabetes": (0.075, ("no", "yes"), (0.3, 0, 0)),
    "iadl_dependent": (0.06, ("no", "yes"), (0.4, -0.2, 0)),
    "mobility_dependent": (0.038, ("no", "yes"), (0.4, 0, 0)),
    "apoe4": (0.22, ("no", "yes"), (0, 0, 0)),
}
# Weibull shape and rate a year, and log intensity ratios for one SD of each covariate.
ILLNESS = (
    2.2,
    0.029,
    {"age": 0.35, "isaacs": -0.4, "benton": -0.3, "tmt_a": -0.3, "hippocampus": -0.45},
)
DEATH = (2.2, 0.036, {"age": 0.35, "sex": 0.35, "drugs": 0.2, "basal_ganglia_pvs": 0.25})
DEATH_AFTER_ILLNESS = (2.0, 0.082, {"intracranial_volume": 0.5})
VISIT_YEARS = np.array([0, 2, 4, 7, 10, 12, 14, 17])
DROPOUT = 0.06


def simulated_cohort(subjects: int = 2000, seed: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    covariates, scores = _covariates(rng, subjects)

    def event_time(transition: tuple, start: np.ndarray | float) -> np.ndarray:
        shape, rate, effects = transition
        risk = np.exp(scores[list(effects)].to_numpy() @ list(effects.values()))
        reached = (rate * start) ** shape + rng.exponential(size=subjects) / risk
        return reached ** (1 / shape) / rate

    onset, direct_death = event_time(ILLNESS, 0), event_time(DEATH, 0)
    onset[onset > direct_death] = np.inf
    death = np.where(np.isfinite(onset), event_time(DEATH_AFTER_ILLNESS, onset), direct_death)
    last_news = rng.uniform(8, 18, subjects)
    time = np.minimum(death, last_news)

    visits = VISIT_YEARS + rng.uniform(0, 0.5, (subjects, len(VISIT_YEARS))) * (VISIT_YEARS > 0)
    attended = np.arange(len(VISIT_YEARS)) < rng.geometric(DROPOUT, (subjects, 1))
    attended &= visits <= time[:, None]
    left = np.where(attended & (visits < onset[:, None]), visits, 0).max(axis=1)
    right = np.where(attended & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    ill = np.isfinite(right)
    outcome = {
        "left": left,
        "right": np.where(ill, right, np.nan),
        "ill": ill.astype(int),
        "time": time,
        "dead": (death <= last_news).astype(int),
    }
    return pd.DataFrame(outcome).round(4).join(covariates)


def _covariates(rng: np.random.Generator, subjects: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As they are recorded, and standardized."""
    factors = rng.standard_normal((subjects, 3))

    def latent(loadings: tuple) -> np.ndarray:
        own_share = np.sqrt(1 - np.dot(loadings, loadings))
        return factors @ loadings + own_share * rng.standard_normal(subjects)

    values = pd.DataFrame({n: mean + sd * latent(on) for n, (mean, sd, on) in MEASURES.items()})
    for name, (mean, sd, loadings) in SKEWED_MEASURES.items():
        sigma = np.sqrt(np.log1p((sd / mean) ** 2))
        values[name] = mean * np.exp(sigma * latent(loadings) - sigma**2 / 2)
    for name, (share, _, loadings) in TRAITS.items():
        score = latent(loadings)
        values[name] = (score > np.quantile(score, 1 - share)).astype(int)
    values = values.round(2).round({"mmse": 0, "drugs": 0})
    values = values.assign(age=values["age"].clip(lower=65), mmse=values["mmse"].clip(upper=30))
    words = {name: np.take(labels, values[name]) for name, (_, labels, _) in TRAITS.items()}
    return values.assign(**words), (values - values.mean()) / values.std()


if __name__ == "__main__":
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "out/simulated_cohort.csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    simulated_cohort().to_csv(path, index=False)
    print(f"Wrote a simulated cohort to {path}")
