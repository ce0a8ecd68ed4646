"""Bytes to text, and text to numbers."""

import codecs
import re
from pathlib import Path

from rdsim._base.errors import InputError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def check_file(key: str, path: Path, limit: int) -> None:
    """Only regular files are read: a device or a pipe might never end."""
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{key}: cannot read '{path}': {reason}.") from None
    if not path.is_file():
        raise InputError(f"{key}: '{path}' is not a regular file.")
    if size > limit:
        raise InputError(f"{key}: '{path}' has {size:,} bytes; the limit is {limit:,}.")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(key: str, path: Path, limit: int) -> str:
    """The file's text with \\n line ends. UTF-8, UTF-16 and UTF-32 are told apart by their bytes."""
    check_file(key, path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{key}: cannot read '{path}': {error.strerror}.") from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise InputError(f"{key}: '{path}' is not a text file. Save it as UTF-8.") from None
        line = data.count(b"\n", 0, error.start) + 1
        warn(
            f"'{path}' is not UTF-8 (line {line}) and was read as Windows-1252. Save it as UTF-8 to be sure."
        )
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def as_number(text: str) -> float | None:
    """The value of a plain decimal number; None for anything else."""
    text = text.strip().replace("−", "-")
    return float(text) if _NUMBER.fullmatch(text) else None
