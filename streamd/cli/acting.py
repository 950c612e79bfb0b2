"""What the commands that send actions share."""

import argparse
import contextlib
import getpass
from typing import Any

from streamd.cli import client
from streamd.config.errors import UserError


def add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channel", metavar="CHANNEL", nargs="?", help="a channel's full name")
    parser.add_argument(
        "--match", metavar="PATTERN", help="act on all channels that match this pattern, such as **/vor1/*"
    )
    parser.add_argument(
        "--label",
        action="append",
        default=[],
        type=_label,
        metavar="NAME=VALUE",
        help="act on all channels that have this label; may be repeated",
    )
    for label in ("site", "equipment"):
        parser.add_argument(f"--{label}", help=f"short for --label {label}=...")
    parser.add_argument(
        "--dry-run", action="store_true", help="list the channels that would be affected, and change nothing"
    )


def _label(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not value:
        raise argparse.ArgumentTypeError("must look like site=north")
    return name, value


def selection_from(options: argparse.Namespace) -> dict[str, Any]:
    labels = dict(options.label) | {name: value for name in ("site", "equipment") if (value := getattr(options, name))}
    given = {
        name: value
        for name, value in (("channel", options.channel), ("match", options.match), ("labels", labels))
        if value
    }
    if len(given) > 1 or not (given or getattr(options, "alert", None)):
        raise UserError("give one of these: a channel's name, --match, or labels (--site, --equipment, --label)")
    return given


def send(options: argparse.Namespace, body: dict[str, Any]) -> Any:
    body = {name: value for name, value in body.items() if value is not None and value is not False}
    with contextlib.suppress(KeyError, OSError):
        body["by"] = getpass.getuser()
    return client.call(options, "/api/v1/actions", body)
