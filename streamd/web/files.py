"""What users save: tables as CSV, and single pages that hold their own scripts."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import orjson

from streamd.config.errors import as_cell

STATIC = Path(__file__).parent / "static"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:">
<title>{title}</title><link rel="icon" href="data:,"><style>{styles}</style></head>
<body><header><span class="brand">{title}</span><span id="zone"></span></header><main></main>
<script id="data" type="application/json">{data}</script><script>{scripts}</script></body></html>
"""


def as_page(title: str, data: Any, *scripts: str) -> str:
    return _PAGE.format(
        title=title,
        styles=_joined("vendor/uPlot.min.css", "style.css"),
        scripts=_joined("times.js", "parts.js", *scripts),
        data=orjson.dumps(data).decode().replace("<", "\\u003c"),
    )


def _joined(*names: str) -> str:
    return "\n".join((STATIC / name).read_text(encoding="utf-8") for name in names)


def as_csv(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    """With a byte-order mark, without which a spreadsheet takes it for the local code page."""
    text = io.StringIO()
    cells = ([as_cell(value) if isinstance(value, str) else value for value in row] for row in rows)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([columns, *cells])
    return text.getvalue().encode("utf-8-sig", "replace")
