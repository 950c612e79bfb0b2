"""`streamd maintenance`"""

import argparse
from typing import Any
from urllib.parse import urlencode

from streamd.cli import acting, arguments, client
from streamd.cli.output import print_json, print_remarks, print_table, selected
from streamd.config.errors import counted, printable

_VERBS = {
    "add": "Plan a window, in which nothing alerts and nothing is learnt",
    "list": "List the coming and the past windows",
    "extend": "Move the end of a window",
    "end": "End a window now, or skip one of its repeats",
    "cancel": "End a window now, with all its repeats",
    "after": "Show how each channel stood before and after a window",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    own = {name: verbs.add_parser(name, help=summary, description=f"{summary}.") for name, summary in _VERBS.items()}
    acting.add_selection(add := own["add"])
    add.add_argument("--from", dest="start", metavar="TIME", help="the start of the window (default: now)")
    ending = add.add_mutually_exclusive_group(required=True)
    ending.add_argument("--until", metavar="TIME", help="the end of the window")
    ending.add_argument("--for", dest="duration", help="the length of the window, such as 4h")
    add.add_argument("--every", help="repeat the window: whole days such as 7d, or month")
    add.add_argument("--repeat-until", metavar="TIME", help="no repeat begins after this time")
    add.add_argument(
        "--timezone", metavar="ZONE", help="the time zone of the window (default: that of the channels' rules)"
    )
    own["extend"].add_argument("--until", metavar="TIME", required=True, help="the end of the window")
    own["list"].add_argument("--from", dest="start", metavar="TIME", help="the start of the period to list")
    own["list"].add_argument("--to", dest="end", metavar="TIME", help="the end of the period to list")
    for name in ("extend", "end", "after"):
        own[name].add_argument(
            "--from", dest="start", metavar="TIME", help="the start of the repeat that is meant, if the window repeats"
        )
    own["after"].add_argument("--equipment", metavar="NAME", help="as the page heads it, such as 'north / vor1'")
    for name, verb in own.items():
        if name not in ("add", "list"):
            verb.add_argument("window", metavar="ID", help="the window's id, as `list` shows it")
        if name in ("list", "after"):
            arguments.add_output(verb, "json")
        else:
            verb.add_argument("--reason", required=name == "add", default="", help="the reason, for the logbook")
        client.add_arguments(verb)


def run(options: argparse.Namespace) -> None:
    flags = vars(options) | {"from": getattr(options, "start", None), "to": getattr(options, "end", None)}
    if options.verb in ("list", "after"):
        route, show = ("maintenance", _print_windows) if options.verb == "list" else ("after_work", _print_changes)
        query = {name: flags[name] for name in ("from", "to", "window", "equipment") if flags.get(name)}
        (print_json if options.output == "json" else show)(client.call(options, f"/api/v1/{route}?{urlencode(query)}"))
        return
    fields = ("reason", "window", "from", "until", "duration", "every", "repeat_until", "timezone", "dry_run")
    body = {name: flags.get(name) for name in fields} | {"action": f"{options.verb}_maintenance"}
    body |= {"action": "maintenance"} | acting.selection_from(options) if options.verb == "add" else {}
    done = acting.send(options, body)
    covers = f"covers {counted(done['channels'], 'channel')} so far"
    if options.verb == "add":
        which = "The window would be" if options.dry_run else f"Window {done['window']} is"
        print(f"{which} from {done['from']} until {done['until']}, and {covers}.")
        print_remarks(done.get("remarks", ()))
    elif done["from"] == done["until"]:
        print(f"Window {printable(done['window'])} will not begin at {done['from']}.")
    else:
        print(f"Window {printable(done['window'])} now runs from {done['from']} until {done['until']}.")


def _print_windows(answer: dict[str, Any]) -> None:
    rows = (
        (
            each["id"],
            each["state"].replace("_", " "),
            each["from"],
            each["until"],
            each["every"] or "",
            selected(each),
            each["reason"],
            each["by"],
        )
        for each in answer["windows"]
    )
    print_table(["Window", "State", "From", "Until", "Every", "Channels", "Reason", "By"], rows)


def _print_changes(answer: dict[str, Any]) -> None:
    def level(value: float | str | None, unit: str) -> str:
        return "no sample" if value is None else value if isinstance(value, str) else f"{value:.6g} {unit}"

    rows = (
        (each["name"], level(each["before"], each["unit"]), level(each["after"], each["unit"]), "moved" * each["moved"])
        for each in answer["channels"]
    )
    print_table(["Channel", "Before", "After", ""], rows)
    if (more := answer["total"] - len(answer["channels"])) > 0:
        print(f"... and {more:,} more; choose with --equipment")
