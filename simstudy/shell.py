"""Commands as this system's shell reads them: a POSIX shell, or cmd.exe and PowerShell."""

import os
import re
import shlex
from collections.abc import Iterable

ON_WINDOWS = os.name == "nt"


def quote(word: str) -> str:
    """One argument, so that it arrives as it is when it is pasted."""
    if not ON_WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w=./\\:+-]+", word):
        return word
    # Backslashes are literal, except before a double quote.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'


def join(words: Iterable[str]) -> str:
    """A command of these arguments."""
    return " ".join(map(quote, words))


def for_this_shell(text: str) -> str:
    """Help or a message, with each 'name=value' in it quoted as this system needs."""
    setting = r"(?<![\w='])'([\w.]+=[^'\n]*|range\([^'\n]*\))'(?!\w)"
    return re.sub(setting, r'"\1"', text) if ON_WINDOWS else text


def as_meant(arguments: Iterable[str]) -> list[str]:
    """The arguments of a POSIX command that was pasted into cmd.exe, which keeps single quotes."""
    meant: list[str] = []
    is_open = False
    for word in arguments:
        if is_open:
            meant[-1] += f" {word}"
        else:
            meant.append(word)
        is_open = meant[-1].startswith("'") and (len(meant[-1]) < 2 or meant[-1][-1] != "'")
    return [word[1:-1] if re.fullmatch("'.*'", word) else word for word in meant]
