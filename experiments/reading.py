"""Time and memory to read a large simulated cohort: python experiments/reading.py ROWS COLUMNS FORM

FORM is frame, parquet, csv or visits. Memory is the peak above that of the process beforehand,
which holds the table only if FORM is frame or visits.
"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.csv

from simstudy.cohort.import_settings import ImportSettings

VISITS = 6  # a subject


def cohort(rows: int, columns: int, visits: bool) -> pd.DataFrame:
    """Normal covariates with four decimals, and an outcome that does not depend on them."""
    rng = np.random.default_rng(1)
    values = rng.standard_normal((columns, rows))
    frame = pd.DataFrame(values.round(4, out=values).T, copy=False).add_prefix("x")
    if visits:
        subject, visit = np.divmod(np.arange(rows), VISITS)
        ill = visit >= rng.integers(1, 40, rows)[subject]
        return frame.assign(id=subject, time=visit + rng.uniform(0, 0.5, rows), state=1 + ill)
    left, ill, dead = rng.uniform(0, 8, rows).round(3), *(rng.random((2, rows)) < 0.1) * 1
    return frame.assign(left=left, right=left + ill, ill=ill, time=left + 2, dead=dead)


def main(rows: int, columns: int, form: str) -> None:
    """Print one line."""
    data: pd.DataFrame | Path = cohort(rows, columns, form == "visits")
    settings = ImportSettings().changed(layout="visits" if form == "visits" else "wide")
    with tempfile.TemporaryDirectory() as folder:
        if form in ("parquet", "csv"):
            table, data = pyarrow.table(data), Path(folder) / f"cohort.{form}"
            (pyarrow.csv.write_csv if form == "csv" else pyarrow.parquet.write_table)(table, data)
            del table
            pyarrow.default_memory_pool().release_unused()
        process, done = psutil.Process(), threading.Event()
        used = [process.memory_info().rss]

        def watch() -> None:
            while not done.wait(0.02):
                used.append(process.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        began, cpu = time.perf_counter(), time.process_time()
        sample = settings.read(data)
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        done.set()
    peak = (max(*used, process.memory_info().rss) - used[0]) / (8 * rows * columns)
    shape = sample.values.shape
    print(f"{form} {shape}: {seconds:.1f} s ({cpu:.1f} s of CPU), {peak:.2f} times the data")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
