"""Check `simstudy.plan` against answers that are known without it.

    python experiments/plan_check.py schoenfeld information coverage

All three have one exposure that half of the subjects have, and constant intensities.
"""

import sys

import numpy as np
from scipy.special import ndtri

import simstudy

ILLNESS, DEATH, DEATH_AFTER_ILLNESS, END = 0.06, 0.04, 0.15, 10
Z = ndtri(0.975)


def settings(ratio, interval=2.5):
    """Those of `run` and `plan`."""
    rates = {"illness": ILLNESS, "death": DEATH, "death_after_illness": DEATH_AFTER_ILLNESS}
    scenario = {
        name: {"shape": 1, "rate": rate, "covariates": [1], "effects": [0]}
        for name, rate in rates.items()
    }
    follow_up = {"end": END, "visit_interval": interval, "jitter": 0, "dropout": 0}
    return {
        "experiment": "exposure",
        "scenario": scenario | follow_up,
        "covariates": {"count": 1, "block_size": 1, "correlation": 0},
        "target": {"ratio": ratio},
        "baseline": "piecewise",
        "settings": {"baseline.knots": 2},
    }


def schoenfeld(ratio, power=0.8):
    """The subjects among whom the number of onsets that his formula asks for is expected."""
    onsets = 4 * ((Z + ndtri(power)) / np.log(ratio)) ** 2
    rates = ILLNESS * np.array([1, ratio])
    return onsets / np.mean(rates / (rates + DEATH) * -np.expm1(-(rates + DEATH) * END))


def variance(ratio, interval=2.5):
    """n times the variance of the log ratio's estimate, by the expected information."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    nodes, weights = interval * (nodes + 1) / 2, interval * weights / 2
    starts = np.arange(0, END, interval)

    def chances(logs):
        """Of each history up to a diagnosis: healthy throughout, diagnosed, or dead without one."""
        illness, death, after = np.exp(logs)

        def healthy(time):
            return np.exp(-(illness + death) * time)

        def ill(time):
            return illness * (healthy(time) - np.exp(-after * time)) / (after - illness - death)

        dies = np.outer(healthy(starts), weights * (healthy(nodes) * death + ill(nodes) * after))
        return np.concatenate([[healthy(END)], healthy(starts) * ill(interval), dies.ravel()])

    total = 0
    for illness in (ILLNESS, ILLNESS * ratio):
        logs = np.log([illness, DEATH, DEATH_AFTER_ILLNESS])
        slopes = np.array([chances(logs + h) - chances(logs - h) for h in 1e-5 * np.eye(3)]) / 2e-5
        information = slopes / chances(logs) @ slopes.T
        later_deaths = -np.expm1(-DEATH_AFTER_ILLNESS * (END - starts - interval))
        information[2, 2] += chances(logs)[1 : 1 + len(starts)] @ later_deaths
        total += 2 * np.linalg.inv(information)[0, 0]
    return total


def rate_ratio(sample):
    """The ratio of the two groups' true onsets a unit of time, which takes no iteration."""
    exposed, outcome = sample.covariates[:, 0] > 0, sample.true_outcome
    onsets = np.bincount(exposed, outcome.ill, 2) + 0.5
    estimate = np.diff(np.log(onsets / np.bincount(exposed, outcome.left, 2)))
    error = np.sqrt([np.sum(1 / onsets)])
    return simstudy.MethodResult(estimates={"0->1": estimate}, standard_errors={"0->1": error})


rate_ratio.needs_true_times = True


def subjects_for_rate_ratio(ratio, cohorts=200_000):
    """Where its power is 80%, from cohorts that simstudy has no part in."""
    rng, middle = np.random.default_rng(1), schoenfeld(ratio)
    sizes, powers = np.round(middle * np.array([0.95, 1.05, 1.15])).astype(int), []
    for size in sizes:
        onsets, times = np.full((2, cohorts), 0.5), np.zeros((2, cohorts))
        for _ in range(size):
            at = rng.integers(2, size=cohorts), np.arange(cohorts)
            onset = rng.exponential(1 / (ILLNESS * ratio ** at[0]))
            leaves = np.minimum(rng.exponential(1 / DEATH, cohorts), END)
            onsets[at] += onset < leaves
            times[at] += np.minimum(onset, leaves)
        z = np.diff(np.log(onsets / times), axis=0) / np.sqrt(np.sum(1 / onsets, axis=0))
        powers.append(np.mean(np.abs(z) > Z))
    return np.polyval(np.polyfit(ndtri(powers), np.sqrt(sizes), 1), ndtri(0.8)) ** 2


def main(check, n_jobs=1):
    common = {"n_jobs": n_jobs, "output": f"out/plan-{check}"}
    if check == "coverage":
        asked = {
            "aim": {"precision": 0.2},
            "replicates": 400,
            "seed": range(1, 101),
            "n_train": 100,
        }
        plan = simstudy.plan(**settings(2), methods=[rate_ratio], **asked, **common)
        table, truth = plan.tables["plan"], subjects_for_rate_ratio(2)
        covers = (
            (table["status"] == "found") & ~(table["lower"] > truth) & ~(table["upper"] < truth)
        )
        print(f"{covers.sum()} of {len(table)} intervals cover {truth:.0f}")
        print(table[["value", "lower", "upper", "achieved", "type_1_error", "fits"]].describe())
        return
    ratio = 1.5
    method, expected = {
        "schoenfeld": ("idm_tt", schoenfeld(ratio)),
        "information": ("idm_ict", variance(ratio) * ((Z + ndtri(0.8)) / np.log(ratio)) ** 2),
    }[check]
    print(simstudy.plan(**settings(ratio), methods=[method], **common))
    print(f"By {check}: {expected:.0f}")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        main(name)
