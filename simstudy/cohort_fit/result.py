"""From a table and checked settings to a `Fit`, and the tables that a fit has."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.doubts import settled
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import shareable
from simstudy.cohort_fit.analysis import (
    INTERVALS,
    Analysis,
    Procedure,
    refuse_sampling,
    showing_progress,
)
from simstudy.cohort_fit.checks import Adequacy, checks_of, findings, frailty_table
from simstudy.cohort_fit.description import description, incidence, usual_bands
from simstudy.cohort_fit.diagnostics import check_outcome, far_values
from simstudy.cohort_fit.method import Penalty, changed
from simstudy.cohort_fit.saved import Model, record_of
from simstudy.cohort_fit.timescale import Timescale, choose_window, longest_illness
from simstudy.errors import DataWarning, InputError
from simstudy.methods.by_covariate import among_columns, in_use, with_varying
from simstudy.methods.estimator import Estimator, criterion_of
from simstudy.model.baselines import Gompertz, Piecewise, Weibull
from simstudy.model.compiled import one_thread, threads
from simstudy.model.final_model import eligible
from simstudy.model.freedom import p_of_statistic
from simstudy.model.search.screen import MANY
from simstudy.model.uncertainty import intensity_band

MOST_SHOWN = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. Its tables are those that `simstudy fit` writes.

    Attributes:
        sample: The cohort as it was read.
        penalty: The penalty as it was asked for.
        analyses: The illness-death model, then the PHM if it was asked for.
        window: How long after the last visit the PHM counts a death.
        warnings: All that was warned of, with the subjects that files do not name.
        method: The method's name.
        adequacy: The fit's check of itself; None if there are too few events for one.
        intake: The settings by which the cohort was read.
        data: Its file, if `fit` was given one.
        procedure: The estimator and the baselines, which `validate` fits again in each fold.
        sensitivity: With several values of `sensitivity`, the coefficients under each.
        frailty: A frailty's `variance`, 95% limits, and the `statistic` and `p` against none.
        checks: Tests for a frailty and for a change in each selected effect, with settings to try.
        bands: The edges of the bands of `incidence`, if they were given.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=400)
        >>> fit = simstudy.fit(cohort, covariates=["x1", "x2"], penalty="none")
        >>> fit.converged, len(fit.coefficients)
        (True, 6)
    """

    sample: Cohort
    penalty: Penalty
    analyses: tuple[Analysis, ...]
    window: float | None
    warnings: tuple[str, ...]
    method: str = "reg_idm_ict"
    adequacy: Adequacy | None = None
    intake: ImportSettings = field(default_factory=ImportSettings)
    data: Path | None = None
    procedure: Procedure = field(kw_only=True)
    sensitivity: pd.DataFrame | None = field(default=None, kw_only=True)
    frailty: pd.DataFrame | None = field(default=None, kw_only=True)
    checks: pd.DataFrame | None = field(default=None, kw_only=True)
    bands: Sequence[float] | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        heading, table, notes = self._summary()
        shown = [] if table.empty else [table.to_string(index=False)]
        return "\n".join([heading, *shown, *notes])

    def _repr_html_(self) -> str:
        heading, table, notes = self._summary()
        shown = "" if table.empty else table.to_html(index=False, border=0)
        lines = "<br>".join(map(escape, notes))
        # The classes keep MathJax from reading a pair of dollar signs in names as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(heading)}</b></p>{shown}'
            f"<p>{lines}</p></div>"
        )

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        main, kept = self.analyses[0], self.coefficients.query("selected")
        heading = (
            f"{main.label} fit of {len(self.sample.outcome)} subjects: {len(kept)} of "
            f"{len(self.coefficients)} coefficients, log-likelihood {self.loglik:.3f}"
        )
        evidence = "inclusion" if "inclusion" in kept else "p"
        values = ["hr", "lower", "upper", evidence] if main.refitted else ["penalized"]
        if main.full:  # which may find what the selection left out
            values += ["full_hr", "full_lower", "full_upper"]
            kept = self.coefficients[self.coefficients["selected"] | main.full.notable]
            kept = kept.assign(hr=kept["hr"].where(kept["selected"]))
        table = kept[["transition", "covariate", *values]].head(MOST_SHOWN)
        table[values] = table[values].map(lambda value: "" if np.isnan(value) else f"{value:.4g}")
        notes = [f"95% intervals: {INTERVALS[main.intervals]}"] if len(kept) else []
        if len(kept) and main.full:
            notes.append("full: the model with every candidate. An empty hr was not selected.")
        if len(kept) > MOST_SHOWN:
            notes.insert(0, f"{len(kept) - MOST_SHOWN} more rows are in .coefficients")
        return heading, table, notes + [f"Warning: {shareable(text)}" for text in self.warnings]

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """A row a transition and term: its estimates, ratio, interval, and whether `selected`.

        After a selection, `full_hr` to `full_p` are those of the model with every candidate.
        """
        main = self.analyses[0]
        if main.full is None:
            return main.coefficients
        full = main.full.coefficients.filter(["hr", "lower", "upper", "p", "fmi"])
        return main.coefficients.join(full.add_prefix("full_"))

    @property
    def phm_coefficients(self) -> pd.DataFrame | None:
        """The same for the PHM, if it was asked for."""
        return self.analyses[1].coefficients if len(self.analyses) > 1 else None

    @cached_property
    def joint_tests(self) -> pd.DataFrame | None:
        """A Wald test of each factor, spline or interaction that has several terms, if any has."""
        main = self.analyses[0]
        return main.full and _joint_tests(main.full) if main.needs_full else _joint_tests(main)

    @property
    def prevalence(self) -> pd.DataFrame | None:
        """The mean state probabilities under the `model`, and under a far more `flexible` one."""
        return self.adequacy.table if self.adequacy else None

    @property
    def loglik(self) -> float:
        """The log-likelihood of the final, unpenalized fit."""
        return float(self.analyses[0].estimate.loglik)

    @property
    def objective(self) -> float:
        """The penalized fit's log-likelihood minus its penalty."""
        selection = self.analyses[0].selection
        return self.loglik if selection is None else float(selection.objective)

    @property
    def converged(self) -> bool:
        """Whether the search and the refit both converged."""
        return bool(self.analyses[0].converged)

    @property
    def dropped(self) -> int:
        """Subjects left out for missing values."""
        return self.sample.dropped

    @property
    def additions(self) -> list[str]:
        """The settings in use that are simstudy's own, and no part of the published method."""
        main = self.analyses[0]
        used = {
            f"method={self.method}": self.method != "reg_idm_ict",
            f"intervals={main.intervals}": main.intervals in ("split", "conditional"),
            "variance=robust": main.estimator.variance == "robust",
            "baseline=piecewise": isinstance(main.estimate.baselines[0], Piecewise),
            "baseline=gompertz": isinstance(main.estimate.baselines[0], Gompertz),
            f"criterion={criterion_of(main.estimator).name}": main.estimator.criterion != "bic",
            "weights": self.sample.weights is not None,
            "clusters": self.sample.clusters is not None,
            "imputations": bool(self.sample.imputed),
            "clock=onset": main.estimate.clock == "onset",
            "covariates that change": bool(self.sample.changing),
        }
        return [setting for setting, on in used.items() if on] + in_use(main.estimator)

    @cached_property
    def varying(self) -> pd.DataFrame | None:
        """With effects that change: the ratio of each, from `start` to `stop` of each period."""
        main = self.analyses[0]
        table = _effects_by_period(main.full or main)
        if table is not None and main.needs_full and not main.full:
            table[["lower", "upper"]] = np.nan
        return table

    @cached_property
    def model(self) -> Model:
        """All that predictions need, and no data."""
        passed = self.adequacy.passed if self.adequacy else None
        main = self.analyses[0]
        record = record_of(main, list(map(shareable, self.warnings)), self.intake, passed)
        full = main.full and record_of(main.full, (), self.intake, passed)
        return Model(record.model_copy(update={"full": full}))

    @cached_property
    def description(self) -> pd.DataFrame:
        """The sample by final status."""
        return description(self.sample)

    @cached_property
    def incidence(self) -> pd.DataFrame:
        """Onsets per 1,000 units of time at risk, with the undiagnosed: by band, then in all."""
        main, edges = self.analyses[0], self.bands or usual_bands(self.sample.outcome)
        with one_thread():
            return incidence(main.final_model(main.estimate.selected).collapsed(), edges)

    @cached_property
    def path(self) -> pd.DataFrame | None:
        """The search's fits of each transition alone, with their scores under the criterion."""
        main = self.analyses[0]
        points = main.selection.path if main.selection else []
        # Beyond the first `MANY` terms of a transition, only those that ever enter are listed.
        listed = [np.arange(len(names)) < MANY for names in main.terms]
        for point in points:
            listed[point.transition] |= point.coefficients != 0
        rows = [
            (TRANSITIONS[h], mix, lam, score, main.terms[h][j], coefficients[j])
            for h, mix, lam, score, coefficients in points
            for j in np.flatnonzero(listed[h]).tolist()
        ]
        criterion = main.estimator.criterion
        score = criterion if isinstance(criterion, str) else "score"
        names = ["transition", "mix", "lambda", score, "covariate", "penalized"]
        return pd.DataFrame(rows, columns=names) if rows else None

    @cached_property
    def intensities(self) -> pd.DataFrame:
        """Each intensity at the covariates' means, with a pointwise 95% band."""
        tables = []
        for h, name in enumerate(TRANSITIONS):
            times = self._times(h)
            value, lower, upper = intensity_band(self.analyses[0].profiled, h, times)
            columns = {"time": times, "intensity": value, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"transition": name, **columns}))
        return pd.concat(tables, ignore_index=True)

    def _times(self, h: int) -> Floats:
        """An even grid on a transition's own clock, with more times between close knots."""
        outcome, intensity = self.sample.outcome, self.analyses[0].estimate.intensities[h]
        first, last = outcome.entry.min(), outcome.time.max()
        if intensity.clock == "onset":
            first, last = 0, longest_illness(outcome)
        times = [np.linspace(first, last, 101)]
        for start, stop in pairwise(getattr(intensity.baseline, "knots", ())):
            if isinstance(intensity.baseline, Piecewise):
                times.append(np.array([start + 1e-6 * (stop - start), stop]))
            elif stop - start < (last - first) / 10:
                times.append(np.linspace(start, stop, 9))
        grid = np.unique(np.concatenate(times))
        return grid[(grid > 0) & (first <= grid) & (grid <= last)]  # a Weibull is singular at 0

    @cached_property
    def weibull(self) -> pd.DataFrame | None:
        """The paper's shape and rate of each Weibull baseline, for covariates equal to zero."""
        rows = []
        for name, intensity in zip(TRANSITIONS, self.analyses[0].estimate.intensities, strict=True):
            if not isinstance(intensity.baseline, Weibull):
                return None
            level = intensity.predictor(np.zeros((1, len(intensity.coefficients))))[0]
            with np.errstate(over="ignore"):
                rows.append(
                    (name, *intensity.baseline.shape_rate(intensity.theta + np.array([level, 0])))
                )
        return pd.DataFrame(rows, columns=["transition", "shape", "rate"])


