"""`streamd learn`"""

import argparse
import difflib
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamd.cli import arguments
from streamd.cli.output import print_json, print_table
from streamd.cli.recordings import open_source, progress, remarks_on, some_of
from streamd.config.errors import UserError, counted, printable

if TYPE_CHECKING:
    from streamd.config.settings import Settings
    from streamd.engine.channels.table import Channel
    from streamd.engine.engine import Engine
    from streamd.engine.stepping.steps import Steps
    from streamd.store.recorder.filing import Spool

_SPOOL = "learning"  # in the state_dir, whose disk is the one for samples
_MOST_ROWS, _MOST_HINTS, _MOST_COMPARED = 500, 20, 2000
_CLOCK_SKEW = 300.0
# What became of a channel.
_NEW, _MATCHED, _OVERWRITTEN, _KEPT, _UNMATCHED, _SWITCH, _FAILED = _RESULTS = (
    *("new", "matched", "overwritten", "kept", "unmatched", "switch", "failed"),
)
_TAUGHT = (_NEW, _MATCHED, _OVERWRITTEN)
_REMARKS = {
    _NEW: "learnt, and awaited until its first live sample",
    _MATCHED: "learnt; it has sent live samples before",
    _OVERWRITTEN: "learnt, in place of what was learnt before",
    _KEPT: "skipped, because it has been learnt already; --overwrite replaces that",
    _UNMATCHED: "skipped, because no input or rule matches that name; give it its live name with --map",
    _SWITCH: "skipped, because a mode or a maintenance flag has nothing to learn",
    _FAILED: "skipped after an internal error",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser, required=True)
    add = parser.add_argument
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="[CHANNELS=]FROM..TO",
        help="a period of a known fault, such as 2026-03-01T10:00..2026-03-04; may be repeated",
    )
    add("--overwrite", action="store_true", help="replace what the state has learnt of the same channels")
    add("--dry-run", action="store_true", help="say what would be learnt, and change nothing")
    arguments.add_output(parser, "json")
    arguments.add_recordings(parser)


def run(options: argparse.Namespace) -> None:
    from streamd.config.folders import hand_to_owner
    from streamd.engine.changing.teaching import teach
    from streamd.engine.engine import Engine
    from streamd.engine.startup import check_models, load_kernels
    from streamd.store.database import FILE_NAME, Database
    from streamd.store.durable import DurableEngine
    from streamd.store.recorder.filing import Spool

    settings = arguments.settings_from(options, secrets=False)
    check_models(settings.channels)
    with ExitStack() as stack:
        folder = settings.state_dir
        if options.dry_run and not (folder / FILE_NAME).exists():  # a dry run makes no state either
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback(lambda: hand_to_owner(folder, folder.rglob("*")))
        database = stack.enter_context(closing(Database(folder, advice="stop it first, and start it again afterwards")))
        load_kernels()
        recorded, spooled = Engine.under(settings), folder / _SPOOL
        records = settings.recorder.enabled and not (options.dry_run or options.recorded)
        spool = Spool(recorded.table, spooled, settings.recorder.max_size) if records else None
        if spool:
            shutil.rmtree(spooled, ignore_errors=True)  # of a run that was killed
            stack.callback(shutil.rmtree, spooled, ignore_errors=True)
        sources, fired, remarks = _read(options, settings, recorded, spool.take if spool else lambda steps: None)
        # No sink is reached from here. At its next start the daemon ends whatever pages this has outdated.
        store, now = (
            DurableEngine(database, live := Engine(capacity=settings.capacity.channels, live=True), lambda _: []),
            time.time(),
        )
        store.recent.is_on = settings.recorder.enabled
        store.recover(settings.channels, now)
        matching = (c for c in recorded.table.by_name.values() if arguments.wanted_from(options).matches(c.name))
        heard = [c for c in matching if recorded.table.row(c.index).clock.samples]
        results = {
            c.name: _result(c, recorded, live, settings, sources.get(c.name, c.name), options.overwrite) for c in heard
        }
        remarks += _hints(results, live, settings)
        taught = [name for name, result in results.items() if result in _TAUGHT]
        _check_room(taught, recorded, live)
        outcomes = _outcomes(recorded, heard, results, sources, fired)
        for outcome in outcomes:
            known = live.table.by_name.get(outcome["name"])
            outcome["samples_in_state"] = live.table.row(known.index).clock.samples if known else 0
        store.report([alert for name in taught for alert in teach(live, recorded, name, now)])
        store.checkpoint()
        if taught and not options.dry_run:
            store.commit()
        if spool and (taught or _KEPT in results.values()):
            remarks.append(_record(spool, [name for name, result in results.items() if result != _UNMATCHED], settings))
    _print(outcomes, options, settings)
    for remark in remarks:
        print(remark, file=sys.stderr)
    if not taught and _KEPT not in results.values():
        raise UserError("nothing was learnt")


