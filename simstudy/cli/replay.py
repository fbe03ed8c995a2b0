"""Run one stored fit again, alone, and show its traceback. The store is not changed.

Examples:
  simstudy replay output=out/study              the first fit with a problem
  simstudy replay output=out/study scenario=B.1 method=my_method replicate=7
  simstudy replay output=out/study cell=c0123456789a replicate=7

Settings:
  output                             the folder of a run (default: out/study)
  cell, scenario, method, replicate  narrow down which fit; one with a problem comes first
  folder                             where your code and data files are, if they have moved
"""

import traceback

from simstudy.errors import InputError

FILTERS = ("cell", "scenario", "method", "replicate")


def main(overrides: list[str]) -> None:
    """The exit status is 1 if the fit or one of its measures fails again."""
    from simstudy.api.running import replay
    from simstudy.config.compose import LITERAL_KEYS, compose

    # Here scenario and method name stored fits, and not files in conf/.
    settings = compose("replay", overrides, LITERAL_KEYS + FILTERS)
    try:
        replay(**settings)
    except (InputError, BrokenPipeError):
        raise
    except (Exception, SystemExit):
        traceback.print_exc()
        raise SystemExit(1) from None
