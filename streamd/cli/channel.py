"""`streamd channel`"""

import argparse
import contextlib
import getpass

from streamd.cli import client
from streamd.config.errors import printable

_ACTIONS = {
    "shelve": ("Hold the channel's alerts back for a while", "is shelved until {until}"),
    "unshelve": ("End the shelving now", "is no longer shelved"),
    "confirm": ("Say that the open or latest alert was a real fault", "had a real fault, which teaches it nothing"),
    "accept": ("Take the present level as the baseline", "has its present state as the baseline"),
    "strike": ("Strike out a state that was learnt, so that going there alerts", "no longer has a state at {level}"),
    "relearn": ("Learn the baseline again, as after a repair", "is learning its baseline again"),
    "forget": ("Remove the channel and all that was learnt", "is forgotten"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, (summary, _) in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        action.add_argument("name", metavar="CHANNEL")
        action.add_argument("--reason", required=name == "shelve", default="")
        if name == "shelve":
            action.add_argument("--for", dest="duration", required=True, help="such as 8h")
        if name == "strike":
            action.add_argument("--level", required=True, help="of the state, as the channel's page shows it")
        client.add_arguments(action)


def run(options: argparse.Namespace) -> None:
    body = {"action": options.action, "channel": options.name, "reason": options.reason}
    body |= {name: getattr(options, name) for name in ("duration", "level") if hasattr(options, name)}
    with contextlib.suppress(KeyError, OSError):
        body["by"] = getpass.getuser()
    record = client.call(options, "/api/v1/actions", body)
    print(
        printable(options.name), _ACTIONS[options.action][1].format(until=record.get("until"), level=body.get("level"))
    )
