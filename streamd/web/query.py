"""Reads the parameters of a request."""

import math
from collections.abc import Mapping

from streamd.config.errors import UserError
from streamd.config.moments import check_zone, parse_time
from streamd.config.patterns import check_pattern
from streamd.config.rules import ALERT_KINDS, SEVERITIES
from streamd.engine.history import Filter

Query = Mapping[str, str]
_LABELS = ("site", "equipment")


def whole_number(query: Query, name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) > 0):
        raise UserError(f"{name} must be a whole number above zero")
    return min(int(text), most)


def required(query: Query, name: str) -> str:
    if not query.get(name):
        raise UserError(f"{name} is needed")
    return query[name]


def zone_of(query: Query, usual: str) -> str:
    try:
        return check_zone(query.get("timezone") or usual)
    except ValueError as error:
        raise UserError(f"timezone: {error}") from None


def period(query: Query, zone: str = "UTC") -> tuple[float, float]:
    """An end that is not given is infinite. A time with no offset is in `zone`, unless the query names another."""
    zone = zone_of(query, zone)

    def seconds(name: str, default: float) -> float:
        try:
            return parse_time(query[name], zone, is_end=default > 0) if query.get(name) else default
        except ValueError as error:
            raise UserError(f"{name}: {error}") from None

    start, end = seconds("from", -math.inf), seconds("to", math.inf)
    if start > end:
        raise UserError("to lies before from")
    return start, end


def history_filter(query: Query, *fields: str) -> Filter:
    """`fields` are those of an alert's record that may be asked for."""
    for name, allowed in (("state", ("firing", "resolved")), ("alert", ALERT_KINDS), ("severity", SEVERITIES)):
        if name in fields and query.get(name, allowed[0]) not in allowed:
            raise UserError(f"{name} must be {', '.join(allowed[:-1])} or {allowed[-1]}")
    try:
        pattern = check_pattern(query["match"]) if query.get("match") else None
    except ValueError as error:
        raise UserError(f"match: {error}") from None
    labels, values = ({name: query[name] for name in names if query.get(name)} for names in (_LABELS, fields))
    return Filter(*period(query), query.get("channel"), pattern, labels, values)


def ignored(query: Query, *known: str) -> list[str]:
    """The parameters that are neither these nor those of `history_filter`."""
    return sorted(query.keys() - {"from", "to", "channel", "match", "limit", "timezone", *_LABELS, *known})
