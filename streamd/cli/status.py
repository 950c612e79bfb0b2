"""`streamd status`"""

import argparse
from typing import Any
from urllib.parse import urlencode

from streamd.cli import arguments, client
from streamd.cli.output import latest_value, print_json, print_table
from streamd.config.errors import printable

_NONE_PLANNED: dict[str, Any] = {"forecasts": [], "total": 0}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("search", nargs="*", metavar="WORD", help="show only channels whose name or labels hold these")
    parser.add_argument(
        "--limit", type=arguments.whole_number(1, 1000), default=40, help="channels to show (default 40)"
    )
    arguments.add_output(parser, "json")
    client.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    query = urlencode({"search": " ".join(options.search), "limit": options.limit})
    overview = client.call(options, f"/api/v1/overview?{query}")
    # A search is for single channels, so it leaves the list out.
    planned = _NONE_PLANNED if options.search else client.call(options, f"/api/v1/forecasts?limit={options.limit}")
    if options.output == "json":
        print_json(overview | {"forecasts": planned["forecasts"]}, indent=True)
        return
    print(
        printable(
            f"Watching {overview['broker']['address']}"
            if overview["ready"]
            else f"NOT WATCHING: {overview['problem']}",
            500,
        )
    )
    if not overview["settings_ok"]:
        print("The last reload was refused; the earlier settings are in force.")
    if not overview["sinks"]:
        print("No sink: alerts reach nobody")
    for sink in overview["sinks"]:
        print(printable(f"Sink {sink['name']}: {sink['problem'] or 'working'}, {sink['queued']} waiting", 500))
    for notice in overview.get("notices", ()):
        print(printable(f"{notice}.", 1000))
    counts = ", ".join(f"{count} {state.replace('_', ' ')}" for state, count in overview["states"].items())
    print(f"Channels: {counts or 'none yet'}\n")
    if overview["channels"]:
        print_table(["Channel", "Condition", "Value", "Limit in"], map(_row, overview["channels"]))
    if (more := overview["matching"] - len(overview["channels"])) > 0:
        print(f"... and {more:,} more, none of them worse")
    if planned["forecasts"]:
        print("\nHeading for a limit\n")
        print_table(
            ["Site", "Channel", "Limit in", "90% interval", "Lead time"], map(_forecast_row, planned["forecasts"])
        )
    if (more := planned["total"] - len(planned["forecasts"])) > 0:
        print(f"... and {more:,} more; raise --limit")


def _forecast_row(entry: dict[str, Any]) -> list[str]:
    from streamd.config.durations import format_duration

    left, soonest, latest, lead = (
        "" if entry[name] is None else format_duration(entry[name])
        for name in ("seconds_to_limit", "seconds_to_limit_low", "seconds_to_limit_high", "lead_time_seconds")
    )
    interval = f"{soonest} to {latest}" if latest else f"no sooner than {soonest}"
    mode = f" (mode {entry['mode']})" if entry.get("mode") else ""
    since = entry["state"] if entry["state"] in ("stale", "idle") else None
    left += f", but {since} since {entry['last_time']}" if since else ""
    return [entry["site"], entry["channel"] + mode, left, interval, lead]


def _row(channel: dict[str, Any]) -> list[str]:
    from streamd.config.durations import format_duration

    state = channel["state"].replace("_", " ") + f" {channel['warmup']:.0%}" * (channel["state"] == "warming_up")
    alerts = [
        f"{alert['alert']} ({alert['severity']}{', acknowledged' * bool(alert.get('acknowledged'))})"
        for alert in channel["alerts"]
    ]
    # An open alert is always shown, also while the channel is shelved or in maintenance.
    state = ", ".join(alerts if alerts and state in ("alerting", "stale") else [state, *alerts])
    value = latest_value(channel["last_value"], channel.get("last_word"), channel["unit"])
    left = channel["seconds_to_limit"]
    return [channel["name"], state, value, "" if left is None else format_duration(left)]
