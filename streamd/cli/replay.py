"""`streamd replay`"""

import argparse
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.output import print_json, print_table
from streamd.cli.recordings import progress, remarks_on
from streamd.config.errors import counted

if TYPE_CHECKING:
    from streamd.engine.backtest import Backtest
    from streamd.engine.engine import Engine
    from streamd.engine.records import Alert
    from streamd.ingest.files.recording import Recording

MOST_IN_TABLE = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser)
    parser.add_argument("--output", choices=["table", "jsonl"], default="table")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write the charts as one HTML file")
    arguments.add_recordings(parser, "+")


def run(options: argparse.Namespace) -> None:
    from streamd.engine.backtest import Backtest
    from streamd.engine.engine import Engine
    from streamd.engine.startup import check_models, load_kernels
    from streamd.ingest.files.recording import Recording
    from streamd.web.report import Report

    settings = arguments.settings_from(options, secrets=False)
    check_models(settings.channels)
    engine = Engine(settings.channels, capacity=settings.capacity.channels)
    backtest, report = Backtest(engine), Report(engine, options.report) if options.report else None
    kept: list[Alert] = []
    fired: Counter[str] = Counter()
    with closing(Recording(options.files, arguments.file_options(options), settings, engine)) as recording:
        load_kernels()
        with progress(recording) as advance:
            for alerts in backtest.run(report.watching(recording) if report else recording):
                fired.update(alert.alert for alert in alerts if alert.firing)
                kept += alerts[: MOST_IN_TABLE - len(kept)]
                for alert in alerts if options.output == "jsonl" else ():
                    print_json(alert.record())
                advance()
    remarks = remarks_on(recording, engine)
    summary = _summary(recording, engine, backtest, fired)
    if options.output == "table" and kept:
        _print_alerts(kept)
    print(summary, file=sys.stdout if options.output == "table" else sys.stderr)
    for remark in remarks:
        print(remark, file=sys.stderr)
    if report:
        report.write(kept, [summary, *remarks])
        print(f"Wrote {options.report}", file=sys.stderr)


def _print_alerts(alerts: list["Alert"]) -> None:
    from streamd.config.moments import moment

    rows = ((f"{moment(a.time):%Y-%m-%d %H:%M:%S}", a.state, a.alert, a.channel, a.summary) for a in alerts)
    print_table(["Time (UTC)", "State", "Alert", "Channel", "What happened"], rows)
    if len(alerts) == MOST_IN_TABLE:
        print(f"The table stops at {MOST_IN_TABLE:,} records; --output jsonl gives them all.")
    print()


def _summary(recording: "Recording", engine: "Engine", backtest: "Backtest", fired: Counter[str]) -> str:
    from streamd.config.moments import moment

    period = f"{moment(backtest.first):%Y-%m-%d %H:%M} to {moment(backtest.last):%Y-%m-%d %H:%M} UTC"
    kinds = f" ({', '.join(f'{count} {kind}' for kind, count in fired.most_common())})" if fired else ""
    read = f"{counted(engine.taken, 'sample')} of {counted(len(engine.table.by_name), 'channel')}"
    return f"Read {read} from {counted(recording.rows, 'row')}, {period}: {counted(fired.total(), 'alert')}{kinds}."
