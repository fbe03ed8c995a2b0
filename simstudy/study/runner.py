"""Computing the fits that a folder lacks, or saying in a dry run what that would take."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cache, partial
from itertools import chain, product
from pathlib import Path
from statistics import fmean
from typing import Any, Self, TypeVar

import pandas as pd

from simstudy.errors import InputError, UnhashedFileError
from simstudy.measures.montecarlo import describe
from simstudy.measures.records import FIT, RATES, join_records
from simstudy.plugins.spec import ObjectSpec, PluginSpec, fingerprint
from simstudy.study.cells import Cell, MeasureSpec, distinct_cells, with_stored_methods
from simstudy.study.manifest import (
    Manifest,
    earlier_manifest,
    empty_manifest,
    record_run,
    record_truths,
    stored_truths,
    undone_if_restarted,
    with_cells,
    with_run,
    with_truths,
)
from simstudy.study.recheck import recheck
from simstudy.study.replicate import Row
from simstudy.study.results import Results, cell_table, load_results, results_in
from simstudy.study.settings import Precision, RunSettings, shard_numbers
from simstudy.study.store import SCHEMA, Backlog, Shares, Store
from simstudy.study.truths import estimands_in, sampled_truths
from simstudy.study.workers.supervisor import (
    Pool,
    Supervisor,
    Workers,
    compute,
    job_count,
    run_pool,
)
from simstudy.study.workers.worker import Task

MOST_ATTEMPTS = 20  # of a run whose plug-ins keep reading further files
FIRST_LOOK = 20  # fewer replicates say too little about their spread
SMALLEST_STEP = 10  # replicates, toward a precision
LONGEST_TRIAL = 10.0  # seconds, like the next two
SHORT_TRIAL = 0.2
SPARE_SECONDS = 2.0  # for trials beyond one of each method
_CUT_SHORT = "trial, cut short"

Progress = Callable[[int, int], None]  # is told the number of fits computed, and their total
Answered = TypeVar("Answered")


def run_cells(
    cells: Iterable[Cell],
    measures: Iterable[MeasureSpec],
    settings: RunSettings,
    progress: Progress,
) -> Results:
    """Bring every cell to `settings.replicates` in `settings.output`, and load the results.

    Failed and unconverged fits are stored like any other. `measures` are computed beside the
    MSEP, which a design with a target gets only if they list it.
    """

    def attempt(request: Request) -> Results:
        most, precision = settings.replicates, settings.precision
        with open_session(request) as session, undone_if_restarted(settings.output):
            run = Run(request, session, progress)
            if refits := run.backlog.refits(most):
                _tell(refits)
            if not precision:
                return run.bring_to({cell.design_id: most for cell in request.cells})
            _tell(_add_until_precise(precision, request.cells, most, run.bring_to))
            return load_results(settings.output)

    return following_files(Request.checked(cells, measures, settings), attempt)


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


@dataclass(frozen=True)
class Request:
    """What a run is asked for.

    Attributes:
        measures: The distinct measures other than the MSEP.
        lists_msep: Whether the MSEP was asked for. A design without a target gets it anyway.
        benchmarks: The ids of the cells whose method, a user's, asks for the true times or
            effects. `try_out` finds them.
    """

    cells: Sequence[Cell]
    measures: tuple[MeasureSpec, ...]
    settings: RunSettings
    lists_msep: bool
    benchmarks: set[str] = field(default_factory=set, compare=False)

    @classmethod
    def checked(
        cls, cells: Iterable[Cell], measures: Iterable[MeasureSpec], settings: RunSettings
    ) -> Self:
        """Refuse what can be refused without importing a user's code or writing anything."""
        specs = list({spec.id: spec for spec in measures}.values())
        names = [spec.name for spec in specs]
        if settings.precision:
            names.append(_known_measure(settings.precision.measure, names))
        further = tuple(spec for spec in specs if spec.name != "msep")
        request, manifest = (
            cls([], further, settings, "msep" in names),
            earlier_manifest(settings.output),
        )
        cells, stored = request.with_test_sizes(cells, manifest), manifest["cells"]
        for cell, as_stored in zip(cells, with_stored_methods(cells, stored), strict=True):
            if as_stored.id not in stored:
                cell.check_window()
        distinct = distinct_cells(cells, stored)
        if not distinct:
            raise InputError("methods: a study needs at least one method and one scenario")
        if settings.output.is_file():
            raise InputError(f"output={settings.output} is a file, and a study needs a folder")
        for cell, spec in product(distinct, specs):
            spec.check_horizon(cell.design)
            for end in (s.interval.low for s in cell.design.region if s.name == "scenario.end"):
                spec.check_horizon(cell.design.at({"scenario.end": end}))
        return replace(request, cells=distinct)

    def with_test_sizes(self, cells: Iterable[Cell], manifest: Manifest) -> list[Cell]:
        """A cell that draws no test sample takes the `n_test` under which its fits are stored."""
        designs = manifest["designs"]
        sizes = sorted({record["n_test"] for record in designs.values()})

        def as_stored(cell: Cell) -> Cell:
            if not (self.measures or self.has_msep(cell) or cell.design_id in designs):
                for size in sizes:
                    if fingerprint(cell.design.identity | {"n_test": size}) in designs:
                        return replace(cell, design=cell.design.model_copy(update={"n_test": size}))
            return cell

        return list(map(as_stored, cells))

    def has_msep(self, cell: Cell) -> bool:
        """A design with a target is scored by the MSEP only if that was asked for."""
        return self.lists_msep or cell.design.target is None

    @property
    def details(self) -> dict[str, Any]:
        """What the manifest holds of the run, beside its cells, replicates and measures."""
        details = {
            "msep": self.lists_msep and any(cell.design.target for cell in self.cells),
            "precision": self.settings.precision and self.settings.precision.model_dump(),
            "points": self.settings.points,
            "shards": shard_numbers(self.settings.shard)[1],
        }
        return {key: value for key, value in details.items() if value}

    def task(self, cells: tuple[Cell, ...], replicate: int, run: str) -> Task:
        """The fits of these cells, which share a design, in one replicate."""
        msep = self.has_msep(cells[0])
        return Task(cells, replicate, self.measures, self.settings.timeout, run, msep)

    def backlog(self, store: Store) -> Backlog:
        """The fits and measures that the store lacks."""
        scored = {cell.id for cell in self.cells if self.has_msep(cell)}
        settings, ids = self.settings, [cell.design_id for cell in self.cells]
        numbers = Shares(ids, settings.points, settings.shard).numbers
        return Backlog(
            store.read(), self.cells, self.measures, settings.retry_failed, scored, numbers
        )

    def try_out(self, cells: Sequence[Cell], supervisor: Supervisor) -> None:
        """Load all that `cells` need, so that a mistake stops the study before it begins."""
        if not cells:
            return
        specs = [*(cell.method for cell in cells), *self.measures]
        for spec in {(spec.kind, repr(spec.identity)): spec for spec in specs}.values():
            if not spec.plugin.digest:
                spec.build()
            elif supervisor.try_out(spec, spec.key):
                self.benchmarks.update(c.id for c in cells if c.method.identity == spec.identity)
        for cell in cells:
            cell.method.check_names(cell.design)
        for cell in {repr(cell.identity["baseline"]): cell for cell in cells}.values():
            if isinstance(cell.baseline, ObjectSpec):
                supervisor.try_out(cell, "baseline")
        for design in {cell.design_id: cell.design for cell in cells}.values():
            if design.plugin:
                supervisor.try_out(design, "generator")
            else:
                design.check()


