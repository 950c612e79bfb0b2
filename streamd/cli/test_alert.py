"""`streamd test-alert`"""

import argparse
import contextlib
import os
import socket
import time
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.output import print_table
from streamd.config.errors import UserError

if TYPE_CHECKING:
    from streamd.config.settings import Settings
    from streamd.engine.records import Alert
    from streamd.notify.sender import Sender


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser, required=True)
    arguments.add_state_dir(parser)
    parser.add_argument("--sink", action="append", metavar="NAME", help="try only this sink; may be repeated")
    parser.add_argument(
        "--severity",
        choices=["info", "warning", "critical"],
        default="warning",
        help="the severity of the test alert (default warning)",
    )
    parser.add_argument(
        "--hold", type=arguments.duration, default=0.0, metavar="DURATION",
        help='how long the alert stays open; Alertmanager pages only after its group_wait',
    )  # fmt: skip


def run(options: argparse.Namespace) -> int:
    import asyncio

    from streamd.engine.records import Alert, digest
    from streamd.notify.destinations import destinations
    from streamd.notify.sender import Identity

    settings, now = arguments.settings_from(options), time.time()
    if not settings.sinks:
        raise UserError(f"{options.config} has no sinks")
    if unknown := set(options.sink or ()) - set(settings.named_sinks):
        raise UserError(f"there is no sink {unknown.pop()}; choose from {', '.join(settings.named_sinks)}")
    _check_state_dir(settings)
    summary = "This is a test of streamd's alerts. No equipment is affected"
    alert = Alert(digest("test", now), now, "firing", "streamd/test", {}, "shift", options.severity, now, summary)
    identity = Identity(
        f"streamd-test-{alert.id[:6]}",
        settings.mqtt,
        settings.http.page_url(settings.http.listen),
    )
    chosen = {
        ", ".join(each.names): each.sender
        for each in destinations(settings, identity)
        if not options.sink or any(name.split("@")[0] in options.sink for name in each.names)
    }

    async def try_all() -> list[str]:
        return await asyncio.gather(*(_try(sender, alert, options.hold) for sender in chosen.values()))

    problems = asyncio.run(try_all())
    results = (
        "; ".join(filter(None, [f"FAILED: {problem}" if problem else sender.success, sender.note]))
        for sender, problem in zip(chosen.values(), problems, strict=True)
    )
    print_table(["Sink", "Result"], zip(chosen, results, strict=True))
    return int(any(problems))


def _check_state_dir(settings: "Settings") -> None:
    """With an engine id of its own making, the manager would take the test and drop the daemon's traps."""
    from streamd.config.connections import listen_address
    from streamd.store.database import FILE_NAME

    needs_one = any(sink.type == "snmp" and sink.version == "3" and not sink.engine_id for sink in settings.sinks)
    if not needs_one or os.access(settings.state_dir / FILE_NAME, os.F_OK):
        return
    host, port = listen_address(settings.http.listen)
    with contextlib.suppress(OSError), socket.create_connection(({"0.0.0.0": "127.0.0.1"}.get(host, host), port), 1):
        raise UserError(
            f"a daemon runs at {settings.http.listen}, but its SNMP engine id cannot be found in {settings.state_dir}; "
            "give its folder with --state-dir, as a user who may read that"
        )


async def _try(sender: "Sender", alert: "Alert", hold: float) -> str:
    import asyncio

    from streamd.notify.sender import Refused, Unavailable

    try:
        await sender.send([alert])
        await asyncio.sleep(max(hold, sender.pause * (sender.at_once == 1)))
        await sender.send([alert.ended(time.time(), "The test of streamd's alerts is over", reason="returned")])
    except (Refused, Unavailable) as error:
        return str(error)
    finally:
        await sender.close()
    return ""
