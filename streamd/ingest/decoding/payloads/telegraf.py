"""Telegraf's JSON: `{name, tags, fields, timestamp}`, alone or in a batch under `metrics`."""

from typing import Any

from streamd.ingest.decoding.payloads.readings import Context, Readings, tagged
from streamd.ingest.decoding.problems import Unreadable


def _metrics(document: Any) -> list[Any]:
    batch = document.get("metrics") if isinstance(document, dict) else document
    return batch if isinstance(batch, list) else [document]


def _is_metric(metric: Any) -> bool:
    return isinstance(metric, dict) and isinstance(metric.get("fields"), dict) and isinstance(metric.get("name"), str)


def recognises(document: Any) -> bool:
    return any(map(_is_metric, _metrics(document)))


def decode(document: Any, context: Context) -> list[Readings]:
    found = []
    for metric in _metrics(document):
        try:
            if not _is_metric(metric) or not isinstance(tags := metric.get("tags") or {}, dict):
                raise Unreadable("bad_format", "a Telegraf metric needs a name and fields")
            if any(isinstance(tag, dict | list) for tag in tags.values()):
                raise Unreadable("bad_format", "a Telegraf tag must be text")
            time = None if metric.get("timestamp") is None else context.times.read(metric["timestamp"])
            found.append(tagged(metric["name"], tags, metric["fields"], time))
        except Unreadable as problem:
            context.skip(problem)
    return found
