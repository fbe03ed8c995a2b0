"""What is sent to a worker."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from simstudy.study.cells import Cell
from simstudy.study.measure_spec import MeasureSpec


@dataclass(frozen=True)
class Task:
    """Cells of one design, in one replicate.

    `run` tells apart the runs that share a process, for each has its own workers. `alone` says
    that nothing else is running, so that a fit whose worker dies is to blame. `lost` holds the
    measures that hung or killed a worker, by cell id and measure id, each with its message.
    `drawn` is the pickled `Replicate`, if another process has drawn it; `shares` asks for that.
    `msep` is false where a design with a target was not asked for it.
    """

    cells: tuple[Cell, ...]
    replicate: int
    measures: tuple[MeasureSpec, ...] = ()
    timeout: float | None = None
    run: str = ""
    alone: bool = False
    lost: Mapping[tuple[str, str], str] = field(default_factory=dict)
    drawn: bytes | None = None
    shares: bool = False
    msep: bool = field(default=True, kw_only=True)

    @property
    def key(self) -> tuple[str, int]:
        """No two tasks under way share it."""
        return self.cells[0].design_id, self.replicate
