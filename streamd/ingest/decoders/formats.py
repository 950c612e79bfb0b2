"""Chooses the decoder for a text payload."""

from typing import Any

import orjson

from streamd.config.encodings import decode_text
from streamd.ingest.decoders import influx, nested_json, senml, telegraf
from streamd.ingest.decoders.readings import Context, Readings
from streamd.ingest.problems import Unreadable
from streamd.ingest.values import PADDING

_OWN_KEYS = frozenset({"id", "state", "alert", "onset", "channel"})


def decode(payload: bytes, context: Context) -> list[Readings]:
    """Raises `Unreadable` if nothing in the payload can be read."""
    wanted = context.options.format
    if wanted not in ("value", "influx") and not context.options.encoding:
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
        context.format = "json"
        return nested_json.decode(document, context)
    context.format = "value"
    return [Readings({"": document})]
