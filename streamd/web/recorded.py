"""The answers of the API that read the recorder."""

import math
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import urlencode

import yaml
from pydantic import ValidationError

from streamd.config.errors import UserError, first_problem
from streamd.config.rules import Rule, contradiction_among, spelling_of
from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.known_words import word_for
from streamd.engine.history import Filter
from streamd.engine.recorder.export import written_times
from streamd.engine.recorder.rows import Selection
from streamd.engine.records import Alert
from streamd.web import charts
from streamd.web.backend import Backend
from streamd.web.charts import Subject
from streamd.web.query import Query, period, required, whole_number

_SAMPLES_A_PAGE, _MOST_POINTS, _MOST_SKIPPED = 10_000, 1500, 1_000_000


def _subject(backend: Backend, query: Query) -> Subject:
    """A channel that was forgotten still has its samples."""
    name = required(query, "channel")
    with backend.reading() as engine:
        if channel := engine.table.by_name.get(name):
            return Subject.of(engine, channel)
    described = backend.recorded().channels(Selection.of([name])).get(name)
    if not (described or backend.history.records(Filter(channel=name), 1)):
        raise KeyError(name)
    return Subject.recorded_as(name, described)


def samples(backend: Backend, query: Query) -> dict[str, Any]:
    """`skip` counts the samples at the time `from` that an earlier page has given."""
    subject, limit = _subject(backend, query), whole_number(query, "limit", _SAMPLES_A_PAGE, _SAMPLES_A_PAGE)
    skip = whole_number(query, "skip", 1, _MOST_SKIPPED) if "skip" in query else 0
    rows = backend.recorded().first(Selection.of([subject.name], *period(query)), skip + limit + 1)
    times, following = written_times(rows["time"]).to_pylist(), None
    if len(rows) > skip + limit:
        rest = {name: value for name, value in query.items() if name != "skip"} | {"from": times[-1]}
        repeats = times.count(times[-1]) - 1
        following = f"/api/v1/samples?{urlencode(rest | ({'skip': str(repeats)} if repeats else {}))}"
    subject = subject.with_words_for(rows["value"], backend.recorded(), *period(query))
    values = [word_for(subject.traits, value) if value >= FIRST_WORD else value for value in rows["value"].tolist()]
    return {"samples": list(zip(times, values, strict=True))[skip : skip + limit], "next": following}


def samples_as_csv(backend: Backend, query: Query) -> Iterator[bytes]:
    """Refuses a bad query at once, and reads only as its pieces are asked for."""
    name, (start, end), recorded = _subject(backend, query).name, period(query), backend.recorded()
    return recorded.export(recorded.channels(Selection.of([name], start, end)), start, end)


def chart(backend: Backend, query: Query) -> dict[str, Any]:
    subject, count = _subject(backend, query), whole_number(query, "points", 800, _MOST_POINTS)
    episode = [Alert.from_record(record) for record in backend.history.episode(query.get("alert", ""))]
    start, end, fits = charts.window(query, [subject], episode, backend.now())
    return charts.chart(backend.recorded(), subject, start, end, count, fits=fits)


def trial(backend: Backend, query: Query) -> dict[str, Any]:
    """The value `none` takes a limit or `min_shift` away."""
    subject = _subject(backend, query)
    with backend.reading() as engine:
        earlier = engine.table.rulebook.matching(subject.name)
        channel = engine.table.by_name.get(subject.name)
        mode = engine.table[engine.table.row(channel.index).mode_row].mode if channel else None
    limits = {side: _number(query, side) for side in ("low", "high") if query.get(side)}
    tried: dict[str, Any] = {"limits": limits} | _modes_for_limits(earlier, mode) if limits else {}
    tried |= {"min_shift": _number(query, "min_shift")} if query.get("min_shift") else {}
    tried |= {"false_alarm_every": query["false_alarm_every"].strip()} if query.get("false_alarm_every") else {}
    if not tried:
        raise UserError("give a min_shift, a low or high limit, or a false_alarm_every to try")
    try:
        rule = Rule.model_validate(tried := {"match": subject.name} | tried)
    except ValidationError as error:
        raise UserError(first_problem(error)) from None
    if problem := contradiction_among([*earlier, rule]):
        raise UserError(problem)
    until = subject.latest if math.isfinite(subject.latest) and not subject.stands else backend.now()
    written = yaml.safe_dump(tried, default_flow_style=True, sort_keys=False, allow_unicode=True, width=math.inf)
    return dict(backend.try_rule(tried, subject.name, until)) | {"rule": f"  - {written}"}


def _modes_for_limits(rules: Sequence[Rule], mode: str | None) -> dict[str, list[str]]:
    """Where limits hold only in some modes, so do those that are tried. The present mode comes first."""
    last_undone = max((n for n, r in enumerate(rules) if "in_mode" in r.model_fields_set and not r.in_mode), default=0)
    choices = [rule.in_mode for rule in reversed(rules[last_undone:]) if rule.in_mode]
    present = [modes for modes in choices if mode and spelling_of(mode) in modes]
    return {"in_mode": (present or choices)[0]} if choices else {}


def _number(query: Query, name: str) -> float | None:
    if query[name] == "none":
        return None
    try:
        number = float(query[name])
    except ValueError:
        raise UserError(f"{name} must be a number, such as 1.5") from None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
