"""The one exception that means "the user must change something"."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class UserError(ValueError):
    """Bad usage, settings or input. The message names the place and the cause."""


def printable(text: str, limit: int = 200) -> str:
    """Outside text made safe for one line of a log or terminal.

    >>> printable("a\\nb\\x1b[2J")
    'a\\\\nb\\\\x1b[2J'
    """
    shown = text if len(text) <= limit else text[:limit] + "…"
    if shown.isprintable():
        return shown
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in shown)


def as_cell(text: str) -> str:
    """A spreadsheet would run text that looks like a formula.

    >>> [as_cell(text) for text in ("=1+1", " @a", "a-b")]
    ["'=1+1", "' @a", 'a-b']
    """
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_problem(error: "ValidationError") -> str:
    first = error.errors()[0]
    return printable("".join(f"{step}: " for step in first["loc"]) + first["msg"].removeprefix("Value error, "), 500)