@dataclass(frozen=True)
class Session:
    """A locked store and its workers, for one run or for several in turn.

    Attributes:
        pool_name: Marks the tasks that belong to it.
        workers: Opens the back end. It is called only when there is a fit to compute.
        told: The notes that have been printed.
    """

    store: Store
    pool: Pool
    pool_name: str
    workers: Callable[[], Workers]
    told: set[str] = field(default_factory=set)


@contextmanager
def open_session(request: Request) -> Iterator[Session]:
    """Try out the request's code, and then hold its store."""
    settings, store = request.settings, Store(request.settings.output)
    with run_pool() as (name, pool), ExitStack() as stack:
        with pool.supervisor() as supervisor:
            request.try_out(request.backlog(store).lacking(settings.replicates), supervisor)
        stack.enter_context(store.writing())
        yield Session(store, pool, name, cache(lambda: stack.enter_context(open_workers(settings))))


def open_workers(settings: RunSettings) -> AbstractContextManager[Workers]:
    """The back end that the settings choose."""
    if settings.backend.name == "local":
        count = job_count(settings.n_jobs)
        return nullcontext(Workers("threading", lambda: count, BrokenExecutor))
    try:
        from simstudy.study.workers.cluster import open_cluster
    except ImportError as error:
        raise InputError(f"backend=dask needs simstudy's extra `dask`: {error}") from None
    return open_cluster(settings.backend, settings.n_jobs)


