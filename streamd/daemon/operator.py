"""Carries out operators' actions, keeps their token, and ends shelving when its time is up.

An action is stored as a task before any of it is done, and its progress with each part. So it has all its effect
or none. The parts are small, and messages are taken between them.
"""

import logging
import os
import queue
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamd.config.errors import UserError, counted, printable
from streamd.config.moments import parse_time, rfc3339
from streamd.config.settings import TOKEN_FILE, Settings
from streamd.daemon.tasks import Planner, Task, equipment_among
from streamd.daemon.windows import Windows
from streamd.detect.timing.clock import date_of
from streamd.engine.changing import actions
from streamd.engine.channels.table import Channel
from streamd.engine.history import Place
from streamd.engine.renaming import rename
from streamd.store.actions import Renamed
from streamd.store.database import StoreError
from streamd.store.durable import DurableEngine
from streamd.web.action import Action
from streamd.web.backend import History

log = logging.getLogger(__name__)

_MOST_WAITING = 100
_SLICE, _MOST_IN_A_SLICE = 0.03, 100  # seconds, and rows, all of which the next commit has to save
_NOTES = "operator"


def stored_token(folder: Path) -> str:
    """The token for actions where the settings give none: made once, and readable only by this user."""
    path = folder / TOKEN_FILE
    try:
        if not path.exists() or not path.read_text().strip():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                file.write(secrets.token_urlsafe(24) + "\n")
        return path.read_text().strip()
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot use {path}: {getattr(error, 'strerror', 'it is not text')}") from None


