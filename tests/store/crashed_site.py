"""The site behind `released/format-2-crashed.db.gz`.

The release of format 2 took it to `SAVED_TO`, with a reload to `RULES` at `EDITED_AT` that damaged the row of `edited`.
It saved every row there, and crashed at `CRASHED_AT` with flags, questions and answers in its journal.
"""

import numpy as np

from tests.series import noise

EDITED_AT, SAVED_TO, CRASHED_AT, END = 700, 720, 900, 1400
MINUTES = np.arange(END)
FIRST_RULES = [
    {"warmup": 200},
    {"match": "edited", "limits": {"high": 10}},
    {"match": "moded", "mode_from": "mode"},
    {"match": "serviced*", "maintenance_from": "flag", "limits": {"low": 50}},
    {"match": "follower", "explained_by": ["swing", "mode"]},
    {"match": "orphan", "explained_by": "missing"},
    {"match": "gap", "derive": {"difference": ["moded", "swing"]}},
]
RULES = [*FIRST_RULES, {"match": "edited", "counter": False}]


def between(start, stop):
    return (start <= MINUTES) & (stop > MINUTES)


SERIES = {
    "edited": np.where(between(850, 1000), 900, noise(END, 1, level=5, size=0.1)),
    "mode": MINUTES // 250 % 2,
    "moded": noise(END, 2) + 9 * (MINUTES // 250 % 2) + 9 * between(860, 950),
    "flag": 1.0 * (between(740, 780) | between(880, 930)),
    "serviced": np.where(between(745, 775) | between(885, 925), 0, noise(END, 3)),
    "serviced_off": np.where(between(738, 781) | between(878, 931), np.nan, noise(END, 4)),
    "swing": noise(END, 5, size=0.1) + 9 * np.sin(MINUTES / 20),
    "follower": noise(END, 6, size=0.2) + 9 * np.sin(MINUTES / 20) + 4 * between(870, 1100),
    "orphan": noise(END, 7),
    "silent": np.where(between(800, 1000), np.nan, noise(END, 8)),
}