def _record(spool: "Spool", names: list[str], settings: "Settings") -> str:
    try:
        added = spool.hand_over(names, settings)
    except OSError as error:
        return f"The recorder could not take the samples: {printable(str(error))}."
    return f"Added {counted(added, 'sample')} to the recorder." if added else "The recorder has these samples already."


def _read(
    options: argparse.Namespace, settings: "Settings", engine: "Engine", record: Callable[["Steps"], None]
) -> tuple[dict[str, str], Counter[str], list[str]]:
    """Has the engine take the samples. Returns by channel its recorded name and its alerts; and remarks."""
    from streamd.config.moments import moment
    from streamd.engine.backtest import Backtest
    from streamd.ingest.files.periods import Sieve, read_period
    from streamd.ingest.files.recording import Recording

    periods, backtest = [read_period(each, options.timezone) for each in options.exclude], Backtest(engine, record)
    fired = Counter[str]()
    with open_source(options, settings, engine) as recording, progress(recording, "Learning") as advance:
        sources = recording.renaming.sources if isinstance(recording, Recording) else {}
        sieve = Sieve(periods, engine.table, sources)
        for alerts in backtest.run(filter(len, map(sieve, recording))):
            fired.update(alert.channel for alert in alerts if alert.firing and alert.alert != "stale")
            advance()
    sieve.check_patterns()
    remarks = [
        f"Left out {counted(count, 'sample')} for {printable(period)}." for period, count in sieve.counts.items()
    ]
    if not engine.taken and any(sieve.counts.values()):
        raise UserError("--exclude leaves no sample")
    if backtest.last > time.time() + _CLOCK_SKEW:
        remarks.append(
            f"The recording ends in the future, at {moment(backtest.last):%Y-%m-%d %H:%M} UTC; check --timezone."
        )
    if fired:
        remarks.append(
            "A fault may have been learnt as usual. `replay` shows the alerts, and --exclude leaves them out."
        )
    return sources, fired, remarks + remarks_on(recording, settings, engine)


def _result(
    channel: "Channel", recorded: "Engine", live: "Engine", settings: "Settings", source: str, overwrite: bool
) -> str:
    if channel.name in recorded.switches:
        return _SWITCH
    if recorded.quarantine.holds(channel):
        return _FAILED
    if known := live.table.by_name.get(channel.name):
        return _MATCHED if not live.table.row(known.index).clock.samples else _OVERWRITTEN if overwrite else _KEPT
    carried = "topic" in channel.traits or _is_carried(channel.name, settings)
    ruled = any(rule.match.strip("*/") for rule in recorded.table.rulebook.matching(channel.name))
    return (
        _NEW
        if carried or source != channel.name or (ruled and "/" in channel.name) or channel.rule.derive
        else _UNMATCHED
    )


def _is_carried(name: str, settings: "Settings") -> bool:
    return any(each.template.labels(name, with_fields=True) is not None for each in settings.subscriptions)


def _hints(results: dict[str, str], live: "Engine", settings: "Settings") -> list[str]:
    """Which live channels the recording lacks, and which of them a recorded name may stand for."""
    lacking = [name for name in live.table.by_name if name not in results]
    by_field = {name.rpartition("/")[2].casefold(): name for name in lacking[:_MOST_COMPARED]}
    lines = []
    for name in [name for name, result in results.items() if result in (_NEW, _UNMATCHED)][:_MOST_HINTS]:
        for near in difflib.get_close_matches(name.rpartition("/")[2].casefold(), by_field, 1):
            lines.append(f"If {printable(name)} is the live {printable(by_field[near])}, --map says so.")
    if doubtful := [
        name
        for name, result in results.items()
        if result == _NEW and ("/" not in name or not _is_carried(name, settings))
    ]:
        lines.append(f"Check that these are the live names, with their topics; --map gives those: {some_of(doubtful)}.")
    if lacking:
        lines.append(f"Not in the recording: {counted(len(lacking), 'channel')} of the state ({some_of(lacking)}).")
    return lines


