"""The backtest report: one HTML file with the status page's charts, over the whole of a recording."""

import os
from collections.abc import Sequence
from pathlib import Path

from streamd.config.errors import UserError
from streamd.engine.engine import Engine
from streamd.engine.records import Alert
from streamd.engine.showing.states import states_of
from streamd.engine.showing.views import outlook, snapshot
from streamd.web.backend import Recorded
from streamd.web.charts import Subject, chart
from streamd.web.files import as_page

MOST_SHOWN, MOST_DETAILED = 200, 300  # channels and alerts
_POINTS = 800  # in a chart


class Report:
    def __init__(self, engine: Engine, path: Path) -> None:
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UserError(f"cannot write {path}")  # better now than after a long replay
        self._engine, self._path = engine, path

    def write(
        self, recorded: Recorded, period: tuple[float, float], alerts: Sequence[Alert], summary: Sequence[str]
    ) -> None:
        """`recorded` holds the samples that the engine has taken."""
        engine, episodes = self._engine, dict[str, dict[str, list[Alert]]]()
        for alert in alerts:
            episodes.setdefault(alert.channel, {}).setdefault(alert.id, []).append(alert)
        channels = sorted(engine.table.by_name.values(), key=lambda channel: -len(episodes.get(channel.name, ())))
        if len(channels) > MOST_SHOWN:
            summary = [*summary, f"The charts are of the {MOST_SHOWN} channels with the most alerts."]
        taken, shown = snapshot(engine, channels[:MOST_SHOWN]), []
        # Each channel's first alert comes before any channel's second.
        ranked = ((rank, name) for each in taken.channels for rank, name in enumerate(episodes.get(each.name, ())))
        detailed = {name for _, name in sorted(ranked)[:MOST_DETAILED]}
        if len(detailed) < sum(len(episodes.get(each.name, ())) for each in taken.channels):
            summary = [*summary, f"The samples around the first {MOST_DETAILED} alerts are shown one by one."]
        for order, channel in enumerate(taken.channels):
            subject, own = Subject.of(engine, channel), episodes.get(channel.name, {})
            around = {name: subject.around(episode) for name, episode in own.items()}
            shown.append(
                taken.describe(order)
                | states_of(engine.table, channel)
                | {"outlook": outlook(engine, channel), "chart": chart(recorded, subject, *period, _POINTS, fits=True)}
                | {"details": [chart(recorded, subject, *around[name], _POINTS) for name in own if name in detailed]}
                | {"around": around, "records": [alert.record() for episode in own.values() for alert in episode]}
            )
        zones = sorted({rule.timezone for rule in engine.table.rules})
        data = {"summary": summary, "alerts": [alert.record() for alert in alerts], "channels": shown, "zones": zones}
        page = as_page("streamd backtest", data, "vendor/uPlot.iife.min.js", "plot.js", "charts.js", "report.js")
        try:
            self._path.write_text(page, encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write {self._path}: {error.strerror}") from None
