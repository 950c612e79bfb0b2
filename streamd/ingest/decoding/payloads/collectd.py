"""collectd's `time:value`, with a value for each data source of the type."""

import re

from streamd.ingest.decoding.payloads.readings import Context, Readings
from streamd.ingest.decoding.problems import Unreadable, quoted

_PAYLOAD = re.compile(r"(?:N|\d{9,10}(?:\.\d+)?)(?::[^:\s]++)++")


def recognises(text: str) -> bool:
    return bool(_PAYLOAD.fullmatch(text))


def decode(text: str, context: Context) -> list[Readings]:
    if not recognises(text):
        raise Unreadable("bad_format", f"{quoted(text)} is not collectd's time:value")
    stamp, *values = text.split(":")
    names = map(str, range(len(values))) if len(values) > 1 else [""]
    fields = {name: None if value == "U" else value for name, value in zip(names, values, strict=True)}
    return [Readings(fields, None if stamp == "N" else context.times.read(stamp))]