class Run:
    """The fits of one request, computed in an open session."""

    def __init__(self, request: Request, session: Session, progress: Progress) -> None:
        self.request, self.session, self.progress = request, session, progress
        self.backlog, self.done = request.backlog(session.store), 0
        if (asked := request.settings.recheck) is not False:
            stored = self.backlog.stored, earlier_manifest(request.settings.output)["runs"]
            notes = set(recheck(request.cells, request.measures, *stored, self._refit, bool(asked)))
            for note in sorted(notes - session.told):
                _tell(note)
            session.told.update(notes)

    def _refit(self, cell: Cell, replicate: int, limit: float | None) -> Row:
        task = replace(self.request.task((cell,), replicate, ""), timeout=limit, alone=True)
        with self.session.pool.supervisor() as supervisor:
            return supervisor.run(task)[0]

    def bring_to(self, targets: dict[str, int]) -> Results:
        """Compute and store what is lacking of these numbers of replicates, by design id."""
        request, session, backlog = self.request, self.session, self.backlog
        total = self.done + sum(backlog.count(c, targets[c.design_id]) for c in request.cells)
        versions = session.workers().versions if total else []
        recorded = len(versions)

        def keep(rows: list[Row]) -> None:
            nonlocal recorded
            if len(versions) > recorded:  # a worker with other libraries has joined
                recorded = len(versions)
                self._record(targets, versions, computes=True)
            session.store.add([backlog.settle(row) for row in rows])
            self.done += len(rows)
            self.progress(self.done, total)

        output, n_jobs = request.settings.output, request.settings.n_jobs
        estimands, truths = estimands_in(request.cells), stored_truths(earlier_manifest(output))
        truths = sampled_truths(estimands, truths, None, session.pool, n_jobs)
        self._record(targets, versions, computes=total > 0 or session.store.has_parts())
        record_truths(output, truths)
        if total > self.done:
            self.progress(self.done, total)
            tasks = (request.task(*group, session.pool_name) for group in backlog.groups(targets))
            compute(tasks, session.workers(), keep)
        session.store.compact()
        results = load_results(output)
        if request.settings.shard:  # how precise a truth must be shows only in the whole study
            return results
        truths = sampled_truths(estimands, truths, results, session.pool, n_jobs)
        return load_results(output) if record_truths(output, truths) else results

    def _record(self, targets: dict[str, int], versions: list[dict], computes: bool) -> None:
        request, settings = self.request, self.request.settings
        details: dict[str, Any] = {"workers": list(versions)} if versions else {}
        if settings.precision:
            details["reached"] = targets
        asked = settings.output, request.cells, settings.replicates, request.measures
        details |= request.details
        record_run(*asked, details, computes=computes, benchmarks=request.benchmarks)


# A plug-in may read data files that it has not declared.


