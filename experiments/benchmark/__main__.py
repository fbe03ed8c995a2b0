"""Time simstudy on simulated data: `python -m experiments.benchmark [section ...]`.

Run it from the checkout, on an otherwise idle Linux or macOS machine.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from experiments.benchmark import (
    agreement,
    biobank,
    commands,
    fits,
    msm,
    peers,
    variants,
    versions,
    visits,
)
from experiments.benchmark.timing import CHECKOUT
from simstudy.model.warmup import compile_kernels

BESIDE_ANOTHER = {
    "replicate": versions.replicate,
    "size": versions.size,
    "fit": versions.fit,
    "commands": versions.commands,
    "first": versions.first_run,
    "functions": versions.functions,
    "biobank": biobank.size,
    "structures": biobank.structures,
}
SECTIONS: dict[str, Callable[..., Iterator[str]]] = {
    **BESIDE_ANOTHER,
    "jobs": commands.jobs,
    "region": commands.region,
    "gradient": fits.gradient,
    "estimands": fits.estimands,
    "cold": peers.cold_fit,
    "cox": peers.cox_path,
    "visits": visits.changing,
    "msm": msm.against_msm,
    "startup": commands.startup,
    "cohort": commands.cohort,
    "accuracy": fits.accuracy,
    "stores": agreement.stores,
    "hard": agreement.hard,
    "variants": variants.searches,
    "missed": variants.against_msm,
    "tall": biobank.tall,
    "biobank_files": biobank.files,
    "biobank_others": biobank.others,
    "biobank_agreement": biobank.agreement,
    "biobank_cv": biobank.agreement_under_cv,
}


def main() -> None:
    """Print each section that was asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--beside",
        type=Path,
        metavar="FOLDER",
        help=f"a checkout of another version, to run in turn in {', '.join(BESIDE_ANOTHER)}",
    )
    arguments = parser.parse_args()
    names, other = arguments.sections or SECTIONS, arguments.beside
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")
    if other and not (other / "simstudy" / "model").is_dir():
        parser.error(f"{other} is not a checkout of simstudy")
    checkouts = [other.resolve(), CHECKOUT] if other else [CHECKOUT]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    compile_kernels()
    with threadpool_limits(1):
        for name in names:
            section = SECTIONS[name]
            print(f"\n{name}: {section.__doc__}")
            for line in section(checkouts) if name in BESIDE_ANOTHER else section():
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
