"""How often `fit` doubts a sound table, and how often it misses a fault, in SIMULATED cohorts.

    python experiments/false_alarms.py [cohorts=1000] [seed=2027]

docs/files.md has the result. Each cohort has its own size, intensities, visits and time scale, and
covariates of every usual kind, of which about a third act.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import simstudy

END = 12.0


def covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    def rounded(mean, sd, low=-np.inf, high=np.inf):
        return rng.normal(mean, sd, n).round().clip(low, high)

    return pd.DataFrame(
        {
            "age": rounded(rng.uniform(55, 80), rng.uniform(3, 9)),
            "male": rng.integers(2, size=n),
            "bmi": rng.normal(26, 4, n).round(1),
            "drugs": rng.poisson(rng.uniform(0.3, 5), n),
            "stays": rng.negative_binomial(rng.uniform(0.3, 2), rng.uniform(0.1, 0.6), n),
            "packs": (rng.random(n) < 0.4) * rng.gamma(2, 12, n).round(),
            "memory": rounded(27, 2.5, 0, 30),
            "mood": rng.binomial(rng.integers(3, 11), rng.uniform(0.2, 0.8), n),
            "change": rounded(rng.uniform(0, 5), 1.5),
            "school": rng.choice([5, 7, 9, 12, 16], n),
            "alleles": rng.binomial(2, rng.uniform(0.05, 0.5), n),
            "crp": rng.lognormal(0.5, rng.uniform(0.5, 1.5), n).round(2),
            "enzyme": rng.lognormal(3, rng.uniform(0.4, 1), n).round(),
            "residual": rng.standard_t(5, n),
        }
    )


def cohort(rng: np.random.Generator) -> pd.DataFrame:
    """Weibull intensities. A third are on the age scale, and a third end on one calendar day."""
    n = int(np.exp(rng.uniform(np.log(100), np.log(5000))))
    table, kind, shape = covariates(rng, n), rng.integers(3), rng.uniform(1, 3)
    scales = table.assign(crp=np.log(table["crp"] + 0.01), enzyme=np.log1p(table["enzyme"]))
    z = ((scales - scales.mean()) / scales.std()).fillna(0).clip(-4, 4).to_numpy()
    effects = rng.normal(0, 0.4, z.shape[1]) * (rng.random(z.shape[1]) < 1 / 3)
    predictors = rng.uniform(0, 1.5, (3, z.shape[1])) * effects @ z.T
    risks = rng.uniform([0.2, 0.2, 1], [1, 1, 3])[:, None] * np.exp(predictors)
    onset, direct, after = rng.exponential(size=(3, n)) / risks
    onset = np.where(onset < direct, onset, np.inf)
    death = np.where(np.isfinite(onset), onset + after, direct)
    onset, death = (END * time ** (1 / shape) for time in (onset, death))
    end = np.full(n, END)
    if kind == 1:
        table["year"] = 2000 + (late := rng.uniform(0, 9, n)).round()
        end -= late
    due = np.arange(step := rng.uniform(1, 4), END, step)
    visits = due + rng.uniform(-0.3, 0.3, (n, len(due)))
    time = np.minimum(death, end)
    held = (visits < time[:, None]) & (rng.random(visits.shape) > rng.uniform(0, 0.3))
    found = held & (visits >= onset[:, None])
    times = pd.DataFrame(
        {
            "left": np.where(held & ~found, visits, 0).max(axis=1),
            "right": pd.DataFrame(np.where(found, visits, np.nan)).min(axis=1),
            "time": time,
        }
    )
    if kind == 2:
        times = times.assign(entry=0.0).add(table["age"] + rng.random(n), axis=0)
    table.attrs = {"visits": held.sum(axis=1).tolist()}
    return table.assign(**times, ill=found.any(axis=1) * 1, dead=(death < end) * 1)


def planted(table: pd.DataFrame, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """The table with each fault in turn, under names that give nothing away."""
    some, follow_up = rng.random(len(table)) < 0.05, table["time"] - table.get("entry", 0)
    ages = {name: table[name] + table["age"] for name in ("left", "right", "time")}
    return {
        "99 in a measurement": table.assign(bmi=table["bmi"].mask(some, 99)),
        "9 in a yes/no column": table.assign(male=table["male"].mask(some, 9)),
        "-1 in a count": table.assign(stays=table["stays"].mask(some, -1)),
        "the age at exit": table.assign(v=(table["age"] + follow_up).round()),
        "a count of visits": table.assign(v=table.attrs["visits"]),
        "ages without an entry": table.drop(columns="entry")
        if "entry" in table
        else table.assign(**ages),
        "every row twice": pd.concat([table] * 2, ignore_index=True),
    }


def doubt(table: pd.DataFrame) -> str:
    """The refusal of a default fit, if a doubt is the reason."""
    try:
        simstudy.fit(table, n_jobs=1)
    except simstudy.InputError as error:
        return str(error) if "accept=" in str(error) else ""
    return ""


def one(entropy: list[int], with_faults: bool) -> tuple[str, list[str]]:
    warnings.simplefilter("ignore", simstudy.DataWarning)
    table = cohort(rng := np.random.default_rng(entropy))
    faulty = planted(table, rng) if with_faults else {}
    return doubt(table), [name for name, other in faulty.items() if doubt(other)]


def main(cohorts: int = 1000, seed: int = 2027) -> None:
    """Print each false alarm, and for the first fifth of the cohorts the faults that are found."""
    results = Parallel(-1)(delayed(one)([seed, n], n < cohorts // 5) for n in range(cohorts))
    alarms = [f"{n}: {text.splitlines()[0]}" for n, (text, _) in enumerate(results) if text]
    print(f"{len(alarms)} of {cohorts} sound cohorts are refused.", *alarms, sep="\n")
    for name, count in Counter(name for _, found in results for name in found).items():
        print(f"{name}: refused in {count} of {cohorts // 5}")


if __name__ == "__main__":
    main(**{key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])})
