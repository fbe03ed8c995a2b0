"""Computing one of a plug-in's stored fits again, before the others are reused.

An id hashes the code and the files that it is seen to read. It cannot cover an environment
variable, a database, or a file that a compiled library opens. A result shows all of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from simstudy.errors import InputError, UnhashedFileError
from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.replicate import Row
from simstudy.study.store import agree

LONGEST_RECHECK = 30.0  # seconds, unless it was asked for
REPEATS = 3  # a random method may well give one result twice

# Computes a cell's fit in one replicate, within a time limit.
Refit = Callable[[Cell, int, float | None], Row]


def recheck(
    cells: Sequence[Cell],
    measures: Sequence[MeasureSpec],
    stored: pa.Table,
    runs: Sequence[Mapping[str, Any]],
    refit: Refit,
    insist: bool,
) -> Iterator[str]:
    """Raise InputError if a plug-in's result has changed, and yield a note if that cannot be told.

    The cells that were in the same `runs` were computed together, so one stands for them all.
    """
    members, checked, hopeless = [set(run["cells"]) for run in runs], set[Any](), set[str]()
    for cell in cells:
        origin = tuple(cell.id in ids for ids in members)
        specs = filter(None, [cell.method, cell.design.plugin, *measures])
        keys = [s.key for s in specs if s.plugin.digest and (s.key, origin) not in checked]
        if hopeless.issuperset(keys) or not any(origin):
            continue
        fits = stored.filter((pc.field("cell") == cell.id) & (pc.field("status") == "ok"))
        for old in fits.slice(0, 1).to_pylist():
            checked |= {(key, origin) for key in keys}
            if obstacle := _obstacle(cell, old, refit, " or ".join(keys), insist):
                hopeless.update(keys)
                yield f"The stored results of {', '.join(keys)} are reused unchecked: {obstacle}"


def _obstacle(cell: Cell, old: Row, refit: Refit, name: str, insist: bool) -> str:
    """Why the stored fit cannot be compared with a new one; empty if it can, and they agree."""
    limit, fits = None if insist else LONGEST_RECHECK, list[Row]()
    slow = f"a fit takes over {LONGEST_RECHECK:g} seconds. recheck=true waits for one."
    if limit and (old["cpu_seconds"] or 0) > limit:
        return slow
    for _ in range(REPEATS):
        try:
            fits.append(new := refit(cell, old["replicate"], limit))
        except UnhashedFileError:
            raise
        except (InputError, ChildProcessError) as error:
            return f"it cannot be run here ({error})."
        if new["status"] == "failed":
            return slow if limit and "timeout=" in new["message"] else f"{new['message']}."
        if not agree(fits[0], new):
            return "it gives another result each time. Draw random numbers from sample.rng."
        if agree(old, new):
            return ""
    raise InputError(
        f"{name} no longer gives the stored result of replicate {old['replicate']} of "
        f"{cell.design.label}. Something that it uses has changed, such as an environment "
        "variable, a database, a file or a library. Choose another output, or make that input a "
        "setting or one of its data_files. recheck=false goes on with the stored results."
    )
