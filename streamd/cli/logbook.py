"""`streamd logbook`"""

import argparse
from typing import Any
from urllib.parse import urlencode

from streamd.cli import arguments, client
from streamd.cli.output import print_json, print_table, selected

_FILTERS = {
    "from": ("TIME", "the start of the period"),
    "to": ("TIME", "the end of the period"),
    "site": ("NAME", "only this site"),
    "equipment": ("NAME", "only this equipment"),
    "channel": ("NAME", "only this channel"),
    "match": ("PATTERN", "only the channels that match this pattern"),
    "timezone": ("ZONE", "the time zone of --from and --to, if they state none"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name, (metavar, meaning) in _FILTERS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=meaning)
    parser.add_argument(
        "--limit", type=arguments.whole_number(1, 1000), default=200, help="show this many of the latest entries"
    )
    arguments.add_output(parser, "jsonl")
    client.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    query = {name: value for name in (*_FILTERS, "limit") if (value := getattr(options, name))}
    answer = client.call(options, f"/api/v1/logbook?{urlencode(query)}")
    if options.output == "jsonl":
        for entry in reversed(answer["entries"]):
            print_json(entry)
        return
    if answer["next"]:
        print("There are earlier entries; raise --limit, or give --to.")
    print_table(["Time", "What", "Where", "Who", "Text"], map(_row, reversed(answer["entries"])))


def _row(entry: dict[str, Any]) -> list[str]:
    if "action" not in entry:
        return [entry["time"], f"{entry['state']} {entry['alert']}", entry["channel"], "", entry["summary"]]
    facts = [f"{name} {entry[name]}" for name in ("from", "until", "to") if name in entry]
    text = "; ".join(filter(None, [entry["reason"], " ".join(facts)]))
    return [entry["time"], entry["action"].replace("_", " "), selected(entry), entry["by"] or entry["client"], text]
