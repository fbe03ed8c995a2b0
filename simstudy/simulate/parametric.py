"""The paper's generator: a law of covariates, three intensities, and planned visits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, ValidationInfo, field_validator, model_validator
from scipy.special import logit, ndtri

from simstudy.arrays import Floats, Ints
from simstudy.cohort.values import listing, quoted
from simstudy.errors import InputError
from simstudy.settings import Words
from simstudy.simulate.curves import TrueTerm, is_term
from simstudy.simulate.events import Intensities, StateIntegrals, Streams, WeibullHazard, scaled
from simstudy.simulate.generator import (
    MOST_COVARIATES,
    Facts,
    NamedMatrix,
    Subjects,
    numbered_names,
)
from simstudy.simulate.scenario import (
    ROUNDING,
    TRANSITION_KEYS,
    DataSettings,
    InputFile,
    Label,
    Scenario,
    Target,
    column_of,
    percent,
)

TYPICAL_ROWS = 2**13  # enough for a mean of probabilities to be within about 0.001
MOST_TYPICAL_ROWS = 50_000
LOG_NORMAL_SD = np.sqrt(np.exp(2) - np.exp(1))  # of exp(Z)
LARGEST_LOG_FACTOR = 60.0
DECIMALS = 6  # of a log factor, so that every machine draws the same data
TOLERANCE = 1e-4  # on the logit of a share


class CovariateLaw(DataSettings):
    """Standard normals in independent blocks, with correlation ** |i - j| inside a block.

    A `matrix` (its content is a NamedMatrix) replaces the blocks. Then the covariates that `binary`
    numbers are cut to 0/1 at their `prevalence`, and the `skewed` become log-normal with SD 1.
    """

    label: Label
    """The covariates' name in tables and figures."""
    count: Annotated[
        int, Field(gt=0, le=MOST_COVARIATES), Words("Number of covariates", "{} covariates")
    ]
    """Standard normal covariates. The paper's effects need at least 43."""
    block_size: PositiveInt
    """The number of covariates in each of the independent blocks."""
    correlation: Annotated[
        float, Field(gt=-1, lt=1), Words("Correlation of neighbouring covariates", "correlation {}")
    ]
    """Two covariates of one block have this correlation to the power of their distance."""
    matrix: InputFile | None = None
    """[A file with a correlation matrix](generators.md#covariates), in place of `count`,
    `block_size` and `correlation`."""
    binary: tuple[PositiveInt, ...] = ()
    """The covariates that are cut to 0/1."""
    prevalence: float | tuple[float, ...] = 0.5
    """Their share of ones: one for all, or one for each."""
    skewed: tuple[PositiveInt, ...] = ()
    """The covariates that are made log-normal, with an SD of 1."""

    @field_validator("binary", "skewed", "prevalence", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, read: Any, info: ValidationInfo) -> Any:
        try:
            return read(value)
        except ValueError:
            if info.field_name == "prevalence":
                raise ValueError("should be a share, or a list of them") from None
            raise ValueError("should list covariates' numbers, from 1, as in [1,2]") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.correlation and self.block_size == 1:
            raise ValueError(
                f"correlation={self.correlation:g} has no effect with block_size=1; "
                "choose covariates=toeplitz"
            )
        changed = self.binary + self.skewed
        if max(changed, default=0) > self.count:
            name = "binary" if max(changed) in self.binary else "skewed"
            raise ValueError(f"{name} has covariate {max(changed)}, but count={self.count}")
        if twice := [number for number in set(changed) if changed.count(number) > 1]:
            raise ValueError(f"binary and skewed list covariate {min(twice)} twice")
        shares = np.array(self.prevalence)
        if np.any((shares <= 0) | (shares >= 1)):
            raise ValueError(f"prevalence={shares.tolist()} should be above 0 and below 1")
        if shares.ndim and len(shares) != len(self.binary):
            raise ValueError(f"prevalence has {len(shares)} values for {len(self.binary)} binary")
        if self.prevalence != 0.5 and not self.binary:
            raise ValueError("prevalence has no effect without binary, such as binary=[1,2]")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the matrix, or else x1, x2, and so on."""
        return self.matrix.loaded().names if self.matrix else numbered_names(self.count)

    @property
    def units(self) -> tuple[Floats, Floats]:
        """The value at which each covariate has no effect, and the step that an effect is for."""
        return np.zeros(self.count), np.ones(self.count)

    def units_of(self, terms: Sequence[TrueTerm]) -> tuple[Floats, Floats]:
        """The same for terms."""
        return np.zeros(len(terms)), np.ones(len(terms))

    @property
    def correlation_matrix(self) -> Floats | None:
        """The normals' correlations before any is cut or skewed; None if a file is not loaded."""
        if self.matrix:
            return self.matrix.content and self.matrix.content.values
        return self._correlations(np.arange(self.count))

    @property
    def description(self) -> dict[str, str]:
        """For the report's table of conditions."""
        correlation = f"{self.correlation:g} in blocks of {self.block_size}"
        shares = listing(f"{share:g}" for share in np.atleast_1d(self.prevalence))
        texts = {
            "Correlation": correlation if self.correlation else "none",
            "Binary covariates": self.binary and f"{listing(self.binary)} (prevalence {shares})",
            "Log-normal covariates": listing(self.skewed),
        }
        if self.matrix:
            texts["Correlation"] = f"from {self.matrix.name}"
        return {title: text for title, text in texts.items() if text}

    @property
    def summary(self) -> str:
        """A sentence for the report."""
        changes = {"cut to 0/1": self.binary, "made log-normal": self.skewed}
        changed = " or ".join(change for change, numbers in changes.items() if numbers)
        return "Covariates are standard normal" + (f", with some {changed}." if changed else ".")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Subjects x covariates."""
        # Drawn a covariate at a time, so that adding noise covariates keeps the others.
        z = rng.standard_normal((self.count, n))
        if self.matrix:
            z = np.linalg.cholesky(self.matrix.loaded().values) @ z
        rho = self.correlation
        for j in np.flatnonzero(np.arange(self.count) % self.block_size):
            z[j] = rho * z[j - 1] + np.sqrt(1 - rho**2) * z[j]
        return self._cut_and_skewed(z, np.arange(self.count)).T

    def typical_rows(self, columns: Ints) -> Floats:
        """Rows of these columns whose means stand for the law's: Sobol' points, with no seed."""
        from scipy.stats import qmc

        if not len(columns):
            return np.empty((1, 0))
        points = qmc.Sobol(len(columns), scramble=False).random(TYPICAL_ROWS) + 0.5 / TYPICAL_ROWS
        z = np.linalg.cholesky(self._correlations(columns)) @ ndtri(points).T
        return self._cut_and_skewed(z, columns).T

    def _correlations(self, columns: Ints) -> Floats:
        if self.matrix:
            return self.matrix.loaded().values[np.ix_(columns, columns)]
        block = columns // self.block_size
        toeplitz = self.correlation ** np.abs(columns[:, None] - columns)
        return np.where(block[:, None] == block, toeplitz, 0.0)

    def _cut_and_skewed(self, z: Floats, columns: Ints) -> Floats:
        """Changes the normals `z` in place. They have a row for each of `columns`."""
        cuts = np.full(self.count, np.nan)
        cuts[np.array(self.binary, int) - 1] = -ndtri(self.prevalence)
        binary, skewed = (np.isin(columns + 1, numbers) for numbers in (self.binary, self.skewed))
        z[binary] = z[binary] > cuts[columns[binary], None]
        z[skewed] = np.exp(z[skewed]) / LOG_NORMAL_SD
        return z


class Resampled(DataSettings):
    """Rows drawn with replacement from a table (`data`, whose content is a NamedMatrix).

    The values stay as they are. With `standardize`, an effect acts on a covariate's distance from
    its mean, and is for one standard deviation, or for the step from 0 to 1 of an indicator.
    """

    label: Label
    data: InputFile
    """With `covariates=resample`, [the table](generators.md#rows-of-your-own-table) whose rows are
    drawn."""
    standardize: bool = True
    """With `covariates=resample`, whether an effect is for one standard deviation."""

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, with one for each level of a factor but the first."""
        return self.data.loaded().names

    @property
    def units(self) -> tuple[Floats, Floats]:
        """The value at which each covariate has no effect, and the step that an effect is for."""
        count = len(self.names)
        return self.data.loaded().units if self.standardize else (np.zeros(count), np.ones(count))

    def units_of(self, terms: Sequence[TrueTerm]) -> tuple[Floats, Floats]:
        """The same for terms, each of which counts as a column of the table."""
        if not self.standardize:
            return np.zeros(len(terms)), np.ones(len(terms))
        columns = [term.values(self.data.loaded().values.T) for term in terms]
        centers, steps = NamedMatrix((), np.transpose(columns)).units
        return centers, np.where(steps > 0, steps, 1.0)

    @property
    def description(self) -> dict[str, str]:
        """For the report's table of conditions."""
        return {"Correlation": f"as in {self.data.name}"}

    @property
    def summary(self) -> str:
        """A sentence for the report."""
        rows = len(self.data.loaded().values)
        return f"Covariates are drawn with replacement from the {rows:,} rows of {self.data.name}."

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Subjects x covariates."""
        values = self.data.loaded().values
        return values[rng.integers(len(values), size=n)]

    def typical_rows(self, columns: Ints) -> Floats:
        """Rows of these columns whose means stand for the table's."""
        values = self.data.loaded().values
        rows = np.linspace(0, len(values) - 1, min(len(values), MOST_TYPICAL_ROWS)).round()
        return values[np.ix_(rows.astype(int), columns)]


@dataclass(frozen=True)
class ParametricGenerator:
    """The `Generator` of a scenario and a law of covariates."""

    scenario: Scenario
    covariates: CovariateLaw | Resampled
    target: Target | None

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        scenario = self.scenario
        covariates = self.covariates.draw(n, streams("covariates"))
        onset, death = self.intensities.draw(covariates, np.zeros(n), streams)
        entry = np.zeros(n) if test else scenario.entry * streams("entry").random(n)
        length = scenario.end if test else scenario.length
        last = np.minimum(entry + length, scenario.end)
        visits = self._visits(entry, length, streams("jitter"))
        return Subjects(covariates, onset, death, entry, last, visits, np.zeros(n, bool))

    def _visits(self, entry: Floats, length: float, rng: np.random.Generator) -> Floats:
        """Visits x subjects: at the planned times from entry, each delayed by up to the jitter."""
        jitter, end = self.scenario.jitter, self.scenario.end
        if interval := self.scenario.visit_interval:
            due = interval * np.arange(1, end // interval + 2)[:, None]
            times: Floats = due + jitter * rng.random((len(due), len(entry)))
            if self.scenario.last_visit != "held":
                return entry + np.sort(times, axis=0)
            is_held = due <= length + ROUNDING * interval
            times = entry + np.where(is_held, np.minimum(times, length), times)
        else:  # no listed visit is put off past the end, and one planned then is held for any entry
            offsets = np.array(self.scenario.visits)[:, None]
            due = np.where(offsets == end, end, entry + offsets)
            last = np.minimum(entry + length, end)
            times = np.where(due <= last, np.minimum(due + jitter * rng.random(due.shape), last), 0)
        times = np.sort(times, axis=0)
        times[:-1][times[:-1] == times[1:]] = 0  # two that are put off until the end are one visit
        return times

    @cached_property
    def intensities(self) -> Intensities:
        """Rates are solved for an incidence only here, so that planning a study stays quick."""
        if not self.scenario.incidences:
            return self._unscaled
        # Designs that differ only in their visits share one solution.
        no_visits = dict.fromkeys(("visits", "visit_interval", "dropout", "jitter", "last_visit"))
        return _solved(replace(self, scenario=self.scenario.model_copy(update=no_visits)))

    @cached_property
    def _unscaled(self) -> Intensities:
        scenario, (centers, steps) = self.scenario, self.covariates.units
        names, stated = self.covariates.names, list(map(self._effects, TRANSITION_KEYS))
        terms = tuple(dict.fromkeys(t for row in stated for t in row if isinstance(t, TrueTerm)))
        if terms:
            centers, steps = np.hstack([(centers, steps), self.covariates.units_of(terms)])
        effects = np.zeros((3, len(centers)))
        for row, of_transition in zip(effects, stated, strict=True):
            for column, effect in of_transition.items():
                j = column if isinstance(column, int) else len(names) + terms.index(column)
                row[j] += effect * scenario.effect_size / steps[j]
        if self.target and self.target.ratio:
            h, j = self.target.index(names)
            if curved := [t for t in terms if t in stated[h] and j in t.columns.values()]:
                raise InputError(
                    f"target.ratio does not apply: {names[j]} acts through {curved[0].text}, and "
                    f"so has no one ratio. Set scenario.{TRANSITION_KEYS[h]}.effects.{names[j]}"
                )
            effects[h, j] = np.log(self.target.ratio)
        hazards = tuple(t.hazard(scenario.end) for t in scenario.transitions.values())
        centers = np.tile(centers, (3, 1))
        return scenario.laid_over(
            Intensities(hazards, effects, centers, 0.0, scenario.end, terms=terms)
        )

    def _effects(self, key: str) -> dict[int | TrueTerm, float]:
        """A transition's effects, each by its covariate's place or by its term."""
        law, names, setting = self.covariates, self.covariates.names, f"scenario.{key}.covariates"
        transition, effects = self.scenario.transitions[key].as_lists(names), {}
        # From the last, as its number says how many covariates are needed.
        for covariate, effect in zip(
            transition.covariates[::-1], transition.effects[::-1], strict=True
        ):
            column: int | TrueTerm | None = column_of(covariate, names)
            if column is None and is_term(covariate):
                column = TrueTerm.read(str(covariate), setting, names)
            if column is None:
                there = f"covariates.count={len(names)}"
                if isinstance(covariate, str) or isinstance(law, Resampled) or law.matrix:
                    there = (
                        f"the {len(names)} covariates are {quoted(names, 20)}. Give each "
                        f"transition its own, as in '{setting}=[{names[0]}]' "
                        f"'scenario.{key}.effects=[0.5]'"
                    )
                raise InputError(f"{setting} has an effect on covariate {covariate!r}, but {there}")
            if column in effects:
                raise InputError(f"{setting} lists {covariate} twice, in different spellings")
            effects[column] = effect
        return dict(reversed(effects.items()))

    @cached_property
    def facts(self) -> Facts:
        scenario, law = self.scenario, self.covariates
        if interval := scenario.visit_interval:
            visits, count = {"Years between visits": f"{interval:g}"}, scenario.end // interval + 1
        else:
            times = [f"{time:g}" for time in scenario.visits or ()]
            visits, count = {"Years of the visits": listing(times, len(times))}, len(times)
        facts = Facts.of(
            self._unscaled,
            names=law.names,
            visit_count=int(count),
            description={
                "Covariates": f"{len(law.names):,}",
                **law.description,
                "Years of follow-up": f"{scenario.end:g}",
                **visits,
                "Largest delay of a visit": f"{scenario.jitter:g}",
                **({"A last visit that is late": late} if (late := scenario.late_visit) else {}),
                "Dropout a visit": percent(scenario.dropout),
                **({} if scenario.incidences else self.baseline_description),
            },
            summary=f"{law.summary} Times of illness and death follow three transition "
            "intensities. Illness is seen only at visits, and death exactly.",
        )
        if scenario.incidences:
            events = ("fall ill", "die without illness", "die after illness")
            shares = (f"{percent(share)} {events[h]}" for h, share in scenario.incidences.items())
            sentence = "Baseline intensities are scaled to give the stated incidence by the end."
            facts = facts.with_remark("True incidence", ", ".join(shares), sentence)
        facts = facts.with_options(scenario.options)
        entry = scenario.entry
        return facts.with_late_entry(f"uniform from 0 to {entry:g}") if entry else facts

    @property
    def weibulls(self) -> list[tuple[float, float]]:
        """The shape and rate of each Weibull baseline."""
        return [(h.shape, h.rate) for h in self.intensities.hazards if isinstance(h, WeibullHazard)]

    @property
    def baseline_description(self) -> dict[str, str]:
        """The baselines, for the report's table of conditions."""
        if not self.scenario.is_weibull:
            return {"True baselines": "; ".join(map(str, self.intensities.hazards))}
        return {
            "Weibull shapes": ", ".join(f"{shape:g}" for shape, _ in self.weibulls),
            "Weibull rates": ", ".join(f"{rate:g}" for _, rate in self.weibulls),
        }


@lru_cache(maxsize=64)
def _solved(generator: ParametricGenerator) -> Intensities:
    """The model with its baselines scaled to the incidences. Only acting covariates matter."""
    model, wanted = generator._unscaled, generator.scenario.incidences
    count, of_terms = len(generator.covariates.names), np.arange(-len(model.terms), 0)
    needed = np.array([j for term in model.terms for j in term.columns.values()], int)
    columns = np.union1d(np.flatnonzero(model.effects[:, :count].any(axis=0)), needed)
    rows = generator.covariates.typical_rows(columns)
    by_place = dict(zip(columns, rows.T, strict=True))
    rows = np.column_stack([rows, *(term.values(by_place) for term in model.terms)])
    kept = np.append(columns, of_terms)
    acting = replace(
        model, effects=model.effects[:, kept], centers=model.centers[:, kept], terms=()
    )
    return replace(model, hazards=_with_incidences(acting, rows, wanted).hazards)


def _with_incidences(model: Intensities, rows: Floats, wanted: Mapping[int, float]) -> Intensities:
    """`wanted[h]` of the subjects, whose covariates are like `rows`, make transition h by the end.

    Illness and death compete, so their two baselines are solved for together. Death after illness
    changes neither, and comes last.
    """
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    weights, predictors = counts / counts.sum(), model.predictors(rows)
    times = np.full(len(rows), model.end)

    def leaving(trial: Intensities) -> dict[int, float]:
        ill = weights @ trial.illness_probability(rows, times)
        return {0: ill, 1: 1 - ill - weights @ StateIntegrals(trial, predictors, times).p00()}

    if competing := {h: share for h, share in wanted.items() if h < 2}:
        model = _scaled_to_shares(model, leaving, competing, predictors[:, 0] @ weights)
    if 2 not in wanted:
        return model
    ill = leaving(model)[0]
    if wanted[2] >= ill:
        raise InputError(
            f"scenario.death_after_illness.incidence={wanted[2]:g} is a share of all subjects, so "
            f"must be below the {ill:.3g} who fall ill"
        )

    def dying(trial: Intensities) -> dict[int, float]:
        return {2: ill - weights @ StateIntegrals(trial, predictors, times).p01()}

    return _scaled_to_shares(model, dying, {2: wanted[2]}, predictors[:, 0] @ weights)


def _scaled_to_shares(
    model: Intensities,
    shares: Callable[[Intensities], dict[int, float]],
    wanted: dict[int, float],
    mean_predictors: Floats,
) -> Intensities:
    from scipy.optimize import root

    # The search starts where an average subject, with nothing competing, would have that risk.
    hazards = list(model.hazards)
    for h, share in wanted.items():
        total = hazards[h].cumulative(np.array([model.end]))[0] * np.exp(mean_predictors[h])
        if not total > 0:
            raise _unreachable({h: share})
        hazards[h] = scaled(hazards[h], -np.log1p(-share) / total)

    def trial(log_factors: Floats) -> Intensities:
        bounded = np.clip(log_factors, -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)
        changed = {h: scaled(hazards[h], np.exp(x)) for h, x in zip(wanted, bounded, strict=True)}
        return replace(model, hazards=tuple(changed.get(h, hazards[h]) for h in range(3)))

    def misses(log_factors: Floats) -> Floats:
        reached = shares(trial(log_factors))
        clipped = np.clip([reached[h] for h in wanted], 1e-14, 1 - 1e-14)
        return logit(clipped) - logit(list(wanted.values()))

    solution = root(misses, np.zeros(len(wanted)), options={"xtol": 1e-6, "eps": 1e-8, "factor": 1})
    if not np.abs(solution.fun).max() < TOLERANCE:
        raise _unreachable(wanted)
    return trial(solution.x.round(DECIMALS))


def _unreachable(wanted: dict[int, float]) -> InputError:
    named = (f"scenario.{TRANSITION_KEYS[h]}.incidence={share:g}" for h, share in wanted.items())
    return InputError(f"no rate gives {' with '.join(named)}; choose a less extreme share")
