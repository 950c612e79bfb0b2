"""What every decoder is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamd.config.inputs import Input
from streamd.config.section import check_label
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.quality import UnstatedQuality, is_plainly_bad, not_good
from streamd.ingest.decoding.times import TimeReader

_MOST_TAGS = 32


class Variant(NamedTuple):
    """Tells apart sources that would get one name. The first keeps it, and the others have `mark` added."""

    key: str  # empty where a source need not repeat it
    mark: str
    before_field: bool = False


SUM = Variant("sum", "sum")


class Readings(NamedTuple):
    """Fields that share a time. A channel is named by the topic, `path` and the field, skipping empty parts."""

    fields: dict[str, Any]
    time: float | None = None
    path: str = ""
    labels: Mapping[str, str] | None = None
    traits: Mapping[str, Any] | None = None
    variant: Variant | None = None
    unit: str = ""  # as a field gives it
    relative: bool = False  # its time is counted from its arrival
    is_retained: bool = False  # the broker has kept it: the present state, which may be known already


@dataclass
class Context:
    """`skip` reports a part of a message that was left out while the rest was read."""

    options: Input
    skip: Callable[[Unreadable], None]
    deepest: int = 32
    now: float = 0.0
    format: str = ""  # that of the last message, as `auto` saw it
    topic: str = ""
    times: TimeReader = field(init=False)
    qualities: UnstatedQuality = field(default_factory=UnstatedQuality)
    batches: set[str] = field(default_factory=set)  # arrays that have held samples of different times
    mapped: Callable[[Any, "Context"], list[Readings]] | None = None  # reads a document in place of the plain rules

    def __post_init__(self) -> None:
        self.times = TimeReader(self.options.timezone, self.options.time_unit)


def joined(*parts: str) -> str:
    return "/".join(filter(None, parts))


def tagged(name: str, tags: Mapping[str, Any], fields: dict[str, Any], time: float | None) -> Readings:
    """A measurement with tags, as Telegraf and Influx have them. Each set of tags is its own channel."""
    if len(tags) > _MOST_TAGS:
        raise Unreadable("too_large", f"more than {_MOST_TAGS} tags")
    mark = fields.get("Quality", fields.get("quality"))
    if mark and ("value" in fields or len(fields) == 2 or "Quality" in fields) and is_plainly_bad(mark):
        raise not_good(mark)
    texts = {key: str(tags[key]) for key in sorted(tags)}
    if "value" in fields:
        fields[""] = fields.pop("value")
    labels = {key: text for key, text in texts.items() if _is_label(key)}
    variant = Variant(f"tags {','.join(texts)}", ",".join(texts) or "untagged", before_field="" not in fields)
    return Readings(fields, time, joined(name, *texts.values()), labels, variant=variant)


def _is_label(name: str) -> bool:
    try:
        return len(check_label(name)) <= 64
    except ValueError:
        return False
