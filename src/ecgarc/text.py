"""Text for people: names from users' files made inert, and sizes in words."""

import re
from collections.abc import Sequence

# Where a spreadsheet would start a formula. In many countries it starts a new cell after a semicolon.
_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+@-])')
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*://)(?:[^/\s]*@)?([^?\s]*)(\?\S*[^\s:,;)'\"])?")


def inert(text: str) -> str:
    """One printable line: control characters, direction overrides and undecodable bytes become escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in text)


def csv_cell(text: str) -> str:
    """Text that a spreadsheet shows and does not evaluate. The `csv` module still has to quote it."""
    return _FORMULA_START.sub("'", inert(text))


def redact(text: str) -> str:
    """Drop the user, password and query, which may hold a signature, from every URL in the text."""
    return _URL.sub(r"\1\2", text) if "://" in text else text


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.2f} TB"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def some_of(names: Sequence[str], most: int = 5) -> str:
    """A list short enough for a one-line message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
