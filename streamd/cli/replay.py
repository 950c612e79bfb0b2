"""`streamd replay`"""

import argparse
import itertools
import math
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, cast

from streamd.cli import arguments
from streamd.cli.output import print_json, print_table
from streamd.cli.recordings import open_source, progress, remarks_on
from streamd.config.errors import counted

if TYPE_CHECKING:
    from streamd.cli.recordings import Source
    from streamd.config.settings import Settings
    from streamd.engine.backtest import Backtest
    from streamd.engine.engine import Engine
    from streamd.engine.records import Alert
    from streamd.engine.stepping.steps import Steps
    from streamd.store.recorder.playback import Playback

MOST_IN_TABLE, _MOST_COMPARED = 10_000, 200_000  # records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser)
    arguments.add_output(parser, "jsonl")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write the charts as one HTML file")
    arguments.add_recordings(parser)


def run(options: argparse.Namespace) -> None:
    from streamd.engine.engine import Engine
    from streamd.engine.startup import check_models

    settings = arguments.settings_from(options, secrets=False)
    check_models(settings.channels)
    engine = Engine.under(settings)
    if not options.report:
        _replay(options, settings, engine, lambda steps: None)
        return
    from streamd.store.recorder.charting import Charts
    from streamd.store.recorder.filing import Spool
    from streamd.web.report import Report

    report = Report(engine, options.report)
    with tempfile.TemporaryDirectory(prefix="streamd-report-") as name:
        spool = Spool(engine.table, Path(name))
        outcome = _replay(options, settings, engine, spool.take)
        spool.finish()
        report.write(Charts(Path(name)), *outcome)
    print(f"Wrote {options.report}", file=sys.stderr)


def _replay(
    options: argparse.Namespace, settings: "Settings", engine: "Engine", record: Callable[["Steps"], None]
) -> tuple[tuple[float, float], list["Alert"], list[str]]:
    """Prints the result. Returns the period, the first alerts, and what was said of it all."""
    from streamd.engine.backtest import Backtest
    from streamd.engine.startup import load_kernels

    backtest, kept, fired = Backtest(engine, record), list["Alert"](), Counter[str]()
    with open_source(options, settings, engine, backtest.add) as source:
        load_kernels()
        playback = cast("Playback", source) if options.recorded else None
        with progress(source) as advance:
            for found in backtest.run(source, playback.judged_until if playback else -math.inf):
                alerts = [alert for alert in found if not playback or playback.wanted.matches(alert.channel)]
                fired.update(alert.alert for alert in alerts if alert.firing)
                kept += alerts[: (_MOST_COMPARED if playback else MOST_IN_TABLE) - len(kept)]
                for alert in alerts if options.output == "jsonl" else ():
                    print_json(alert.record())
                advance()
    remarks = remarks_on(source, settings, engine)
    summary = _summary(source, engine, backtest, fired)
    if options.output == "table" and kept:
        _print_alerts(kept[:MOST_IN_TABLE])
    with redirect_stdout(sys.stdout if options.output == "table" else sys.stderr):
        print(summary)
        if playback:
            _print_changes(playback, kept, backtest.last)
    for remark in remarks:
        print(remark, file=sys.stderr)
    return (backtest.first, backtest.last), kept[:MOST_IN_TABLE], [summary, *remarks]


def _print_changes(playback: "Playback", alerts: list["Alert"], end: float) -> None:
    """Against what the daemon raised. It raised nothing for the samples that `learn` added."""
    from streamd.config.moments import moment
    from streamd.engine.comparing import compare

    if playback.live_from > end:
        return
    raised = [a for a in playback.raised if not (a.firing and a.alert == "stale" and a.time > end + 0.001)]
    if len(alerts) == _MOST_COMPARED:
        raised = [a for a in raised if not a.firing or a.time <= alerts[-1].time]
    found = compare(raised, alerts, playback.live_from - 0.001)
    changes = [*(("gained", a) for a in found.gained), *(("lost", a) for a in found.lost)]
    changes += [(f"moved from {moment(old.time):%Y-%m-%d %H:%M:%S}", new) for old, new in found.moved]
    print(
        f"\nAgainst the alerts that the daemon raised since {moment(playback.live_from):%Y-%m-%d %H:%M} UTC: "
        f"{len(found.same):,} the same, {len(found.gained):,} gained, "
        f"{len(found.lost):,} lost, {len(found.moved):,} moved to another time."
    )
    if changes:
        changes.sort(key=lambda change: change[1].time)
        rows = ((change, f"{moment(a.time):%Y-%m-%d %H:%M:%S}", a.alert, a.channel, a.summary) for change, a in changes)
        print_table(
            ["Change", "Time (UTC)", "Alert", "Channel", "What happened"], itertools.islice(rows, MOST_IN_TABLE)
        )
        print("\nA replay starts with nothing learnt. In its first weeks, that alone can make a difference.")


def _print_alerts(alerts: list["Alert"]) -> None:
    from streamd.config.moments import moment

    rows = ((f"{moment(a.time):%Y-%m-%d %H:%M:%S}", a.state, a.alert, a.channel, a.summary) for a in alerts)
    print_table(["Time (UTC)", "State", "Alert", "Channel", "What happened"], rows)
    if len(alerts) == MOST_IN_TABLE:
        print(f"The table stops at {MOST_IN_TABLE:,} records; --output jsonl gives them all.")
    print()


def _summary(recording: "Source", engine: "Engine", backtest: "Backtest", fired: Counter[str]) -> str:
    from streamd.config.moments import moment

    period = f"{moment(backtest.first):%Y-%m-%d %H:%M} to {moment(backtest.last):%Y-%m-%d %H:%M} UTC"
    kinds = f" ({', '.join(f'{count} {kind}' for kind, count in fired.most_common())})" if fired else ""
    read = f"{counted(engine.taken, 'sample')} of {counted(len(engine.table.by_name), 'channel')}"
    rows = counted(recording.rows, "row" if hasattr(recording, "files") else "message")
    return f"Read {read} from {rows}, {period}: {counted(fired.total(), 'alert')}{kinds}."
