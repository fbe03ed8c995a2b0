"""Fit one simulated biobank, and print the time and memory. It uses only public names."""

import json
import runpy
import sys
import tempfile
import threading
import time
import warnings
import zlib
from functools import partial
from pathlib import Path

import pandas as pd
import psutil
import pyarrow.csv
import pyarrow.parquet

import simstudy

cohorts = runpy.run_path(str(Path(__file__).with_name("biobank_cohort.py")))


def selected(table: pd.DataFrame | Path, settings: dict[str, str]) -> str:
    """How many coefficients a default fit keeps, and a checksum of which."""
    marks = simstudy.fit(table, **settings).coefficients["selected"]
    return f"{marks.sum()} selected ({zlib.crc32(marks.to_numpy()):x})"


def saved(table: pd.DataFrame, path: Path) -> Path:
    """As Parquet, or as CSV with four decimals."""
    if path.suffix == ".csv":
        pyarrow.csv.write_csv(pyarrow.table(table.round(4)), path)
    else:
        pyarrow.parquet.write_table(pyarrow.table(table), path)
    pyarrow.default_memory_pool().release_unused()
    return path


def main(folder: Path, subjects: int, count: int, settings: dict[str, str]) -> None:
    """A small fit comes first, so that nothing is compiled or imported on the clock."""
    form = settings.pop("form", None)
    make = cohorts["visits" if settings.get("layout") == "visits" else "biobank"]
    if "structure" in settings:
        make = partial(make, structure=settings.pop("structure"))
    selected(make(5000, min(count, 210)), {k: v for k, v in settings.items() if k != "criterion"})
    table, process, done = make(subjects, count), psutil.Process(), threading.Event()
    rows, data = len(table), table.memory_usage().sum()
    if form:
        table = saved(table, folder / f"cohort.{form}")
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start, cpu = time.perf_counter(), time.process_time()
    found = selected(table, settings)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    done.set()
    above = (max(sizes) - sizes[0]) / data
    print(
        f"{rows:,} rows, {seconds:.1f} s ({cpu:.1f} of CPU), peak {max(sizes) / 1e9:.2f} GB, "
        f"which is {above:.1f} times the data above the start; {found}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *json.loads(sys.argv[1]))
