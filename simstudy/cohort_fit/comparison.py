"""Likelihood-ratio tests, AIC and BIC of models of the same subjects."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.arrays import Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.periods import Periods
from simstudy.cohort.values import listing, quoted
from simstudy.cohort_fit.result import Fit
from simstudy.cohort_fit.saved import (
    Model,
    as_model,
    described_by,
    digest,
    has_counts_of,
    has_loglik_of,
    spread,
)
from simstudy.errors import DataWarning, InputError
from simstudy.model.baselines import Baseline, Gompertz, Spline, Weibull
from simstudy.model.compiled import one_thread
from simstudy.model.final_model import AT_MAXIMUM, FinalModel
from simstudy.model.record import Record, TermRecord
from simstudy.model.refit import Estimate, refit

NEGLIGIBLE = 1e-6  # of a column's spread
REFITTED = ("split", "custom")  # the intervals of a fit that is not at the maximum for everyone
SAME_VALUES = 1e-4  # of a term's spread: a file's rounding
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

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=400)
        >>> small = simstudy.fit(cohort, covariates=["x1"], penalty="none", baseline="weibull")
        >>> large = simstudy.fit(cohort, formula="x1 + x2", penalty="none", baseline="weibull")
        >>> simstudy.compare(small, large)["df"].tolist()
        [9, 12]
    """
    if len(fits) < 2:
        raise InputError("compare needs two or more models, as in compare(smaller, larger).")
    if names is None:
        names = [
            str(fit) if isinstance(fit, str | Path) else str(k + 1) for k, fit in enumerate(fits)
        ]
    if isinstance(names, str) or len(names) != len(fits):
        raise InputError(f"names must be a list of {len(fits)}, one for each model.")
    models = [_read(fit, str(name), data) for fit, name in zip(fits, names, strict=True)]
    _refuse_other_subjects(models)
    with one_thread():
        models = _on_common_knots(models)
    table = pd.DataFrame(
        [(m.name, float(m.estimate.loglik), m.df) for m in models], None, ["model", "loglik", "df"]
    )
    table["aic"] = -2 * table["loglik"] + 2 * table["df"]
    table["bic"] = -2 * table["loglik"] + np.log(models[0].record.subjects) * table["df"]
    tests = [(np.nan, np.nan, ""), *(_test(*pair) for pair in pairwise(models))]
    table["statistic"], table["p"], why = zip(*tests, strict=True)
    table["note"] = [
        "; ".join(filter(None, [*model.notes, reason]))
        for model, reason in zip(models, why, strict=True)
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


@dataclass(frozen=True, eq=False)
class _Compared:
    """A row of the table. A saved model may come without its cohort.

    `estimate` is the record's, or that of the same terms fitted again.
    """

    name: str
    record: Record
    cohort: Cohort | None
    estimate: Estimate
    notes: tuple[str, ...] = ()

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """The baseline of each transition."""
        return self.estimate.baselines

    @property
    def structure(self) -> tuple:
        """All that makes the model but its baselines."""
        terms = list(map(set, self.record.terms))
        family = self.estimate.family
        return terms, self.record.clock, family.extra, family.sensitivity

    @cached_property
    def df(self) -> int:
        """The number of parameters. A term that the others add up to is none."""
        if self.cohort is None:
            return self.estimate.n_theta + sum(map(self._rank, self.estimate.betas))
        tables = self.final_model.cohort.tables()
        return self.estimate.n_theta + sum(_basis(z).shape[1] for z in tables)

    def _rank(self, betas: slice) -> int:
        """The covariance is 0 along any sum of terms that is constant."""
        covariance = self.estimate.covariance
        if not covariance.size or betas.start == betas.stop:
            return betas.stop - betas.start
        scales = np.sqrt(np.diag(covariance)[betas]).clip(1e-150)
        return int(
            np.linalg.matrix_rank(covariance[betas, betas] / np.outer(scales, scales), 1e-10)
        )

    @cached_property
    def final_model(self) -> FinalModel:
        """The record's model with its cohort."""
        assert self.cohort
        return FinalModel.saved(self.record, self.cohort)

    def needed(self, reason: str) -> Cohort:
        """The cohort, or else a refusal that gives this `reason` for needing it."""
        if self.cohort is None:
            raise InputError(f"Set data to the cohort of model {self.name}: {reason}.")
        return self.cohort

    def refitted(self, baselines: tuple[Baseline, ...], how: str) -> Self:
        """The same terms by maximum likelihood, on these baselines."""
        self.needed(f"it must be fitted again, {how}")
        estimate = refit(self.final_model.problem(baselines))
        return replace(self, estimate=estimate, notes=(f"fitted again {how}",))


def _read(
    fit: Fit | Model | str | Path, name: str, data: pd.DataFrame | str | Path | None
) -> _Compared:
    record = as_model(fit, "compare takes fits or models one by one").record
    cohort = fit.sample if isinstance(fit, Fit) else None
    if roles := list(record.intake.reading.columns.of_sampling):
        raise InputError(
            f"Model {name} was fitted with columns.{roles[0]}, so its likelihood gives no test, "
            "AIC or BIC. Use its Wald tests, or the held-out log-likelihoods of validate."
        )
    if record.intervals not in AT_MAXIMUM + REFITTED:
        raise InputError(
            f"Model {name} ({record.method}) is not a maximum-likelihood fit, so it has no test, "
            "AIC or BIC. Compare the held-out log-likelihoods of validate instead."
        )
    if cohort is not None or data is None:
        return _Compared(name, record, cohort, record.estimate)
    cohort = described_by(record, record.read_sample(data))
    is_same = record.outcomes in (None, digest(cohort.outcome))
    if not (is_same and has_counts_of(record, cohort.outcome)):
        raise InputError(f"data is not the cohort that model {name} was fitted to.")
    model = _Compared(name, record, cohort, record.estimate)
    if changed := _other_values(model):
        raise InputError(
            f"Model {name} was fitted to other values of {quoted(changed)} than data has. Fit all "
            "the models to one table, in which each version of a column has a name of its own."
        )
    return model


def _other_values(model: _Compared) -> list[str]:
    """The terms whose values in the model's cohort are not those that it was fitted to."""
    terms = {
        k: term for part in model.record.transitions.values() for k, term in part.terms.items()
    }
    known = {*model.needed("").values, *model.record.family.changes}
    if lacking := [name for name in terms if name not in known]:
        return lacking
    cohort, record = model.final_model.cohort, model.record
    now = dict(zip(terms, spread(cohort.at_entry[list(terms)].to_numpy()), strict=True))
    changed = [k for k, t in terms.items() if t.spread and abs(now[k] / t.spread - 1) > SAME_VALUES]
    is_same = record.intervals not in AT_MAXIMUM or has_loglik_of(record, model.needed(""))
    return changed or ([] if is_same else list(terms))


def _refuse_other_subjects(models: Sequence[_Compared]) -> None:
    def subjects(model: _Compared) -> str:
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


def _on_common_knots(models: Sequence[_Compared]) -> list[_Compared]:
    """The models, fitted again where their knots differ.

    On each transition, splines of one kind all get the knots of the model that has the most. If
    several have as many, the last model's are taken.
    """

    def common(model: _Compared, h: int) -> Baseline:
        def kind(other: _Compared) -> tuple:
            return type(other.baselines[h]), other.estimate.intensities[h].clock

        if not isinstance(model.baselines[h], Spline) or only_baselines_differ:
            return model.baselines[h]
        alike = [other.baselines[h] for other in reversed(models) if kind(other) == kind(model)]
        return max(alike, key=lambda baseline: len(baseline.lower))

    only_baselines_differ = all(other.structure == models[0].structure for other in models)
    compared = []
    for model in models:
        baselines = tuple(common(model, h) for h in range(3))
        pairs = zip(TRANSITIONS, baselines, model.baselines, strict=True)
        if moved := [name for name, new, old in pairs if new != old]:
            model = model.refitted(baselines, f"on common knots for {listing(moved)}")
        elif model.record.intervals in REFITTED:
            model = model.refitted(baselines, "to all subjects by maximum likelihood")
        compared.append(model)
    return compared


def _test(above: _Compared, below: _Compared) -> tuple[float, float, str]:
    """The likelihood ratio statistic of two neighbouring rows, its p-value and a note."""
    smaller, larger = sorted([above, below], key=lambda model: model.df)
    if not _is_nested(smaller, larger):
        by_name = smaller.cohort is None or larger.cohort is None
        return np.nan, np.nan, "not nested" + " by its terms' names" * by_name + ": see AIC and BIC"
    if (df := larger.df - smaller.df) == 0:
        return np.nan, np.nan, f"the same model as {above.name}"
    statistic = 2 * (larger.estimate.loglik - smaller.estimate.loglik)
    if statistic < -ROUNDING or not (smaller.estimate.converged and larger.estimate.converged):
        return np.nan, np.nan, "no test, as a fit did not reach its maximum"
    statistic = max(statistic, 0.0)
    p, note = chdtrc(df, statistic), ""
    if larger.estimate.family.frailty and not smaller.estimate.family.frailty:
        # Under the null, the variance is estimated at its bound half the time.
        p = (p + (chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0))) / 2
        note = "p allows for a variance at its bound of 0"
    if any(
        len(a.lower) < len(b.lower)
        for a, b in zip(smaller.baselines, larger.baselines, strict=True)
    ):
        note = "p is optimistic if the data chose the knots"
    return statistic, float(p), note


