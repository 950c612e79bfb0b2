"""Carries out operators' actions, keeps their token, and ends shelving when its time is up."""

import contextlib
import logging
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from streamd.config.errors import UserError, printable
from streamd.config.moments import rfc3339
from streamd.config.settings import TOKEN_FILE
from streamd.detect.timing.clock import date_of
from streamd.engine.changing import actions
from streamd.store.durable import DurableEngine
from streamd.web.backend import Action

log = logging.getLogger(__name__)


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


def perform(store: DurableEngine, action: Action, client: str, now: float) -> dict[str, Any]:
    engine = store.engine
    channel, alerts = engine.table.by_name[action.channel], []
    record = {"time": rfc3339(now), "client": client} | action.model_dump(exclude={"duration", "level"})
    after = date_of(engine.table.row(channel.index).clock)
    if action.action in ("shelve", "unshelve"):
        until = now + (action.duration or 0.0) if action.action == "shelve" else 0.0
        actions.shelve(engine, channel, until, action.reason if until else "")
        record |= {"until": rfc3339(until)} if until else {}
    else:
        record |= {} if action.level is None else {"level": action.level}
        alerts = actions.correct(engine, channel, record, now)
    engine.table.unjournaled.add(channel.index)
    store.report(alerts)
    store.put_action_on_record(record, after)
    who = printable(f"{action.by} at {client}" if action.by else client)
    log.info(
        "%s: %s by %s%s", printable(channel.name), action.action, who, printable(action.reason and f": {action.reason}")
    )
    return record


def promise(store: DurableEngine, action: Action | None, client: str = "", now: float = 0.0) -> None:
    """Notes an action before it is performed. Once that is stored it will take effect, and until then it has none."""
    store.note("operator", "promised", action and [action.model_dump(mode="json", exclude_none=True), client, now])


def keep_promise(store: DurableEngine) -> None:
    """Performs the action that a crash came between promising and saving."""
    if promised := store.notes("operator").get("promised"):
        with contextlib.suppress(KeyError, UserError):
            perform(store, Action.model_validate(promised[0]), *promised[1:])
        promise(store, None)


def end_expired_shelving(store: DurableEngine, now: float) -> None:
    table = store.engine.table
    until = table.rows["shelved_until"][: len(table.channels)]
    for index in np.flatnonzero((until > 0) & (until <= now)).tolist():
        perform(store, Action(action="unshelve", channel=table[index].name, reason="its time is up"), "streamd", now)
