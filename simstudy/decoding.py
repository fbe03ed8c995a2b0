"""From the bytes of a user's file to its text."""

import re
import warnings

from simstudy.errors import DataWarning, InputError

# With more code pages to choose from, a table's few accents are often taken for Cyrillic or
# Japanese. UTF-16 without a byte-order mark is a candidate only for content with a zero byte.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
_UNMARKED_UTF16 = ["utf_16_le", "utf_16_be"]


def guess_encoding(content: bytes, advice: str = "save it as UTF-8", *, warn: bool = True) -> str:
    """A Unicode encoding, or else Windows' Western code page, with a warning that shows a sample.

    `advice` ends the warning, and the error for content that is neither.
    """
    import charset_normalizer

    has_zeros = b"\0" in content
    match = charset_normalizer.from_bytes(
        content,
        cp_isolation=_ENCODINGS + _UNMARKED_UTF16 * has_zeros,
        # A table is no prose. Scored as such, valid UTF-8 with a few symbols can lose to cp1252.
        steps=1,
        chunk_size=512 if has_zeros else 1,
        threshold=10,
        preemptive_behaviour=False,
    ).best()
    if match is None:
        raise InputError(f"It is not text in Unicode or cp1252. If it is text, {advice}.")
    if warn and match.encoding == "cp1252" and not has_zeros:
        accent = re.search(r"[^\0-\x7f]", text := str(match))
        start = accent.start() if accent else 0
        words = re.findall(r'[^\s,;"|]+', text[max(0, start - 20) : start + 200])
        sample = " ".join(dict.fromkeys(word for word in words if not word.isascii()))[:40]
        message = f"The file is not Unicode and was read as cp1252. If '{sample}' looks wrong, "
        warnings.warn(f"{message}{advice}.", DataWarning, stacklevel=2)
    return "utf-8" if match.encoding in ("ascii", "utf_8") else match.encoding


def decode(content: bytes, *, warn: bool = True) -> str:
    """The text, without a byte-order mark."""
    return content.decode(guess_encoding(content, warn=warn)).removeprefix("\ufeff")
