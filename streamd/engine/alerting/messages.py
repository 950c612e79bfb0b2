"""Has a check say what its episode found, and says why an episode ended."""

import re
from functools import partial

from streamd.config.durations import format_duration
from streamd.detect import episode as endings
from streamd.detect.checks.check import AnyCheck
from streamd.detect.checks.wording import Description, Subject, Wording
from streamd.engine.channels.known_words import word_for
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert

REASONS = {
    endings.RETURNED: "returned",
    endings.ADOPTED: "adopted",
    endings.ACCEPTED: "accepted",
    endings.RELEARNT: "relearnt",
    endings.RECONFIGURED: "reconfigured",
    endings.FORGOTTEN: "forgotten",
    endings.SUPERSEDED: "superseded",
    endings.COUNTS: "counter",
    endings.UNEXPLAINED: "unexplained",
    endings.SWITCHES: "states",
    endings.OUT_OF_MODE: "mode",
    endings.STAYS: "superseded",
    endings.REPLACED: "replaced",
}
_ADMINISTRATIVE = {
    endings.ACCEPTED: "an operator accepted the present state as the baseline",
    endings.RELEARNT: "the baseline is being learnt again",
    endings.RECONFIGURED: "the settings changed",
    endings.FORGOTTEN: "the channel was removed",
    endings.SUPERSEDED: "a newer alert has taken its place",
    endings.COUNTS: "it has proved to be a counter, which is meant to rise",
    endings.UNEXPLAINED: "its references can no longer be relied on, so it is judged alone",
    endings.SWITCHES: "the states that the channel switches between have been learnt anew",
    endings.OUT_OF_MODE: "its limits do not hold in the present mode",
    endings.REPLACED: "the part was replaced",
    endings.STAYS: "it no longer comes and goes, but stays",
}
# Levels that say nothing without the one before them.
_GENERIC = re.compile(r"[\W\d_]*|v|val|value|state|status|min|max|avg|mean|sum|raw", re.IGNORECASE)


def short_name(name: str) -> str:
    """The end of a channel's name, with enough levels to mean something.

    >>> short_name("t/vor1/power"), short_name("collectd/hut/load/load/1"), short_name("t/ups/status")
    ('power', 'load/1', 'ups/status')
    """
    levels = name.split("/")
    telling = max((place for place, level in enumerate(levels) if not _GENERIC.fullmatch(level)), default=0)
    return "/".join(levels[telling:])


def subject_of(holder: Channel, row: Row, ahead: float) -> Subject:
    name = short_name(holder.name)
    if holder.rule.counter is True:
        name = f"the rate of {name}"
    if holder.mode is not None and not holder.is_state:
        name += f" (mode {holder.mode})"
    return Subject(
        name, holder.name, holder.unit, holder.rule, row.clock.value, ahead, partial(word_for, holder.traits)
    )


def tell_start(check: AnyCheck, speaker: Row, wording: Wording) -> Description:
    sentence, details = check.tell(speaker, wording)
    return sentence, check.figures(wording) | details


def tell_replaced(earlier: Alert, wording: Wording, ending: int) -> Description:
    """The ending of an episode whose place the row has already given to another."""
    figures = {name: earlier.details.get(name) for name in ("before", "after", "unit")}
    why = _ADMINISTRATIVE.get(ending, "it had stopped coming and going")
    return f"{wording.name}: {earlier.alert} closed because {why}", figures | {"reason": REASONS[ending]}


def tell_end(check: AnyCheck, speaker: Row, wording: Wording) -> Description:
    ending = wording.episode.ending
    details = check.figures(wording) | {"reason": REASONS[ending]}
    if speaker.incident.confirmed and speaker.incident.onset <= wording.episode.fired:
        details["confirmed"] = True
    if ending in _ADMINISTRATIVE:
        return f"{wording.name}: {check.kind} closed because {_ADMINISTRATIVE[ending]}", details
    if ending == endings.ADOPTED:
        held = format_duration(wording.rule.adopt_after)
        return f"{wording.name} has held {check.tell_adopted(wording)} for {held}; that is now its baseline", details
    wording.show(max(abs(wording.after - wording.before), wording.noise()))
    return f"{wording.name} {check.tell_return(speaker, wording)}", details
