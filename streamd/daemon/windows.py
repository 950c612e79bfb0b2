"""Keeps the windows of planned maintenance, and works out what an action makes of one."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from streamd.config.durations import format_duration
from streamd.config.errors import UserError, first_problem, printable
from streamd.config.moments import parse_time, rfc3339
from streamd.config.settings import Settings
from streamd.config.windows import (
    IN_SETTINGS,
    LONGEST_WINDOW,
    MOST_WINDOWS,
    Plan,
    Span,
    Window,
    in_force,
    settled,
    zones_of,
)
from streamd.engine.channels.table import Channel
from streamd.store.durable import WINDOWS, DurableEngine
from streamd.web.action import Action

_MOST_KEPT, _MOST_MOVED_ENDS = 2000, 400


class Windows:
    def __init__(self, store: DurableEngine, settings: Settings) -> None:
        self._store, self._stored = store, store.notes(WINDOWS)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self._store.engine.planned.use(in_force(settings.windows, self._stored))

    @property
    def _all(self) -> dict[str, Window]:
        return self._store.engine.planned.windows

    def keep(self, record: dict[str, Any]) -> None:
        window = Window.model_validate(record)
        self._stored[window.id] = record
        self._store.note(WINDOWS, window.id, record)
        self._store.engine.planned.use((self._all | {window.id: window}).values())

    def prune(self, now: float) -> None:
        """Drops those that ended before the history begins, and the oldest past a limit."""
        start = now - self._settings.history_retention
        over = [each for name, each in self._all.items() if not (name.startswith(IN_SETTINGS) or each.next_span(now))]
        over.sort(key=lambda each: parse_time(each.start, each.timezone))
        old = {
            each.id for each in over if parse_time(each.declared or each.start) < start and not each.next_span(start)
        }
        old |= {each.id for each in over[: max(len(self._stored) - _MOST_KEPT, 0)]}
        for name in old:
            del self._stored[name]
            self._store.note(WINDOWS, name, None)
        if old:
            self._store.engine.planned.use([each for name, each in self._all.items() if name not in old])

    def named(self, name: str) -> Window:
        if name not in self._all:
            raise UserError(f"there is no window {printable(name)}")
        return self._all[name]

    def new(self, action: Action, channels: Sequence[Channel], now: float) -> Window:
        """Without a `timezone` it has that of its channels."""
        if (
            len(self._stored) >= MOST_WINDOWS
            and sum(bool(each.next_span(now)) for each in self._all.values()) >= MOST_WINDOWS
        ):
            raise UserError(f"there are {MOST_WINDOWS} coming windows already")
        zones = {each.rule.timezone for each in channels} or zones_of(self._settings.channels)
        written = action.model_dump(by_alias=True, include=set(Plan.model_fields), exclude_none=True)
        try:
            start = written.setdefault("from", rfc3339(now))
            if action.duration:
                zone = action.timezone or min(zones, default="UTC")
                written["until"] = rfc3339(parse_time(start, zone) + action.duration)
            window = settled(Plan.model_validate(written), secrets.token_hex(4), zones)
        except ValidationError as error:
            raise UserError(first_problem(error)) from None
        except ValueError as error:
            raise UserError(str(error)) from None
        return window.model_copy(update={"by": action.by, "declared": rfc3339(now)})

    def _time_meant(self, action: Action, window: Window, now: float) -> Span:
        """The one that begins at `from`; or else the one that is under way, or has just ended and is to be extended."""
        if action.start:
            start = _time(action.start, "from", window)
            if (
                not (span := next((each for each in window.as_planned(start) if each[0] >= start - 0.001), None))
                or abs(span[0] - start) > 0.001
            ):
                raise UserError(f"no time of that window begins at {rfc3339(start)}")
            return span
        if not window.every:
            return window.times(window.timezone)[:2]
        if (span := window.next_span(now)) and (span[0] <= now or action.action == "cancel_maintenance"):
            return span
        until = _time(action.until, "until", window) if action.until else -math.inf
        if span and until > span[0]:
            return span
        if not (action.until and (past := window.spans(now - LONGEST_WINDOW, now))):
            hint = f"; to leave its next time out, give from: {rfc3339(span[0])}" if span else ""
            raise UserError(f"that window is not under way{hint}")
        return past[-1]

    def changed(self, action: Action, now: float) -> tuple[Window, Span]:
        """With the time that the action was about, as it has left that."""
        window = self.named(action.window or "")
        start, end = self._time_meant(action, window, now)
        end = parse_time(moved) if (moved := window.ends.get(rfc3339(start))) else end
        if window.cancelled or (end <= now and not action.until):
            raise UserError("that window is over")
        end = _time(action.until, "until", window) if action.until else max(now, start)
        if action.action == "cancel_maintenance":
            if window.id.startswith(IN_SETTINGS):
                raise UserError("that window stands in the settings; give it a repeat_until there")
            return window.model_copy(update={"cancelled": rfc3339(now)}), (start, end)
        if action.until and not start < end <= start + LONGEST_WINDOW:
            raise UserError(f"until must lie within {format_duration(LONGEST_WINDOW)} after {rfc3339(start)}")
        ends = sorted((window.ends | {rfc3339(start): rfc3339(end)}).items())
        return window.model_copy(update={"ends": dict(ends[-_MOST_MOVED_ENDS:])}), (start, end)


def _time(text: str, name: str, window: Window) -> float:
    try:
        return parse_time(text, window.timezone, is_end=name == "until")
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
