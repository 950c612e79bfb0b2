"""How early `maintenance_due` comes, and how good its interval is: python -m benchmarks.warning

Hourly samples, level 220, noise 5, limits 160 and 280, lead time 20 h. A drift begins between hours
230 and 270, up or down, at a mean speed of 0.1 to 1 an hour (log-uniform).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.report import print_table
from streamd.config.durations import HOUR
from streamd.detect.compiling.layout import Doubles
from streamd.simulate.noise import NOISES, Noise, autoregressive, student, white
from streamd.simulate.planning import PUBLISHED, compare
from streamd.simulate.trials import START, alerts_on, firing_samples

LEAD = 20
RULE = {"warmup": 100, "lead_time": f"{LEAD}h", "limits": {"low": 160, "high": 280}}


@dataclass(frozen=True)
class Warnings:
    leads: Doubles  # hours before the true level crosses; negative if after, or never
    covered: float = np.nan
    episodes: float = np.nan

    @property
    def in_time(self) -> float:
        return float(np.mean(self.leads >= LEAD))

    def cells(self) -> list[str]:
        return [f"{self.in_time:.1%}", f"{np.median(self.leads):.0f} h", f"{self.covered:.1%}".replace("nan%", "")]


Law = Callable[[Doubles], Doubles]  # the share of the way that a drift has gone, by the share of its time
LAWS: dict[str, Law] = {
    "line": lambda time: time,
    "parabola": np.square,
    "exponential": lambda time: np.expm1(3 * time) / np.expm1(3),  # it ends twenty times as fast as it began
}


def life(seed: list[int], law: str = "line", noise: Noise = white, exponent: float = 0) -> tuple[Doubles, float]:
    """A series, and the hour at which its true level crosses."""
    random = np.random.default_rng(seed)
    onset, takes = random.uniform(230, 270), 60 / 10 ** random.uniform(-1, 0)
    hours = np.arange(int(onset + takes) + 10)
    level = 220 + random.choice([-60, 60]) * LAWS[law](np.maximum(hours - onset, 0) / takes)
    return level + 5 * noise(random, len(hours)) * (level / 220) ** (exponent / 2), onset + takes


def streamd_warnings(runs: int, seed: int = 0, **shape: object) -> Warnings:
    leads, covered, episodes = [], [], 0
    for run in range(runs):
        values, crosses = life([seed, run], **shape)
        due = [alert for alert in alerts_on(values, RULE, HOUR) if alert.alert == "maintenance_due" and alert.firing]
        episodes += len(due)
        leads.append(crosses - (due[0].time - START) / HOUR if due else -1)
        if due:
            low, high = due[0].details["seconds_to_limit_low"], due[0].details["seconds_to_limit_high"]
            covered.append(low <= leads[-1] * HOUR <= (np.inf if high is None else high))
    return Warnings(np.array(leads), float(np.mean(covered)), episodes / runs)


def _pre_alarm(values: Doubles) -> int:
    return int(np.argmax(np.abs(values - 220) >= 45))


def _plain_forecast(values: Doubles, window: int = 60) -> int:
    """A line through the last `window` hours, read one lead time ahead."""
    offsets = np.arange(window) - (window - 1) / 2
    weights = 1 / window + offsets * (offsets[-1] + LEAD) / np.sum(offsets**2)
    return int(np.argmax(np.abs(np.correlate(values, weights) - 220) >= 60)) + window - 1


def false_warnings(noise: Noise, lead_time: str, channels: int, seed: int = 0) -> float:
    """Per channel in 33 days of one sample a minute, with the limits at 1.8 times the healthy range."""
    counts = []
    for channel in range(channels):
        values = noise(np.random.default_rng([seed, channel]), 33 * 1440)
        limit = 1.8 * float(np.percentile(np.abs(values), 99))
        rule = {
            "warmup": "3d",
            "false_alarm_every": "30d",
            "lead_time": lead_time,
            "limits": {"low": -limit, "high": limit},
        }
        counts.append(len(firing_samples(alerts_on(values, rule), "maintenance_due")))
    return float(np.mean(counts))


def main(runs: int = 3000, seed: int = 7) -> None:
    lives = [life([seed, run]) for run in range(runs)]
    shapes = {
        "streamd, drift along a parabola": {"law": "parabola"},
        "streamd, exponential wear": {"law": "exponential"},
        "streamd, noise variance ∝ level⁴": {"exponent": 4},
        "streamd, Student t noise": {"noise": student},
        "streamd, AR(1) 0.6 noise": {"noise": autoregressive(0.6)},
    }
    rows = [["streamd", *streamd_warnings(runs, seed).cells()]]
    for name, warn in (("Pre-alarm at 75%", _pre_alarm), ("Plain 60-hour line", _plain_forecast)):
        rows.append([name, *Warnings(np.array([crosses - warn(values) for values, crosses in lives])).cells()])
    rows += [[name, *streamd_warnings(runs // 3, seed, **shape).cells()] for name, shape in shapes.items()]
    print_table("Warnings", ["Method", "Warned 20 h ahead", "Median lead", "90% interval covers"], rows)
    leads = ("1h", "4h", "20h", "3d")
    names = ("white", "AR(1) 0.99", "thermostat", "daily cycle of 2σ", "daily cycle of 20σ", "wander 1σ, 1 day")
    print_table(
        "False `maintenance_due` per healthy channel in 33 days, by lead time",
        ["Noise", *leads],
        ([name, *(f"{false_warnings(NOISES[name], lead, 50, seed):.2f}" for lead in leads)] for name in names),
    )
    result = compare(PUBLISHED, 1000, seed)
    print_table(
        "The published cost scenario",
        ["Strategy", "Cost an hour", "Saving", "Failures avoided"],
        (
            [o.strategy, f"{o.cost_rate:.4f}", f"{result.saving(o):.1%}", f"{o.failures_avoided:.1%}"]
            for o in result.outcomes
        ),
    )


if __name__ == "__main__":
    main()
