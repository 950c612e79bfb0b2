"""Tells from a channel's name and values whether it holds stand-ins, or is a status or an angle."""

import re
from collections.abc import Mapping

import numpy as np

from streamd.detect.compiling.layout import Doubles
from streamd.ingest.decoding.values import USUAL_NO_READINGS
from streamd.ingest.decoding.vocabulary import words_of
from streamd.ingest.guessing.suggestions.excerpt import Series

# Absolute zero, the ends of integer types, and what some temperature sensors give when they are cut off.
_STAND_INS = {
    -273.0,
    -273.1,
    -273.15,
    -273.2,
    -459.67,
    -127.0,
    -128.0,
    255.0,
    32767.0,
    -32767.0,
    65535.0,
    -3276.8,
    3276.7,
    6553.5,
}
_STAND_INS |= {2.0**31 - 1, -(2.0**31), 2.0**32 - 1}
_NINES = re.compile(r"-?[67]?9{2,}(\.9*0?)?")
_FAR = 3.0  # ranges of the other readings
_STATUS_WORDS = {
    "status",
    "state",
    "mode",
    "flag",
    "alarm",
    "fault",
    "active",
    "enabled",
    "on",
    "ok",
    "trip",
    "lock",
    "locked",
}
_HEALTH_WORDS = {
    "alarm",
    "alert",
    "error",
    "fail",
    "failed",
    "failure",
    "fault",
    "healthy",
    "lock",
    "locked",
    "ok",
    "trip",
}
_ANGLE_WORDS = {"azimuth", "bearing", "heading", "direction", "dir", "angle", "phase", "radial", "course"}
_ANGLE_UNITS = {"deg", "degrees", "rad"}
_MOST_STATES, _FEWEST = 16, 20


def _is_far(value: float, others: Doubles) -> bool:
    low, high = np.percentile(others, [1, 99]) if len(others) else (np.inf, -np.inf)
    return not low - _FAR * (high - low) <= value <= high + _FAR * (high - low)


def stand_ins(series: Mapping[str, Series]) -> dict[float, dict[str, int]]:
    """For each, how often each channel has it. Zero is never one: that is how an outage reads."""
    found: dict[float, dict[str, int]] = {}
    for name, (_, values) in series.items():
        ends = np.unique(values)
        for value in dict.fromkeys([*ends[:2].tolist(), *ends[-2:].tolist()]):
            looks_so = value in _STAND_INS or (_NINES.fullmatch(f"{value:.10g}") and not 0 < value < 100)
            others = values[(values != value) & ~np.isin(values, [*USUAL_NO_READINGS, *found])]
            if value in USUAL_NO_READINGS or (looks_so and len(others) and _is_far(value, others)):
                found.setdefault(value, {})[name] = int((values == value).sum())
    # It would be dropped from every channel, so it must be no true reading of any.
    return {
        value: users
        for value, users in sorted(found.items())
        if not any((each.values == value).any() for name, each in series.items() if name not in users)
    }


def states_of(name: str, values: Doubles) -> list[int]:
    """Those of a status; none if it is not one."""
    states = np.unique(values)
    if len(values) < _FEWEST or len(states) > _MOST_STATES or (states % 1).any():
        return []
    words = words_of(name)
    is_status = (words and words[-1] in _STATUS_WORDS) or states.tolist() == [0, 1]
    return [int(state) for state in states] if is_status else []


def may_be_a_mode(name: str, values: Doubles) -> bool:
    """An alarm explains an outage well, but must not make it normal."""
    states = np.unique(values)
    return 1 < len(states) <= _MOST_STATES and not (states % 1).any() and not _HEALTH_WORDS & set(words_of(name))


def turn_of(name: str, values: Doubles) -> tuple[float, int] | None:
    """For an angle: a whole turn, and how often it has wrapped."""
    words = [word for word in words_of(name) if word not in _ANGLE_UNITS]
    named = bool(words) and words[-1] in _ANGLE_WORDS  # and not `azimuth_motor_current`
    for turn in (2 * np.pi, 360.0):
        within = (values.min() >= 0 and values.max() <= turn * 1.001) or np.abs(values).max() <= turn / 2 * 1.001
        moves = np.abs(np.diff(values))
        wraps, halfway = int((moves > 0.85 * turn).sum()), int(((moves > 0.3 * turn) & (moves < 0.7 * turn)).sum())
        seen_to = wraps >= (1 if named else 5) and wraps > halfway and np.ptp(values) > 0.97 * turn
        if within and (
            (seen_to and (named or len(np.unique(values)) > 2 * _MOST_STATES))
            or (named and turn == 360 and values.min() >= 0 and _is_surely_one(words))
        ):
            return turn, wraps
    return None


def _is_surely_one(words: list[str]) -> bool:
    """A phase may be one of three, a direction a sign, and a bearing a part of a motor."""
    return words[-1] in ("azimuth", "heading") or words[-2:-1] == ["wind"]