def following_files(
    request: Request, attempt: Callable[[Request], Answered], tell: Callable[[str], None] = _tell
) -> Answered:
    """Call `attempt`, and again whenever a plug-in reads a file that its id does not cover.

    That file is then declared for it, and so are the files that it had in the store.
    """
    manifest = earlier_manifest(request.settings.output)
    stored = [cell["method"] for cell in manifest["cells"].values()]
    stored += chain(manifest.get("measures", {}).values(), *manifest.get("estimands", {}).values())
    request = _with_specs(request, partial(_with_stored_files, stored))
    for _ in range(MOST_ATTEMPTS):
        try:
            return attempt(request)
        except UnhashedFileError as error:
            earlier, request = request, _with_specs(request, partial(_with_files_read, error))
            if request == earlier:
                raise
            names = ", ".join(Path(name).name for name in error.paths)
            tell(f"{error.owner} reads {names}. Its results will follow the content of that.")
    return attempt(request)


def _with_files_read(error: UnhashedFileError, spec: PluginSpec) -> PluginSpec:
    is_reader = error.paths and spec.key == error.owner
    return replace(spec, data_files=spec.declaring(error.paths)) if is_reader else spec


def _with_stored_files(stored: Iterable[dict[str, Any]], spec: PluginSpec) -> PluginSpec:
    if spec.plugin.digest:
        namesakes = (r for r in stored if (r["name"], r["target"]) == (spec.name, spec.target))
        names: list[str] = max([[], *(r.get("data_files", []) for r in namesakes)], key=len)
        if set(names) > set(spec.data_files):
            with suppress(InputError):  # a file is gone
                return replace(spec, data_files=names)
    return spec


def _with_specs(request: Request, change: Callable[[Any], Any]) -> Request:
    """Apply `change` once to each plug-in, for it may read their files again."""
    specs = {id(spec): spec for cell in request.cells for spec in (cell.method, *cell.asked)}
    changed = {key: change(spec) for key, spec in specs.items()}
    cells = [
        replace(c, method=changed[id(c.method)], asked=tuple(changed[id(e)] for e in c.asked))
        for c in request.cells
    ]
    return replace(request, cells=cells, measures=tuple(map(change, request.measures)))


# Adding replicates until a mean is precise enough.


def _known_measure(measure: str, names: list[str]) -> str:
    """Refuse a measure that the run does not compute. A mapping's values are called `name.key`."""
    known = list(dict.fromkeys([*RATES, "msep", *names]))
    if measure not in known and measure.partition(".")[0] not in set(names) - {"msep"}:
        raise InputError(
            f"precision.measure must be one of {', '.join(known)} or another of `measures`, "
            f"not {measure!r}"
        )
    return measure


def _add_until_precise(
    precision: Precision,
    cells: Sequence[Cell],
    most: int,
    bring_to: Callable[[dict[str, int]], Results],
) -> str:
    """Call `bring_to` with growing numbers of replicates by design, and say how that ended.

    A design is judged at counts that follow from its results alone, so where it stops depends
    neither on `n_jobs` nor on interruptions. All its methods get the same replicates.
    """
    labels = {cell.design_id: cell.design.label for cell in cells}
    targets = dict.fromkeys(labels, min(FIRST_LOOK, most))
    while True:
        values, errors = _values(bring_to(targets), precision.measure), {}
        for design, count in targets.items():
            of_design = values[values["cell"].isin([c.id for c in cells if c.design_id == design])]
            errors[design] = _largest_mcse(of_design[of_design["replicate"] <= count])
            if not errors[design] > precision.mcse:  # the report shows every stored replicate
                errors[design] = _largest_mcse(of_design)
        wanted = {
            design: min(most, _next_count(count, errors[design] / precision.mcse))
            for design, count in targets.items()
        }
        if wanted == targets:
            return "\n".join(
                _verdict(precision, labels[design], count, errors[design])
                for design, count in targets.items()
            )
        targets = wanted


