"""Every figure of a study, by name."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from simstudy.report.tables import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Figures(Mapping[str, "Figure"]):
    """A study's figures, named as their files."""

    def __init__(self, summary: Summary) -> None:
        from simstudy.report.study import _FIGURES
        from simstudy.report.style import journal_style

        with journal_style():
            self._all = {d.name: d.figure for draw in _FIGURES.values() for d in draw(summary)}

    def __getitem__(self, name: str) -> "Figure":
        return self._all[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)
