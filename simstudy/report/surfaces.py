"""A study's measures as functions of its settings, over a sampled region or a full grid."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.measures.records import FIT, MEANS, Records, short_name, target_fits
from simstudy.measures.smoothing import PLAIN, POSITIVE, SHARE, Link, Smooth, fit_smooth, spread
from simstudy.measures.summaries import fit_values
from simstudy.report import naming
from simstudy.simulate.region import Interval, point_of
from simstudy.study.results import Results

FEWEST_POINTS, FEWEST_REPLICATES = 32, 5  # of a sampled region, and of a grid
CLEAR = 0.999  # the level of a finding, as a page looks at many places, settings and methods
LEAST_SHARE = 0.02  # of a measure's variation, for a setting to matter
_STEPS = {1: 48, 2: 12}  # along a setting, and along each of a pair
_OF_THE_DATA = re.compile(r"(scenario|covariates|target)\..+|n_train")
_SYNONYMS = {"power": "rejection", "type_i_error": "rejection"}

Values = Mapping[str, Any]  # of settings, by name: an array each, of one length


@dataclass(frozen=True)
class Factor:
    """A setting that varies: over an `interval` if it is sampled, or else over its `levels`."""

    name: str
    interval: Interval | None = None
    levels: tuple[Any, ...] = ()

    def values(self, places: Floats) -> np.ndarray:
        """Its values at places from 0 to 1."""
        if self.interval:
            return self.interval.at(places)
        steps = np.minimum(places * len(self.levels), len(self.levels) - 1).astype(int)
        return np.array(self.levels, object)[steps]

    def steps(self, count: int) -> np.ndarray:
        """Its levels, or so many values that stand for equal parts of its interval."""
        return self.values(spread([len(self.levels) or count], count)[:, 0])

    def places(self, values: Sequence[Any] | np.ndarray | pd.Series) -> Floats:
        """Where these values lie. Nothing is known beyond the interval, or between levels."""
        given = pd.Series(np.asarray(values))
        if self.interval:
            numbers = pd.to_numeric(given, errors="coerce").to_numpy(float)
            known = (self.interval.low <= numbers) & (numbers <= self.interval.high)
            places = self.interval.places(np.where(known, numbers, self.interval.low))
            allowed = f"from {self.interval.low:g} to {self.interval.high:g}"
        else:
            steps = {naming.value_text(level): step for step, level in enumerate(self.levels)}
            places = (given.map(naming.value_text).map(steps).to_numpy(float) + 0.5) / len(steps)
            known, allowed = np.isfinite(places), f"at {', '.join(steps)}"
        if not known.all():
            raise InputError(
                f"{self.name}={given[~known].iloc[0]} is outside the study, which has it {allowed}"
            )
        return places


@dataclass(frozen=True, eq=False)
class Response:
    """One method's measure, as a function of its `factors`. It lies within the `bounds`.

    It is NaN wherever most fits fail by one of the `failures`, as too few are left to show it.
    """

    factors: tuple[Factor, ...]
    smooth: Smooth
    bounds: tuple[float, float]
    failures: tuple["Response", ...] = ()

    def limits(self, values: Values, *levels: float) -> list[Floats]:
        """The estimate, then each level's two limits. Other factors are averaged over."""
        rows = max(map(len, values.values()), default=1)
        curves = self.smooth.limits(self._places(values), *levels)
        known = np.ones(rows, bool)
        for failure in self.failures:
            known &= failure.limits(values)[0] <= 0.5
        return [np.where(known, curve.clip(*self.bounds), np.nan) for curve in curves]

    def _places(self, values: Values) -> dict[int, Floats]:
        factors = enumerate(self.factors)
        return {j: each.places(values[each.name]) for j, each in factors if each.name in values}

    @cached_property
    def everywhere(self) -> dict[str, np.ndarray]:
        """The factors' values at points that stand for the whole region."""
        places = spread(self.smooth.levels, 2048).T
        return {each.name: each.values(at) for each, at in zip(self.factors, places, strict=True)}

    @cached_property
    def variation(self) -> pd.DataFrame:
        """setting, second, share, sd, sd_mcse, matters: a row for each factor and each pair.

        A share is a Sobol' index. Where no variation shows, there is nothing to share out.
        """
        groups = [*combinations(self.factors, 1), *combinations(self.factors, 2)]
        table = pd.DataFrame(map(self._part, groups))
        explained = table["sd"] ** 2
        total = max(
            self.smooth.means(self._places(self.everywhere))[0].var(), explained.sum(), 1e-300
        )
        table["matters"] &= explained >= LEAST_SHARE * total
        table.insert(2, "share", explained / total if table["matters"].any() else np.nan)
        return table

    @property
    def varies(self) -> bool:
        """Whether any setting matters."""
        return bool(self.variation["matters"].any())

    def _part(self, group: tuple[Factor, ...]) -> dict[str, Any]:
        """What these factors add to the mean, beyond what fewer of them do."""
        steps = [each.steps(_STEPS[len(group)]) for each in group]
        names = [each.name for each in group]
        places = self._places(crossed(dict(zip(names, steps, strict=True))))
        mean, gradient = self.smooth.means(places)
        both = np.column_stack([mean, gradient]).reshape(*map(len, steps), -1)
        for axis in range(len(group)):
            both = both - both.mean(axis, keepdims=True)
        part, gradient = both[..., 0].ravel(), both[..., 1:].reshape(gradient.shape)
        sd, se = np.sqrt(np.mean(part**2)), np.sqrt(self.smooth.variances(gradient))
        of_sd = part @ gradient / (len(part) * max(sd, 1e-300))
        return {
            "setting": names[0],
            "second": "".join(names[1:]),
            "sd": sd,
            "sd_mcse": np.sqrt(self.smooth.variances(of_sd)),
            "matters": bool(np.any(np.abs(part) > self.smooth.quantile(CLEAR) * se + 1e-9)),
        }

    @cached_property
    def accuracy(self) -> dict[str, Any]:
        """Its typical standard error, and its check, in the measure's unit."""
        mean, lower, upper = self.smooth.limits(self._places(self.everywhere), 0.95)
        unit, (stated, seen, se) = np.mean(self.smooth.link.slope(mean)), self.smooth.held_out
        squares = {"stated": stated, "error": seen, "upper": seen + 2 * se}
        return {
            "n": self.smooth.fits,
            "se": np.mean(upper - lower) / (2 * self.smooth.quantile(0.95)),
            **{f"held_out_{name}": unit * max(value, 0) ** 0.5 for name, value in squares.items()},
            "widened": self.smooth.is_widened,
        }


