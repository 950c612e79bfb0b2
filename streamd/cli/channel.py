"""`streamd channel`"""

import argparse
import sys
from typing import Any

from streamd.cli import acting, client
from streamd.cli.output import print_remarks
from streamd.config.errors import UserError, counted, printable

_ACTIONS = {
    "acknowledge": ("Say that you are working on the open alerts", "is acknowledged"),
    "note": ("Write a note in the logbook", "has a new note"),
    "shelve": ("Send no alerts of the channel for a while", "is shelved until {until}"),
    "unshelve": ("End the shelving now", "is no longer shelved"),
    "confirm": (
        "Say that the open or latest alert was a real fault",
        "had a real fault. streamd will not learn it as normal",
    ),
    "accept": ("Take the present level as the baseline", "has its present level as the baseline"),
    "strike": ("Mark a learnt state as not healthy, so that it alerts", "no longer has a state at {level}"),
    "relearn": ("Learn the baseline again, as after a repair", "is learning its baseline again"),
    "replaced": ("Say that the part was replaced, so that its wear is followed from now", "has a new part"),
    "rename": ("Move a channel to a new name, with all that was learnt and recorded", "is now {to}"),
    "forget": ("Remove the channel and all that was learnt", "is forgotten"),
}
_ASKING = ("forget", "relearn", "replaced", "rename")  # before they touch many channels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, (summary, _) in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        acting.add_selection(action)
        action.add_argument(
            "--reason", required=name in ("shelve", "note"), default="", help="the text for the logbook"
        )
        if name == "shelve":
            action.add_argument("--for", dest="duration", required=True, help="for how long, such as 8h")
        if name == "strike":
            action.add_argument("--level", required=True, help="the level of the state, as the channel's page shows it")
        if name == "rename":
            action.add_argument(
                "--to", required=True, help="the new name; with --match, a pattern with as many wildcards"
            )
        if name in ("acknowledge", "note"):
            action.add_argument("--alert", metavar="ID", help="one alert, in place of a channel")
        if name == "accept":
            action.add_argument(
                "--window",
                metavar="ID",
                help="the id of a maintenance window; a new level after it is accepted even if it has raised no alert",
            )
        if name in _ASKING:
            action.add_argument("--yes", action="store_true", help="do not ask before acting on many channels")
        client.add_arguments(action)


def run(options: argparse.Namespace) -> None:
    body = {"action": options.action, "reason": options.reason} | acting.selection_from(options)
    body |= {name: getattr(options, name, None) for name in ("duration", "level", "to", "alert", "window")}
    if options.dry_run or (options.action in _ASKING and not (options.channel or options.yes)):
        body["expect"] = _preview(acting.send(options, body | {"dry_run": True}))
        if options.dry_run:
            return
        _ask()
    record = acting.send(options, body)
    if record["channel"]:
        outcome = _ACTIONS[options.action][1].format(until=record.get("until"), level=body["level"], to=body["to"])
        print(printable(f"{record['channel']} {outcome}", 2000))
    else:
        print(f"Done: {options.action} on {counted(record['channels'], 'channel')}.")
    print_remarks(() if "expect" in body else record.get("remarks", ()))


def _preview(answer: dict[str, Any]) -> int:
    count = int(answer["channels"])
    print(f"{answer['action']} would touch {counted(count, 'channel')}:")
    for place, name in enumerate(answer["examples"]):
        print(printable("  " + " -> ".join([name, *answer["new_names"][place : place + 1]]), 2000))
    if count > len(answer["examples"]):
        print("  ...")
    for remark in answer["remarks"]:
        print(printable(remark, 2000))
    return count


def _ask() -> None:
    print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    if (sys.stdin.readline() if sys.stdin else "").strip().casefold() not in ("y", "yes"):
        raise UserError("nothing was done; --yes does it without asking")
