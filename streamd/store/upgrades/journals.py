"""Reads the journals of formats 1 and 2, which told the kind of a step by a negative number in place of its lane."""

import numpy as np
from numpy.typing import NDArray

from streamd.engine.stepping.steps import ANSWER, FLAG, SAMPLE, STEP

_SAMPLE = np.dtype([("channel", "<i4"), ("lane", "<i4"), ("stamp", "<f8"), ("value", "<f8")])
_SUSPENDED, _FLAG_RAISED, _FLAG_LOWERED = -1, -2, -3
_FIRST_ANSWER, _SLOTS = -16, 8  # answers count down from there, by standing and then by slot


def steps_from_lanes(data: bytes) -> NDArray[np.void]:
    saved = np.frombuffer(data, _SAMPLE)
    # A question has no answer only if its channel was set aside.
    saved = saved[(saved["lane"] >= _FLAG_LOWERED) | (saved["lane"] <= _FIRST_ANSWER)]
    steps, lanes = np.zeros(len(saved), STEP), saved["lane"]
    steps["kind"] = np.select([lanes >= _SUSPENDED, lanes >= _FLAG_LOWERED], [SAMPLE, FLAG], ANSWER)
    steps["suspended"] = (lanes == _SUSPENDED) | (lanes == _FLAG_RAISED)
    steps["standing"], steps["slot"] = np.divmod(np.maximum(_FIRST_ANSWER - lanes, 0), _SLOTS)
    steps["channel"], steps["lane"] = saved["channel"], np.where(lanes >= 0, lanes, saved["channel"])
    steps["stamp"], steps["value"] = saved["stamp"], saved["value"]
    return steps
