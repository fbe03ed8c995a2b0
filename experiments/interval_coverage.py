"""How often the default intervals of `fit` hold the truth, in SIMULATED cohorts.

    python experiments/interval_coverage.py [section ...] [cohorts=300] [seed=2027]

docs/intervals.md has the results. Every cohort counts, and depends only on the seed and its number.
An interval that is not given counts as a miss.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import simstudy
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.simulate.design import paper_design

PAPERS = {"intervals": "refit", "variance": "model"}
# The paper's scenario, the subjects, and the effects over the paper's.
DESIGNS = [
    ("B.1", 2000, 1),
    ("A.2", 2000, 1),
    ("B.1", 2000, 0.25),
    ("B.1", 500, 0.5),
    ("B.2", 1000, 0.25),
]
OTHERS = {
    "MCP": {"penalty": "mcp"},
    "SCAD": {"penalty": "scad"},
    "adaptive lasso": {"method": "adaptive_idm_ict"},
    "relaxed": {"method": "relaxed_idm_ict"},
    "lasso, by cross-validation": {"penalty": "lasso", "criterion": "cv"},
}
RATES, END, HORIZON = np.array([0.06, 0.04, 0.15]), 12.0, 8.0


def cohort(covariates: pd.DataFrame, predictors: np.ndarray, rng, frailty=0.0) -> pd.DataFrame:
    """Constant intensities, with visits about every two years. `predictors` is 3 x subjects."""
    n = len(covariates)
    frailties = rng.gamma(1 / frailty, frailty, n) if frailty else 1
    risks = RATES[:, None] * np.exp(predictors) * frailties
    onset, direct, survival = rng.exponential(size=(3, n)) / risks
    onset = np.where(onset < direct, onset, np.inf)
    death = np.where(np.isfinite(onset), onset + survival, direct)
    visits = np.arange(2, END + 1, 2) - rng.uniform(0, 0.5, (n, int(END / 2)))
    held, ill_then = visits < death[:, None], visits >= onset[:, None]
    return covariates.assign(
        left=np.where(held & ~ill_then, visits, 0).max(axis=1),
        right=pd.DataFrame(np.where(held & ill_then, visits, np.nan)).min(axis=1),
        ill=(held & ill_then).any(axis=1).astype(int),
        time=np.minimum(death, END),
        dead=(death < END).astype(int),
    )


def true_risk(predictors: np.ndarray) -> np.ndarray:
    """Of falling ill by `HORIZON`."""
    illness, death, _ = RATES[:, None] * np.exp(predictors)
    return illness / (illness + death) * -np.expm1(-(illness + death) * HORIZON)


def normal(rng, subjects: int, count: int) -> pd.DataFrame:
    return pd.DataFrame(
        rng.normal(size=(subjects, count)), columns=[f"x{j + 1}" for j in range(count)]
    )


def judged(table: pd.DataFrame, truth: np.ndarray, **labels) -> pd.DataFrame:
    """A row for each selected coefficient of `table`."""
    lower, upper = np.log(table["lower"]), np.log(table["upper"])
    columns = {
        "acts": truth != 0,
        "covers": (lower <= truth) & (truth <= upper),
        "width": upper - lower,
    }
    return pd.DataFrame(labels | columns)[table["selected"]]


def after_selection(data, truth, label, settings) -> pd.DataFrame:
    """The default intervals, and the paper's for the same selection."""
    ours, papers = (
        judged(simstudy.fit(data, **settings, **kind).coefficients, truth, design=label)
        for kind in ({}, PAPERS)
    )
    return ours.assign(paper=papers["covers"], width=ours["width"] / papers["width"])


def of_the_paper(rng, design, settings=None, label=None) -> pd.DataFrame:
    name, subjects, size = design
    seed, scenario = int(rng.integers(2**31)), {"effect_size": size}
    data = simstudy.draw(name, n_train=subjects, seed=seed, settings={"scenario.effect_size": size})
    effects = paper_design(name, scenario=scenario).effects
    truth = np.concatenate([effects[transition] for transition in TRANSITIONS])
    return after_selection(data, truth, label or ", ".join(map(str, design)), settings or {})


def with_groups(rng) -> pd.DataFrame:
    """Eight factors of four levels and six splines. Two factors act weakly on each transition."""
    levels = pd.DataFrame(rng.choice(list("abcd"), (1000, 8))).add_prefix("f")
    covariates, steps = levels.join(normal(rng, 1000, 6)), {"a": 0, "b": 0.25, "c": 0.5, "d": -0.25}
    predictors = np.array([levels[f"f{h}"].map(steps) + levels["f3"].map(steps) for h in range(3)])
    data = cohort(covariates, predictors, rng)
    formula = " + ".join([*levels, *(f"bs(x{j + 1}, df=3)" for j in range(6))])
    acting = [{f"f{k}={level}": b for k in (h, 3) for level, b in steps.items()} for h in range(3)]
    terms = simstudy.fit(data, formula=formula, penalty="none").sample.terms
    truth = np.array([acting[h].get(term, 0) for h in range(3) for term in terms[h]])
    settings = {"formula": formula, "criterion": "aic"}  # the BIC would keep next to no false one
    return after_selection(data, truth, "factors and splines, by the AIC", settings)


