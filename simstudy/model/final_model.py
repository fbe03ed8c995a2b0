"""A fitted model together with its subjects, on only the terms that it kept.

The choice of knots, the checks, `compare` and a held-out log-likelihood all evaluate such a model
again, or fit it again with one thing changed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort, as_frame
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Clock, theta_slices
from simstudy.model.prediction import Intensity
from simstudy.model.problems import Problem, build
from simstudy.model.record import Record
from simstudy.model.refit import ROUGH, Estimate, maximize
from simstudy.model.regression import Point
from simstudy.model.solvers import Solution, starting
from simstudy.model.variants import Changes, Family, unchanged

# The intervals of an unpenalized fit to everyone.
AT_MAXIMUM = ("none", "refit", "conditional", "withheld")
COARSE, FINE = 0.5, 2.0  # densities of quadrature nodes: for many fits, and for one evaluation
MOST_SUBJECTS = 10_000  # more would not move a mean probability by 0.01
WIDEST_PREDICTOR = 10.0  # beyond this, under separation, a risk is as good as 0 or certain


def eligible(cohort: Cohort, clock: Clock, frailty: bool) -> Cohort:
    """The subjects that such a model can describe. Its `notes` say who was left out."""
    prevalent = cohort.outcome.prevalent
    if not prevalent.any() or not (frailty or clock == "onset"):
        return cohort
    setting = "clock=onset" if clock == "onset" else "frailty=true"
    if prevalent.all():
        raise InputError(
            f"{setting} needs subjects who are healthy at entry, and everyone was ill."
        )
    notes = [note for note in cohort.notes if "Prevalent cases start in state 1" not in note]
    notes.append(
        f"With {setting}, the {prevalent.sum()} subjects who were ill at entry are left out, as "
        "their past is unknown. This loses precision on 1->2, and biases nothing."
    )
    return replace(cohort.take(~prevalent), notes=notes)


@dataclass(frozen=True, eq=False)
class FinalModel:
    """A model at some values of its parameters, with the cohort that it is about.

    Attributes:
        cohort: Its `terms` are those of the model.
        intensities: Each transition's, with a coefficient for each of its terms.
        family: The variant of the model.
        extra: The family's own parameters.
        maximum: The log-likelihood, if these parameters are known to maximize it for this cohort.
        held: In a `collapsed` model whose effects change, the linear predictors with covariates
            held as at entry: transitions x the periods between the cuts x subjects.
    """

    cohort: Cohort
    intensities: Sequence[Intensity]
    family: Family
    extra: Floats
    maximum: float | None = None
    held: Floats | None = None

    @classmethod
    def of(cls, estimate: Estimate, cohort: Cohort, keep: Sequence[Bools], intervals: str) -> Self:
        """The marked terms of an estimate, which has that kind of `intervals`."""
        maximum = estimate.loglik if intervals in AT_MAXIMUM and not cohort.imputed else None
        model = cls(cohort, estimate.intensities, estimate.family, estimate.extra, maximum)
        model = model._restricted(keep)
        terms = model.cohort.terms
        used = {t: cohort.changes[t] for names in terms for t in names if t in cohort.changes}
        changes = Changes.of(terms, used, unchanged(terms, used))
        return replace(model, family=replace(estimate.family, changes=changes))

    @classmethod
    def saved(cls, record: Record, cohort: Cohort) -> Self:
        """A saved model, for `eligible` subjects who are encoded as its own were."""
        cohort = cohort.with_changes(record.family.changes).with_terms(record.terms)
        estimate = record.estimate
        return cls(cohort, estimate.intensities, estimate.family, estimate.extra)

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """The baseline of each transition."""
        return tuple(intensity.baseline for intensity in self.intensities)

    @property
    def clock(self) -> Clock:
        """The clock of death after illness."""
        return self.intensities[2].clock

    @property
    def theta(self) -> Floats:
        """The parameters of the baselines, and then the family's."""
        return np.concatenate([*(intensity.theta for intensity in self.intensities), self.extra])

    @cached_property
    def eta(self) -> Floats:
        """The linear predictors: transitions x rows."""
        pairs = zip(self.intensities, self.cohort.tables(), strict=True)
        return np.array([intensity.predictor(z) for intensity, z in pairs])

    @np.errstate(all="ignore")
    def loglik(self) -> float:
        """At these parameters, with nothing estimated again. Of imputed copies, it is the mean."""
        if self.cohort.imputed:
            return replace(self, cohort=self.cohort.stack()).loglik()
        theta, eta = self.theta, self.eta
        likelihood = self.family.likelihood(self.baselines, FINE, self.clock, self.cohort)
        while (finer := likelihood.refined(theta, eta)) is not likelihood:
            likelihood = finer
        return float(likelihood.evaluate(theta, eta).loglik)

    def problem(self, baselines: Sequence[Baseline] = (), density: float = 1.0) -> Problem:
        """For an unpenalized fit of the same terms, by default on the same baselines."""
        ungrouped = replace(self.cohort, sources=Cohort.sources)
        baselines = baselines or self.baselines
        return build(ungrouped, baselines, clock=self.clock, family=self.family, density=density)

    def start(self, problem: Problem) -> Solution:
        """These parameters as a point of `problem`. Any further columns of it get no effect."""
        (block,) = problem.blocks
        x = np.zeros(len(block.lower))
        x[block.theta] = self.theta
        for h, intensity in enumerate(self.intensities):
            count = len(intensity.coefficients)
            x[block.betas[h]][:count] = intensity.coefficients * problem.scales[h][:count]
        return starting(block, x)

    @cached_property
    def scores(self) -> Floats:
        """Each subject's part of the gradient: parameters x subjects."""
        problem = self.problem(density=COARSE)
        with np.errstate(all="ignore"):
            return problem.by_subject(self.start(problem).point.by_row().scores)

    def gain_over(self, smaller: Self) -> float:
        """In the maximum of the log-likelihood, and divided by any design effect."""
        assert self.maximum is not None and smaller.maximum is not None
        gain, sampling = self.maximum - smaller.maximum, self.cohort.stack_sampling
        if sampling.is_simple or not gain:
            return gain
        return gain / sampling.design_effect(self.scores, smaller.scores)

    def maximized(self) -> Self:
        """With the parameters that maximize the likelihood of its cohort."""
        if self.maximum is not None:
            return self
        problem = self.problem()
        return self._at(problem, maximize(self.start(problem), ROUGH).point)

    def take(self, subjects: Ints | Bools) -> Self:
        """The same parameters for these subjects."""
        return replace(self, cohort=self.cohort.take(subjects), maximum=None)

    def thinned(self, most: int = MOST_SUBJECTS) -> Self:
        """For at `most` so many subjects, who are taken evenly by their outcomes."""
        cohort = self.cohort
        if len(cohort) <= most:
            return self
        order = np.lexsort(tuple(vars(cohort.outcome).values()))
        places = np.linspace(0, len(cohort) - 1, most).astype(int)
        return replace(self, cohort=cohort.narrowed()).take(order[places])

    def collapsed(self) -> Self:
        """With each linear predictor as its transition's only covariate, for quick refits.

        Of imputed copies it has only the first, as they hardly differ in what a baseline shows.
        """
        cohort, eta, held = self.cohort, self.eta, None
        if self.family.changes:
            inputs = cohort.with_terms(unchanged(cohort.terms, cohort.changes)).tables()
            at_entry = [z[cohort.follow_up.first] for z in inputs]
            held = self.family.predictors(self.intensities, at_entry)
            held = held.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        clipped = eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        maximum = self.maximum if np.array_equal(clipped, eta) else None
        return replace(self._on_predictors(clipped), maximum=maximum, held=held)

    def on_baselines(self, others: Mapping[int, tuple[Baseline, Floats]]) -> Self:
        """A `collapsed` model, fitted again with the baselines of these transitions replaced.

        Each comes with a guess of its parameters. The scale of each linear predictor is estimated
        too, since it shifts a little with the baseline.
        """
        if self.maximum is not None and not others:
            return self
        intensities = list(self.intensities)
        for h, (baseline, theta) in others.items():
            intensities[h] = replace(intensities[h], baseline=baseline, theta=theta)
        varies = np.ptp(self.eta, axis=1, keepdims=True) != 0
        guess = replace(self, intensities=intensities)._restricted(list(varies))
        problem = guess.problem(density=COARSE)
        fits = [maximize(guess.start(problem), ROUGH)]
        if not fits[0].converged:  # where events are few, a guess can lead the solver astray
            fits.append(maximize(starting(problem.blocks[0]), ROUGH))
        best = max((fit.point for fit in fits), key=lambda point: point.loglik)
        fitted, held = guess._at(problem, best), self.held
        if held is not None:
            pairs = zip(held, fitted.intensities, strict=True)
            held = np.array([(eta - np.sum(i.center)) * i.coefficients.sum() for eta, i in pairs])
        return replace(fitted._on_predictors(best.eta), held=held)

    def _restricted(self, keep: Sequence[Bools]) -> Self:
        intensities = [
            replace(i, coefficients=i.coefficients[mask], center=np.asarray(i.center)[mask])
            for i, mask in zip(self.intensities, keep, strict=True)
        ]
        return replace(self, cohort=self.cohort.restricted(keep), intensities=intensities)

    def _on_predictors(self, eta: Floats) -> Self:
        """With these linear predictors as its covariates, each with a coefficient of 1."""
        unit = [replace(i, coefficients=np.ones(1), center=np.zeros(1)) for i in self.intensities]
        values, terms = as_frame(eta.T, TRANSITIONS), [[name] for name in TRANSITIONS]
        cohort = replace(self.cohort, values=values, terms=terms, imputed=())
        return replace(self, cohort=cohort, intensities=unit)

    def _at(self, problem: Problem, best: Point) -> Self:
        """With the parameters of `problem`'s maximum. This is the reverse of `start`."""
        places, betas = theta_slices(problem.baselines), problem.coefficients([best.x])
        thetas, clocks = [best.x[place] for place in places], [i.clock for i in self.intensities]
        fitted = list(map(Intensity, problem.baselines, thetas, betas, problem.centers, clocks))
        extra = best.x[places[-1].stop : best.regression.theta.stop]
        return replace(self, intensities=fitted, extra=extra, maximum=best.loglik)
