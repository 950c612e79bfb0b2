"""Turns an operator's request into a task: the record for the log, and the channels that it will touch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamd.config.errors import UserError, counted, printable
from streamd.config.moments import rfc3339
from streamd.config.scope import Scope
from streamd.config.settings import Settings
from streamd.daemon.windows import Windows
from streamd.engine.changing.actions import is_open_to
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.history import Place
from streamd.engine.renaming import new_names
from streamd.engine.routing.planned import is_covered
from streamd.engine.showing.near_misses import NoSuchChannel, label_hint, name_hint
from streamd.web.action import ON_A_WINDOW, Action
from streamd.web.backend import History

_EXAMPLES, _MOST_COMPARED = 10, 200
_NOTHING_TO_DO = {
    "unshelve": "none is shelved",
    "acknowledge": "no alert is firing",
    "accept": "no shift, variance or failure_rate alert is firing",
    "confirm": "none has raised an alert about its readings",
    "strike": "none has states",
}


@dataclass
class Task:
    """It is stored as it is, so that it goes on after a crash."""

    record: dict[str, Any]
    names: list[str] = field(default_factory=list)  # of the channels that it works on, one by one
    targets: list[str] = field(default_factory=list)  # their new names
    places: Sequence[Sequence[Any]] = ()  # that it is logged under, if it has no such channels


@dataclass(frozen=True)
class Planner:
    engine: Engine
    windows: Windows
    history: History
    settings: Settings

    def plan(self, action: Action, client: str, now: float) -> tuple[Task, dict[str, Any]]:
        """With what only a dry run says. Raises UserError, or KeyError for an unknown channel."""
        action = self._with_the_channel_of_its_alert(action)
        task = Task({"time": rfc3339(now), "client": client} | action.for_the_log())
        window, (start, end) = self.windows.changed(action, now) if action.action in ON_A_WINDOW else (None, (now, now))
        chosen, remarks = self._selected(window or action), list[str]()
        if action.action == "maintenance":
            window = self.windows.new(action, chosen, now)
            start, end, _ = window.times(window.timezone)
            if not chosen:  # no error, since a window also covers the channels that appear later
                remarks.append(f"So far no channel matches {self._why_none(action)}")
        if window:
            task.record |= window.selection | {"window": window.id, "plan": window.record()}
            task.record |= {"from": rfc3339(start), "until": rfc3339(end)}
            task.places = list(map(list, _places(window, chosen)))
        elif action.action == "note":
            self._refuse_if_none(action, chosen, of_the_past=bool(action.alert))
            task.places = list(map(list, _places(action, chosen)))
        else:
            chosen = self._open_to(action, chosen)
            task.names = [each.name for each in chosen]
        if action.action == "shelve":
            task.record["until"] = rfc3339(now + (action.duration or 0.0))
        elif action.action == "rename":
            chosen, remarks = self._plan_renaming(action, task, chosen)
        elif action.reason and not (action.alert or window) and action.channel in self.engine.episodes.open:
            # So that the report finds the text of its outage.
            task.record["alerts"] = [alert.id for alert in self.engine.episodes.open[action.channel].values()]
        if action.expect not in (None, len(chosen)):
            raise UserError(f"it would now touch {counted(len(chosen), 'channel')}, and not {action.expect}")
        task.record |= {"channels": len(chosen)} | ({"remarks": remarks} if remarks else {})
        examples = {"examples": [each.name for each in chosen[:_EXAMPLES]], "new_names": task.targets[:_EXAMPLES]}
        return task, examples | {"remarks": remarks}

    def _with_the_channel_of_its_alert(self, action: Action) -> Action:
        if not action.alert:
            return action
        if not (episode := self.history.episode(action.alert)):
            raise UserError(f"there is no alert {printable(action.alert)}")
        if action.selection not in ({}, {"channel": episode[0]["channel"]}):
            raise UserError(f"that alert is one of {printable(episode[0]['channel'])}")
        if action.action == "acknowledge" and len(episode) > 1:
            raise UserError("that alert has ended")
        return action.model_copy(update={"channel": episode[0]["channel"]})

    def _selected(self, scope: Scope) -> list[Channel]:
        by_name = self.engine.table.by_name
        if scope.match or scope.labels:
            return [each for each in by_name.values() if is_covered(scope, each)]
        return list(filter(None, map(by_name.get, dict.fromkeys(scope.names or [scope.channel or ""]))))

    def _why_none(self, action: Action) -> str:
        by_name = self.engine.table.by_name
        hint = name_hint(action.channel, by_name) if action.channel else ""
        return printable(action.in_words) + hint + label_hint(action.labels or {}, by_name.values())

    def _refuse_if_none(self, action: Action, chosen: Sequence[Channel], *, of_the_past: bool = False) -> None:
        if chosen or of_the_past:
            return
        if action.channel:
            raise NoSuchChannel(action.channel, self.engine.table.by_name)
        raise UserError(f"no channel matches {self._why_none(action)}")

    def _open_to(self, action: Action, chosen: list[Channel]) -> list[Channel]:
        """One channel says for itself why it cannot. Derived ones come last, or their inputs would make them anew."""
        self._refuse_if_none(action, chosen)
        if action.window:
            self.windows.named(action.window)
        elif action.action in _NOTHING_TO_DO and (not action.channel or action.action == "acknowledge"):
            chosen = [each for each in chosen if is_open_to(self.engine, action.action, each)]
            if not chosen:
                raise UserError(f"there is nothing to {action.action}: {_NOTHING_TO_DO[action.action]}")
        return sorted(chosen, key=lambda each: each.rule.derive is not None)

    def _plan_renaming(self, action: Action, task: Task, chosen: list[Channel]) -> tuple[list[Channel], list[str]]:
        """A derived channel exists only by its rule, so it keeps its name unless a rule derives the new one."""
        table, remarks = self.engine.table, []
        targets = new_names(self.engine, action, action.to or "", task.names, self.settings.capacity.name_length)
        pairs = list(zip(chosen, targets, strict=True))
        if underived := {old.name: new for old, new in pairs if old.rule.derive and not table.rule_for(new).derive}:
            remarks.append("{} keeps its name, because no rule derives {}.".format(*next(iter(underived.items()))))
            if not (pairs := [each for each in pairs if each[0].name not in underived]):
                raise UserError(printable(remarks[0], 2000))
        task.names, task.targets = [old.name for old, _ in pairs], [new for _, new in pairs]
        if known := sum(name in table.by_name for name in task.targets):
            remarks.append(f"What has been learnt under the new name is dropped, for {counted(known, 'channel')}.")
        for channel, name in pairs[:_MOST_COMPARED]:
            rule = table.rule_for(name)
            if keys := [key for key, value in channel.rule if key != "match" and getattr(rule, key) != value]:
                remarks.append(f"The rules give {name} other settings: {', '.join(keys)}. Check the settings file.")
                break
        return [old for old, _ in pairs], remarks


def _places(scope: Scope, chosen: Sequence[Channel]) -> list[Place]:
    if not (scope.match or scope.labels):
        found = [Place.of(each.name, each.all_labels()) for each in chosen]
        return found or [Place(scope.channel or "", None, None)]
    return list(equipment_among(chosen)) or [Place.of("", scope.labels or {})]


def equipment_among(channels: Iterable[Channel]) -> set[Place]:
    unlike = {(id(each.labels), id(each.rule)): each for each in channels}.values()  # neighbours share both
    return {Place.of("", each.all_labels()) for each in unlike}
