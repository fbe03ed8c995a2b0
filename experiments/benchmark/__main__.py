"""Time simstudy on simulated data: `python -m experiments.benchmark [section ...]`.

Run it from the checkout, on an otherwise idle Linux or macOS machine.
"""

import argparse
import os
import platform

from threadpoolctl import threadpool_limits

from experiments.benchmark import commands, fits, peers
from simstudy.model.warmup import compile_kernels

SECTIONS = {
    "replicate": fits.replicate,
    "gradient": fits.gradient,
    "subjects": fits.subjects,
    "cold": peers.cold_fit,
    "cox": peers.cox_path,
    "wide": commands.wide,
    "jobs": commands.jobs,
    "startup": commands.startup,
    "cohort": commands.cohort,
    "accuracy": fits.accuracy,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}; by default all")
    names = parser.parse_args().sections or SECTIONS
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    compile_kernels()
    with threadpool_limits(1):
        for name in names:
            print(f"\n{name}: {SECTIONS[name].__doc__}")
            for line in SECTIONS[name]():
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
