"""Run one stored fit again, alone, and show its traceback. The store is not changed.

Examples:
  simstudy replay output=out/study              the first fit that failed or did not converge
  simstudy replay output=out/study scenario=B.1 method=my_method replicate=7
  simstudy replay output=out/study cell=c0123456789a replicate=7

Settings:
  output                             the folder of a run (default: out/study)
  cell, scenario, method, replicate  narrow down which fit; one with a problem comes first
  folder                             where a plug-in's module is, if it has moved
"""

import traceback
from pathlib import Path

from simstudy.errors import InputError

FILTERS = ("cell", "scenario", "method", "replicate")


def main(overrides: list[str]) -> None:
    from simstudy.config.compose import LITERAL_KEYS, compose
    from simstudy.study.replay import replay, stored_cell
    from simstudy.study.results import load_results

    # Here scenario and method name stored fits, and not files in conf/.
    settings = compose("replay", overrides, LITERAL_KEYS + FILTERS)
    output = Path(settings["output"]).expanduser()
    asked = {key: str(settings[key]) for key in FILTERS if settings[key] is not None}
    results = load_results(output, everything="cell" in asked)
    fits = results.fits.merge(results.cells[["cell", "scenario", "method"]])
    for key, value in asked.items():
        fits = fits[fits[key].astype(str) == value]
        if fits.empty:
            raise InputError(f"no stored fit in {output} has {key}={value}")
    problems = fits[fits["status"] != "ok"]
    if problems.empty and not asked:
        print(f"No fit in {output} failed or stopped short of convergence.")
        return
    fit = (fits if problems.empty else problems).iloc[0]
    folder = settings["folder"] and Path(settings["folder"]).expanduser()
    cell = stored_cell(output, fit["cell"], folder)
    print(f"{fit['method']} in {fit['scenario']}, replicate {fit['replicate']}, cell {fit['cell']}")
    if cell.id != fit["cell"]:
        print("Its code has changed since that run; this is the code as it is now.")
    print(f"Stored: {fit['status']} {fit['message']}".rstrip(), flush=True)
    try:
        record = replay(cell, int(fit["replicate"]))
    except Exception:
        traceback.print_exc()
        raise SystemExit(1) from None
    print(f"Now:    {record['status']} {record['message']}".rstrip())
    print(f"MSEP {record['msep']:.3g}, {len(record['covariate'])} coefficients selected")
