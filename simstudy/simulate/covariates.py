"""The laws that covariates are drawn from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, ValidationInfo, field_validator, model_validator
from scipy.special import ndtri

from simstudy.arrays import Floats, Ints
from simstudy.cohort.values import listing
from simstudy.settings import Words
from simstudy.simulate.generator import numbered_names
from simstudy.simulate.input_files import DataSettings, InputFile

MOST_COVARIATES = 20_000
TYPICAL_ROWS = 2**13  # enough for a mean of probabilities to be within about 0.001
MOST_TYPICAL_ROWS = 50_000
LOG_NORMAL_SD = np.sqrt(np.exp(2) - np.exp(1))  # of exp(Z)

Label = Annotated[str, Field(min_length=1)]


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """Numbers with a name for each column."""

    names: tuple[str, ...]
    values: Floats

    @cached_property
    def units(self) -> tuple[Floats, Floats]:
        """Each column's mean, and its standard deviation, or 1 for an indicator."""
        is_indicator = ((self.values == 0) | (self.values == 1)).all(axis=0)
        return self.values.mean(axis=0), np.where(is_indicator, 1.0, self.values.std(axis=0))


def column_of(covariate: int | str, names: tuple[str, ...]) -> int | None:
    """The place from 0 of a covariate given by name or by its number from 1; None if it has none.

    A factor with two levels has one term, for which the factor's own name will do.
    """
    if isinstance(covariate, int):
        return covariate - 1 if 1 <= covariate <= len(names) else None
    if covariate in names:
        return names.index(covariate)
    levels = [j for j, name in enumerate(names) if name.startswith(f"{covariate}=")]
    return levels[0] if len(levels) == 1 else None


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

    @property
    def correlation_matrix(self) -> None:
        """None is set: the table has its own."""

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
