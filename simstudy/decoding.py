"""From the bytes of a user's file to its text. charset-normalizer chooses the encoding."""

import re
import warnings

from simstudy.errors import DataWarning, InputError

_UNICODE = ["utf_8", "utf_16", "utf_32"]
# Offered every code page, the library takes a table's few accents for Cyrillic or Japanese. So it
# is offered only those of the first pattern that occurs.
_CANDIDATES = {
    rb"\0": ["utf_16_le", "utf_16_be", "cp1252"],
    # Accents come one or two at a time, while other scripts fill whole words.
    rb"[\x80-\xff]{4}": ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"],
    # These are common accents on an old Macintosh, and rare letters or none in cp1252.
    rb"[A-Za-z][\x81\x8d-\x90\x9d]|[\x81\x8d-\x90\x9d][A-Za-z]": ["mac_roman"],
    rb"": ["cp1252"],
}
_BETWEEN_WORDS = rb'[\s,;"]+|(?<![\x80-\xff])\|'  # a bar may be half of a Chinese character
_MOST_WORDS = 1000


def guess_encoding(content: bytes, advice: str = "save it as UTF-8", *, warn: bool = True) -> str:
    """A Unicode encoding, or else a code page, with a warning that shows a sample.

    `advice` ends the warning, and the error for content that is neither.
    """
    import charset_normalizer

    sample = content if b"\0" in content else _telling_words(content)
    candidates = next(names for sign, names in _CANDIDATES.items() if re.search(sign, sample))
    # A table is no prose, so nothing is ruled out for looking untidy: least of all valid UTF-8.
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=_UNICODE + candidates, threshold=100, preemptive_behaviour=False
    )
    if not matches:
        raise InputError(f"It is not text in a known encoding. If it is text, {advice}.")
    if b"\0" not in sample and any(match.encoding == "utf_8" for match in matches):
        return "utf-8"
    best = matches[0]
    if warn and b"\0" not in sample:
        message = f"The file is not Unicode and was read as {best.encoding}. If '{str(best)[:40]}'"
        warnings.warn(f"{message} looks wrong, {advice}.", DataWarning, stacklevel=2)
    return best.encoding


def _telling_words(content: bytes) -> bytes:
    """The distinct words that are more than ASCII. Digits and the rest would only dilute them.

    A stray byte in UTF-8 is left out, so that its line is refused. Any code page would spoil all
    the other lines.
    """
    text = content.decode(errors="replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 10 * text.count("\ufffd"):
        content = content.decode(errors="ignore").encode()
    words = dict.fromkeys(word for word in re.split(_BETWEEN_WORDS, content) if not word.isascii())
    return b" ".join(list(words)[:_MOST_WORDS])


def decode(content: bytes, *, warn: bool = True) -> str:
    """The text, without a byte-order mark."""
    encoding = guess_encoding(content, warn=warn)
    try:
        return content.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"It is not {encoding} text (see line {line}).") from None
