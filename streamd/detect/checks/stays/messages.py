"""What the check of stays says."""

from streamd.config.durations import format_duration
from streamd.detect.checks.stays.state import NO_STATE, OUT_OF_HOURS, SHARE, TOO_LONG, StaysWatch
from streamd.detect.checks.wording import Description, Details, Wording
from streamd.detect.precision import decimals_for

FINDINGS = {NO_STATE: "no_state", TOO_LONG: "long_stay", OUT_OF_HOURS: "out_of_hours", SHARE: "share"}
_OFF = 0.05  # of the upper state's level, under which the lower one is "off"
_SHARE_DECIMALS = 3  # in the record: tenths of a percent


def _names(watch: StaysWatch, wording: Wording) -> list[str]:
    """Of its states, as they follow "has been"."""
    centres = [watch.states.levels[state].centre for state in range(watch.states.count)]
    wording.show((centres[-1] - centres[0]) / len(centres))
    if len(centres) == 2 and abs(centres[0]) <= _OFF * centres[1]:
        return ["off", "on"]
    return [f"at {wording.level(centre)}" for centre in centres]


def tell(watch: StaysWatch, wording: Wording) -> Description:
    stays, names = watch.stays, _names(watch, wording)
    state, lasted = names[stays.found_state], format_duration(stays.longest)
    details: Details = {"finding": FINDINGS[stays.finding]}
    if stays.finding == NO_STATE:
        *lower, highest = (wording.number(watch.states.levels[each].centre) for each in range(watch.states.count))
        usual = f"{', '.join(lower)} or {highest}{wording.unit}"
        sentence = f"has been at {wording.level(wording.after)} since {wording.onset()}; it is usually at {usual}"
        details["direction"] = "up" if wording.after > wording.before else "down"
    elif stays.finding == TOO_LONG:
        ends = {"on": "rests", "off": "starts"}.get(state, "moves on")
        sentence = f"has been {state} for {lasted}; it usually {ends} within {format_duration(stays.usual)}"
        details |= {"seconds": stays.longest, "usual_seconds": stays.usual}
    elif stays.finding == OUT_OF_HOURS:
        sentence = f"has been {state} since {wording.onset()}; it is not usually {state} at this time of the week"
        details["seconds"] = stays.longest
    else:
        sentence = f"has been {state} for {stays.longest:.0%} of the time lately; usually {stays.usual:.0%}"
        details |= {"share": round(stays.longest, _SHARE_DECIMALS), "usual_share": round(stays.usual, _SHARE_DECIMALS)}
    return f"{wording.name} {sentence}", details


def tell_return(watch: StaysWatch, wording: Wording) -> str:
    return "is switching as usual again"


def tell_adopted(wording: Wording) -> str:
    return "its new pattern"


def figures(wording: Wording) -> Details:
    return wording.levels(min(decimals_for(max(abs(wording.before), abs(wording.after))) + 1, wording.read_to))
