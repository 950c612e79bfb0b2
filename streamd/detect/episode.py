"""What every detector records about the alert that it raises."""

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Short, Word

# Why an episode ended.
RETURNED, ADOPTED, ACCEPTED, RELEARNT, RECONFIGURED, FORGOTTEN, SUPERSEDED, COUNTS, UNEXPLAINED, SWITCHES = range(10)
OUT_OF_MODE, STAYS, REPLACED = 10, 11, 12


class Episode(Record):
    firing: bool
    supersedes: bool  # it has just taken the place of a smaller one, whose ending is yet to be reported
    ending: Short
    repeat: Word  # earlier episodes decided at the same time, to keep ids apart
    fired: float  # time of the deciding sample
    onset: float
    before: float
    after: float


@kernel
def fire(episode: Episode, time: float, onset: float, before: float, after: float) -> None:
    episode.repeat = episode.repeat + 1 if time == episode.fired and time != 0 else 0
    episode.firing, episode.supersedes = True, episode.firing
    episode.fired = time
    episode.onset = min(onset, time)
    episode.before = before
    episode.after = after


@kernel
def resolve(episode: Episode, ending: int, after: float) -> None:
    episode.firing = False
    episode.ending = ending
    episode.after = after