def _values(results: Results, measure: str) -> pd.DataFrame:
    """The columns cell, replicate, value and `part`, a transition or a namesake."""
    columns: dict[Any, str]
    if measure in RATES:
        table = join_records(results, results.cells.set_index("cell")).rates
        columns = {"transition": "part", measure: "value"}
    else:
        names = [key for key, entry in results.measure_settings.items() if entry["name"] == measure]
        table = results.scores[results.scores["measure"].isin(names or [measure])]
        table = table.merge(results.fits.loc[results.fits["status"] == "ok", FIT])
        columns = {"measure": "part"}
    return table.rename(columns=columns)[["cell", "replicate", "part", "value"]]


def _largest_mcse(values: pd.DataFrame) -> float:
    """It is infinite if a mean rests on one value, and NaN if there is no value at all.

    A share whose rare side has not yet been seen gets Agresti and Coull's error, as if it had
    been seen twice in four more replicates.
    """
    means = describe(values.dropna().groupby(["cell", "part"])["value"])
    unseen, more = means["mean"].isin([0, 1]) & (means["sd"] == 0), means["n"] + 4
    errors = means["mcse"].mask(unseen, (2 * (more - 2) / more**3) ** 0.5)
    return float(errors.fillna(math.inf).max())


def _next_count(count: int, excess: float) -> int:
    """An MCSE falls as 1 / sqrt(count). Its estimate is rough, so a step at most doubles."""
    if not excess > 1:
        return count
    return max(count + SMALLEST_STEP, math.ceil(count * min(excess, math.sqrt(2)) ** 2 - 1e-9))


def _verdict(precision: Precision, label: str, count: int, error: float) -> str:
    if math.isnan(error):
        return f"{label}: no fit has a value of {precision.measure}; stopped at {count} replicates."
    reached = f"the largest MCSE of {precision.measure} is {error:.2g}"
    wanted = f"{label}: precision.mcse={precision.mcse:g}"
    if error <= precision.mcse:
        return f"{wanted} is met with {count} replicates ({reached})."
    return f"{wanted} is NOT met at replicates={count} ({reached})."


# Before a run.


def planned(
    cells: Iterable[Cell], measures: Iterable[MeasureSpec], settings: RunSettings
) -> Results:
    """The study as a store would describe it before its first fit. Nothing is written."""

    def attempt(request: Request) -> Results:
        with run_pool() as (_, pool):
            with pool.supervisor() as supervisor:
                request.try_out(request.cells, supervisor)
            truths = sampled_truths(estimands_in(request.cells), {}, None, pool, settings.n_jobs)
        run = request.cells, settings.replicates, request.measures, request.details
        manifest = with_run(empty_manifest(), settings.output, *run, benchmarks=request.benchmarks)
        stored = json.loads(json.dumps(with_truths(manifest, truths)))
        return results_in(stored, SCHEMA.empty_table())

    return following_files(Request.checked(cells, measures, settings), attempt)


@dataclass(frozen=True, eq=False)
class Preview:
    """What a run would compute, and how long that would take. It prints as a table.

    Attributes:
        cells: cell, scenario, method, the swept settings, stored, to_do, seconds_a_fit, and
            timed_by, which is "store", "trial", "trial, cut short" or "like cells".
        jobs: How many fits the estimate takes to run at once.
    """

    cells: pd.DataFrame
    jobs: int
    notes: tuple[str, ...] = ()

    @property
    def to_do(self) -> int:
        """The number of fits to compute; with a precision, at most."""
        return int(self.cells["to_do"].sum())

    @property
    def seconds(self) -> float:
        """The estimated time of those fits."""
        return float((self.cells["to_do"] * self.cells["seconds_a_fit"]).sum()) / self.jobs

    def __str__(self) -> str:
        table = self.cells.to_string(
            index=False, na_rep="", formatters={"seconds_a_fit": "{:.3g}".format}
        )
        stored = self.cells["stored"].sum()
        lines = [table, "", f"{len(self.cells)} cells: {stored} fits stored, {self.to_do} to do."]
        if self.to_do:
            bound = "at least" if self.cells["timed_by"].eq(_CUT_SHORT).any() else "about"
            length = timedelta(seconds=max(1, round(self.seconds)))
            lines.append(
                f"Estimated time: {bound} {length} with {self.jobs} at a time, "
                "besides start-up and the report."
            )
        return "\n".join([*lines, *self.notes, "Nothing was written."])