class Operator:
    """All but `request` belongs to the main thread. `commit` says whether it could save."""

    def __init__(
        self,
        store: DurableEngine,
        history: History,
        settings: Callable[[], Settings],
        lock: threading.Lock,
        commit: Callable[[], bool],
    ) -> None:
        self._store, self._history, self._settings, self._lock, self._commit = store, history, settings, lock, commit
        self.windows = Windows(store, settings())
        self._requests: queue.Queue[tuple[Action, str, Future[dict[str, Any]]]] = queue.Queue(_MOST_WAITING)
        self._answer: Future[dict[str, Any]] | None = None
        self._task: Task | None = None
        self._moved: dict[Place, Place] = {}  # from which equipment to which the task has renamed channels
        self._number = self._done = self._touched = 0  # the number is zero until the action is in the log

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    def resume(self) -> None:
        """Takes up the task that a crash or a stop came in the way of."""
        notes = self._store.notes(_NOTES)
        if task := notes.get("task"):
            self._task, (self._number, self._done, self._touched) = Task(**task), notes["progress"]
        elif promised := notes.get("promised"):  # by a release that acted on one channel at a time
            self._store.note(_NOTES, "promised", None)
            with suppress(KeyError, UserError):
                self._begin(self._plan(Action.model_validate(promised[0]), *promised[1:])[0])

    def request(self, action: Action, client: str) -> Future[dict[str, Any]]:
        answer: Future[dict[str, Any]] = Future()
        try:
            self._requests.put_nowait((action, client, answer))
        except queue.Full:
            raise StoreError("too many actions wait") from None
        return answer

    def work(self, now: float, *, can_save: bool) -> None:
        """Begins the next request, and does one part of its task."""
        while not (self._requests.empty() or (self._task and can_save)):
            action, client, answer = self._requests.get()
            if answer.set_running_or_notify_cancel():
                try:
                    self._take(action, client, answer, now, can_save=can_save)
                except Exception as error:  # the web layer words it
                    answer.set_exception(error)
        if self._task and can_save:
            self._do_a_part(self._task, now)

    def _plan(self, action: Action, client: str, now: float) -> tuple[Task, dict[str, Any]]:
        """Only this thread changes the engine, so it reads without the lock."""
        return Planner(self._store.engine, self.windows, self._history, self._settings()).plan(action, client, now)

    def _take(self, action: Action, client: str, answer: Future[dict[str, Any]], now: float, *, can_save: bool) -> None:
        if not can_save:
            raise StoreError("no action can be stored just now")
        task, preview = self._plan(action, client, now)
        if action.dry_run:
            answer.set_result(task.record | preview | {"dry_run": True})
            return
        self._begin(task)
        if not self._commit():
            self._finish()
            raise StoreError("the action could not be stored")
        self._answer = answer

    def _begin(self, task: Task) -> None:
        self._task, self._number, self._done, self._touched = task, 0, 0, 0
        self._store.note(_NOTES, "task", task)
        self._store.note(_NOTES, "progress", [0, 0, 0])

    def _finish(self) -> None:
        if self._moved:  # notes on equipment follow the last of its channels
            left = equipment_among(self._store.engine.table.by_name.values())
            self._store.logbook.moved |= {
                earlier: place for earlier, place in self._moved.items() if earlier not in left
            }
        self._task, self._moved = None, {}
        self._store.note(_NOTES, "task", None)

    def _do_a_part(self, task: Task, now: float) -> None:
        table, ends, refusal = self._store.engine.table, time.monotonic() + _SLICE, None
        with self._lock:
            if not task.names:
                self._put_on_record(task, [Place(*place) for place in task.places])
                if "plan" in task.record:
                    self.windows.keep(task.record["plan"])
            first = self._done
            while self._done < min(len(task.names), first + _MOST_IN_A_SLICE) and time.monotonic() < ends:
                try:
                    if channel := table.by_name.get(task.names[self._done]):
                        self._perform(task, channel, now)
                except UserError as error:
                    refusal = error
                except Exception as error:  # it must not stop the others, nor come again at every start
                    log.error("%s failed on %s: %r", task.record["action"], printable(task.names[self._done]), error)
                    refusal = UserError(f"internal error on {printable(task.names[self._done])}; see the log")
                self._done += 1
        self._store.note(_NOTES, "progress", [self._number, self._done, self._touched])
        if is_over := self._done >= len(task.names):
            self._finish()
        self._store.is_mid_action = not is_over
        self._commit()
        if is_over and (answer := self._answer):
            self._answer = None
            if self._number:
                answer.set_result(task.record | ({"channels": self._touched} if task.names else {}))
            else:
                answer.set_exception(refusal or KeyError(task.record["channel"]))

    def _perform(self, task: Task, channel: Channel, now: float) -> None:
        engine, record, earlier = self._store.engine, task.record, Place.of(channel.name, channel.all_labels())
        until = date_of(engine.table.row(channel.index).clock)
        if record["action"] in ("shelve", "unshelve"):
            ends = parse_time(record["until"]) if "until" in record else 0.0
            actions.shelve(engine, channel, ends, record["reason"] if ends else "")
        elif record["action"] == "rename":
            self._store.report(rename(engine, channel, task.targets[self._done], self._labels_of, now))
        else:
            self._store.report(actions.correct(engine, channel, record, now))
        engine.table.unjournaled.add(channel.index)
        self._touched += 1
        self._put_on_record(task, [place := Place.of(channel.name, channel.all_labels())])
        if place.channel != earlier.channel:
            renamed = Renamed(self._number, earlier.channel, channel.name, until, channel.all_labels())
            self._store.logbook.renamed.append(renamed)
            self._moved[earlier._replace(channel="")] = place

    def _labels_of(self, topic: str) -> dict[str, str] | None:
        found = (each.template.labels(topic) for each in self._settings().subscriptions)
        return next((labels for labels in found if labels is not None), None)

    def _put_on_record(self, task: Task, places: list[Place]) -> None:
        if not self._number:
            self._number = self._store.logbook.add(record := task.record)
            who = f"{record['by']} at {record['client']}" if record["by"] else record["client"]
            what = record["channel"] or counted(record["channels"], "channel")
            reason = record["reason"] and f": {record['reason']}"
            log.info("%s: %s by %s%s", printable(what), record["action"], printable(who), printable(reason))
        self._store.put_places_on_record(self._number, places)

    def end_expired_shelving(self, now: float) -> None:
        table = self._store.engine.table
        until = table.rows["shelved_until"][: len(table.channels)]
        names = [table[index].name for index in np.flatnonzero((until > 0) & (until <= now)).tolist()]
        if names and not self._task:
            record = {"time": rfc3339(now), "client": "streamd", "action": "unshelve", "reason": "its time is up"}
            which = {"channel": names[0] if len(names) == 1 else "", "channels": len(names), "by": ""}
            self._begin(Task(record | which, names))
