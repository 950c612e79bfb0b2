"""The figures of a service record: availability, and the mean times between outages and to restore."""

from dataclasses import dataclass

from scipy import special

from streamd.config.errors import UserError
from streamd.reliability.samples import between


@dataclass(frozen=True)
class Service:
    """A figure is None where there is nothing to divide by."""

    availability: float | None
    mean_time_to_restore: float | None
    mean_time_between_outages: float | None
    lower_bound: float | None  # of the mean time between outages


def service(uptime: float, downtime: float, outages: int, *, confidence: float = 0.9) -> Service:
    """The bound takes outages to come at a constant rate, in a period that does not end at one.

    >>> round(service(1000, 10, 2).lower_bound, 1), round(service(1000, 0, 0).lower_bound, 1)
    (187.9, 434.3)
    """
    if not (uptime >= 0 and downtime >= 0 and outages >= 0 and outages == int(outages)):
        raise UserError("the outages must be a whole number, and neither they nor the times can be negative")
    between(confidence, "the confidence", 0, 1)
    return Service(
        availability=uptime / (uptime + downtime) if uptime + downtime else None,
        mean_time_to_restore=downtime / outages if outages else None,
        mean_time_between_outages=uptime / outages if outages else None,
        lower_bound=uptime / float(special.gammaincinv(outages + 1, confidence)) if uptime else None,
    )
