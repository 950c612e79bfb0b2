"""Reads the journals of formats 1 and 2, which told the kind of a step by a negative number in place of its row."""

import numpy as np
from numpy.typing import NDArray

from streamd.engine.stepping.steps import ANSWER, FLAG, SAMPLE, STEP

_SAMPLE = np.dtype([("channel", "<i4"), ("mode_row", "<i4"), ("stamp", "<f8"), ("value", "<f8")])
_SUSPENDED, _FLAG_RAISED, _FLAG_LOWERED = -1, -2, -3
_FIRST_ANSWER, _SLOTS = -16, 8  # answers count down from there, by status and then by slot


def steps_of_format_2(data: bytes) -> NDArray[np.void]:
    saved = np.frombuffer(data, _SAMPLE)
    # A question has no answer only if its channel was set aside.
    saved = saved[(saved["mode_row"] >= _FLAG_LOWERED) | (saved["mode_row"] <= _FIRST_ANSWER)]
    steps, mode_rows = np.zeros(len(saved), STEP), saved["mode_row"]
    steps["kind"] = np.select([mode_rows >= _SUSPENDED, mode_rows >= _FLAG_LOWERED], [SAMPLE, FLAG], ANSWER)
    steps["suspended"] = (mode_rows == _SUSPENDED) | (mode_rows == _FLAG_RAISED)
    steps["reference_status"], steps["slot"] = np.divmod(np.maximum(_FIRST_ANSWER - mode_rows, 0), _SLOTS)
    steps["channel"], steps["mode_row"] = saved["channel"], np.where(mode_rows >= 0, mode_rows, saved["channel"])
    steps["stamp"], steps["value"] = saved["stamp"], saved["value"]
    return steps