def fit_cohort(
    data: pd.DataFrame | str | Path,
    intake: ImportSettings,
    timescale: Timescale,
    *,
    estimator: Estimator,
    method: str,
    label: str,
    penalty: Penalty,
    onset_age: bool | None,
    seed: int,
    phm: bool,
    window: float | None,
    other_sensitivities: Sequence[float],
    bands: Sequence[float] | None,
    cores: int,
) -> Fit:
    """What `fit` does, once its settings are checked."""
    clock, accept = timescale.clock, intake.reading.accept
    refuse_sampling(estimator, intake.reading.columns)
    with showing_progress(), threadpool_limits(1), threads(cores):
        cohort = eligible(intake.read(data), clock, estimator.frailty)
        first, last = cohort.outcome.entry.min(), cohort.outcome.time.max()
        if bands and not (bands[0] < last and first < bands[-1]):
            raise InputError(f"bands must overlap the cohort's times, {first:g} to {last:g}.")
        if onset_age is None:
            enter_apart = bool(np.ptp(cohort.outcome.entry))
            onset_age = estimator.onset_age or (clock == "onset" and enter_apart)
        estimator = changed(estimator, onset_age=onset_age)
        procedure = Procedure(estimator, timescale, label, seed)
        baseline = timescale.custom or timescale.shared.name
        notes = settled(cohort.notes, accept) + check_outcome(cohort, baseline, clock)
        if phm:
            window, assumed = choose_window(cohort.outcome, window)
            notes += [] if intake.reading.columns.origin else assumed  # dates are known to be years
        cohort = with_varying(cohort, estimator.varying, among_columns(cohort))
        main = procedure.illness_death(cohort)
        settled(far_values(main.estimate, main.refitted_on, cohort.values), accept)
        adequacy, of_main = procedure.check(main)
        analyses, by_sensitivity, notes = [main], [main], notes + of_main
        final, frailty, checks = main.final_model(main.estimate.chosen), None, None
        if estimator.frailty:
            frailty = frailty_table(final, main.refitted)
        if main.refitted and main.estimate.converged:
            checks = checks_of(final, adequacy, cohort.terms, frailty)
        if checks is not None and (found := findings(checks, estimator.frailty)):
            notes.append(f"The checks found {found}. The ratios are then averages over time.")
        for value in other_sensitivities:
            other = replace(procedure, estimator=changed(estimator, sensitivity=value))
            by_sensitivity.append(other.illness_death(cohort))
            of_other = [note for note in other.check(by_sensitivity[-1])[1] if note not in of_main]
            notes += [f"With sensitivity={value:g}: {note}" for note in of_other]
        if window is not None:
            beside, of_phm = procedure.phm(main, window)
            analyses.append(beside)
            notes += [f"{beside.label}: {note}" for note in of_phm if note not in notes]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return Fit(
        cohort,
        penalty,
        tuple(analyses),
        window,
        tuple(notes),
        method,
        adequacy,
        intake,
        None if isinstance(data, pd.DataFrame) else Path(data),
        procedure=procedure,
        sensitivity=_by_sensitivity(by_sensitivity) if other_sensitivities else None,
        frailty=frailty,
        checks=checks,
        bands=bands,
    )


