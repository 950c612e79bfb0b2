"""A stand-in for PagerDuty's Events API v2 that enforces its documented rules."""

import json
from datetime import datetime

from tests.services import Receiver

KEY = "R0" * 16


class PagerDuty(Receiver):
    def __init__(self):
        self.open, self.pages, self.refusals, self.outages = set(), [], [], []
        self.acknowledged = set()
        super().__init__(self._answer)

    @property
    def sink(self):
        return {"type": "pagerduty", "url": self.url, "routing_key": KEY}

    def _answer(self, event):
        if self.outages:
            return self.outages.pop(0), {}
        if problem := _problem(event):
            self.refusals.append(problem)
            return 400, {}
        if event["event_action"] == "resolve":
            self.open.discard(event["dedup_key"])
            self.acknowledged.discard(event["dedup_key"])
        elif event["event_action"] == "acknowledge":
            self.acknowledged |= self.open & {event["dedup_key"]}
        elif event["dedup_key"] not in self.open:
            self.open.add(event["dedup_key"])
            self.pages.append(event["payload"])
        return 202, {}


def _problem(event):
    payload = event.get("payload", {})
    checks = {
        "routing_key": event.get("routing_key") == KEY,
        "event_action": event.get("event_action") in ("trigger", "acknowledge", "resolve"),
        "dedup_key": 0 < len(event.get("dedup_key", "")) <= 255,
        "size": len(json.dumps(event)) <= 512 * 1024,
    }
    if event.get("event_action") == "trigger":
        checks |= {
            "summary": 0 < len(payload.get("summary", "")) <= 1024,
            "source": bool(payload.get("source")),
            "severity": payload.get("severity") in ("critical", "error", "warning", "info"),
            "timestamp": bool(datetime.fromisoformat(payload.get("timestamp", "2026-01-01"))),
        }
    return next((name for name, passed in checks.items() if not passed), None)
