"""The `simstudy` command: it finds the verb, prints help, and turns errors into an exit status.

A verb is a function of the overrides, with its help as its docstring. It imports what it needs
when it is called, so that `--help` is quick.
"""

import atexit
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from io import TextIOWrapper
from pathlib import Path
from textwrap import dedent, fill

from simstudy import __version__
from simstudy.cli import cohort, study
from simstudy.errors import DataWarning, InputError
from simstudy.shell import as_meant, for_this_shell

_OF_A_COHORT = (cohort.fit, cohort.predict, cohort.compare, cohort.validate)
_OF_A_STUDY = (
    *(study.run, study.plan, study.protocol, study.merge, study.report),
    *(study.simulate, study.check, study.replay),
)
VERBS: dict[str, Callable[[list[str]], None]] = {
    verb.__name__: verb for verb in (*_OF_A_STUDY, *_OF_A_COHORT)
}

EXAMPLES = """\
Examples:
  simstudy run
  simstudy run experiment=paper output=out/paper
  simstudy run scenario=B n_train=500,2000 'methods=[reg_idm_ict,reg_phm]' output=out/size
  simstudy simulate scenario=B output=cohort.csv
  simstudy fit data=cohort.csv output=out/cohort

`simstudy VERB --help` lists a verb's settings."""
_WIDTH, _INDENT = 99, 26


def main(arguments: list[str] | None = None) -> int:
    """Run a command, by default this process's own, and return its exit status."""
    if arguments is None:
        # Imports and figures make millions of objects, and few are garbage. Searching them as often
        # as usual, and again at the exit, would take a fifth of a short command's time.
        gc.set_threshold(200_000, 5)
        atexit.register(gc.freeze)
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
        verbs = "\n".join(f"  {name:9} {_help(name).splitlines()[0][:-1]}" for name in VERBS)
        print(for_this_shell(f"Usage: simstudy VERB [setting=value ...]\n\n{verbs}\n\n{EXAMPLES}"))
    elif verb == "--version":
        print(f"simstudy {__version__}")
    elif verb not in VERBS:
        raise InputError(f"unknown verb {verb!r}; choose from {', '.join(VERBS)}")
    elif {"-h", "--help"} & set(overrides):
        print(for_this_shell(_help(verb) + _settings_help(verb)))
    else:
        if VERBS[verb] in _OF_A_COHORT:
            warnings.simplefilter("always", DataWarning)
        # Hydra's users add --multirun to a sweep, and here none needs it.
        VERBS[verb]([line for line in overrides if line not in ("-m", "--multirun")])


def _print_warning(message: object, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int, error: BaseException | None = None) -> int:
    message = for_this_shell(message)
    print(f"simstudy: {message}", *getattr(error, "__notes__", []), sep="\n", file=sys.stderr)
    return status


def _help(verb: str) -> str:
    """The verb's docstring. Importing `inspect` for this would add a fifth to the time."""
    summary, _, details = str(VERBS[verb].__doc__).partition("\n")
    return f"{summary}\n{dedent(details)}".rstrip()


def _settings_help(verb: str) -> str:
    """Each section of docs/settings.md that is marked for this verb. A wheel carries that page.

    The page is generated from the settings' declarations, which take a second to import.
    """
    here = Path(__file__).parent
    page = next(filter(Path.exists, [here / "settings.md", here.parents[1] / "docs/settings.md"]))
    marked = r"^## ([^\n]+)\n<!-- help: ([^\n]+) -->\n(.*?)(?=^## |\Z)"
    sections = re.findall(marked, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    sections.sort(key=lambda section: section[1].split()[0] != verb)  # its own come first
    return "".join(
        "\n".join([f"\n\n{title}:", *_section_lines(verb, text)])
        for title, verbs, text in sections
        if verb in verbs.split()
    )


def _section_lines(verb: str, section: str) -> Iterator[str]:
    """A section as plain text. The estimator's table has a column of names for `fit`."""
    section = re.sub(r"\[([^][]+)\]\([^)]+\)", r"\1", section)
    section = section.replace("`", "").replace("\N{MULTIPLICATION SIGN}", "*")
    header, _, *rows = (line[2:-2].split(" | ") for line in section.splitlines() if line[:1] == "|")
    column = int(header[1] == f"in {verb}")
    if opening := " ".join(section.partition("|")[0].split()):
        yield fill(f"({opening})", _WIDTH, initial_indent="  ", subsequent_indent="  ")
    for row in rows:
        name, default, meaning = row[column], row[-2], row[-1]
        if len(name) > _INDENT - 4:
            yield f"  {name}"
        if name:
            first = f"  {name}" if len(name) <= _INDENT - 4 else ""
            text = f"{meaning} [{default}]" if default else meaning
            yield fill(
                text, _WIDTH, initial_indent=f"{first:{_INDENT}}", subsequent_indent=" " * _INDENT
            )
