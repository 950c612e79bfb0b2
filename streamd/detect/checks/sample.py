"""One sample on its way through the checks."""

from streamd.detect.compiling.layout import Record


class Sample(Record):
    """It is not state: every field is set anew for each sample. A check may post on it what later ones need."""

    time: float
    value: float  # as it is judged: an angle unwrapped, a counter as its rate, or what references leave of it
    judged: bool  # not so during maintenance, or where there is no such value
    of_a_flag: bool  # every reading before this one was 0 or 1
    gap: float  # since the sample before
    elapsed: float  # the part of that gap that was ordinary, and adds to the channel's history
    interval: float  # the usual gap
    local_time: float
    day_time: float  # the local time that the next two are for
    day_cosine: float
    day_sine: float

    in_a_state: bool  # not so while the reading lies between the channel's states

    eventful: bool  # the channel has an open alert about its events

    # Posted by the check of bounces.
    bouncing: bool  # its episode is open

    # Posted by the check of events.
    spiking: bool  # its open alert is about spikes

    # Posted by the check of stays.
    started: bool  # it has just left its lowest state
    strayed: bool  # it is back in its state after one or two readings elsewhere

    # Set before `observe`.
    level: float  # the median of the last five readings
    flat: float  # the value less the daily profile
    residual: float  # and less the baseline
    healthy: bool  # no incident was open
    unseen: float  # seconds of a gap within an incident: nothing has held while nobody saw it

    # Set before `judge`.
    learning: int  # how the envelope takes this sample
    news: int  # the range of the envelope that the level has left, if any

    # Posted by `out_of_tolerance` and `maintenance_due`.
    outside: bool
    wearing: bool
    # Posted by `stuck`.
    frozen: bool  # one frozen reading, repeated, is no evidence about level or noise
    stuck: bool  # its episode is open
    # Posted by `variance`.
    innovation: float
    noise_changed: bool  # its episode has just begun or ended
    # Posted by `shift`.
    jumped: bool  # a sudden change has just begun, or is suppressed for now, so nothing more is to be judged or learnt
    shifted: bool  # its episode is open
    teaches: bool  # the present level may yet become envelope
    covers_noise: bool  # any new noise belongs to its episode
    stands_off: bool  # the level has moved by too little to be reported, which must not be learnt as noise
