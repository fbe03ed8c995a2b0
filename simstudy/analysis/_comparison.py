"""Likelihood-ratio tests, AIC and BIC of models of the same subjects, on the same knots."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

from simstudy.analysis._digest import digest
from simstudy.analysis._held_out import described
from simstudy.analysis._nesting import Compared, is_nested
from simstudy.analysis.result import Fit
from simstudy.analysis.saved import Model, load_model
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import DataWarning, listing
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline
from simstudy.model.baselines.spline import Spline

AT_MAXIMUM = ("none", "refit", "conditional")  # the kinds of interval of such a fit to everyone
REFITTED = ("split", "custom")
ROUNDING = 0.02  # of a statistic, by the quadrature and the solver


def compare(
    *fits: Fit | Model | str | Path,
    data: pd.DataFrame | str | Path | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Compare the final models of two or more fits of the same subjects.

    Default knots follow each fit, and would be tested along with its covariates. So models whose
    knots differ are fitted again on common ones, unless nothing else differs.

    Args:
        *fits: Results of `fit`, models, or the paths of saved ones; usually the smallest first.
        data: The cohort, or its file. Saved models need it only if they must be fitted again.
        names: What the table calls them. By default their paths, or their numbers.

    Returns:
        A row a `model`: its `loglik`, number of parameters `df`, `aic` and `bic`; and the
        likelihood-ratio `statistic` and `p` against the row above, if one is nested in the other.
        `note` says why there is no test, or what to beware of.
    """
    if len(fits) < 2:
        raise InputError("compare needs two or more models, as in compare(smaller, larger).")
    if names is None:
        names = [
            str(one) if isinstance(one, str | Path) else str(k + 1) for k, one in enumerate(fits)
        ]
    if isinstance(names, str) or len(names) != len(fits):
        raise InputError(f"names must be a list of {len(fits)}, one for each model.")
    models = [_read(one, str(name), data) for one, name in zip(fits, names, strict=True)]
    _refuse_other_subjects(models)
    with threadpool_limits(1):
        models = _on_common_knots(models)
    table = pd.DataFrame(
        [(m.name, m.loglik, m.df) for m in models], None, ["model", "loglik", "df"]
    )
    table["aic"] = -2 * table["loglik"] + 2 * table["df"]
    table["bic"] = -2 * table["loglik"] + np.log(models[0].record.subjects) * table["df"]
    tests = [(np.nan, np.nan, ""), *(_test(*pair) for pair in pairwise(models))]
    table["statistic"], table["p"], why = zip(*tests, strict=True)
    table["note"] = [
        "; ".join(filter(None, [*model.notes, own])) for model, own in zip(models, why, strict=True)
    ]
    if selected := [
        model.name for model in models if model.record.penalty.name not in ("none", "ridge")
    ]:
        warnings.warn(
            f"These data chose the covariates of model {listing(selected)}. Tests, AIC and BIC "
            "take them as fixed in advance, and so are optimistic about that model. For a fair "
            "test use penalty=none, or compare the held-out log-likelihoods of validate.",
            DataWarning,
            stacklevel=2,
        )
    return table


def _read(
    fit: Fit | Model | str | Path, name: str, data: pd.DataFrame | str | Path | None
) -> Compared:
    model = load_model(fit) if isinstance(fit, str | Path) else getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise InputError(f"compare takes fits or models one by one, not {type(fit).__name__}.")
    record, sample = model.record, fit.sample if isinstance(fit, Fit) else None
    if record.intervals not in AT_MAXIMUM + REFITTED:
        raise InputError(
            f"Model {name} ({record.method}) is not a maximum-likelihood fit, so it has no test, "
            "AIC or BIC. Compare the held-out log-likelihoods of validate instead."
        )
    if sample is None and data is not None:
        sample = described(record, record.read_sample(data))[0]
        seen = len(sample.outcome), sample.outcome.events.tolist()
        same = seen == (record.subjects, list(record.events.values()))
        if not same or record.outcomes not in (None, digest(sample.outcome)):
            raise InputError(f"data is not the cohort that model {name} was fitted to.")
    return Compared.of(name, record, sample)


def _refuse_other_subjects(models: Sequence[Compared]) -> None:
    def subjects(model: Compared) -> str:
        return model.record.outcomes or digest(
            model.needed("it was saved by an earlier version").outcome
        )

    first = models[0]
    for other in models[1:]:
        counts = first.record.subjects, other.record.subjects
        if counts[0] != counts[1] or subjects(first) != subjects(other):
            how = "{} and {} of them".format(*counts) if len(set(counts)) > 1 else "other outcomes"
            advice = (
                "clock=onset and frailty leave out those ill at entry: drop them for both fits."
                if first.structure[1:3] != other.structure[1:3]
                else "If missing=drop left some out, drop them from the table before both fits."
            )
            raise InputError(
                f"Models {first.name} and {other.name} are fits of different subjects ({how}), so "
                f"their likelihoods cannot be compared. {advice}"
            )


def _on_common_knots(models: Sequence[Compared]) -> list[Compared]:
    """On each transition, like splines take the most knots that any has; of equals, the last."""

    def common(model: Compared, h: int) -> Baseline:
        def kind(one: Compared) -> tuple:
            return type(one.baselines[h]), one.estimate.intensities[h].clock

        if not isinstance(model.baselines[h], Spline) or only_baselines_differ:
            return model.baselines[h]
        alike = [one.baselines[h] for one in reversed(models) if kind(one) == kind(model)]
        return max(alike, key=lambda own: len(own.lower))

    only_baselines_differ = all(one.structure == models[0].structure for one in models)
    found = []
    for model in models:
        baselines = tuple(common(model, h) for h in range(3))
        pairs = zip(TRANSITIONS, baselines, model.baselines, strict=True)
        if moved := [name for name, new, old in pairs if new != old]:
            model = model.refitted(baselines, f"on common knots for {listing(moved)}")
        elif model.record.intervals in REFITTED:
            model = model.refitted(baselines, "to all subjects by maximum likelihood")
        found.append(model)
    return found


def _test(above: Compared, own: Compared) -> tuple[float, float, str]:
    """The statistic, the p-value and a note."""
    smaller, larger = sorted([above, own], key=lambda model: model.df)
    if not is_nested(smaller, larger):
        by_name = smaller.sample is None or larger.sample is None
        return np.nan, np.nan, "not nested" + " by its terms' names" * by_name + ": see AIC and BIC"
    if (df := larger.df - smaller.df) == 0:
        return np.nan, np.nan, f"the same model as {above.name}"
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -ROUNDING or not (smaller.estimate.converged and larger.estimate.converged):
        return np.nan, np.nan, "no test, as a fit did not reach its maximum"
    statistic = max(statistic, 0.0)
    p, note = chdtrc(df, statistic), ""
    if len(larger.estimate.extra) > len(smaller.estimate.extra):
        # Under the null, the variance is estimated at its bound half the time.
        p = (p + (chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0))) / 2
        note = "p allows for a variance at its bound of 0"
    if any(
        len(a.lower) < len(b.lower)
        for a, b in zip(smaller.baselines, larger.baselines, strict=True)
    ):
        note = "p is optimistic if the data chose the knots"
    return statistic, float(p), note
