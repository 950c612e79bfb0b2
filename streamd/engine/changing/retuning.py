"""What a change of its rule does to one channel: what it must learn again, and which of its alerts end."""

from streamd.config.references import references_of
from streamd.config.rules import Rule
from streamd.detect.checks.check import Depth
from streamd.detect.checks.listed import CHECKS
from streamd.detect.checks.tolerance import follow_mode
from streamd.detect.compiling.layout import clear
from streamd.detect.episode import RECONFIGURED, resolve
from streamd.detect.learning.daily import move_profile
from streamd.detect.learning.watch import reconsider, silent_since
from streamd.detect.timing.clock import real_time_of, silence_at
from streamd.detect.timing.zone import offset_at
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.engine.stepping.reading import await_held_value, is_taken_for_counter

# What was learnt under one value of these settings does not hold under another.
_BASELINE_SETTINGS = ("nominal", "noise", "mode_from", "failures", "counter")


def retune(registry: Registry, channel: Channel, now: float) -> list[Alert]:
    """Puts a channel and its modes under the present rules."""
    table, before, row = registry.table, channel.rule, registry.table.row(channel.index)
    befores = {holder.index: holder.rule for holder in table.with_mode_rows(channel)}
    holders, was_changed = table.with_mode_rows(channel), table.changed[channel.index]
    was_counter, anchor = is_taken_for_counter(row), row.bearing.anchor
    table.lagging -= {holder.index for holder in holders}
    retuned = sum(table.tune(holder) for holder in holders)
    if channel.rule.ignore or (before.derive and not channel.rule.derive):
        return registry.remove([channel], now)  # a fresh start would not make it
    for holder in holders if retuned else ():
        for judge in table.judges(holder.index):
            reconsider(judge)
    alerts: list[Alert] = []
    if retuned or channel.rule != before:
        depth = _depth_of(before, channel.rule, row, was_counter, anchor)
        alerts += registry.start_afresh(channel, depth, RECONFIGURED, now) if depth else []
        alerts += registry.quarantine.guarded(channel, lambda: _carry_on(registry, channel, befores, now))
        registry.episodes.restate(channel)
        table.unjournaled.add(channel.index)
    else:
        table.changed[channel.index] = was_changed
    registry.link(channel)
    registry.inherit_on_change(channel)
    return alerts


def _reading_of(rule: Rule) -> tuple[object, ...]:
    """All that decides what a channel's readings mean."""
    derived = rule.derive and (rule.derive.operation, rule.derive.inputs)
    return rule.rate_per if rule.counter else None, rule.wraps_at, derived, rule.failures and rule.failures.kind


def _depth_of(before: Rule, rule: Rule, row: Row, was_counter: bool, anchor: float) -> Depth | None:
    """How far an edit outdates what the channel knows. `was_counter` and `anchor` are from before it."""
    # An angle is read near its limits, so new ones may have it read a whole turn further.
    turned = (
        rule.wraps_at
        and row.bearing.anchor != anchor
        and abs(row.bearing.angle - row.bearing.anchor) > rule.wraps_at / 2
    )
    if turned or _reading_of(rule) != _reading_of(before):
        return Depth.READINGS
    stood_still = was_counter and not is_taken_for_counter(row)  # a counter's baseline learns nothing
    loses_states = row.states.count and not row.tuning.finds_states
    if stood_still or loses_states or any(getattr(rule, name) != getattr(before, name) for name in _BASELINE_SETTINGS):
        return Depth.BASELINE
    return None


def _carry_on(registry: Registry, channel: Channel, befores: dict[int, Rule], now: float) -> list[Alert]:
    """With all that still holds. Each check says what the edit means for it. The earlier rules are given by row."""
    table, date = registry.table, real_time_of(registry.table.row(channel.index).clock)
    alerts: list[Alert] = []
    for holder in table.with_mode_rows(channel):
        before, rule = befores[holder.index], holder.rule
        if references_of(holder.name, rule) != references_of(holder.name, before):
            alerts += registry.episodes.close_explained(holder, now)
            table.forget_explanation(holder)
        for judge in table.judges(holder.index):
            if rule.timezone != before.timezone:
                clear(judge, "zone")
                move_profile(judge.baseline.daily, offset_at(rule.timezone, date) - offset_at(before.timezone, date))
            for check in CHECKS:
                moot = check.retune and check.retune(judge, before, rule)
                if moot and (episode := check.episode(judge)).firing:
                    resolve(episode, RECONFIGURED, episode.after)
        for check in CHECKS:
            if check.kind in rule.disable or (
                check.kind == "out_of_tolerance" and not table.row(holder.index).tuning.watch_limits
            ):
                registry.episodes.end(holder, check, RECONFIGURED)
        alerts += registry.episodes.collect(holder, now) if holder.name in registry.episodes.open else []
    await_from_now(registry, table.row(channel.index), now)
    return alerts


def await_from_now(registry: Registry, row: Row, now: float) -> None:
    """Holds a value that stands against the limits, as if it had just come."""
    follow_mode(row, registry.table.row(row.mode_row))
    await_held_value(row, silent_since(row) + max(silence_at(row.clock, registry.present(now)), 0.0))
