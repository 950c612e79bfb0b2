"""Chooses the decoder for a text payload."""

from collections.abc import Callable
from typing import Any

import orjson

from streamd.config.encodings import decode_text
from streamd.config.inputs import Input
from streamd.ingest.decoding.payloads import collectd, influx, key_value, nested_json, senml, telegraf
from streamd.ingest.decoding.payloads.mapped_json import Mapping
from streamd.ingest.decoding.payloads.readings import Context, Readings
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.values import PADDING

_OWN_KEYS = frozenset({"id", "state", "alert", "onset", "channel"})


def context_for(options: Input, skip: Callable[[Unreadable], None], deepest: int = 32) -> Context:
    return Context(options, skip, deepest, mapped=Mapping(options).decode if options.readings else None)


def decode(payload: bytes, context: Context) -> list[Readings]:
    """Raises `Unreadable` if nothing in the payload can be read."""
    wanted = context.options.format
    if wanted in ("auto", "json", "telegraf", "senml", "sparkplug") and not context.options.encoding:
        try:
            document = orjson.loads(payload)
        except orjson.JSONDecodeError:
            pass
        else:
            return decode_document(document, context)
    text = decode_text(payload, context.options.encoding).strip(PADDING + ";")
    if not text:
        raise Unreadable("empty", "the payload is empty")
    if wanted in ("json", "telegraf", "senml") or (wanted == "auto" and text[0] in '{["'):
        return _decode_json_text(text, context)
    if wanted == "collectd" or (wanted == "auto" and collectd.recognises(text)):
        context.format = "collectd"
        return collectd.decode(text, context)
    if wanted == "key_value" or (wanted == "auto" and key_value.recognises(text)):
        found = [readings for record in key_value.parse(text) for readings in _decode_records(record, context)]
        context.format = "key_value"
        return found
    if wanted == "influx" or (wanted == "auto" and influx.recognises(text)):
        context.format = "influx"
        return influx.decode(text, context)
    context.format = "value"
    return [Readings({"": text.strip('"')})]


def _decode_json_text(text: str, context: Context) -> list[Readings]:
    try:
        documents = [nested_json.parse_json(text)]
    except Unreadable:
        lines = [line for line in text.split("\n") if line.strip()]
        if len(lines) < 2 or not all(line.startswith("{") for line in lines):
            raise
        documents = [nested_json.parse_json(line) for line in lines]  # one record a line
    return [readings for document in documents for readings in decode_document(document, context)]


def decode_document(document: Any, context: Context) -> list[Readings]:
    wanted = context.options.format
    if isinstance(document, dict):
        if ("onset" in document and document.keys() >= _OWN_KEYS) or "streamd_heartbeat" in document:
            context.format = "streamd"  # another instance's, on a topic that this one does not know
            return []
        maybe_telegraf = "fields" in document or "metrics" in document
    else:
        maybe_telegraf = isinstance(document, list)
    if wanted == "telegraf" or (wanted == "auto" and maybe_telegraf and telegraf.recognises(document)):
        context.format = "telegraf"
        return telegraf.decode(document, context)
    if wanted == "senml" or (wanted == "auto" and senml.recognises(document)):
        context.format = "senml"
        return senml.decode(document, context)
    if isinstance(document, dict | list):
        return _decode_records(document, context)
    context.format = "value"
    return [Readings({"": document})]


def _decode_records(document: dict[str, Any] | list[Any], context: Context) -> list[Readings]:
    context.format = "json"
    found = (context.mapped or nested_json.decode)(document, context)
    return _oldest_first(found, context) if len(found) > 1 else found


def _oldest_first(found: list[Readings], context: Context) -> list[Readings]:
    """Turns round a batch that starts with its newest record."""
    times = [readings.time for readings in found if readings.fields and readings.time is not None]
    falling = len(times) > 1 and times[0] > times[-1] and times == sorted(times, reverse=True)
    return found[::-1] if falling and not context.times.repeated_hours.delay(times[0]) else found
