"""The `simstudy` command. A verb is a module with `main(overrides)` and its help as docstring."""

import os
import sys
import warnings
from importlib import import_module
from io import TextIOWrapper

from simstudy import __version__
from simstudy.cli._help import settings_of
from simstudy.errors import InputError
from simstudy.shell import as_meant, for_this_shell

VERBS = {
    "run": "Run a simulation study, or continue one, and write its report",
    "plan": "Find the sample size, or another setting, at which a study reaches an aim",
    "report": "Rebuild tables, figures and page from stored replicates",
    "simulate": "Write one simulated cohort",
    "check": "Check that your own method, generator or measure keeps the contract",
    "replay": "Run one stored fit again, with its traceback",
    "fit": "Fit an illness-death model to a cohort",
    "predict": "Predict from a fitted model, or compare the mean risks at a covariate's levels",
    "compare": "Compare fitted models by likelihood-ratio tests, AIC and BIC",
    "validate": "Measure how well a fitted model predicts in a second cohort",
}

EXAMPLES = """\
Examples:
  simstudy run
  simstudy run experiment=paper output=out/paper
  simstudy run scenario=B n_train=500,2000 'methods=[reg_idm_ict,reg_phm]' output=out/size
  simstudy simulate scenario=B output=cohort.csv
  simstudy fit data=cohort.csv output=out/cohort

`simstudy VERB --help` lists a verb's settings."""


def main(arguments: list[str] | None = None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):  # a pipe may lack the letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            _dispatch(as_meant(sys.argv[1:] if arguments is None else arguments))
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        return _fail(str(error) or "out of memory", 1, error)
    except KeyboardInterrupt as error:
        return _fail("interrupted", 130, error)
    return 0


def _dispatch(arguments: list[str]) -> None:
    verb, *overrides = arguments or ["--help"]
    if verb in ("-h", "--help", "help"):
        verbs = "\n".join(f"  {name:9} {summary}" for name, summary in VERBS.items())
        usage = f"Usage: simstudy VERB [setting=value ...]\n\n{verbs}\n\n{EXAMPLES}"
        print(for_this_shell(usage))
    elif verb == "--version":
        print(f"simstudy {__version__}")
    elif verb not in VERBS:
        raise InputError(f"unknown verb {verb!r}; choose from {', '.join(VERBS)}")
    else:
        module = import_module(f"simstudy.cli.{verb}")
        if {"-h", "--help"} & set(overrides):
            print(for_this_shell(str(module.__doc__).strip() + settings_of(verb)))
        else:
            module.main(overrides)


def _print_warning(message: object, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int, error: BaseException | None = None) -> int:
    message = for_this_shell(message)
    print(f"simstudy: {message}", *getattr(error, "__notes__", []), sep="\n", file=sys.stderr)
    return status
