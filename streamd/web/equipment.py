"""One piece of equipment: its channels on one time axis, with those that changed most around an alert first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamd.config.scope import MOST_LISTED
from streamd.detect.words import FIRST_WORD
from streamd.engine.history import Filter
from streamd.engine.recorder.points import follows_a_gap
from streamd.engine.recorder.rows import Rows, micros
from streamd.engine.records import ACKNOWLEDGED, Alert
from streamd.engine.showing.views import snapshot
from streamd.web.backend import Backend, site_facts
from streamd.web.charts import Subject, charts, drawn, window
from streamd.web.query import Query, whole_number

MOST_CHANNELS, _DRAWN = 200, 12
_POINTS, _FEWEST_DURING = 500, 3
_SILENT = 0.8  # a channel that fell silent ranks as one that strayed four times as far as usual


def equipment_of(name: str, labels: Mapping[str, str]) -> str:
    """As the overview heads it."""
    place = " / ".join(filter(None, (labels.get("site"), labels.get("equipment"))))
    return place or name.rpartition("/")[0] or "Channels"


def _members(backend: Backend, equipment: str) -> list[str]:
    with backend.reading() as engine:
        channels = list(engine.table.by_name.values())
    return sorted(each.name for each in channels if equipment_of(each.name, each.all_labels()) == equipment)


def equipment(backend: Backend, query: Query) -> dict[str, Any]:
    """An `alert` can stand in for the `name`. Without one, it goes by the equipment's latest open alert."""
    episode = [Alert.from_record(record) for record in backend.history.episode(query.get("alert", ""))]
    name = query.get("name") or (equipment_of(episode[0].channel, episode[0].labels) if episode else "")
    if not (members := _members(backend, name)):
        raise KeyError(name)
    with backend.reading() as engine:
        firing = [alert for each in members for alert in engine.episodes.open.get(each, {}).values()]
        episode = episode or sorted(firing, key=lambda alert: alert.time)[-1:]
        first = episode[0].channel if episode else ""
        chosen = sorted(members, key=lambda each: (each != first, each not in engine.episodes.open))[:MOST_CHANNELS]
        channels = list(filter(None, map(engine.table.by_name.get, chosen)))
        subjects, taken = [Subject.of(engine, each) for each in channels], snapshot(engine, channels)
    start, end, fits = window(query, subjects, episode, backend.now())
    points, start = charts(backend.recorded(), subjects, start, end, _POINTS, fits=fits)
    changes = [0.0] * len(subjects)
    if episode:  # whatever period is shown
        around = subjects[0].around(episode)
        near = points if around == (start, end) else charts(backend.recorded(), subjects, *around, _POINTS)[0]
        changes = [
            change_around(some, episode[0], stands=each.stands) for each, some in zip(subjects, near, strict=True)
        ]
    order = sorted(range(len(subjects)), key=lambda place: (subjects[place].name != first, -changes[place]))
    shown = [
        taken.describe(place)
        | {
            "chart": drawn(backend.recorded(), subjects[place], points[place], start, end),
            "records": starts_of_alerts(backend, subjects[place].name),
        }
        for place in order[: whole_number(query, "limit", _DRAWN, MOST_CHANNELS)]
    ]
    answer = {"name": name, "from": start, "to": end, "channels": shown, "total": len(members)}
    labels = {key: value for key, value in channels[0].all_labels().items() if key in ("site", "equipment")}
    answer["selection"] = {"labels": labels} if "equipment" in labels else {"names": members[:MOST_LISTED]}
    answer["is_alerting"] = any(ACKNOWLEDGED not in alert.details for alert in firing)
    return answer | {"episode": [alert.record() for alert in episode]} | site_facts(backend)


def starts_of_alerts(backend: Backend, name: str) -> list[dict[str, Any]]:
    return [each for _, each in backend.history.records(Filter(channel=name, fields={"state": "firing"}), 50)]


def change_around(points: Rows, alert: Alert, *, stands: bool) -> float:
    """From 0 to 1: how far the readings lay from their level before the onset, against how far they did until then."""
    begins = int(points["last"].searchsorted(micros(alert.onset)))
    ends = max(int(points["time"].searchsorted(micros(alert.time), "right")), begins + _FEWEST_DURING)
    before, during = points.at(slice(begins)), points.at(slice(begins, ends))
    if not len(before):
        return 0.0
    if not stands and (not len(during) or follows_a_gap(points)[begins]):
        return _SILENT
    level = np.sort(before["low"])[len(before) // 2]

    def distance(some: Rows) -> float:
        apart = np.maximum(np.abs(some["low"] - level), np.abs(some["high"] - level))
        return float(np.mean(apart > 0 if level >= FIRST_WORD else apart)) if len(some) else 0.0

    usual, then = distance(before), distance(during)
    return then / (then + usual) if then else 0.0
