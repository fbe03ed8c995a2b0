"""The paper's three regularized methods, solved and searched as HIDeM does at commit 6e67204.

Only the penalized fits differ from the built-in methods: the models, the refit and the
prediction are theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from published.fits import ColdFits, Episodes, Start
from published.search import joint_fits, least_bic
from simstudy.errors import InputError
from simstudy.methods.built_in import RegIdmIct, RegIdmTt, RegPhm
from simstudy.model.problems import Problem, imputed_times
from simstudy.model.search.selection import Selection
from simstudy.settings import checked

SETTINGS = ("mixes", "grid", "n_lambdas", "keep", "start", "window")


@dataclass(frozen=True)
class PublishedIdmIct(RegIdmIct):
    """`start` is HIDeM's "default", or the "null_model" that its vignettes pass to it."""

    grid: Sequence[float] | None = (0.01, 100.0)
    start: Start = "default"

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(Start, self.start, "start")
        if self.grid is None:
            raise InputError("grid must be [low, high] for the published solver")
        for field in fields(self):
            if field.name not in SETTINGS and getattr(self, field.name) != field.default:
                raise InputError(f"{field.name} does not apply to the published solver")

    def fits(self, problem: Problem) -> ColdFits:
        """What solves this problem at a mix and lambdas."""
        return ColdFits(problem, self.start, self.episodes(problem))

    def episodes(self, problem: Problem) -> Sequence[Episodes]:
        """Each transition's times, where they are known."""
        return ()

    def choose(self, problem: Problem) -> Selection:
        """The joint fit of least BIC."""
        search, fits = self.search(), self.fits(problem)
        assert search.grid is not None
        by_mix = (joint_fits(fits, mix, search.grid, search.keep) for mix in search.mixes)
        return least_bic(problem, [fit for candidates in by_mix for fit in candidates])


@dataclass(frozen=True)
class PublishedIdmTt(PublishedIdmIct, RegIdmTt):
    """The same on the true times."""

    def episodes(self, problem: Problem) -> Sequence[Episodes]:
        """Everyone until onset or death, and the ill from their onset."""
        true = problem.outcome
        return [
            (slice(None), true.entry, true.left, true.ill),
            (slice(None), true.entry, true.left, true.dead & ~true.ill),
            (true.ill, true.left, true.time, true.dead),
        ]


@dataclass(frozen=True)
class PublishedPhm(PublishedIdmIct, RegPhm):
    """The same on imputed times, for illness and for death without it."""

    def episodes(self, problem: Problem) -> Sequence[Episodes]:
        """Everyone until their imputed time."""
        time, *events = imputed_times(problem.outcome, self.window)
        return [(slice(None), problem.outcome.entry, time, event) for event in events]
