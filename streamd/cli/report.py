"""`streamd report`"""

import argparse
import sys
from typing import Any

from streamd.cli import arguments
from streamd.cli.output import print_json, print_remarks, print_table
from streamd.cli.recordings import open_recorder
from streamd.config.errors import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser)
    parser.add_argument("--from", metavar="TIME", help="the start of the period (default: 30 days before its end)")
    parser.add_argument(
        "--to", metavar="TIME", help="the end of the period; a date includes that whole day (default: now)"
    )
    parser.add_argument("--month", metavar="YYYY-MM", help="one month, in place of --from and --to")
    parser.add_argument("--timezone", metavar="ZONE", help="the time zone of the period (default: that of the rules)")
    parser.add_argument("--site", metavar="NAME", help="only this site")
    parser.add_argument("--equipment", metavar="NAME", help="only this equipment")
    arguments.add_state_dir(parser)
    arguments.add_output(parser, "json", "csv", "html")


def run(options: argparse.Namespace) -> None:
    from streamd.config.windows import zones_of
    from streamd.engine.startup import load_kernels
    from streamd.store.offline import OfflineState
    from streamd.web.service.forms import report_as_csv, report_as_page
    from streamd.web.service.report import FILTERS, report

    settings = arguments.settings_from(options, secrets=False)
    recorded = open_recorder(settings)
    load_kernels()
    made = report(
        OfflineState(settings, recorded), {name: value for name in FILTERS if (value := getattr(options, name))}
    )
    if options.output == "json":
        print_json(made, indent=True)
    elif options.output == "csv":
        sys.stdout.buffer.write(report_as_csv(made))
    elif options.output == "html":
        sys.stdout.buffer.write(report_as_page(made, sorted(zones_of(settings.channels))).encode())
    else:
        _print(made)
    print_remarks(made["remarks"])


def _time(seconds: float | None) -> str:
    from streamd.config.durations import format_duration

    return "" if seconds is None else format_duration(seconds)


def _availability(equipment: dict[str, Any]) -> str:
    if not equipment["is_judged"]:
        return "not judged"
    return "" if equipment["availability"] is None else f"{equipment['availability']:.3%}"


def _print(report: dict[str, Any]) -> None:
    from streamd.web.service.forms import signed

    print(f"Service report from {report['from']} to {report['to']}. {report['disclaimer']}\n")
    times = {
        "Down": "outage",
        "Planned": "maintenance",
        "No samples": "unobserved",
        "To restore": "mttr",
        "MTBO": "mtbo",
    }
    times["MTBO at least (90%)"] = "mtbo_lower_bound"
    rows = (
        (
            *(each["name"], _availability(each), each["outages"]),
            *(_time(each[f"{name}_seconds"]) * (each["is_judged"] or "mt" not in name) for name in times.values()),
        )
        for each in report["equipment"]
    )
    print_table(["Equipment", "Available", "Outages", *times], rows)
    remarks: dict[str, list[str]] = {}
    for each in report["equipment"]:
        for remark in each["remarks"]:
            remarks.setdefault(remark, []).append(each["name"])
    for remark, names in remarks.items():
        print(f"\n{printable(', '.join(names), 1000)}: {remark}")
    outages = [
        (
            each["name"],
            one["from"],
            _time(one["seconds"]) + ", still down" * (not one["is_over"]),
            ", ".join(one["channels"]),
            "; ".join(map(signed, one["notes"])),
        )
        for each in report["equipment"]
        for one in each["outage_list"]
    ]
    heading = [(each["channel"], _time(each["seconds_to_limit"])) for each in report["heading_for_a_limit"]]
    for title, headers, listed in (
        ("Outages", ["Equipment", "From", "For", "Channels", "Notes"], outages),
        ("Heading for a limit", ["Channel", "Limit in"], heading),
        ("Most alerts", ["Channel", "Alerts"], [tuple(each.values()) for each in report["most_alerts"]]),
    ):
        if listed:
            print(f"\n{title}\n")
            print_table(headers, listed)
