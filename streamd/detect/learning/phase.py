"""The life of a baseline: its phases, and the one table of what leads from each to the next."""

import numpy as np

from streamd.detect.compiling.compiled import kernel

(
    NEW,  # no sample yet
    CLEARED,  # as NEW, but after `relearn`, so no longer a warm-up than the automatic one follows
    WARMING,
    RELEARNING,
    REFITTING,  # the level and the noise are measured afresh, while the envelope goes on judging
    TENTATIVE,  # watched, though too young to have shown a daily cycle
    TRUSTED,
    SETTLING,  # an adopted level is still being measured
    GIVEN,  # the level and the noise come from the settings
    GIVEN_SETTLING,
) = _PHASES = range(10)

(
    BEGUN,  # the first sample has come
    CONFIGURED,  # the same, where the settings give the level and the noise
    WARMED,
    MATURED,
    LEVEL_ADOPTED,
    SETTLED,
    NOISE_OUTDATED,  # what was measured of the noise no longer holds
    RELEARN,
) = _EVENTS = range(8)

# An event that a phase does not list leaves it as it is.
TRANSITIONS: dict[int, dict[int, int]] = {
    NEW: {BEGUN: WARMING, CONFIGURED: GIVEN, RELEARN: CLEARED},
    CLEARED: {BEGUN: RELEARNING, CONFIGURED: GIVEN},
    WARMING: {WARMED: TENTATIVE, RELEARN: CLEARED},
    RELEARNING: {WARMED: TENTATIVE, RELEARN: CLEARED},
    REFITTING: {WARMED: TENTATIVE, RELEARN: CLEARED},
    TENTATIVE: {MATURED: TRUSTED, LEVEL_ADOPTED: SETTLING, NOISE_OUTDATED: REFITTING, RELEARN: CLEARED},
    TRUSTED: {LEVEL_ADOPTED: SETTLING, NOISE_OUTDATED: REFITTING, RELEARN: CLEARED},
    SETTLING: {SETTLED: TENTATIVE, NOISE_OUTDATED: REFITTING, RELEARN: CLEARED},
    GIVEN: {LEVEL_ADOPTED: GIVEN_SETTLING, NOISE_OUTDATED: REFITTING, RELEARN: CLEARED},
    GIVEN_SETTLING: {SETTLED: GIVEN, NOISE_OUTDATED: REFITTING, RELEARN: CLEARED},
}
_NEXT = np.array([[TRANSITIONS[phase].get(event, phase) for event in _EVENTS] for phase in _PHASES])


@kernel
def after(phase: int, event: int) -> int:
    """
    >>> after(WARMING, WARMED) == TENTATIVE, after(WARMING, SETTLED) == WARMING
    (True, True)
    """
    return int(_NEXT[phase, event])


@kernel
def is_blank(phase: int) -> bool:
    return phase <= CLEARED


@kernel
def has_envelope(phase: int) -> bool:
    """Whether the channel can be judged against its own past."""
    return phase >= REFITTING


@kernel
def is_measured(phase: int) -> bool:
    """Whether its level and noise are known as well."""
    return phase >= TENTATIVE


@kernel
def is_settling(phase: int) -> bool:
    return phase in (SETTLING, GIVEN_SETTLING)