def preview_cells(
    cells: Iterable[Cell], measures: Iterable[MeasureSpec], settings: RunSettings
) -> Preview:
    """What `run_cells` would do with these arguments. It writes nothing and asks no cluster.

    A cell without stored fits is timed by a trial fit on this machine, which is not kept.
    """
    notes: list[str] = []
    preview = following_files(Request.checked(cells, measures, settings), _preview, notes.append)
    return replace(preview, notes=(*notes, *preview.notes))


def _preview(request: Request) -> Preview:
    settings, store = request.settings, Store(request.settings.output)
    backlog = request.backlog(store)
    to_do = {cell.id: backlog.count(cell, settings.replicates) for cell in request.cells}
    lacking = backlog.lacking(settings.replicates)
    stored = store.read().select(["cell", "cpu_seconds"]).to_pandas().dropna()
    times = {
        cell: (seconds, "store")
        for cell, seconds in stored.groupby("cell")["cpu_seconds"].mean().items()
    }
    with run_pool() as (_, pool), pool.supervisor() as supervisor:
        request.try_out(lacking, supervisor)
        times |= _trials([cell for cell in lacking if cell.id not in times], request, supervisor)

    manifest = with_cells(earlier_manifest(settings.output), request.cells, settings.output)
    designs = {cell.design_id: cell.design for cell in request.cells}
    table = cell_table(manifest, list(to_do), designs)[0].drop(columns=["design", "label"])
    table["to_do"] = table["cell"].map(to_do)
    asked = {c.id: len(backlog.numbers(c.design_id, settings.replicates)) for c in request.cells}
    table.insert(table.shape[1] - 1, "stored", table["cell"].map(asked) - table["to_do"])
    table["seconds_a_fit"], table["timed_by"] = zip(
        *(times.get(cell, (0.0, "")) for cell in table["cell"]), strict=True
    )
    notes = [backlog.refits(settings.replicates)]
    if settings.precision:
        notes.append("With a precision these are upper limits: the run may stop sooner.")
    if settings.backend.address and not settings.n_jobs:
        notes.append("The cluster was not asked for its size; n_jobs=N estimates for N workers.")
    return Preview(table, job_count(settings.n_jobs), tuple(filter(None, notes)))


def _trials(
    cells: list[Cell], request: Request, supervisor: Supervisor
) -> dict[str, tuple[float, str]]:
    """The seconds of a fit in each cell, and how they were found.

    Each method is tried at its largest size, and then other cells while there is time. The rest
    take their method's mean, in proportion to the size of their training sample.
    """
    sizes = {cell.id: cell.design.n_train * len(cell.design.names) for cell in cells}
    ordered = sorted(cells, key=lambda cell: sizes[cell.id])
    times = {
        cell.id: _trial(cell, request, supervisor)
        for cell in {cell.method.name: cell for cell in ordered}.values()
    }
    for cell in ordered:
        if cell.id not in times and sum(seconds for seconds, _ in times.values()) < SPARE_SECONDS:
            times[cell.id] = _trial(cell, request, supervisor)

    def guess(cell: Cell) -> float:
        like = [c.id for c in cells if c.id in times and c.method.name == cell.method.name]
        return sizes[cell.id] * fmean(times[other][0] / sizes[other] for other in like)

    return {cell.id: times.get(cell.id) or (guess(cell), "like cells") for cell in cells}


def _trial(cell: Cell, request: Request, supervisor: Supervisor) -> tuple[float, str]:
    timeout = request.settings.timeout or math.inf
    limit = min(timeout, LONGEST_TRIAL)
    for replicate in (1, 2):  # a worker's first fit is slower, which matters if it is short
        supervisor.run(replace(request.task((cell,), replicate, ""), timeout=limit, alone=True))
        if supervisor.last_seconds > SHORT_TRIAL:
            break
    is_cut = supervisor.last_seconds >= limit and limit < timeout
    return supervisor.last_seconds, _CUT_SHORT if is_cut else "trial"
