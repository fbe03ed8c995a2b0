"""The fits that a store lacks, and how a fit that is computed again joins the stored one."""

from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from simstudy.study.cells import Cell
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.replicate import Record
from simstudy.study.store.fit_files import STATUSES

REFIT_DIFFERS = "measures were added from a second fit, which differs from the stored one"
SAME_MSEP = 1e-3  # relative; other processors and versions change the last digits


class Backlog:
    """What `cells` lack in the table `stored`. `targets` are numbers of replicates, by design.

    The cells whose ids are in `with_msep` need the MSEP as well as the `measures`.
    """

    def __init__(
        self,
        stored: pa.Table,
        cells: Sequence[Cell],
        measures: Sequence[MeasureSpec],
        retry_failed: bool,
        with_msep: Container[str] = (),
    ) -> None:
        self.cells, self._stored, self._measures = cells, stored, measures
        self._settled: dict[str, set[int]] = {cell.id: set() for cell in cells}
        self._again: dict[tuple[str, int], tuple[int, list[str]]] = {}  # row, measures it lacks
        columns = stored.select(["cell", "replicate", "status", "measure", "score", "msep"])
        for row, (cell, replicate, status, ids, scores, msep) in enumerate(
            zip(*columns.to_pydict().values(), strict=True)
        ):
            if cell in self._settled:
                pairs = zip(ids or [], scores or [], strict=True)
                has = {key for key, score in pairs if score is not None or not retry_failed}
                lacks = [m.name for m in measures if m.id not in has and status != "failed"]
                if msep is None and cell in with_msep and status != "failed":
                    lacks.append("msep")
                if lacks or (retry_failed and status != "ok"):
                    self._again[cell, replicate] = row, lacks
                else:
                    self._settled[cell].add(replicate)

    def count(self, cell: Cell, replicates: int) -> int:
        """How many of the cell's first `replicates` are still to do."""
        return replicates - sum(number <= replicates for number in self._settled[cell.id])

    def lacking(self, replicates: int) -> list[Cell]:
        """The cells with something to do."""
        return [cell for cell in self.cells if self.count(cell, replicates)]

    def refits(self, replicates: int) -> str:
        """A sentence on the stored fits that must be computed again for a measure, or ""."""
        lacking = [
            lacks
            for (_, number), (_, lacks) in self._again.items()
            if number <= replicates and lacks
        ]
        if not lacking:
            return ""
        names = ", ".join(dict.fromkeys(name for lacks in lacking for name in lacks))
        subject = "1 stored fit lacks" if len(lacking) == 1 else f"{len(lacking)} stored fits lack"
        return (
            f"{subject} {names}, and will be refitted on the same data. "
            "What is stored stays as it is."
        )

    def groups(self, targets: Mapping[str, int]) -> Iterator[tuple[tuple[Cell, ...], int]]:
        """Cells of one design and a replicate that they lack.

        A replicate of every design comes before the next, so that a partial store is balanced.
        """
        by_design: dict[str, list[Cell]] = {}
        for cell in self.cells:
            by_design.setdefault(cell.design_id, []).append(cell)
        for number in range(1, max(targets.values()) + 1):
            for design, cells in by_design.items():
                lacking = tuple(cell for cell in cells if number not in self._settled[cell.id])
                if lacking and number <= targets[design]:
                    yield lacking, number

    def settle(self, record: Record) -> Record:
        """Take a computed fit off the backlog, and give the row to store for it."""
        key = record["cell"], record["replicate"]
        self._settled[record["cell"]].add(record["replicate"])
        if key not in self._again:
            return record
        row, lacks = self._again.pop(key)
        (old,) = self._stored.slice(row, 1).to_pylist()
        if old["status"] != "failed" and _rank(record) >= _rank(old):
            record = _amended(old, record, [measure.id for measure in self._measures], lacks)
        return record | {"revision": (old["revision"] or 0) + 1}


def _rank(record: Record) -> int:
    return STATUSES.index(record["status"])


def _amended(old: Record, new: Record, wanted: list[str], lacks: list[str]) -> Record:
    """The stored row, with the `wanted` measures that it lacks from the new one."""
    scores = dict(zip(old["measure"] or [], old["score"] or [], strict=True))
    fresh = dict(zip(new["measure"], new["score"], strict=True))
    added = {key: fresh.get(key) for key in wanted if scores.get(key) is None}
    added |= {key: fresh[key] for key in fresh if key.startswith(tuple(f"{k}/" for k in added))}
    if not added and "msep" not in lacks:
        return old
    notes = [*(old["warnings"] or []), *new["warnings"]]
    if new["status"] == "failed":
        notes.append(f"the second fit, to add measures, failed: {new['message']}")
    elif not _agree(old, new):
        notes.append(REFIT_DIFFERS)
    scores |= added
    return old | {
        "msep": new.get("msep", np.nan) if "msep" in lacks else old["msep"],
        "measure": list(scores),
        "score": list(scores.values()),
        "warnings": list(dict.fromkeys(notes)),
    }


def _agree(old: Record, new: Record) -> bool:
    selects_alike = all(list(old[name]) == list(new[name]) for name in ("transition", "covariate"))
    # A fit that does not predict is recognised by its estimates.
    name = "estimate" if np.isnan(np.array([old["msep"], new["msep"]], float)).any() else "msep"
    slack = SAME_MSEP if name == "estimate" else 0
    return selects_alike and np.allclose(old[name], new[name], SAME_MSEP, slack, equal_nan=True)
