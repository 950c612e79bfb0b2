"""The Prometheus exposition.

The daemon's few series go through prometheus-client. The per-channel ones are formatted a column at
a time straight from the arrays, because its formatter needs seconds for a large network.
"""

import functools
import platform
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamd import __version__
from streamd.detect.checks.wording import shown_angle
from streamd.engine.showing.views import Snapshot
from streamd.web.backend import Health

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
STATES = ("ok", "warming_up", "awaited", "alerting", "stale", "maintenance", "shelved", "set_aside")


class Series(NamedTuple):
    name: str
    figure: str
    help: str
    basic: bool = False


PER_CHANNEL = [
    Series("value", "last_value", "Latest value, in the channel's unit.", basic=True),
    Series("last_sample_timestamp_seconds", "last_time", "Time of the latest sample."),
    Series("warmup_ratio", "warmup", "Progress of the warm-up, from 0 to 1."),
    Series("baseline", "baseline", "Expected value now, with the daily profile or the references."),
    Series("explained", "explained", "1 while explained_by is in force, and 0 while the channel is judged alone."),
    Series("baseline_noise", "usual_noise", "Standard deviation of healthy values."),
    Series("noise", "noise", "Standard deviation of the latest values."),
    Series("evidence_ratio", "evidence", "Evidence of a shift as a fraction of the alarm threshold.", basic=True),
    Series("noise_evidence_ratio", "noise_evidence", "Evidence of growing noise as a fraction of the alarm threshold."),
    Series("alerts_raised", "alerts_raised", "Unconfirmed alerts. One that was confirmed or accepted is not counted."),
    Series("alerts_allowed", "alerts_allowed", "False alerts that false_alarm_every allows in the time watched."),
    Series(
        "threshold_factor",
        "threshold_factor",
        "The factor by which too many alerts have raised the thresholds; 1 if not at all.",
    ),
    Series("smallest_sudden_change", "smallest_sudden", "Smallest sudden change that would now raise shift."),
    Series("smallest_slow_change", "smallest_slow", "Smallest slow change that would now raise shift."),
    Series("low_limit", "low", "The low limit."),
    Series("high_limit", "high", "The high limit."),
    Series("slope_per_second", "slope", "Slope of the sliding-window fit."),
    Series("adaptive_threshold", "threshold", "Level at which the limit is one lead time away."),
    Series("time_to_limit_seconds", "to_limit", "Forecast time until the limit is reached.", basic=True),
    Series("time_to_limit_low_seconds", "to_limit_low", "Near end of the forecast's 90% interval."),
    Series("time_to_limit_high_seconds", "to_limit_high", "Far end of the forecast's 90% interval."),
    Series("maintenance_stage", "stage", "Fixed levels passed: 0 none, 1 watch, 2 plan, 3 act."),
    Series("heteroskedasticity_index", "index", "The h in: noise variance grows as the level to the power h."),
    Series("heteroskedasticity_index_error", "index_error", "Standard error of that index."),
    Series("failures_total", "failures", "Failures counted.", basic=True),
    Series("mtbf_seconds", "mtbf", "Mean working time between failures.", basic=True),
    Series("mttr_seconds", "mttr", "Mean time to repair.", basic=True),
    Series("availability_ratio", "availability", "Share of the time spent working.", basic=True),
]


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _labels(pairs: Iterable[tuple[str, str]]) -> str:
    return ",".join(f'{name}="{_escaped(value)}"' for name, value in pairs if value)


def _family(name: str, help_text: str, keys: list[bytes], *rest: bytes | list[bytes]) -> bytes:
    """A line for each key: the name, the key, and each of the rest, which is a constant or one for every line."""
    columns = (name.encode(), keys, *rest, b"\n")
    pieces = [b""] * (len(columns) * len(keys))
    for place, column in enumerate(columns):
        pieces[place :: len(columns)] = column if isinstance(column, list) else [column] * len(keys)
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP {name} {help_text}\n# TYPE {name} {kind}\n".encode() + b"".join(pieces)


def exposition(snapshot: Snapshot, health: Health, detail: str) -> Iterator[bytes]:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_DaemonCollector(snapshot, health))
    yield generate_latest(registry)

    alerts = [*health.own_alerts, *(alert for alerts in snapshot.firing.values() for alert in alerts)]
    firing = dict.fromkeys(_labels([("alert", alert.alert), ("channel", alert.channel)]) for alert in alerts)
    yield _family("streamd_alert_firing", "1 while an alert fires.", [f"{{{key}}} 1".encode() for key in firing])
    if detail != "none":
        yield from _per_channel(snapshot, basic=detail == "basic")


