"""Amounts of disk, such as 5GB."""

import re
from typing import Annotated

from pydantic import BeforeValidator

_FORM = re.compile(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i)?)?b", re.IGNORECASE)
_PREFIXES = " kmgt"
_SMALLEST = 10_000


def parse_size(written: object) -> int:
    """
    >>> parse_size("5GB"), parse_size("1.5 MiB"), parse_size(20000)
    (5000000000, 1572864, 20000)
    """
    if not (found := _FORM.fullmatch(f"{written}B" if isinstance(written, int) else str(written).strip())):
        raise ValueError(f"{written!r} is not a size; write a number and a unit, as in 500MB or 5GB")
    size = int(float(found[1]) * (1024 if found[3] else 1000) ** _PREFIXES.index((found[2] or " ").lower()))
    if size < _SMALLEST:
        raise ValueError(f"must be at least {format_size(_SMALLEST)}; write a number and a unit, as in 500MB or 5GB")
    return size


def format_size(size: int) -> str:
    """
    >>> format_size(5_000_000_000), format_size(1_572_864), format_size(12)
    ('5GB', '1.57MB', '12B')
    """
    power = min((len(str(size)) - 1) // 3, len(_PREFIXES) - 1)
    return f"{float(f'{size / 1000**power:.3g}'):g}{_PREFIXES[power].strip().upper()}B"


Size = Annotated[int, BeforeValidator(parse_size)]