def by_importance(parts: Sequence[Response]) -> list[Factor]:
    """The factors of these surfaces, from the one that moves them most."""
    variances = Counter[str]()
    for part in parts:
        for *names, sd in part.variation[["setting", "second", "sd"]].to_numpy():
            variances.update(dict.fromkeys(names, sd**2))
    factors = dict.fromkeys(factor for part in parts for factor in part.factors)
    return sorted(factors, key=lambda factor: -variances[factor.name])


def crossed(values: Values) -> dict[str, np.ndarray]:
    """Every combination of the values. The last setting changes fastest."""
    places = np.indices([len(each) for each in values.values()]).reshape(len(values), -1)
    return {name: np.asarray(values[name])[at] for name, at in zip(values, places, strict=True)}


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """What `Study.surface` returns: a measure of each method as a function of the settings.

    Attributes:
        measure: Its name.
        minus: The method whose value is subtracted, on the same data, or else "".
    """

    measure: str
    minus: str
    _parts: dict[str, Response]
    _names: pd.DataFrame

    def predict(self, table: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
        """The measure at any settings inside the study, with its 95% limits.

        Args:
            table: A column for each sampled setting, such as "n_train" or "scenario.dropout". A
                swept setting that has no column takes each of its values in turn.

        Returns:
            A row for each of its rows and each method, with its columns, `method`, `label`,
            `estimate`, `lower` and `upper`. The limits allow for the surface's own misfit. All
            three are empty where most of the method's fits fail.

        Raises:
            InputError: If a column is missing or did not vary, or a value is outside the study.
        """
        is_row = isinstance(table, Mapping) and all(map(np.isscalar, table.values()))
        try:
            rows, columns = pd.DataFrame([table] if is_row else table), {}
        except ValueError as error:
            raise InputError(f"table should have a column a setting: {error}") from None
        factors = {each.name: each for part in self._parts.values() for each in part.factors}
        for name in (name for name in rows if _OF_THE_DATA.fullmatch(str(name))):
            if name not in factors:
                raise InputError(f"{name} does not vary in the study, so it can have no column")
        for name, factor in factors.items():
            columns[name] = short if (short := name.removeprefix("scenario.")) in rows else name
            if columns[name] not in rows and factor.interval:
                raise InputError(f"the table needs a column for {name}, which is sampled")
            if columns[name] not in rows:
                rows = rows.merge(pd.DataFrame({name: factor.levels}), how="cross")
        values, parts = {name: rows[column].to_numpy() for name, column in columns.items()}, []
        for series, part in self._parts.items():
            limits = part.limits(values, 0.95) if len(rows) else np.empty((3, 0))
            estimates = dict(zip(("estimate", "lower", "upper"), limits, strict=True))
            parts.append(rows.reset_index(drop=True).assign(**self._named(series), **estimates))
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)

    @property
    def factors(self) -> pd.DataFrame:
        """How much of the measure's variation each setting and each pair explains, by method."""
        return self._stacked({name: part.variation for name, part in self._parts.items()})

    @property
    def checks(self) -> pd.DataFrame:
        """For each method, the surface's error at points that it was not fitted to."""
        return self._stacked({k: pd.DataFrame([p.accuracy]) for k, p in self._parts.items()})

    def _named(self, series: str) -> dict[str, Any]:
        return {str(name): value for name, value in self._names.loc[series].items()}

    def _stacked(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        about = {"measure": self.measure, "minus": self.minus}
        parts = (pd.DataFrame(self._named(k) | about, t.index).join(t) for k, t in tables.items())
        return pd.concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        less = f" minus that of {self.minus}" * bool(self.minus)
        return f"Surface({self.measure}{less}, for {', '.join(self._parts)})"


@dataclass(frozen=True, eq=False)
class Region:
    """The settings that a study varies, and its measures over them, each fitted when first needed.

    Swept settings are factors like the sampled ones, so a method has one function in all.
    """

    results: Results
    records: Records
    estimand: str
    _fitted: dict[tuple[str, str, str], Response | None] = field(default_factory=dict)

    @cached_property
    def swept(self) -> list[Factor] | None:
        """The factors of the conditions; None unless they are fully crossed. Seeds are pooled."""
        names = ["scenario", *naming.condition_settings(self.results)]
        table = self.records.cells[[name for name in names if name != "seed"]].drop_duplicates()
        factors = [Factor(name, None, tuple(naming.sorted_values(table[name]))) for name in table]
        if table.isna().any(axis=None) or len(table) != prod(len(f.levels) for f in factors):
            return None
        return [factor for factor in factors if len(factor.levels) > 1]

    @property
    def is_sampled(self) -> bool:
        """Whether its settings were drawn from intervals, or else lie on a grid."""
        return self.results.point_count > 0

    @cached_property
    def obstacle(self) -> str:
        """Why it has no surfaces; empty if it has."""
        sampled = {s.name for region in self.results.intervals.values() for s in region.values()}
        count = point_of(self.results.fits["replicate"]).nunique()
        if sampled & set(self.results.swept):
            return "it joins runs that sampled different regions"
        if not (self.is_sampled or self.swept):
            return "it neither samples an interval nor crosses its settings fully"
        if count < self._fewest:
            unit = "points" if self.is_sampled else "replicates"
            return f"it has fewer than {self._fewest} {unit}"
        return ""

    @cached_property
    def values(self) -> dict[str, pd.DataFrame]:
        """By measure: cell, replicate and `value`, of which a fit may have several."""
        records, stored = self.records, self.results.fits
        tables = {short_name(*key): rows for key, rows in fit_values(records, pooled=True).items()}
        if self.estimand:
            fits = target_fits(records).query("estimand == @self.estimand")
            tables |= {name: fits[FIT].assign(value=fits[name]) for name in MEANS}
        tables["failure"] = stored[FIT].assign(value=(stored["status"] != "ok").astype(float))
        finite = {name: rows[np.isfinite(rows["value"])] for name, rows in tables.items()}
        return {name: rows for name, rows in finite.items() if len(rows)}

    def surface(self, measure: str, minus: str | None = None) -> Surface:
        """The public form of `fitted`, from names as a user writes them."""
        if self.obstacle:
            raise InputError(f"the study has no surfaces, as {self.obstacle}")
        spellings = [measure, f"{measure}_01", _SYNONYMS.get(measure, "")]
        measure, cells = naming.among(list(self.values), spellings, "measure"), self.records.cells
        series = ""
        if minus is not None:
            named = cells["series"][(cells[["method", "series", "_series"]] == minus).any(axis=1)]
            spelling = named.iloc[0] if named.nunique() == 1 else minus
            series = naming.among(list(cells["series"].unique()), [spelling], "minus")
        if not (parts := self.fitted(measure, series)):
            other = "other " * bool(series)
            raise InputError(f"no {other}method has {measure} over the whole study")
        return self.named(measure, series, parts)

    def named(self, measure: str, minus: str, parts: dict[str, Response]) -> Surface:
        """With the columns that name each series in a table."""
        own = [name for name in self.results.swept if name.startswith("method.")]
        names = self.records.cells.drop_duplicates("series").set_index("series")
        return Surface(measure, minus, parts, names[[*own, "method", "label"]])

    def fitted(
        self, measure: str, minus: str = "", among: Iterable[str] | None = None
    ) -> dict[str, Response]:
        """By series, for those that have the measure everywhere. `minus` is a series too."""
        names = self.records.cells["series"].unique() if among is None else among
        keys = [(measure, series, minus) for series in names if series != minus]
        for key in (key for key in keys if key not in self._fitted):
            with threadpool_limits(1):  # the matrices are small, and the digits stay the same
                self._fitted[key] = self._fit(*key)
        return {key[1]: part for key in keys if (part := self._fitted[key])}

    def _fit(self, measure: str, series: str, minus: str) -> Response | None:
        rows, link = self._by_fit(measure, series), self._link(measure)
        if minus:
            theirs = self._by_fit(measure, minus)
            rows = rows.merge(theirs, on=["condition", "replicate"], suffixes=("", "_minus"))
            rows = rows.assign(value=rows["value"] - rows["value_minus"], weight=1)
        is_everywhere = rows["condition"].nunique() == self.records.cells["condition"].nunique()
        if not is_everywhere or rows["replicate"].nunique() < self._fewest:
            return None
        factors, places = self._located(rows)
        levels = tuple(len(factor.levels) for factor in factors)
        values, weights, replicates = (rows[k].to_numpy() for k in ("value", "weight", "replicate"))
        smooth = fit_smooth(places, levels, values, weights, replicates, PLAIN if minus else link)
        if minus and link is SHARE:  # two shares that never differed in so many draws still may
            smooth = replace(smooth, misfit=smooth.misfit + (2 / smooth.draws) ** 2)
        names = [] if measure == "failure" else filter(None, (series, minus))
        failing = [name for name in names if self._by_fit("failure", name)["value"].mean() > 0.01]
        failures = tuple(self.fitted("failure", among=failing).values())
        return Response(factors, smooth, (-1, 1) if link is SHARE else (-np.inf, np.inf), failures)

    def _by_fit(self, measure: str, series: str) -> pd.DataFrame:
        """cell, replicate, condition, and the mean `value` of a fit's `weight` values."""
        cells, rows = self.records.cells, self.values[measure]
        rows = rows[rows["cell"].isin(cells.index[cells["series"] == series])]
        fits = rows.groupby(FIT)["value"].agg(value="mean", weight="size").reset_index()
        return fits.join(cells["condition"], on="cell")

    @property
    def _fewest(self) -> int:
        return FEWEST_POINTS if self.is_sampled else FEWEST_REPLICATES

    def _link(self, measure: str) -> Link:
        """A user's measure is a share if it stays within 0 to 1, and positive if above 0."""
        values = self.values[measure]["value"]
        if measure in ("bias", "relative_bias_01") or values.min() < 0:
            return PLAIN
        if measure in ("mse", "msep", "cpu_seconds") or values.max() > 1:
            return POSITIVE if values.max() > 0 else PLAIN
        return SHARE

    def _located(self, rows: pd.DataFrame) -> tuple[tuple[Factor, ...], Floats]:
        """The factors of these fits, and their places as fits x factors."""
        cells, intervals = self.records.cells, self.results.intervals
        conditions = Factor("condition", None, tuple(cells["condition"].unique()))
        of_rows = cells.index.get_indexer(rows["cell"])
        swept = [conditions] if self.swept is None else self.swept
        places = {factor: factor.places(cells[factor.name])[of_rows] for factor in swept}
        sampled = [intervals[rows[name].iloc[0]] for name in ("cell", "cell_minus") if name in rows]
        # Where only other methods' settings are sampled, these stand in, and will not matter.
        for region in sampled if any(sampled) else intervals.values():
            for name, setting in region.items():
                values = np.empty(len(rows))
                for cell, at in rows.groupby("cell").indices.items():
                    seed = self.results.designs[cells["design"][cell]].seed
                    values[at] = setting.values(seed, rows["replicate"].iloc[at])
                places[Factor(name, setting.interval)] = setting.interval.places(values)
        return tuple(places), np.transpose(list(places.values()))
