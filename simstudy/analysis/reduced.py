"""A fitted model reduced to its linear predictors, so that other baselines are quick to try."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

import numpy as np

from simstudy.analysis._variants import family_record
from simstudy.analysis.coefficients import Analysis
from simstudy.arrays import Bools, Floats
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.baselines.base import theta_slices
from simstudy.model.families._base import Family
from simstudy.model.inference.refit import maximize
from simstudy.model.prediction import Intensity
from simstudy.model.problems import illness_death
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton

DENSITY = 0.5  # of quadrature nodes
ROUGH = ProximalNewton(0.05)  # the log-likelihood is flat at its maximum, so this ranks well
MOST_SUBJECTS = 10_000  # more would not move a mean probability by 0.01
WIDEST_PREDICTOR = 10.0  # beyond this, under separation, a risk is as good as 0 or certain


@dataclass(frozen=True, eq=False)
class Reduced:
    """`eta` is the linear predictors: transitions x subjects, or x periods if there are any.

    Of `intensities`, only the baselines count. `loglik` is the likelihood at them, if `maximized`.
    `extra` are the parameters of the `family`. `held` is the predictors of subjects whose
    covariates stay as at entry: transitions x the periods between the family's cuts x subjects.
    """

    intensities: tuple[Intensity, ...]
    outcome: Outcome
    periods: Periods | None
    eta: Floats
    loglik: float
    maximized: bool = True
    family: Family = field(default=Family(), kw_only=True)
    extra: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)
    visits: HealthyVisits | None = field(default=None, kw_only=True)
    held: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, analysis: Analysis, sample: Sample) -> Self:
        """Of a very large sample, only some subjects are taken."""
        estimate, count = analysis.estimate, len(sample.outcome)
        terms = _marked(analysis.terms, estimate.selected)
        variant = family_record(sample, estimate, {term for own in terms for term in own})
        family, sources = variant.build(terms), [variant.sources(own) for own in terms]
        sample = _thinned(sample, [*terms, *sources])
        parts = zip(estimate.intensities, estimate.centers, estimate.selected, strict=True)
        final = [
            replace(own, coefficients=own.coefficients[mask], center=center[mask])
            for own, center, mask in parts
        ]
        pairs = zip(final, sample.matrices(terms), strict=True)
        eta = np.array([intensity.predictor(z) for intensity, z in pairs])
        kept = eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        same = count <= MOST_SUBJECTS and np.array_equal(kept, eta)
        maximum = same and analysis.intervals in ("none", "refit", "conditional")
        outcome, periods = sample.outcome, sample.periods
        held = None
        if family.changes and periods:
            held = family.predictors(final, [z[periods.first] for z in sample.matrices(sources)])
            held = held.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        return cls(
            estimate.intensities, outcome, periods, kept, estimate.loglik, maximum,
            family=family, extra=estimate.extra, visits=sample.visits, held=held,
        )  # fmt: skip

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """Each transition's."""
        return tuple(own.baseline for own in self.intensities)

    @property
    def clock(self) -> Clock:
        """That of 1->2."""
        return self.intensities[2].clock

    @property
    def _at_entry(self) -> Floats:
        """`held`, which is `eta` at entry where no effect changes."""
        first = self.periods.first if self.periods else slice(None)
        return self.eta[:, None, first] if self.held is None else self.held

    def refitted(self, others: dict[int, tuple[Baseline, Floats]]) -> "Reduced":
        """With these transitions' baselines replaced, each given with a guess of its parameters.

        Each predictor is a covariate, since its scale shifts a little with the baseline.
        """
        if self.maximized and not others:
            return self
        own = {h: (i.baseline, i.theta) for h, i in enumerate(self.intensities)}
        baselines, thetas = zip(*(own | others).values(), strict=True)
        tables = [eta[:, None] if np.ptp(eta) else np.empty((len(eta), 0)) for eta in self.eta]
        problem = illness_death(
            self.outcome, tables, baselines, None, DENSITY, self.clock, self.periods,
            family=self.family, visits=self.visits,
        )  # fmt: skip
        (block,) = problem.blocks
        start = np.concatenate([*thetas, self.extra, *problem.scales])
        fits = [maximize(starting(block, start), ROUGH)]
        if not fits[0].converged:  # where events are few, a guess can lead the solver astray
            fits.append(maximize(starting(block), ROUGH))
        best = max((fit.point for fit in fits), key=lambda point: point.loglik)
        parts = zip(self.intensities, problem.baselines, theta_slices(baselines), strict=True)
        found = tuple(replace(i, baseline=new, theta=best.x[own]) for i, new, own in parts)
        extra, held = best.x[sum(map(len, thetas)) : block.theta.stop], self.held
        if held is not None:
            scaling = zip(held, problem.centers, problem.coefficients([best.x]), strict=True)
            held = np.array([(own - center.sum()) * slope.sum() for own, center, slope in scaling])
        fitted = replace(self, intensities=found, extra=extra, eta=best.eta, held=held)
        return replace(fitted, loglik=best.loglik, maximized=True)


def _marked(terms: Sequence[Sequence[str]], masks: Sequence[Bools]) -> list[list[str]]:
    return [list(compress(own, mask)) for own, mask in zip(terms, masks, strict=True)]


def _thinned(sample: Sample, terms: Sequence[Sequence[str]]) -> Sample:
    """Only these terms, of at most `MOST_SUBJECTS` subjects, taken evenly by their outcomes."""
    if (count := len(sample.outcome)) <= MOST_SUBJECTS:
        return sample
    sample = replace(sample, values=sample.values[sorted({t for own in terms for t in own})])
    order = np.lexsort(tuple(vars(sample.outcome).values()))
    return sample.take(order[np.linspace(0, count - 1, MOST_SUBJECTS).astype(int)])
