"""A channel's settings in the form that kernels read."""

from streamd.detect.compiling.layout import Byte, Record, Short

# Shares of the false-alarm budget. The twentieth that is left is for the envelope's tests, on a steady channel.
SHIFT_SHARE = 0.55
VARIANCE_SHARE = 0.3
STUCK_SHARE = 0.05
TREND_SHARE = 0.05
# Most channels use neither of these, nor all of the others.
EVENTS_SHARE = STAYS_SHARE = 0.05

ADAPTIVE, FIXED, THREE_LEVEL = range(3)
MEASUREMENT, EVENTS, COUNTER, STATUS, HOURS_BETWEEN = range(5)


class Length(Record):
    """A length in time or in samples; neither means "choose for me"."""

    automatic: bool
    seconds: float
    samples: int


class Tuning(Record):
    """A limit that is not set is infinite; anything else that is not set is NaN."""

    low: float
    high: float
    wraps_at: float  # 0 where the value is not an angle
    min_shift: float
    adopt_after: float
    stale_after: float
    lead_time: float
    false_alarm_every: float
    holds: bool  # it reports on change, so its last value stands for as long as it is silent
    may_count: bool  # nothing in its rules says whether it is a counter
    named_as_counter: bool
    true_in_trouble: bool  # by its name, if it is a flag
    false_in_trouble: bool
    has_words: bool  # it has given its value as a word
    limits_by_mode: bool  # so those in force are the present mode's
    rate_per: float  # in seconds, for a counter whose rate is watched; else 0
    references: Short  # that explain it
    finds_states: bool
    has_zone: bool  # other than UTC
    is_residual: bool  # of the row that watches what they leave
    watch_up: bool
    watch_down: bool
    watch_variance: bool
    watch_stuck: bool
    watch_trend: bool
    in_fleet: bool
    watch_limits: bool
    watch_failures: bool
    failure_kind: Byte
    strategy: Byte
    mtbf: float
    up_value: float
    nominal: float
    noise: float
    deadband: float
    threshold_low: float
    threshold_high: float
    warmup: Length
    on_delay: Length
    off_delay: Length
