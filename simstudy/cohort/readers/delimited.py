"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice

import charset_normalizer

from simstudy.cohort.limits import check_size
from simstudy.cohort.rows import DataWarning
from simstudy.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200


def decode(raw: bytes, encoding: str | None) -> str:
    """The file's text. Its encoding is detected unless given."""
    encoding = encoding or detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"file.encoding: there is no encoding '{encoding}'.") from None
    except UnicodeError as error:
        raise InputError(f"It is not {encoding} text ({error}). Set file.encoding.") from None
    if "\0" in text:
        raise InputError("It is not a text table. Does its extension match its format?")
    return text.removeprefix("\ufeff")


def detect_encoding(raw: bytes) -> str:
    """By its byte-order mark or its pattern of bytes. A code page is guessed, with a warning."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw:
        even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
        if max(even, odd) > len(raw[:2000]) / 4 > min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        return "latin-1"  # decodes anything, and the caller refuses the NULs
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        text = raw.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f]", text)) > 10 * text.count("\ufffd"):
            # Any code page would spoil the rest, and split that line's level from its like.
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"It is UTF-8 but for a byte in line {line}. Mend that.") from None
        return guess_code_page(raw)
    return "utf-8"


def guess_code_page(raw: bytes) -> str:
    """A file does not say its code page, so the guess is shown. It can only affect labels."""
    words = re.findall(rb"[^\s,;\"|]*[\x80-\xff][^\s,;\"|]*", raw[:1_000_000])
    sample = b" ".join(dict.fromkeys(words))
    # Accents come one or two at a time, while other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{4}", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        encoding = best.encoding if best else "latin-1"
    else:
        encoding = "mac_roman" if re.search(rb"[\x81\x8d-\x90\x9d]", raw) else "cp1252"
    example = sample[:40].decode(encoding, errors="ignore")
    warnings.warn(
        f"The file is not Unicode and was read as {encoding}. "
        f"If '{example}' looks wrong, set file.encoding.",
        DataWarning,
        stacklevel=2,
    )
    return encoding


def split(text: str, separator: str | None) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the separator."""
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?m)^```.*", "", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise InputError(f"file.separator must be one character, tab or space, not '{separator}'.")
    sample = [line for line in islice(io.StringIO(text), _SAMPLE_LINES) if line.strip()]
    separator = separator or _detect_separator(sample)
    check_size(max(text.count("\n") - 1, 0), _common_width(sample, separator)[0])

    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for cells in reader:
            rows[line], line = cells, reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be read ({error}). Is a quote left open?") from None
    return rows, separator


def _common_width(lines: list[str], separator: str) -> tuple[int, int]:
    """The most frequent number of cells a line, and how many lines have it."""
    unquoted = (re.sub(r'"[^"]*"', "x", line).strip(" \n") for line in lines)
    pattern = " +" if separator == " " else re.escape(separator)
    widths = Counter(len(re.split(pattern, line)) for line in unquoted)
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))


def _detect_separator(lines: list[str]) -> str:
    """The one that splits most lines alike. The comma loses ties: it may be a decimal mark."""
    widths = {separator: _common_width(lines, separator) for separator in _SEPARATORS}
    if splitting := {separator: n for separator, (width, n) in widths.items() if width > 1}:
        return max(splitting, key=lambda separator: splitting[separator])
    return " " if _common_width(lines, " ")[0] > 2 else ","
