"""One set of rules: which of them apply to a name, and what they come to as kernels read them."""

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamd.config.durations import Span
from streamd.config.errors import printable
from streamd.config.patterns import PatternIndex
from streamd.config.rules import Bounds, Rule, combine, combine_in, spelling_of
from streamd.detect import tuning as tunings
from streamd.detect.compiling.layout import dtype_of, view
from streamd.detect.tuning import Length, Tuning
from streamd.engine.records import OWN_CHANNELS

log = logging.getLogger(__name__)

_STRATEGIES = {"adaptive": tunings.ADAPTIVE, "fixed": tunings.FIXED, "three_level": tunings.THREE_LEVEL}
_FAILURE_KINDS = {
    "events": tunings.EVENTS,
    "counter": tunings.COUNTER,
    "status": tunings.STATUS,
    "hours_between": tunings.HOURS_BETWEEN,
}


class Ruling(NamedTuple):
    rule: Rule
    tuning: bytes
    anchor: float  # for an angle; NaN to take the first value


class Rulebook:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rules = tuple(rules)
        self._patterns = PatternIndex(rule.match for rule in rules)
        self._combined: dict[tuple[tuple[int, ...], str | None], Ruling] = {}
        self._used: set[int] = set()

    @functools.cached_property
    def written(self) -> list[dict[str, Any]]:
        return as_written(self.rules)

    def matching(self, name: str) -> list[Rule]:
        return [self.rules[place] for place in self._patterns.matching(name)]

    def ruling(self, name: str, mode: str | None = None, *, counts: bool = False) -> Ruling:
        """It `counts` as a match where the name is a channel's."""
        matches = self._patterns.matching(name)
        if counts:
            self._used.update(matches)
        spelt = mode and spelling_of(mode)
        mode = spelt if spelt and any(spelt in self.rules[each].in_mode for each in matches) else None
        if (matches, mode) not in self._combined:
            rules = [self.rules[index] for index in matches]
            whole, rule = combine(rules), combine_in(rules, mode)
            if problem := rule.contradiction():
                log.warning("the rules that match %s conflict: %s", printable(name), problem)
                rule = _without_conflicts(rule if rule.mode_from else whole.model_copy(update={"in_mode": []}))
            self._combined[matches, mode] = Ruling(
                rule, *_tuning_of(rule, whole.limits if rule.in_mode else rule.limits)
            )
        return self._combined[matches, mode]

    def unmatched(self) -> list[str]:
        """The patterns that no channel has matched."""
        own = [self._patterns.matching(f"{OWN_CHANNELS}{name}") for name in ("broker", "storage")]
        used = self._used | {p for places in own for p in places if self.rules[p].match.startswith(OWN_CHANNELS)}
        return list(dict.fromkeys(rule.match for place, rule in enumerate(self.rules) if place not in used))


def as_written(rules: Sequence[Rule]) -> list[dict[str, Any]]:
    """The form in which rules are saved and compared. A key that is set to its default still undoes an earlier rule."""
    return [rule.model_dump(mode="json", exclude_unset=True) for rule in rules]


def _without_conflicts(rule: Rule) -> Rule:
    """Rules that are each valid can conflict for some name. It is still watched, without the parts at fault."""
    remedies: list[dict[str, Any]] = [
        {},
        {"noise": None},
        {"counter": None},
        {"explained_by": []},
        {"strategy": "adaptive", "threshold": Bounds()},
        {"noise": None, "strategy": "adaptive", "threshold": Bounds()},
    ]
    for remedy in remedies:
        if not (mended := rule.model_copy(update=remedy)).contradiction():
            return mended
    return rule.model_copy(update=remedies[-1] | {"limits": Bounds()})


def _tuning_of(rule: Rule, in_any_mode: Bounds) -> tuple[bytes, float]:
    """`in_any_mode` are the limits that the channel has at some time."""
    packed = np.zeros(1, dtype_of(Tuning))
    tuning = view(packed, 0, Tuning)
    tuning.wraps_at = turn = rule.wraps_at or 0.0
    low, high = rule.limits.low, rule.limits.high
    if turn and low is not None and high is not None:
        high = low + (high - low) % turn
    limited, ever = low is not None or high is not None, in_any_mode.low is not None or in_any_mode.high is not None
    limits = (low, high) if limited else (in_any_mode.low, in_any_mode.high)
    marks = [limit for limit in limits if limit is not None] or [_or_nan(rule.nominal)]
    anchor = sum(marks) / len(marks) if turn else math.nan

    def near_anchor(angle: float | None) -> float:
        return _or_nan(angle) if angle is None or not turn else angle - turn * round((angle - anchor) / turn)

    tuning.low, tuning.high = -math.inf if low is None else low, math.inf if high is None else high
    tuning.threshold_low, tuning.threshold_high = (near_anchor(rule.threshold.low), near_anchor(rule.threshold.high))
    tuning.nominal, tuning.noise = near_anchor(rule.nominal), _or_nan(rule.noise)
    tuning.min_shift, tuning.deadband = _or_nan(rule.min_shift), _or_nan(rule.deadband)
    tuning.false_alarm_every, tuning.adopt_after = rule.false_alarm_every, rule.adopt_after
    tuning.lead_time, tuning.strategy = rule.lead_time, _STRATEGIES[rule.strategy]
    tuning.stale_after = math.inf if "stale" in rule.disable else _or_nan(rule.stale_after)
    tuning.holds = rule.stale_after == math.inf
    _set_length(tuning.warmup, rule.warmup)
    _set_length(tuning.on_delay, rule.on_delay)
    _set_length(tuning.off_delay, rule.off_delay)
    tuning.mtbf = math.nan
    if rule.failures:
        tuning.failure_kind = _FAILURE_KINDS[rule.failures.kind]
        tuning.mtbf, tuning.up_value = _or_nan(rule.failures.mtbf), rule.failures.up
        tuning.watch_failures = "failure_rate" not in rule.disable
        if rule.stale_after is None:
            tuning.stale_after = math.inf  # no news of failures is good news
    else:
        tuning.may_count = rule.counter is None and not (ever or turn or rule.nominal is not None)
        tuning.rate_per = rule.rate_per if rule.counter else 0.0
        tuning.watch_up = "shift" not in rule.disable and rule.direction != "down"
        tuning.watch_down = "shift" not in rule.disable and rule.direction != "up"
        tuning.watch_failures, tuning.has_zone = "failure_rate" not in rule.disable, rule.timezone != "UTC"
        told = rule.mode_from or rule.explained_by or rule.nominal is not None  # what its level is to be
        tuning.finds_states = rule.find_states and not told
        tuning.watch_variance = "variance" not in rule.disable
        tuning.watch_stuck = "stuck" not in rule.disable
        tuning.limits_by_mode = bool(rule.in_mode)
        tuning.watch_limits = (ever or limited) and "out_of_tolerance" not in rule.disable
        tuning.in_fleet = rule.fleet is not None
        tuning.watch_trend = limited and "maintenance_due" not in rule.disable
    return packed.tobytes(), anchor


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number


def _set_length(length: Length, span: Span | None) -> None:
    length.automatic = span is None
    length.seconds, length.samples = span or Span()
