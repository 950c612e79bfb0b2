"""The answers of the JSON API. Each takes the query's parameters, and runs off the event loop."""

import bisect
import dataclasses
from collections import Counter
from typing import Any
from urllib.parse import urlencode

import numpy as np

from streamd import __version__
from streamd.engine.history import Filter, Place
from streamd.engine.showing.states import states_of
from streamd.engine.showing.successors import Successors
from streamd.engine.showing.views import outlook, snapshot
from streamd.web import planning
from streamd.web.backend import Backend, site_facts
from streamd.web.equipment import equipment_of
from streamd.web.query import Query, history_filter, ignored, whole_number

PAGE = 1000
_OVERVIEW_PAGE, _MOST_NOTICES, _MOST_PAGES = 200, 50, 100


def channels(backend: Backend, query: Query) -> dict[str, Any]:
    limit = whole_number(query, "limit", PAGE, PAGE)
    with backend.reading() as engine:
        names = list(engine.table.by_name)
    names.sort()
    start = bisect.bisect_right(names, query["after"]) if "after" in query else 0
    page = names[start : start + limit]
    with backend.reading() as engine:
        taken = snapshot(engine, filter(None, map(engine.table.by_name.get, page)))
    more = start + limit < len(names)
    return {
        "channels": [taken.describe(order) for order in range(len(taken.channels))],
        "total": len(names),
        "next": f"/api/v1/channels?{urlencode({'after': page[-1], 'limit': limit})}" if more else None,
    }


def alerts(backend: Backend, query: Query) -> dict[str, Any]:
    limit, fields = whole_number(query, "limit", PAGE, PAGE), ("state", "alert", "severity")
    before, history = whole_number(query, "before", 2**62, 2**62), query.get("history") == "true"
    rows = backend.history.records(history_filter(query, *fields), limit + 1, history=history, before=before)
    following = f"/api/v1/alerts?{urlencode({**query, 'before': rows[limit - 1][0]})}" if len(rows) > limit else None
    unknown = ignored(query, "before", "history", *fields)
    return {"alerts": [record for _, record in rows[:limit]], "next": following, "ignored": unknown}


def actions(backend: Backend, query: Query) -> dict[str, Any]:
    found = backend.history.actions(history_filter(query), whole_number(query, "limit", PAGE, PAGE))
    return {"actions": found, "ignored": ignored(query)}


def logbook(backend: Backend, query: Query) -> dict[str, Any]:
    """Alert records, actions and notes together, the latest first."""
    limit, page = whole_number(query, "limit", _OVERVIEW_PAGE, PAGE), whole_number(query, "page", 1, _MOST_PAGES)
    entries = backend.history.entries(history_filter(query), (page - 1) * limit, limit + 1)
    more = len(entries) > limit and page < _MOST_PAGES
    following = f"/api/v1/logbook?{urlencode({**query, 'page': page + 1})}" if more else None
    return {"entries": entries[:limit], "next": following, "ignored": ignored(query, "page")} | site_facts(backend)


def channel(backend: Backend, query: Query) -> dict[str, Any]:
    """An alert's link outlasts its channel, which then has only a name."""
    name, episode = query.get("name", ""), backend.history.episode(query.get("alert", ""))
    with backend.reading() as engine:
        if found := engine.table.by_name.get(name):
            described = snapshot(engine, [found]).describe(0) | states_of(engine.table, found)
            described |= {"outlook": outlook(engine, found), "equipment": equipment_of(name, found.all_labels())}
            described |= {"timezone": found.rule.timezone, "min_shift": found.rule.min_shift}
    records = backend.history.records(Filter(channel=name), 100)
    if not (found or (records and "alert" in query)):
        raise KeyError(name)
    return (
        (described if found else {"name": name, "state": "forgotten"})
        | {
            "episode": [record for record in episode if record["channel"] == name],
            "records": [record for _, record in records],
            "actions": backend.history.actions_on(Place.of(name, found.all_labels() if found else {}), 30),
            "recorder_on": backend.settings.recorder.enabled,
        }
        | site_facts(backend)
    )


def forecasts(backend: Backend, query: Query) -> dict[str, Any]:
    limit, page = whole_number(query, "limit", PAGE, PAGE), whole_number(query, "page", 1, 2**31)
    entries = planning.forecasts(backend)
    following = f"/api/v1/forecasts?{urlencode({'limit': limit, 'page': page + 1})}"
    return {
        "forecasts": entries[(page - 1) * limit : page * limit],
        "total": len(entries),
        "next": following if page * limit < len(entries) else None,
    } | site_facts(backend)


def overview(backend: Backend, query: Query) -> dict[str, Any]:
    """The worst channels that match a search, worst first, and the daemon's own health."""
    with backend.reading() as engine:
        taken, successors = snapshot(engine), Successors(engine)
    states, words = taken.states(), query.get("search", "").casefold().split()
    order = np.argsort(-taken.urgency(), kind="stable").tolist()
    if state := query.get("state"):
        order = [each for each in order if states[each] == state]
    if words:
        texts = (f"{c.name} {' '.join(c.all_labels().values())}".casefold() for c in taken.channels)
        matches = [all(word in text for word in words) for text in texts]
        order = [each for each in order if matches[each]]
    health = backend.health()
    return site_facts(backend) | {
        "version": __version__,
        "recorder": health.recorder,
        "broker": {"address": health.broker, "connected": health.broker_connected},
        "settings_ok": health.settings_ok,
        "sinks": [dataclasses.asdict(dataclasses.replace(sink, outcomes=dict(sink.outcomes))) for sink in health.sinks],
        "notices": health.notices[:_MOST_NOTICES],
        "more_notices": len(health.notices[_MOST_NOTICES:]),
        "renames": successors.suggestions(taken),
        "states": Counter(states),
        "matching": len(order),
        "channels": [taken.describe(each) for each in order[: whole_number(query, "limit", _OVERVIEW_PAGE, PAGE)]],
    }
