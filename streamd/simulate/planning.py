"""Prices maintenance strategies by running simulated lives through the real engine.

A life ends in maintenance if the warning came at least one lead time before the limit, and otherwise
in a repair. Times are in hours.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.config.durations import HOUR, format_duration
from streamd.config.errors import UserError
from streamd.config.rules import Rule
from streamd.detect.compiling.layout import Doubles
from streamd.engine.engine import Engine
from streamd.simulate.trials import START, feed

MOST_SAMPLES = 5_000_000  # in one set of lives
_THRESHOLDS = 12  # tried over the whole range, then as many around the best


@dataclass(frozen=True)
class Scenario:
    level: float
    noise: float
    limit: float
    interval: float
    onset: tuple[float, float]  # a drift begins at a time uniform between these
    speed: tuple[float, float]  # and moves toward the limit by this much an hour
    lead_time: float
    maintenance_cost: float
    maintenance_time: float
    repair_cost: float
    repair_time: float
    processing_cost: float  # an hour, for being monitored

    def rule(self, strategy: str, threshold: float | None = None) -> dict[str, Any]:
        side = "high" if self.limit > self.level else "low"
        rule = {"limits": {side: self.limit}, "lead_time": format_duration(self.lead_time * HOUR), "strategy": strategy}
        return rule | ({} if threshold is None else {"threshold": {side: threshold}})


PUBLISHED = Scenario(220, 5, 160, 1, (230, 270), (0.1, 0.3), 20, 50, 20, 500, 100, 0.01)


@dataclass(frozen=True)
class Outcome:
    strategy: str
    threshold: float | None
    cost_rate: float
    availability: float
    failures_avoided: float


@dataclass(frozen=True)
class Comparison:
    outcomes: list[Outcome]  # running to failure comes first
    curve: list[Outcome]  # of the fixed thresholds that were tried

    def saving(self, outcome: Outcome) -> float:
        return 1 - outcome.cost_rate / self.outcomes[0].cost_rate


class _Lives:
    def __init__(self, scenario: Scenario, count: int, seed: list[int]) -> None:
        self._scenario = scenario
        random = np.random.default_rng(seed)
        onsets, speeds = random.uniform(*scenario.onset, count), random.uniform(*scenario.speed, count)
        distance = scenario.limit - scenario.level
        self._ends = onsets + abs(distance) / speeds
        if (samples := self._ends.sum() / scenario.interval) > MOST_SAMPLES:
            raise UserError(
                f"that is {samples:.2g} samples, and at most {MOST_SAMPLES:,} are simulated; lower --runs, or raise "
                "--interval and give the noise of the mean over that interval"
            )
        self._series = []
        for onset, speed, end in zip(onsets, speeds, self._ends, strict=True):
            hours = np.arange(0, end, scenario.interval)
            drift = math.copysign(speed, distance) * np.maximum(hours - onset, 0)
            self._series.append(scenario.level + drift + scenario.noise * random.standard_normal(len(hours)))

    def _warnings(self, rule: dict[str, Any]) -> Doubles:
        scenario = self._scenario
        exact = {
            "lead_time": f"{scenario.lead_time * HOUR:f}s",
            "warmup": int(0.4 * scenario.onset[0] / scenario.interval),
        }
        engine = Engine([Rule.model_validate(rule | exact | {"disable": ["out_of_tolerance", "stale"]})])
        warned = []
        for number, values in enumerate(self._series):
            if rule["strategy"] != "adaptive":  # a forecast would take most of the time, and decide nothing
                state = engine.table.row(engine.channel(str(number))).maintenance
                state.due = state.leeway = math.inf
            alerts = feed(engine, str(number), values, scenario.interval * HOUR)
            warned.append(min((alert.time for alert in alerts if alert.alert == "maintenance_due"), default=math.inf))
        return (np.array(warned) - START) / HOUR

    def outcome(self, strategy: str, threshold: float | None = None) -> Outcome:
        scenario, monitored = self._scenario, strategy != "run_to_failure"
        warned = self._warnings(scenario.rule(strategy, threshold)) if monitored else np.full(len(self._ends), np.inf)
        in_time = warned + scenario.lead_time <= self._ends
        working = np.minimum(warned + scenario.lead_time, self._ends).sum()
        down = np.where(in_time, scenario.maintenance_time, scenario.repair_time).sum()
        cost = np.where(in_time, scenario.maintenance_cost, scenario.repair_cost).sum()
        cost += monitored * scenario.processing_cost * working
        return Outcome(
            strategy,
            threshold,
            float(cost / (working + down)),
            float(working / (working + down)),
            float(in_time.mean()),
        )


def compare(scenario: Scenario, runs: int = 300, seed: int = 0) -> Comparison:
    """The threshold is chosen on one set of lives and judged on another, so luck does not flatter it."""
    search, distance = _Lives(scenario, runs, [seed, 0]), scenario.limit - scenario.level
    decimals = 2 - math.floor(math.log10(abs(distance)))
    tried: dict[float, Outcome] = {}
    low, high = 0.0, 1.0
    for _ in range(2):
        shares = np.linspace(low, high, _THRESHOLDS + 2)[1:-1].tolist()
        thresholds = [round(scenario.level + share * distance, decimals) for share in shares]
        tried |= {threshold: search.outcome("fixed", threshold) for threshold in thresholds if threshold not in tried}
        best = min(tried, key=lambda threshold: tried[threshold].cost_rate)
        share, step = (best - scenario.level) / distance, shares[1] - shares[0]
        low, high = max(share - step, 0.0), min(share + step, 1.0)
    lives = _Lives(scenario, runs, [seed, 1])
    strategies = [("run_to_failure", None), ("fixed", best), ("three_level", best), ("adaptive", None)]
    return Comparison([lives.outcome(*strategy) for strategy in strategies], [tried[key] for key in sorted(tried)])