def _per_channel(snapshot: Snapshot, *, basic: bool) -> Iterator[bytes]:
    channels = snapshot.channels
    keys = np.array([f'{{channel="{_escaped(channel.name)}"'.encode() for channel in channels], object)
    described = functools.cache(lambda pairs: f",{_labels(pairs)}".rstrip(",").encode())  # neighbours share these
    labels = [described(tuple(({"unit": channel.unit} | channel.all_labels()).items())) for channel in channels]
    yield _family("streamd_channel_info", "A channel's labels and unit, for joins.", keys.tolist(), labels, b"} 1")
    angles = [order for order, channel in enumerate(channels) if channel.rule.wraps_at]
    for series in PER_CHANNEL:
        if basic and not series.basic:
            continue
        column = snapshot.figures[series.figure].copy()
        for order in angles if series.figure in ("baseline", "threshold", "low", "high") else ():
            column[order] = shown_angle(channels[order].rule, column[order])
        known = np.isfinite(column)
        numbers = orjson.dumps(column[known], option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")[: known.sum()]
        yield _family(f"streamd_channel_{series.name}", series.help, keys[known].tolist(), b"} ", numbers)


class _DaemonCollector(Collector):
    def __init__(self, snapshot: Snapshot, health: Health) -> None:
        self._snapshot, self._health = snapshot, health

    def collect(self) -> Iterator[Metric]:
        health, states = self._health, self._snapshot.states()
        build = {(__version__, platform.python_version()): 1}
        yield _gauge("build_info", "The running version.", build, "version", "python")
        yield _gauge("ready", "1 while subscribed and able to take samples.", health.ready)
        yield _gauge("broker_connected", "1 while connected to the broker.", health.broker_connected)
        yield _gauge("subscriptions_refused", "Topic filters that the broker refuses.", health.refused_filters)
        yield _counter("broker_connections", "Connections made to the broker.", health.connections)
        yield _counter("messages", "Messages received.", health.messages)
        yield _counter(
            "messages_ignored", "Messages that are streamd's own, another shard's, or a second copy.", health.ignored
        )
        # A reason that is there from the start lets a rule see its first increase.
        yield _counter(
            "messages_rejected",
            "Messages of which nothing was read.",
            _keyed({"resent": 0, **health.rejected}),
            "reason",
        )
        yield _counter("samples", "Samples taken.", health.samples)
        yield _counter(
            "samples_skipped",
            "Fields and samples left out.",
            _keyed({"too_many_channels": 0, **health.skipped}),
            "reason",
        )
        yield _counter("clock_resets", "Times that a channel's clock stepped back.", health.clock_resets)
        yield _gauge("channels", "Channels by state.", {(state,): states.count(state) for state in STATES}, "state")
        yield _gauge("mixed_channels", "Channels that seem to mix sources; run streamd inspect.", health.mixed_channels)
        unmatched = {(pattern,): 1 for pattern in health.unmatched_rules}
        yield _gauge("rule_unmatched", "1 for a rule that has matched no channel.", unmatched, "match")
        yield _gauge("lag_seconds", "Median age of the latest samples when they were judged.", health.lag_seconds)
        yield _counter("busy_seconds", "Time spent working; a rate near 1 means full capacity.", health.busy_seconds)
        yield _counter("commits", "Transactions written to the state file.", health.commits)
        yield _gauge("storage_ok", "0 while the state cannot be written.", health.storage_ok)
        recorder = health.recorder
        yield _gauge("recorder_ok", "0 while the recorder cannot write its files.", not recorder.problem)
        yield _gauge("recorder_bytes", "Size of the recorder's files.", recorder.size)
        yield _gauge(
            "recorder_damaged_files", "Files of the recorder that were set aside.", len(recorder.damaged_files)
        )
        yield _counter("recorder_dropped_samples", "Samples that were judged, but not recorded.", recorder.dropped)
        yield _gauge("config_last_reload_successful", "0 if a reload was refused.", health.settings_ok)
        outcomes = {(sink.name, outcome): n for sink in health.sinks for outcome, n in sink.outcomes.items()}
        yield _counter("deliveries", "Alerts sent to sinks, and attempts that failed.", outcomes, "sink", "outcome")
        for name, help_text, values in (
            ("sink_up", "0 while a sink's last attempt has failed.", [not sink.problem for sink in health.sinks]),
            ("sink_queued_alerts", "Alerts waiting for a sink.", [sink.queued for sink in health.sinks]),
            (
                "sink_oldest_alert_age_seconds",
                "How long the oldest has waited.",
                [s.oldest_seconds for s in health.sinks],
            ),
        ):
            yield _gauge(
                name, help_text, dict(zip(((sink.name,) for sink in health.sinks), values, strict=True)), "sink"
            )


Values = float | Mapping[Any, float]  # one value, or one for each tuple of labels


def _keyed(counts: Mapping[str, int]) -> Values:
    return {(reason,): count for reason, count in counts.items()}


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> Metric:
    for labels, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric(labels, float(value))
    return family


def _gauge(name: str, help_text: str, values: Values, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"streamd_{name}", help_text, labels=labels), values)


def _counter(name: str, help_text: str, values: Values, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"streamd_{name}", help_text, labels=labels), values)
