"""`streamd check-config`"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.output import print_table
from streamd.config.errors import UserError, counted, printable

if TYPE_CHECKING:
    from streamd.config.rules import Rule
    from streamd.config.settings import Settings

_WEEK = 7 * 86400.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("file", type=Path, metavar="FILE", nargs="?", help="the settings file")
    arguments.add_config(which)
    parser.add_argument(
        "--channel", action="append", default=[], metavar="NAME", help="show the rules for this channel"
    )
    parser.add_argument(
        "--channels",
        type=arguments.whole_number(1, 10**9),
        default=100,
        metavar="N",
        help="estimate the false alerts for this many channels",
    )
    parser.add_argument("--skip-secrets", action="store_true", help="do not look for secrets and certificates")


def run(options: argparse.Namespace) -> None:
    options.config = options.config or options.file
    settings = arguments.settings_from(options, secrets=not options.skip_secrets)
    if any(rule.model for rule in settings.channels):
        from streamd.engine.startup import check_models

        check_models(settings.channels)
    print(f"{printable(str(options.config))} is valid.\n")
    print_table(["", ""], _overview(settings))
    print()
    _print_budget(settings, options.channels)
    for name in options.channel:
        _print_channel(settings, name)


def _overview(settings: "Settings") -> list[tuple[str, str]]:
    from streamd.config.durations import format_duration
    from streamd.config.sizes import format_size

    mqtt = settings.mqtt
    rows = [
        (
            "Broker",
            f"{mqtt.address}{', with TLS' * mqtt.address.encrypted}, client id {mqtt.client_id or 'from the state'}",
        )
    ]
    rows += [("Subscribes to", f"{each.topic} ({each.format})") for each in settings.subscriptions]
    rows += [(f"Rule {n}", f"{rule.match}: {_keys(rule)}") for n, rule in enumerate(settings.channels, 1)]
    for name, sink in settings.named_sinks.items():
        only = sink.only.model_dump(exclude_defaults=True)
        rows.append(("Alerts go to", f"{name} ({sink.type}){f', only {_written(only)}' if only else ''}"))
    if not settings.sinks:
        rows.append(("Alerts go to", "the log, the API and the metrics only: there is no sink"))
    for window in settings.windows:
        repeats = f", every {window.every}" if window.every else ""
        rows.append(("Maintenance", f"{window.in_words}: {window.start} to {window.until} {window.timezone}{repeats}"))
    if settings.http.action_tokens:
        rows.append(("Action tokens", ", ".join(settings.http.action_tokens)))
    if settings.shard:
        levels = settings.own_shard.levels
        rows.append(("Shard", f"{settings.shard}, by {f'the first {levels} levels of a' if levels else 'whole'} topic"))
    rows.append(
        (
            f"Serves HTTP{'S' * bool(settings.http.tls)} on",
            settings.http.listen + (", with a token" if settings.http.token else ""),
        )
    )
    rows.append(("Keeps state in", str(settings.state_dir)))
    kept = f"for {format_duration(settings.recorder.keep)}, within {format_size(settings.recorder.max_size)}"
    rows.append(
        ("Records samples", kept if settings.recorder.enabled else "no: the recorder is off, so there are no charts")
    )
    return rows


def _written(value: object, key: str = "") -> str:
    from pydantic import BaseModel

    from streamd.config.durations import format_duration

    if isinstance(value, BaseModel):
        value = {name: getattr(value, name) for name in type(value).model_fields if name in value.model_fields_set}
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_written(item, name)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_written, value)) + "]"
    if isinstance(value, float):
        return (
            format_duration(value)
            if key.endswith(("_after", "_every", "_time", "_age", "mtbf", "_per"))
            else f"{value:.10g}"
        )
    return "not set" if value is None else str(value)


def _keys(rule: "Rule") -> str:
    names = [name for name in type(rule).model_fields if name in rule.model_fields_set - {"match"}]
    return ", ".join(f"{name} {_written(getattr(rule, name), name)}" for name in names) or "changes nothing"


def _print_budget(settings: "Settings", channels: int) -> None:
    from streamd.config.durations import format_duration
    from streamd.config.rules import combine

    general = combine([rule for rule in settings.channels if rule.match == "**"]).false_alarm_every
    others = {rule.false_alarm_every for rule in settings.channels if "false_alarm_every" in rule.model_fields_set}
    for every in [general, *sorted(others - {general})]:
        print(
            f"With false_alarm_every {format_duration(every)}, {counted(channels, 'healthy channel')} may raise "
            f"up to {float(f'{channels * _WEEK / every:.2g}'):g} false alerts a week."
        )


def _print_channel(settings: "Settings", name: str) -> None:
    from streamd.config.patterns import PatternIndex
    from streamd.config.rules import combine, contradiction_among

    matches = PatternIndex(rule.match for rule in settings.channels).matching(name)
    rule = combine([settings.channels[index] for index in matches])
    applied = ", ".join(f"rule {index + 1} ({settings.channels[index].match})" for index in matches)
    print(printable(f"{name} follows {applied or 'no rule, so the defaults apply'}.", 2000).join(["\n", ""]))
    if all(each.template.labels(name, with_fields=True) is None for each in settings.subscriptions):
        print("No input subscribes to it.")
    rows = []
    for key in type(rule).model_fields:
        setters = [index + 1 for index in matches if key in settings.channels[index].model_fields_set]
        if key != "match" and (
            setters or key in ("false_alarm_every", "warmup", "lead_time", "adopt_after", "stale_after")
        ):
            value = getattr(rule, key)
            source = f"rule {', '.join(map(str, setters))}" if setters else "default"
            rows.append((key, "automatic" if value is None and not setters else _written(value, key), source))
    print_table(["Setting", "Value", "From"], rows)
    if problem := contradiction_among([settings.channels[index] for index in matches]):
        raise UserError(f"the rules for {printable(name)} conflict: {problem}")
