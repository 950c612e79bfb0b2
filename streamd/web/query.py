"""Reads the parameters of a request."""

import math
from collections.abc import Mapping

from streamd.config.errors import UserError
from streamd.config.moments import parse_time

Query = Mapping[str, str]


def whole_number(query: Query, name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) > 0):
        raise UserError(f"{name} must be a whole number above zero")
    return min(int(text), most)


def required(query: Query, name: str) -> str:
    if not query.get(name):
        raise UserError(f"{name} is needed")
    return query[name]


def period(query: Query) -> tuple[float, float]:
    """An end that is not given is infinite."""

    def seconds(name: str, default: float) -> float:
        try:
            return parse_time(query[name], is_end=default > 0) if query.get(name) else default
        except ValueError as error:
            raise UserError(f"{name}: {error}") from None

    start, end = seconds("from", -math.inf), seconds("to", math.inf)
    if start > end:
        raise UserError("to lies before from")
    return start, end
