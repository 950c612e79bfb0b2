"""Numbers that several methods use for the same reason."""

from streamd.detect.compiling.compiled import kernel

TINY, NEXT_TO_NOTHING = 1e-9, 1e-200  # in place of zero as a divisor: of a time or a share, and of a squared reading
SHORTEST_INTERVAL = 1e-3  # seconds; several samples may have one stamp
LARGEST_EXPONENT = 20.0  # beyond it a threshold is out of reach anyway, and would overflow
OUTLIER_CAP = 4.0  # times a running mean, to which one sample is cut so that a spike hardly moves it
MEDIAN = 0.5
UNIFORM = 12.0  # an even spread over a width has the variance width² over this
_ABOUT = 0.8


@kernel
def is_about(value: float, other: float) -> bool:
    """Whether two positive sizes are the same, but for jitter."""
    return _ABOUT * other <= value and _ABOUT * value <= other
