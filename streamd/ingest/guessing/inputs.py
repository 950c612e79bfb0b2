"""Suggests the `inputs` that read a sample of a broker's traffic right."""

import copy
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from streamd.config.inputs import Input
from streamd.config.patterns import TopicTemplate
from streamd.ingest.decoding.payloads import formats
from streamd.ingest.decoding.payloads.readings import Context, Readings, joined
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.values import is_reading
from streamd.ingest.guessing.layouts import Inference, Message

_MOST_INPUTS, _MOST_COMPARED, _MOST_POOLED = 1000, 200, 5000
_LABELS = ("{site}", "{equipment}")

Written = list[dict[str, Any]]


def documents_in(payloads: Sequence[bytes], options: Input) -> list[Any]:
    """The plain JSON documents and key=value lists among a topic's payloads."""
    found: list[Any] = []
    context = formats.context_for(options.model_copy(update={"readings": []}), lambda _: None)

    def keep(document: Any, _: Context) -> list[Readings]:
        found.append(document)
        return []

    context.mapped = keep
    for payload in payloads:
        try:
            formats.decode(payload, context)
        except Unreadable:
            continue
    return found


def layouts_by_topic(documents: Mapping[str, list[Any]], inference: Inference) -> dict[str, Written]:
    """Topics that carry the same shape are judged together. Those that the plain rules read right get nothing."""
    pools: dict[Any, list[str]] = defaultdict(list)
    for topic, held in documents.items():
        first = next((each[0] if isinstance(each, list) else each for each in held if each), None)
        shape = frozenset(first) if isinstance(first, dict) else None
        pools[topic.split("/")[0], topic.count("/"), shape].append(topic)
    found: dict[str, Written] = {}
    for topics in pools.values():
        share = max(_MOST_POOLED // len(topics), 20)
        messages = [Message(topic, document) for topic in topics for document in documents[topic][:share]]
        found |= dict.fromkeys(topics, needed_layouts(messages, inference))
    return found


def needed_layouts(messages: Sequence[Message], inference: Inference) -> Written:
    """None where the plain rules make the same of the messages."""
    layouts = inference.layouts(messages)
    try:
        mapped = Input.model_validate({"readings": layouts})
    except ValidationError:
        return []  # its keys are too long to be written down
    matters = any("quality" in each for each in layouts) or _samples(mapped, messages) != _samples(Input(), messages)
    return layouts if matters else []


def _samples(options: Input, messages: Sequence[Message]) -> set[tuple[Any, ...]]:
    context, found = formats.context_for(options, lambda _: None), set[tuple[Any, ...]]()
    for number, (_, document) in enumerate(messages[:: len(messages) // _MOST_COMPARED + 1]):
        try:
            decoded = formats.decode_document(copy.deepcopy(document), context)
        except (Unreadable, RecursionError):
            continue
        for each in decoded:
            values = ((name, value) for name, value in each.fields.items() if is_reading(value))
            found |= {(number, joined(each.path, name), each.time, each.unit, str(value)) for name, value in values}
    return found


def inputs_for(options: Mapping[str, dict[str, Any]], carrying: Sequence[str]) -> Written:
    """Few inputs that give each topic its `options`: the special ones first, then one for each first level."""
    alike: dict[tuple[str, int, str], list[str]] = defaultdict(list)
    for topic in sorted(carrying):
        alike[topic.split("/")[0], topic.count("/"), json.dumps(options[topic], sort_keys=True)].append(topic)
    special: Written = []
    roots: dict[str, list[str]] = defaultdict(list)
    for (root, _, _), topics in alike.items():
        own = options[topics[0]]
        roots[root] += topics
        if own and (shared := _shared_filter(topics, options)):
            special.append({"topic": shared} | own)
        elif own:
            special += [{"topic": _literal(topic)} | own for topic in topics]
    general: Written = []
    for root, topics in roots.items():
        depth = min(topic.count("/") for topic in topics) + 1
        labels = _LABELS[:1] if root == "spBv1.0" else _LABELS if depth >= 3 else _LABELS[1:] * (depth - 1)
        plain = {"topic": "/".join([_literal(root), *labels, "#"])}
        own, *others = (options[topic] for topic in topics)
        if "readings" not in own and others.count(own) == len(others):
            special = [each for each in special if each["topic"].split("/")[0] != root]
            plain |= own
        general.append(plain)
    general = general if len(general) < _MOST_INPUTS / 2 else [{"topic": "#"}]
    return [*special[: _MOST_INPUTS - len(general)], *general]


def _literal(topic: str) -> str:
    return "/".join("+" if {"{", "}"} & set(level) else level for level in topic.split("/"))


def _shared_filter(topics: list[str], options: Mapping[str, dict[str, Any]]) -> str | None:
    """One that takes in these topics and their like, but none that was seen to need other options."""
    columns = list(zip(*(topic.split("/") for topic in topics), strict=True))
    levels = [_literal(column[0]) if len(set(column)) == 1 else "+" for column in columns]
    for place, label in enumerate(_LABELS if len(levels) >= 3 else _LABELS[1:], 1):
        if levels[place : place + 1] == ["+"]:
            levels[place] = label
    template = TopicTemplate(written := "/".join(levels))
    caught = (topic for topic in options if template.labels(topic) is not None)
    return written if all(options[topic] == options[topics[0]] for topic in caught) else None
