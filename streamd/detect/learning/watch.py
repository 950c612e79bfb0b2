"""What all checks of one channel, or of one operating mode of it, share. Each check adds its own fields to this."""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record, Word, clear, clear_all_but
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import Baseline, advance, restart_measuring, usual_level
from streamd.detect.learning.budget import Budget, forgive
from streamd.detect.learning.faulty_levels import FaultyLevels
from streamd.detect.learning.incident import Incident, charge, open_incident, prove_real
from streamd.detect.learning.jumps import Sudden
from streamd.detect.learning.readings import least_visible, resolution
from streamd.detect.learning.states import States
from streamd.detect.learning.subsample import Subsample
from streamd.detect.learning.transients import Transients, forget_transients
from streamd.detect.timing.cadence import Cadence
from streamd.detect.timing.clock import Clock, real_time_of
from streamd.detect.timing.zone import Zone
from streamd.detect.tuning import Tuning
from streamd.detect.words import WordTable

_MARGIN_SHARE = 0.05  # the default `min_shift`, as a share of the distance to the nearer limit


class Source(Record):
    """What is known of the channel's sender. A mode's row leaves these unused."""

    suspended: bool  # by a maintenance flag or a window
    dead: bool  # it announced its loss during maintenance
    awaited: bool  # it was taught from a recording, and has not been heard live yet
    on_change: bool  # it is a status that has been seen to report only its changes
    heard_from: Cold[float]  # silence counts from here, if the last sample is older
    lapsed: Cold[float]  # when a silence last began or ended an episode
    cadence: Cadence
    clock: Clock
    zone: Cold[Zone]


class Watch(Source):
    tuning: Tuning
    word_table: Cold[WordTable]
    budget: Budget
    next_review: Word  # samples until the thresholds are set again
    noise_outdated: bool  # the baseline has just been dropped, and the checks have yet to be told
    analogue: bool  # it has had a reading other than 0 and 1, so it is no flag
    incident: Incident
    sudden: Sudden
    baseline: Baseline
    subsample: Subsample
    transients: Cold[Transients]
    faulty: Cold[FaultyLevels]  # alike on all rows of a channel with states
    states: States  # only on a channel's own row
    negligible: Cold[float]  # on a state's row, the default `min_shift`
    reviewed: Cold[float]  # the envelope's age at the last review
    trending: Cold[float]  # when a trend was last seen


# What a row has learnt about its readings.
LEARNT = (
    "next_review",
    "noise_outdated",
    "incident",
    "sudden",
    "baseline",
    "subsample",
    "transients",
    "reviewed",
    "trending",
)


@kernel
def silent_since(source: Source) -> float:
    return max(source.clock.time, source.heard_from)


@kernel
def holds_value(watch: Watch) -> bool:
    """Whether its last value holds for as long as it is silent."""
    return watch.tuning.holds or watch.on_change


@kernel
def local_time(watch: Watch) -> float:
    """Of the last sample, as seconds since 1970 on the clocks of the channel's zone."""
    return real_time_of(watch.clock) + (watch.zone.offset if watch.tuning.has_zone else 0.0)


@kernel
def count_alert(watch: Watch, budget: Budget, test_group: int, time: float, onset: float) -> None:
    open_incident(watch.incident, watch.baseline.envelope, watch.baseline.readings, time, onset)
    charge(watch.incident, budget, test_group)
    budget.confirmable = not watch.incident.confirmed


@kernel
def remeasure(watch: Watch) -> None:
    """Forgets the level and the noise, while the envelope goes on judging."""
    advance(watch.baseline, phases.NOISE_OUTDATED)
    restart_measuring(watch.baseline)
    watch.noise_outdated, watch.next_review = True, 0


@kernel
def reconsider(watch: Watch) -> None:
    """Has the next sample set every threshold anew, as after a change of settings."""
    watch.next_review = watch.baseline.next_fit = 0


@kernel
def min_shift(watch: Watch) -> float:
    tuning = watch.tuning
    if not math.isnan(tuning.min_shift):
        return tuning.min_shift
    usual = usual_level(watch.baseline)
    margin = min(tuning.high - usual, usual - tuning.low)
    return max(_MARGIN_SHARE * margin if 0 < margin < math.inf else 0.0, watch.negligible)


@kernel
def least_change(watch: Watch) -> float:
    """Below this, a change of the channel's level is rounding."""
    known, coarse = watch.baseline.envelope.readings, resolution(watch.baseline.readings) > 0
    return least_visible(max(abs(known.low), abs(known.high)) if coarse else watch.sudden.level)


def confirm_incident(watch: Watch, budget: Budget, time: float) -> None:
    prove_real(watch.incident, budget, watch.baseline.envelope, watch.baseline.readings, time)
    watch.incident.confirmed, budget.confirmable = True, False
    forget_transients(watch.transients, watch.incident.onset)
    reconsider(watch)


def forget_levels(watch: Watch) -> None:
    """Forgets the baseline, the envelope, the incidents and the states."""
    clear(watch, "states", *(name for name in LEARNT if name != "baseline"))
    clear_all_but(watch.baseline, "phase")
    advance(watch.baseline, phases.RELEARN)


def forget_learning(watch: Watch) -> None:
    """As `forget_levels`, and the faulty levels and the debt to the budget too."""
    forget_levels(watch)
    clear(watch, "faulty", "zone")
    forgive(watch.budget)
    watch.budget.confirmable = False


def forget_last_readings(watch: Watch) -> None:
    """So that the next reading is no jump from them."""
    watch.baseline.readings.count = watch.sudden.samples = 0
