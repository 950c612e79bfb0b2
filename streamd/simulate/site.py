"""A made-up site, with a VOR, a DME and a secondary radar, in which four things go wrong."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamd.config.durations import DAY, HOUR, MINUTE

INTERVAL = MINUTE
WARMUP = 6 * HOUR
TOPIC = "telemetry/{site}/{equipment}"

# What goes wrong, in seconds from the start. The story starts again every CYCLE, after the repairs.
STEP_AT, DRIFT_AT, NOISE_AT, SILENCE_AT = 7.5 * HOUR, 7 * HOUR, 9 * HOUR, 10.5 * HOUR
DRIFT_TAKES = 12 * HOUR
REPAIRED_AT, CYCLE = 72 * HOUR, 80 * HOUR


@dataclass(frozen=True)
class Parameter:
    equipment: str
    name: str
    nominal: float
    noise: float
    unit: str
    low: float | None
    high: float | None
    fault: str = ""
    memory: float = 0.0  # autocorrelation from one sample to the next


PARAMETERS = [
    Parameter("vor1", "forward_power", 100.0, 0.5, "W", 80, 120, fault="step"),
    Parameter("vor1", "bearing_error", 0.0, 0.04, "°", -1, 1, memory=0.6),
    Parameter("vor1", "modulation_30hz", 30.0, 0.15, "%", 25.5, 34.5),
    Parameter("vor1", "modulation_9960hz", 30.0, 0.15, "%", 25.5, 34.5, memory=0.3),
    Parameter("vor1", "deviation_ratio", 16.0, 0.04, "", 15, 17),
    Parameter("dme1", "reply_delay", 50.0, 0.03, "µs", 49, 51, fault="drift"),
    Parameter("dme1", "pulse_spacing", 12.0, 0.02, "µs", 11, 13),
    Parameter("dme1", "peak_power", 1000.0, 8.0, "W", 500, None, memory=0.5),
    Parameter("dme1", "reply_efficiency", 92.0, 0.8, "%", 70, None),
    Parameter("ssr1", "p1_p3_spacing", 8.0, 0.008, "µs", 7.8, 8.2),
    Parameter("ssr1", "vswr", 1.2, 0.006, "", None, 1.5, fault="noise"),
    Parameter("ssr1", "cabinet_temperature", 31.0, 0.2, "°C", None, 45, fault="silence", memory=0.5),
]


class Message(NamedTuple):
    topic: str
    time: float
    fields: dict[str, float]


def rules() -> list[dict[str, Any]]:
    """The `channels` settings that suit the site."""
    return [{"match": "**", "warmup": f"{WARMUP:.0f}s", "lead_time": "4h", "false_alarm_every": "100y"}] + [
        {"match": f"telemetry/*/{p.equipment}/{p.name}", "unit": p.unit, "limits": {"low": p.low, "high": p.high}}
        for p in PARAMETERS
    ]


def messages(start: float, seconds: float = math.inf, site: str = "north", seed: int = 0) -> Iterator[Message]:
    """One message a minute from each piece of equipment."""
    random = np.random.default_rng(seed)
    memory = np.array([parameter.memory for parameter in PARAMETERS])
    noise = random.standard_normal(len(PARAMETERS))
    elapsed = 0.0
    while elapsed < seconds:
        noise = memory * noise + np.sqrt(1 - memory**2) * random.standard_normal(len(PARAMETERS))
        readings: dict[str, dict[str, float]] = {}
        for parameter, z in zip(PARAMETERS, noise.tolist(), strict=True):
            if (value := _reading(parameter, z, elapsed % CYCLE)) is not None:
                readings.setdefault(parameter.equipment, {})[parameter.name] = round(value, 4)
        for equipment, fields in readings.items():
            yield Message(TOPIC.format(site=site, equipment=equipment), start + elapsed, fields)
        elapsed += INTERVAL


def _reading(parameter: Parameter, z: float, elapsed: float) -> float | None:
    fault = parameter.fault if elapsed < REPAIRED_AT else ""
    level = parameter.nominal
    if fault == "silence" and elapsed >= SILENCE_AT:
        return None
    if fault == "step" and elapsed >= STEP_AT:
        level -= 7 * parameter.noise
    if fault == "noise" and elapsed >= NOISE_AT:
        z *= min(1 + (elapsed - NOISE_AT) / (10 * MINUTE), 4.0)
    if fault == "drift" and parameter.high is not None:
        level += (parameter.high - level) * min(max(elapsed - DRIFT_AT, 0.0), DAY) / DRIFT_TAKES
    return level + parameter.noise * z