def _by_sensitivity(analyses: Sequence[Analysis]) -> pd.DataFrame:
    """The coefficients under each sensitivity, as a fit with that value alone has them."""
    shown = ["transition", "covariate", "selected", "estimate", "se", "hr", "lower", "upper", "p"]
    tables = {
        analysis.estimator.sensitivity: analysis.coefficients[shown].assign(
            loglik=analysis.estimate.loglik, converged=analysis.converged
        )
        for analysis in analyses
    }
    return pd.concat(tables, names=["sensitivity"]).reset_index(level=0).reset_index(drop=True)


@np.errstate(over="ignore")
def _effects_by_period(analysis: Analysis) -> pd.DataFrame | None:
    """Each effect that may change, in each period: with its changes so far, and Wald limits."""
    estimate, terms, outcome = analysis.estimate, analysis.terms, analysis.cohort.outcome
    if not (changes := estimate.family.changes):
        return None
    edges = [outcome.entry.min(), *changes.cuts, outcome.time.max()]
    rows = []
    for h, (selected, betas) in enumerate(zip(estimate.selected, estimate.betas, strict=True)):
        since = np.array([column.since for column in changes.columns[h]])
        sources = changes.sources(h)
        for j in np.intersect1d(sources[since > -np.inf], sources[estimate.chosen[h]]):
            for start, stop in pairwise(edges):
                acting = betas.start + np.flatnonzero(((sources == j) & (since <= start))[selected])
                beta, se, margin = estimate.parameters[acting].sum(), np.nan, np.nan
                if len(acting) and estimate.identified[acting].all():
                    total = np.bincount(acting, minlength=len(estimate.parameters)) * 1.0
                    se = float(estimate.variances_of(total)[1] ** 0.5)
                    margin = float(estimate.margins(total))
                ratios = np.exp(beta + np.array([0, -margin, margin]))
                rows.append((TRANSITIONS[h], terms[h][j], start, stop, beta, se, *ratios))
    names = ["transition", "covariate", "start", "stop", "estimate", "se", "hr", "lower", "upper"]
    return pd.DataFrame(rows, columns=names)


