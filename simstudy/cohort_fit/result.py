"""The result of a cohort's fit, with its tables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.cohort.import_settings import ImportSettings
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import Sample
from simstudy.cohort.values import DataWarning
from simstudy.cohort_fit import diagnostics
from simstudy.cohort_fit.checks import checks_of, frailty_table
from simstudy.cohort_fit.coefficients import INTERVALS, Analysis, describe, joint_tests
from simstudy.cohort_fit.fitter import SampleFitter, sensitivity_analysis, showing_progress
from simstudy.cohort_fit.knots import Adequacy
from simstudy.cohort_fit.method import Penalty
from simstudy.cohort_fit.saved import Model, model_of
from simstudy.cohort_fit.timescale import Timescale, choose_window
from simstudy.cohort_fit.variants import effects_by_period
from simstudy.methods.by_covariate import in_use
from simstudy.methods.estimator import Estimator
from simstudy.model.baselines import Gompertz, Piecewise, Weibull
from simstudy.model.compiled import threads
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
        warnings: All that was warned of.
        method: The method's name.
        adequacy: The fit's check of itself; None if there are too few events for one.
        intake: The settings by which the cohort was read.
        data: Its file, if `fit` was given one.
        sensitivity: With several values of `sensitivity`, the coefficients under each.
    """

    sample: Sample
    penalty: Penalty
    analyses: tuple[Analysis, ...]
    window: float | None
    warnings: tuple[str, ...]
    method: str = "reg_idm_ict"
    adequacy: Adequacy | None = None
    intake: ImportSettings = field(default_factory=ImportSettings)
    data: Path | None = None
    _fitter: SampleFitter | None = field(default=None, kw_only=True)
    _timescale: Timescale | None = field(default=None, kw_only=True)
    sensitivity: pd.DataFrame | None = field(default=None, kw_only=True)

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
        table = kept[["transition", "covariate", *values]].head(MOST_SHOWN)
        table[values] = table[values].map(lambda value: "" if np.isnan(value) else f"{value:.4g}")
        notes = [f"95% intervals: {INTERVALS[main.intervals]}"] if len(kept) else []
        if len(kept) > MOST_SHOWN:
            notes.insert(0, f"{len(kept) - MOST_SHOWN} more rows are in .coefficients")
        return heading, table, notes + [f"Warning: {text}" for text in self.warnings]

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row a transition and term: its estimates, ratio, interval, and whether `selected`."""
        return self.analyses[0].coefficients

    @property
    def phm_coefficients(self) -> pd.DataFrame | None:
        """The same for the PHM, if it was asked for."""
        return self.analyses[1].coefficients if len(self.analyses) > 1 else None

    @cached_property
    def joint_tests(self) -> pd.DataFrame | None:
        """A Wald test of each factor, spline or interaction that has several terms, if any has."""
        return joint_tests(self.analyses[0], self.sample)

    @property
    def prevalence(self) -> pd.DataFrame | None:
        """The mean state probabilities under the `model`, and under a far more `flexible` one."""
        return self.adequacy.table if self.adequacy else None

    @property
    def loglik(self) -> float:
        """Of the final, unpenalized fit."""
        return float(self.analyses[0].estimate.loglik)

    @property
    def objective(self) -> float:
        """The penalized fit's log-likelihood minus its penalty."""
        selection = self.analyses[0].selection
        return self.loglik if selection is None else float(selection.objective)

    @property
    def converged(self) -> bool:
        """Whether the search and the refit both did."""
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
            "baseline=piecewise": isinstance(main.estimate.baselines[0], Piecewise),
            "baseline=gompertz": isinstance(main.estimate.baselines[0], Gompertz),
            f"criterion={main.estimator._criterion.name}": main.estimator.criterion != "bic",
            "clock=onset": main.estimate.clock == "onset",
            "covariates that change": bool(self.sample.changing),
        }
        return [setting for setting, on in used.items() if on] + in_use(main.estimator)

    @cached_property
    def frailty(self) -> pd.DataFrame | None:
        """With a frailty: its `variance`, 95% limits, and the `statistic` and `p` against none."""
        with threadpool_limits(1):
            return frailty_table(self.analyses[0], self.sample)

    @cached_property
    def varying(self) -> pd.DataFrame | None:
        """With effects that change: the ratio of each, from `start` to `stop` of each period."""
        return effects_by_period(self.sample, self.analyses[0].terms, self.analyses[0].estimate)

    @cached_property
    def checks(self) -> pd.DataFrame | None:
        """Tests for a frailty and for a change in each selected effect, with the setting to try."""
        with threadpool_limits(1):
            return checks_of(self.analyses[0], self.sample, self.frailty)

    @cached_property
    def model(self) -> Model:
        """All that predictions need, and no data."""
        main = self.analyses[0]
        passed = self.adequacy.passed if self.adequacy else None
        return model_of(
            self.sample,
            main,
            main.estimator._penalty_family.name,
            self.warnings,
            self.intake,
            passed,
        )

    @cached_property
    def description(self) -> pd.DataFrame:
        """The sample by final status."""
        return describe(self.sample)

    @cached_property
    def path(self) -> pd.DataFrame | None:
        """The search's fits of each transition alone, with their scores under the criterion."""
        main = self.analyses[0]
        points = main.selection.path if main.selection else []
        listed = [np.arange(len(own)) < MANY for own in main.terms]  # the rest, once they enter
        for point in points:
            listed[point.transition] |= point.coefficients != 0
        rows = [
            (TRANSITIONS[h], mix, lam, score, main.terms[h][j], coefficients[j])
            for h, mix, lam, score, coefficients in points
            for j in np.flatnonzero(listed[h])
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
            value, lower, upper = intensity_band(self.analyses[0]._profiled, h, times)
            columns = {"time": times, "intensity": value, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"transition": name, **columns}))
        return pd.concat(tables, ignore_index=True)

    def _times(self, h: int) -> Floats:
        """An even grid on a transition's own clock, with more times between close knots."""
        outcome, own = self.sample.outcome, self.analyses[0].estimate.intensities[h]
        first, last = outcome.entry.min(), outcome.time.max()
        if own.clock == "onset":
            first, last = (
                0,
                (outcome.time - outcome.left)[outcome.ill].max(initial=0) or last - first,
            )
        times = [np.linspace(first, last, 101)]
        for start, stop in pairwise(getattr(own.baseline, "knots", ())):
            if isinstance(own.baseline, Piecewise):
                times.append(np.array([start + 1e-6 * (stop - start), stop]))
            elif stop - start < (last - first) / 10:
                times.append(np.linspace(start, stop, 9))
        grid = np.unique(np.concatenate(times))
        return grid[(grid > 0) & (first <= grid) & (grid <= last)]  # a Weibull is singular at 0

    @cached_property
    def weibull(self) -> pd.DataFrame | None:
        """The paper's shape and rate of each Weibull baseline, for covariates equal to zero."""
        rows = []
        for name, own in zip(TRANSITIONS, self.analyses[0].estimate.intensities, strict=True):
            if not isinstance(own.baseline, Weibull):
                return None
            level = own.predictor(np.zeros((1, len(own.coefficients))))[0]
            with np.errstate(over="ignore"):
                rows.append((name, *own.baseline.shape_rate(own.theta + np.array([level, 0]))))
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
    seed: int,
    phm: bool,
    window: float | None,
    other_sensitivities: Sequence[float],
    cores: int,
) -> Fit:
    """What `fit` does, once its settings are checked."""
    with showing_progress(), threadpool_limits(1), threads(cores):
        family = timescale.custom or timescale.shared.name
        sample, notes = diagnostics.usable_sample(intake.read(data), family, timescale.clock)
        if phm:
            window, assumed = choose_window(sample.outcome, window)
            notes += [] if intake.reading.columns.origin else assumed  # dates are known to be years
        fitter, left_out = SampleFitter(sample, estimator, method, seed, label=label)._prepared()
        main, adequacy, found = fitter.illness_death(timescale)
        compared, more = sensitivity_analysis(fitter, timescale, main, other_sensitivities, found)
        analyses, notes = [main], notes + left_out + found + more
        if window is not None:
            beside, found = fitter.phm(main.estimate.baselines, window)
            analyses.append(beside)
            notes += [f"{beside.label}: {note}" for note in found if note not in notes]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    path = None if isinstance(data, pd.DataFrame) else Path(data)
    return Fit(
        fitter.sample,
        penalty,
        tuple(analyses),
        window,
        tuple(notes),
        method,
        adequacy,
        intake,
        path,
        _fitter=fitter,
        _timescale=timescale,
        sensitivity=compared,
    )