def _is_nested(smaller: _Compared, larger: _Compared) -> bool:
    """Whether the larger model can give every set of intensities that the smaller can."""
    small, large = smaller.estimate, larger.estimate
    return (
        small.clock == large.clock
        and small.family.sensitivity == large.family.sensitivity
        and set(small.family.extra) <= set(large.family.extra)
        and all(map(_is_within, small.baselines, large.baselines))
        and _has_terms_of(larger, smaller)
    )


def _is_within(small: Baseline, large: Baseline) -> bool:
    if isinstance(small, Spline) and isinstance(large, Spline):
        return type(small) is type(large) and set(small.knots) <= set(large.knots)
    if isinstance(small, Weibull | Gompertz):  # whose reference time changes only the parameters
        return type(small) is type(large)
    settings = vars(small).items()  # a user's class need not define equality
    return type(small) is type(large) and all(
        np.array_equal(v, vars(large).get(k, [])) for k, v in settings
    )


def _has_terms_of(larger: _Compared, smaller: _Compared) -> bool:
    """Whether the larger model's terms can express those of the smaller.

    If the subjects are at hand, the terms' values decide, so that a line is nested in a spline and
    one coding of a factor in another. Otherwise their names, means and spreads do.
    """
    if smaller.cohort and larger.cohort:
        cohorts = [smaller.final_model.cohort, larger.final_model.cohort]
        shared = cohorts[0].values.columns.intersection(cohorts[1].values.columns)
        cohorts = [_in_order(cohort, shared) for cohort in cohorts]
        common = _common_rows([cohort.follow_up for cohort in cohorts])
        small, large = ([z[common[k]] for z in cohorts[k].tables()] for k in range(2))
        pairs = zip(map(_basis, small), map(_basis, large), strict=True)
        return all(np.linalg.norm(a - b @ (b.T @ a)) < 100 * NEGLIGIBLE for a, b in pairs)
    halves = "split" in (smaller.record.intervals, larger.record.intervals)

    def is_same(a: TermRecord, b: TermRecord) -> bool:
        spreads = not (a.spread and b.spread) or np.isclose(a.spread, b.spread, SAME_VALUES, 0)
        return bool(spreads and (halves or np.isclose(a.center, b.center)))

    parts = zip(
        smaller.record.transitions.values(), larger.record.transitions.values(), strict=True
    )
    return all(
        name in large.terms and is_same(term, large.terms[name])
        for small, large in parts
        for name, term in small.terms.items()
    )


def _in_order(cohort: Cohort, terms: pd.Index) -> Cohort:
    """Sorted by their outcomes, and then by their courses of these terms."""
    rows, periods = cohort.values[terms].to_numpy(), cohort.follow_up
    ends = [rows[periods.first], rows[np.r_[periods.first[1:], len(rows)] - 1]]
    return cohort.take(np.lexsort([*np.hstack(ends).T, *vars(cohort.outcome).values()]))


def _common_rows(periods: list[Periods]) -> list[np.ndarray]:
    """With follow-up cut wherever either cuts it, the row of each that holds in every piece."""
    keys = [p.subject + 1j * p.start for p in periods]  # these sort by subject, and then by start
    return [np.searchsorted(key, np.union1d(*keys), "right") - 1 for key in keys]


def _basis(covariates: Floats) -> Floats:
    """Orthonormal columns that span these, apart from a constant, which the baseline holds."""
    centred = covariates - covariates.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    vectors, values, _ = np.linalg.svd(centred / np.where(lengths > 0, lengths, 1), False)
    return vectors[:, values > NEGLIGIBLE]
