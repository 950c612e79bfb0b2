"""Offline statistics on failure logs and recorded parameters. The names below are the public API.

Times may be in any one unit. Input that cannot be analysed raises `ValueError`, saying why.
"""

from streamd.reliability.counts import Count, count
from streamd.reliability.lives import Fit, fit
from streamd.reliability.rate_change import Change, change
from streamd.reliability.recorded_trend import Trend, trend
from streamd.reliability.sequential import Design, design
from streamd.reliability.service_record import Service, service
from streamd.reliability.stages import Survival, chain, chain_survival

__all__ = [
    "Change", "Count", "Design", "Fit", "Service", "Survival", "Trend",
    "chain", "chain_survival", "change", "count", "design", "fit", "service", "trend",
]  # fmt: skip