def _check_room(names: list[str], recorded: "Engine", live: "Engine") -> None:
    def rows(engine: "Engine", name: str) -> set[str | None]:
        return (
            {each.mode for each in engine.table.with_mode_rows(engine.table.by_name[name])}
            if name in engine.table.by_name
            else set()
        )

    if (
        needed := len(live.table) + sum(len(rows(recorded, name) - rows(live, name)) for name in names)
    ) > live.capacity:
        raise UserError(
            f"that would make {needed:,} channels, and capacity.channels is {live.capacity:,}; nothing was learnt"
        )


def _outcomes(
    recorded: "Engine", heard: list["Channel"], results: dict[str, str], sources: dict[str, str], fired: Counter[str]
) -> list[dict[str, Any]]:
    from streamd.engine.showing.states import states_of
    from streamd.engine.showing.views import snapshot

    taken, outcomes = snapshot(recorded, heard), []
    wanted = (
        "samples",
        "last_time",
        "unit",
        "warmup",
        "counter",
        "last_word",
        "baseline",
        "noise",
        "smallest_sudden_change",
        "seconds_to_limit",
    )
    for order, channel in enumerate(heard):
        described, explanation = (
            taken.describe(order),
            recorded.table.residual_table.explanation(recorded.table.row(channel.index).mode_row),
        )
        outcomes.append(
            {
                "name": channel.name,
                "recorded_as": sources.get(channel.name, channel.name),
                "result": results[channel.name],
            }
            | {key: described[key] for key in wanted}
            | {
                "share_explained": 1 - explanation.relation.unexplained
                if explanation and explanation.relation.fitted
                else None
            }
            | {"modes": sum(not mode_row.is_state for mode_row in recorded.table.with_mode_rows(channel)) - 1}
            | {"states": states_of(recorded.table, channel)["states"], "alerts": fired[channel.name]}
        )
    return outcomes


def _in_words(outcome: dict[str, Any]) -> str:
    from streamd.config.durations import format_duration
    from streamd.detect.precision import decimals_for, written

    if outcome["result"] not in _TAUGHT:
        kept = outcome["result"] == _KEPT
        return f"nothing; the state has {counted(outcome['samples_in_state'], 'sample')}" if kept else ""
    if outcome["counter"]:
        return "a counter"
    unit, parts = f" {outcome['unit']}".rstrip(), []
    if outcome["warmup"] < 1:
        parts.append(f"{outcome['warmup']:.0%} of its warm-up")
    if levels := [state["level"] for state in outcome["states"]]:
        decimals = decimals_for((max(levels) - min(levels)) / len(levels))
        parts.append(f"states at {', '.join(written(level, decimals) for level in levels)}{unit}")
    elif outcome["baseline"] is not None:
        decimals = min(decimals_for(max(outcome["noise"], abs(outcome["baseline"]) / 1e6)), 6)
        parts.append(f"level {written(outcome['baseline'], decimals)} ±{written(outcome['noise'], decimals)}{unit}")
    if jump := outcome["smallest_sudden_change"]:
        parts.append(f"notices a jump of {written(jump, decimals_for(jump))}{unit}")
    if outcome["share_explained"] is not None:
        parts.append(f"its references explain {outcome['share_explained']:.0%}")
    if outcome["seconds_to_limit"] is not None:
        parts.append(f"a drift, {format_duration(outcome['seconds_to_limit'])} from its limit")
    parts += [counted(outcome["modes"], "mode")] * bool(outcome["modes"])
    return "; ".join(parts) or ("its failure rate" if outcome["last_word"] is None else "its words")


def _print(outcomes: list[dict[str, Any]], options: argparse.Namespace, settings: "Settings") -> None:
    if options.output == "json":
        print_json(
            {
                "channels": outcomes,
                "written": not options.dry_run and any(each["result"] in _TAUGHT for each in outcomes),
            },
            indent=True,
        )
        return
    rows = (
        (e["recorded_as"], e["name"], e["result"], f"{e['samples']:,}", e["alerts"], _in_words(e))
        for e in outcomes[:_MOST_ROWS]
    )
    print_table(["Recorded as", "Channel", "Result", "Samples", "Alerts", "Learnt"], rows)
    print(
        f"... and {len(outcomes) - _MOST_ROWS:,} more; --output json gives them all.\n"
        if len(outcomes) > _MOST_ROWS
        else ""
    )
    counts = Counter(outcome["result"] for outcome in outcomes)
    for result in filter(counts.get, _RESULTS):
        print(f"{counts[result]:,} {result}: {_REMARKS[result]}.")
    if options.dry_run or not any(map(counts.get, _TAUGHT)):
        print("The state is unchanged.")
    else:
        print(f"Saved in {printable(str(settings.state_dir), 1000)}. `streamd run` judges their first live samples.")
