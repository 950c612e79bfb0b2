"""Whether a jump is a sudden, large change. That is known at its third sample."""

from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.jumps import Sudden
from streamd.detect.learning.margins import FEWEST_STEPS
from streamd.detect.learning.precedent import JUMP, Precedent


@kernel
def is_alarming(sudden: Sudden, precedent: Precedent, step: float) -> bool:
    size, habit = abs(sudden.jump), precedent.ranges[JUMP]
    if size <= max(sudden.alarming, FEWEST_STEPS * step) or not sudden.sharp or habit.low <= size <= habit.high:
        return False
    # Across a gap, the level has had time for its whole swing.
    return sudden.began != sudden.resumed or size > 1.2 * (precedent.recent.high - precedent.recent.low)


@kernel
def is_recovery(sudden: Sudden, precedent: Precedent) -> bool:
    """Whether the jump only leads back from somewhere unusual, reached too raggedly or on an unwatched side."""
    recent, known = precedent.recent, precedent.readings
    low, high, landing = max(recent.low, known.low), min(recent.high, known.high), sudden.origin + sudden.jump
    slack = sudden.alarming / 2
    if sudden.jump > 0:
        return sudden.origin < low - slack and landing < high + slack
    return sudden.origin > high + slack and landing > low - slack
