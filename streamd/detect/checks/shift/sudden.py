"""Whether a jump is a sudden, large change. A clean one is known at its third sample, and another at its fourth."""

from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.envelope import Envelope
from streamd.detect.learning.jumps import CALM_SCATTER, Sudden
from streamd.detect.learning.margins import FEWEST_STEPS, SWINGS_OF_A_JUMP
from streamd.detect.learning.readings import Readings
from streamd.detect.learning.subsample import Subsample, has_range


@kernel
def is_clean_jump(sudden: Sudden, envelope: Envelope, step: float) -> bool:
    """From one calm level to another, and far larger than the channel's recent jumps."""
    size = abs(sudden.jump)
    if size <= max(sudden.alarming, FEWEST_STEPS * step) or not sudden.sharp:
        return False
    # Across a gap, the level has had time for its whole swing.
    return sudden.began != sudden.resumed or size > SWINGS_OF_A_JUMP * (envelope.recent.high - envelope.recent.low)


@kernel
def _has_left(readings: Readings, low: float, high: float) -> bool:
    """Whether the last four readings all lie on one side of a range."""
    lowest = min(readings.last, readings.second, readings.third, readings.fourth)
    return lowest > high or max(readings.last, readings.second, readings.third, readings.fourth) < low


@kernel
def is_plain_jump(sudden: Sudden, readings: Readings, jump: float) -> bool:
    """By more than the channel's usual swing, to beyond its usual range, and no longer on the move."""
    lowest = min(readings.last, readings.second, readings.third, readings.fourth)
    scatter = max(readings.last, readings.second, readings.third, readings.fourth) - lowest
    calm = scatter <= max(abs(jump) / 2, CALM_SCATTER * sudden.usual)
    return abs(jump) > sudden.plain and calm and _has_left(readings, sudden.floor, sudden.ceiling)


@kernel
def is_rare_jump(sudden: Sudden, readings: Readings, subsample: Subsample, envelope: Envelope) -> bool:
    """From where the channel spends nine tenths of its time, to well outside that."""
    low, high = subsample.core_low - sudden.rare / 2, subsample.core_high + sudden.rare / 2
    return has_range(subsample, envelope.age) and low <= sudden.before <= high and _has_left(readings, low, high)


@kernel
def is_recovery(sudden: Sudden, envelope: Envelope, origin: float, landing: float) -> bool:
    """Whether a jump only leads back from somewhere unusual, reached too raggedly or on an unwatched side."""
    recent, known = envelope.recent, envelope.readings
    low, high, slack = max(recent.low, known.low), min(recent.high, known.high), min(sudden.alarming, sudden.plain) / 2
    if landing > origin:
        return origin < low - slack and landing < high + slack
    return origin > high + slack and landing > low - slack