_TEST_NOTES = {
    "none": "",
    "split": "from subjects not used for selection",
    "refit": "not accounting for selection",
    "conditional": "",  # with every candidate selected
    "full": "in the model with every candidate",
}


def _joint_tests(analysis: Analysis) -> pd.DataFrame | None:
    """A row for each factor, spline or interaction of several terms, if some are selected.

    None if there is none, or if the method's estimates are not those of maximum likelihood.
    """
    if analysis.intervals not in _TEST_NOTES:
        return None
    estimate, cohort, rows = analysis.estimate, analysis.cohort, []
    of_factor = {
        term: covariate.name for covariate in cohort.covariates for term in covariate.terms
    }
    for h, selected in enumerate(estimate.selected):
        sources = {**cohort.sources[h], **of_factor}
        for term, change in cohort.changes.items():
            sources[term] = term.replace(change.term, sources.get(change.term, change.term), 1)
        names = np.array([sources.get(term, term) for term in analysis.terms[h]], dtype=object)
        for name in dict.fromkeys(names[selected]):
            if (size := np.sum(names == name)) < 2:
                continue
            places = estimate.betas[h].start + np.flatnonzero(names[selected] == name)
            beta = estimate.parameters[places]
            covariance = estimate.covariance[np.ix_(places, places)]
            notes = [_TEST_NOTES[analysis.intervals]]
            if len(places) < size:
                notes.append(f"{len(places)} of its {size} terms are selected")
            if estimate.identified[places].all():
                statistic = float(beta @ np.linalg.solve(covariance, beta))
            else:
                statistic, notes = np.nan, ["cannot be estimated"]
            degrees = estimate.freedom.degrees(*estimate.variances)[places].min()
            test = len(places), statistic, p_of_statistic(statistic, len(places), degrees)
            rows.append((TRANSITIONS[h], name, *test, "; ".join(filter(None, notes))))
    columns = ["transition", "covariate", "df", "statistic", "p", "note"]
    return pd.DataFrame(rows, columns=columns) if rows else None
