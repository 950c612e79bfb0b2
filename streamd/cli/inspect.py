"""`streamd inspect`"""

import argparse
import contextlib
import logging
import sys
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.output import latest_value, print_json, print_table, problem_lines
from streamd.cli.recordings import open_source, progress, remarks_on
from streamd.cli.starting_settings import EXAMPLES, starting_settings
from streamd.config.errors import UserError, counted, printable

if TYPE_CHECKING:
    from streamd.config.settings import Settings
    from streamd.ingest.broker_survey import ChannelNotes, Findings

_MOST_ROWS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_broker(parser)
    parser.add_argument("--duration", type=arguments.duration, default=30.0, help="how long to listen (default 30s)")
    parser.add_argument(
        "--output", choices=["table", "yaml", "json"], default="table", help="yaml prints settings to start from"
    )
    arguments.add_recordings(parser)


def run(options: argparse.Namespace) -> None:
    is_past = options.files or options.recorded or options.match or options.start or options.end
    if is_past and (options.broker or options.topic):
        raise UserError("give either files, --recorded or a broker")
    (_inspect_files if is_past else _inspect_broker)(options)


def _inspect_files(options: argparse.Namespace) -> None:
    from streamd.detect.precision import finite_or_none
    from streamd.engine.backtest import Backtest
    from streamd.engine.channels.known_words import word_for
    from streamd.engine.engine import Engine
    from streamd.engine.showing.views import snapshot
    from streamd.engine.startup import check_models, load_kernels
    from streamd.ingest.broker_survey import ChannelNotes
    from streamd.ingest.guessing.suggestions.excerpt import Excerpt
    from streamd.ingest.guessing.suggestions.places import label_rules, topics_for
    from streamd.ingest.guessing.suggestions.rules import Suggestion, suggest

    settings = arguments.settings_from(options, secrets=False)
    check_models(settings.channels)
    engine, excerpt = Engine.under(settings), Excerpt()
    with open_source(options, settings, engine) as recording:
        load_kernels()
        backtest = Backtest(engine)
        with progress(recording, "Reading") as advance:
            for batch in recording:
                if options.output == "yaml":
                    excerpt.take(batch)
                backtest.take(batch)
                advance()
    remarks, taken = remarks_on(recording, settings, engine), snapshot(engine)
    wanted = arguments.wanted_from(options)
    figures = taken.figures[["samples", "last_value", "last_time", "last_given"]].tolist()
    channels = {
        c.name: ChannelNotes(c.unit, int(samples), finite_or_none(value), time, word_for(c.traits, given))
        for c, (samples, value, time, given) in zip(taken.channels, figures, strict=True)
        if samples and wanted.matches(c.name)
    }
    if options.output == "yaml":
        missing, rules = suggest(excerpt, engine)
        own = {"no_reading": [*options.no_reading, *missing], "timezone": options.files and options.timezone}
        own = {key: value for key, value in own.items() if value}
        topics, places = topics_for(list(channels)), label_rules(list(channels))
        unplaced = any("/" not in name for name in channels) or not topics
        inputs = [{"topic": topic} | own for topic in [*topics, *["#"] * bool(unplaced and (own or topics))]]
        rules = [
            *(Suggestion("Alerts with these labels share one page" * (rule is places[0]), rule) for rule in places),
            *rules,
        ]
        reasons = [
            *missing.values(),
            *["Check the labels: alerts of one site and equipment share one page"] * bool(topics),
        ]
        print(starting_settings({"inputs": inputs} if inputs else {}, reasons=reasons, rules=rules), end=EXAMPLES)
    elif options.output == "json":
        _print_as_json(channels)
    else:
        if files := getattr(recording, "sources", ())[:_MOST_ROWS]:
            print(*(printable(source.describe(), 2000) for source in files), "", sep="\n")
        _print_channels(channels)
    for remark in remarks:
        print(remark, file=sys.stderr)


def _inspect_broker(options: argparse.Namespace) -> None:
    from streamd.config.durations import format_duration
    from streamd.ingest.broker_survey import Survey

    settings = arguments.settings_from(options)
    logging.getLogger("streamd.ingest").setLevel(logging.ERROR)
    survey = Survey(settings)
    print(
        f"Listening to {settings.mqtt.address} for {format_duration(options.duration)}; Ctrl-C ends it early.",
        file=sys.stderr,
    )
    with contextlib.suppress(KeyboardInterrupt):
        survey.listen(options.duration)
    if survey.is_full:
        print("That is as much as can be held, so listening ended early.", file=sys.stderr)
    inputs, findings = survey.conclude()
    if options.output == "json":
        _print_as_json(findings.channels)
        return
    if options.output == "table":
        _print_findings(findings)
    inputs = inputs or [{"topic": each.topic} for each in settings.subscriptions]
    sinks = [{"type": "mqtt", "topic": "streamd/alerts"}]
    print(starting_settings({"mqtt": _broker_settings(settings), "inputs": inputs}, sinks=sinks), end="")


def _print_as_json(channels: dict[str, "ChannelNotes"]) -> None:
    from streamd.config.moments import rfc3339

    listed = [{"name": name} | vars(each) | {"last_time": rfc3339(each.last_time)} for name, each in channels.items()]
    print_json({"channels": listed}, indent=True)


def _print_some(headers: list[str], rows: list[tuple[object, ...]]) -> None:
    print_table(headers, rows[:_MOST_ROWS])
    print(f"... and {len(rows) - _MOST_ROWS:,} more\n" if len(rows) > _MOST_ROWS else "")


def _print_channels(channels: dict[str, "ChannelNotes"]) -> None:
    from streamd.config.moments import moment

    rows: list[tuple[object, ...]] = [
        (
            name,
            f"{each.samples:,}",
            latest_value(each.last_value, each.last_word, each.unit),
            f"{moment(each.last_time):%Y-%m-%d %H:%M:%S}",
        )
        for name, each in sorted(channels.items())
    ]
    _print_some(["Channel", "Samples", "Latest value", "At (UTC)"], rows)


def _print_findings(findings: "Findings") -> None:
    from streamd.config.durations import format_duration

    topics, channels = sorted(findings.topics.items()), findings.channels
    messages = sum(notes.messages for _, notes in topics)
    print(
        f"Heard {counted(messages, 'message')} on {counted(len(topics), 'topic')}, "
        f"with {counted(len(channels), 'channel')}.\n"
    )
    if not topics:
        print("Listen for longer with --duration, or check --topic and the broker's access list.\n")
        return
    rows: list[tuple[object, ...]] = [
        (
            topic,
            ", ".join(notes.formats),
            notes.messages,
            format_duration(notes.interval) if notes.interval is not None else "" if notes.live else "retained only",
            "its own" if notes.timed else "of arrival",
            len(notes.channels),
        )
        for topic, notes in topics
    ]
    _print_some(["Topic", "Format", "Messages", "Every", "Time", "Channels"], rows)
    _print_channels(channels)
    if lines := problem_lines(findings.intake.rejected, "message") + problem_lines(findings.intake.skipped, "field"):
        print("\n".join(lines), end="\n\n")


def _broker_settings(settings: "Settings") -> dict[str, object]:
    address = settings.mqtt.address
    mqtt: dict[str, object] = {"url": f"{address.scheme}://{address}{address.path.partition('?')[0]}"}
    if username := settings.mqtt.username or address.username:
        mqtt |= {"username": username, "password": {"env": "STREAMD_MQTT_PASSWORD"}}
    if tls := settings.mqtt.tls.model_dump(mode="json", exclude_defaults=True):
        mqtt["tls"] = tls
    return mqtt
