"""The one interface of all checks. A check is a test with its state, its steps, its reset and what it says."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from streamd.config.rules import AlertKind, Rule
from streamd.detect.checks.chain import Recurrences
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.wording import Description, Details, Wording
from streamd.detect.episode import Episode
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.calibration import Scales
from streamd.detect.learning.watch import Watch

Own = TypeVar("Own", bound=Watch)


class Depth(IntEnum):
    """How much of a channel starts afresh. Each depth takes in the ones before it."""

    BASELINE = 1  # all that was learnt of its readings
    READINGS = 2  # and the readings themselves, because they now mean something else
    EVERYTHING = 3  # but its clock


class Fault(NamedTuple):
    """What an episode has found, as far as that says whether another has found the same."""

    which: float = 0.0  # such as the side to which a level has gone
    size: float = 1.0
    is_slight: bool = False  # so that noise alone may make its spells long or short


@dataclass(frozen=True, kw_only=True)
class Check(Generic[Own]):
    """Its steps are kernels, and it gives only those that it needs.

    A step that returns a bool says whether the episode began or ended. The budget that a step is given is the one
    that pays for its alerts, and need not be that of its own row.
    """

    kind: AlertKind
    state: type[Own]  # `Watch`, with this check's fields added. Its other bases are the checks that it reads
    episode: Callable[[Own], Episode]
    rests_on: Depth = Depth.BASELINE  # starting afresh to this depth ends the episode and clears the state
    kept: tuple[str, ...] = ()  # fields of its record that only the next depth clears
    halts_learning: bool = False  # while it fires
    judges_residual: bool = False  # in place of the readings, on a channel that references explain
    is_plain: bool = False  # it needs no statistics, so it sees each spell of a fault, and can tell when one stays
    waits_for_off_delay: bool = False  # its alert does, though its episode ends at once

    # On the channel's own row. `take` is also given the row of the present mode.
    take: Callable[[Own, Own, Sample], bool] | None = None
    wait: Callable[[Own, float], bool] | None = None  # after so many seconds of silence

    # On the row of the present mode, for each reading of a measurement, in this order.
    observe: Callable[[Own, Budget, Sample], bool] | None = None
    judge: Callable[[Own, Budget, Sample], bool] | None = None  # once the envelope has noted the level
    look_ahead: Callable[[Own, Budget, Sample], bool] | None = None  # once the baseline has learnt

    # On the same row, now and then.
    design: Callable[[Own, Scales, Scales, float], None] | None = None  # level, noise, samples between false alerts
    review: Callable[[Own, Budget, float], None] | None = None  # sets thresholds; it is given the envelope's pace
    restart: Callable[[Own, bool], None] | None = None  # the level is measured anew; if True, so is all the baseline
    abandon: Callable[[Own, int], None] | None = None  # ends the episode for this reason, without any learning

    # Between samples, in Python.
    accept: Callable[[Own, Budget, float], None] | None = None  # takes what the firing episode found as the baseline
    retune: Callable[[Own, Rule, Rule], bool] | None = None  # from one rule to the next; True if the episode is moot

    fault: Callable[[Own], Fault] = lambda watch: Fault()  # of the firing episode
    is_mended: Callable[[Own], bool] = lambda watch: False  # so that what comes after its ending is a new fault
    recurrences: Callable[[Own], Recurrences | None] = lambda watch: None  # that it has counted, too brief for episodes

    # What it says.
    tell: Callable[[Own, Wording], Description]
    tell_return: Callable[[Own, Wording], str]  # follows the channel's name
    tell_adopted: Callable[[Wording], str] = lambda wording: wording.at_level().removeprefix("at ")
    figures: Callable[[Wording], Details] = lambda wording: wording.levels()

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """Of a row, those that are its own. The first is the record that holds the episode."""
        return tuple(inspect.get_annotations(self.state))


AnyCheck = Check[Any]