def selection_table(rows: pd.DataFrame) -> pd.DataFrame:
    def summary(of: pd.DataFrame) -> pd.Series:
        false = of[~of["acts"]]
        return pd.Series(
            {
                "all": of["covers"].mean(),
                "all, paper": of["paper"].mean(),
                "false": false["covers"].mean(),
                "false, paper": false["paper"].mean(),
                "false intervals": len(false),
                "width, true": of.loc[of["acts"], "width"].median(),
            }
        )

    return rows.groupby("design", sort=False).apply(summary)


def risks(rng, subjects: int, count: int, effect: float) -> pd.DataFrame:
    """Six covariates act on illness and three on each death. x1 is set to 0 and to 1."""
    effects = np.zeros((3, count))
    effects[0, :6] = effects[1, 4:7] = effects[2, 6:9] = effect
    covariates, new = normal(rng, subjects, count), normal(rng, 20, count)
    data = cohort(covariates, effects @ covariates.T.to_numpy(), rng)
    population = normal(np.random.default_rng(0), 100_000, count)
    means = [true_risk(effects @ population.assign(x1=x).T.to_numpy()).mean() for x in (0, 1)]
    truth, rows = true_risk(effects @ new.T.to_numpy()), []
    for kind, settings in {"default": {}, "paper": PAPERS}.items():
        model = simstudy.fit(data, **settings).model
        risk = model.predict(new, horizon=HORIZON)
        row = {
            "risk": np.mean((risk["f01_lower"] <= truth) & (truth <= risk["f01_upper"])),
            "width": (risk["f01_upper"] - risk["f01_lower"]).mean(),
            "no limits": risk["f01_lower"].isna().mean(),
            "difference": 0.0,  # the paper's has none for a covariate that is not selected
        }
        if kind == "default" or "x1" in model.columns:
            mean = model.standardize(data, "x1", levels=[0, 1], horizon=HORIZON).iloc[1]
            row["difference"] = (
                mean["difference_lower"] <= means[1] - means[0] <= mean["difference_upper"]
            )
        rows.append({"design": f"{subjects}, {count}, {effect}", "intervals": kind} | row)
    return pd.DataFrame(rows).astype({"difference": float})


def unselected(rng, subjects: int, frailty: float) -> pd.DataFrame:
    """Five covariates and no penalty. With a frailty, which the fit lacks, only x5 has a truth."""
    covariates = normal(rng, subjects, 5)
    covariates["x1"], covariates["x2"] = (
        1.0 * (covariates["x1"] > 0),
        1.0 * (covariates["x2"] > 1.3),
    )
    effects = np.array([[0.5, 0.5, 0.4, -0.3, 0], [0.3, 0, 0, 0.4, 0], [0.3, 0.5, 0.2, 0, 0]])
    data, rows = cohort(covariates, effects @ covariates.T.to_numpy(), rng, frailty), []
    baseline = {"baseline": "piecewise", "knots": 2} if frailty else {}
    for variance in ("robust", "model"):
        table = simstudy.fit(data, penalty="none", variance=variance, **baseline).coefficients
        found = judged(
            table, effects.ravel(), design=f"{subjects}, frailty {frailty}", variance=variance
        )
        rows.append(found[table["covariate"] == "x5"] if frailty else found)
    return pd.concat(rows).drop(columns="acts")


def _means(*keys: str):
    return lambda rows: rows.groupby(list(keys), sort=False).mean()


# For each section: the calls that make one cohort's rows, and what summarizes all rows.
SECTIONS = {
    "coefficients": ([(of_the_paper, design) for design in DESIGNS], selection_table),
    "methods": (
        [
            (with_groups,),
            *((of_the_paper, ("B.1", 1000, 0.25), s, name) for name, s in OTHERS.items()),
        ],
        selection_table,
    ),
    "risks": (
        [
            (risks, *design)
            for design in [(600, 20, 0.15), (2000, 20, 0.15), (600, 20, 0.5), (300, 40, 0.15)]
        ],
        _means("design", "intervals"),
    ),
    "variance": (
        [(unselected, *design) for design in [(300, 0), (2000, 0), (300, 2)]],
        _means("design", "variance"),
    ),
}


def one(call: tuple, entropy: list[int]) -> pd.DataFrame:
    warnings.simplefilter("ignore", simstudy.DataWarning)
    return call[0](np.random.default_rng(entropy), *call[1:])


def main(*sections: str, cohorts: int = 300, seed: int = 2027) -> None:
    """Print a table for each section."""
    for name in sections or SECTIONS:
        calls, summarize = SECTIONS[name]
        jobs = (
            delayed(one)(call, [seed, k, n]) for k, call in enumerate(calls) for n in range(cohorts)
        )
        print(summarize(pd.concat(Parallel(-1)(jobs))).round(3).to_string(), flush=True)


if __name__ == "__main__":
    numbers = dict(word.split("=") for word in sys.argv[1:] if "=" in word)
    main(
        *(word for word in sys.argv[1:] if "=" not in word),
        **{k: int(v) for k, v in numbers.items()},
    )
