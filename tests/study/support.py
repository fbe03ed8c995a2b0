import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

from simstudy.methods.built_in import method_settings
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.plugins.spec import name_of
from simstudy.report.summary import summarize
from simstudy.settings import checked, read_conf
from simstudy.simulate.design import draw_cohort, paper_design
from simstudy.study.cells import Cell, MeasureSpec, MethodSpec
from simstudy.study.debugging import Replayer
from simstudy.study.replicate import Replicate, prepared
from simstudy.study.runner import preview_cells, run_cells
from simstudy.study.settings import RunSettings

HERE = Path(__file__).parent
STORED = ("cells", "fits", "coefficients", "events", "scores")


def builtin(name, kind=MethodSpec, **changes):
    """One of conf/method/ or conf/measure/."""
    settings = read_conf(f"measure/{name}") if kind is MeasureSpec else method_settings(name)
    inherited = {"_inherited_": [key for key in settings if key not in changes]}
    return kind.from_settings(name, settings | changes | inherited, None)


def from_callable(code, name=None, kind=MethodSpec, **settings):
    return kind.from_settings(name or name_of(code), {"_target_": code, **settings}, None)


def cross(designs, methods):
    return [Cell(design, BaselineSpec(), method) for design, method in product(designs, methods)]


def toy(function="marginal", name=None, **settings):
    return MethodSpec(name or function, f"toys.{function}", settings, folder=HERE)


def careless(function, kind=MethodSpec, name=None, **settings):
    return kind(name or function, f"careless.{function}", settings, folder=HERE)


def unlucky_replicates(cell, count):
    return [r for r in range(1, count + 1) if draw_cohort(cell.design, r).covariates[0, 0] > 0]


def fits_of(results, cell):
    return results.fits[results.fits["cell"] == cell.id].reset_index(drop=True)


def cells_of(*methods, labels=("B.1",), **changes):
    sizes = {"n_train": 60, "n_test": 20}
    return cross([paper_design(label, **sizes | changes) for label in labels], methods or [toy()])


def asked(replicates, output, measures=(), **settings):
    """The measures and the settings of a run."""
    specs = [builtin(m, MeasureSpec) if isinstance(m, str) else m for m in measures]
    values = {"replicates": replicates, "output": output, "n_jobs": 1} | settings
    return specs, checked(RunSettings, values)


def run(cells, replicates, output, progress=lambda done, total: None, **settings):
    return run_cells(cells, *asked(replicates, output, **settings), progress)


def preview(cells, replicates, output, **settings):
    return preview_cells(cells, *asked(replicates, output, **settings))


def stored_cell(output, cell_id, folder=None):
    return Replayer(Path(output), folder).cell(cell_id)


def replay(cell, replicate):
    """The fit's row, computed in this process."""
    with threadpool_limits(1):
        return Replicate(cell.design, replicate).attempt(cell, prepared(cell))[0]


def computed(cells, replicates, output, **options):
    """How many fits the run had to compute."""
    counts = [0]
    run(cells, replicates, output, progress=lambda done, total: counts.append(done), **options)
    return counts[-1]


def assert_same(results, expected):
    """The same stored numbers and the same tables, bit for bit, except for timings."""

    def frames(of):
        stored = {name: getattr(of, name) for name in STORED}
        return [*stored.values(), *summarize(of).tables().values()]

    for ours, theirs in zip(frames(results), frames(expected), strict=True):
        pd.testing.assert_frame_equal(_untimed(ours), _untimed(theirs), check_exact=True)


def _untimed(table):
    return table[[name for name in table if not name.startswith("cpu_seconds")]]


def wait_until(condition):
    deadline = time.monotonic() + 180  # only against hanging
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def waiting_workers(folder):
    return [int(path.name.removeprefix("waiting-")) for path in folder.glob("waiting-*")]


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def assert_all_end(folder, count):
    assert len(waiting_workers(folder)) == count
    wait_until(lambda: all(map(has_ended, waiting_workers(folder))))
