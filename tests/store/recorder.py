"""A state with its recorder, driven by hand."""

import csv
import io
import time
from contextlib import closing

import numpy as np

from streamd.config.moments import parse_time
from streamd.config.settings import Settings
from streamd.daemon.recorder import Recorder
from streamd.engine.recorder.rows import Selection
from streamd.store.recorder.charting import Charts
from streamd.store.recorder.files import Listing
from streamd.store.recorder.upkeep import Upkeep
from tests.series import START, table_batch
from tests.store.test_durable import Saved


class Site(Saved):
    """Closing it is a crash."""

    def __init__(self, folder, rules=({"warmup": 200},), **settings):
        super().__init__(folder, rules)
        self.settings = Settings.model_validate({"state_dir": folder} | settings)
        self.recorder, self.upkeep = Recorder(self.store, lambda: self.settings), Upkeep(folder, self.settings)
        self.damage = []
        self.recorded = Charts(folder, self.damage.append)

    def feed(self, columns, first=0, interval=60.0, at_once=10**9):
        """Commits so many rows at once, and files them."""
        alerts = []
        for start in range(0, len(next(iter(columns.values()))), at_once):
            some = {name: values[start : start + at_once] for name, values in columns.items()}
            batch = table_batch(self.engine, some, first + start, interval)
            self.store.process(batch, batch.times[-1])
            alerts += self.store.commit()
            self.file()
        return alerts

    def file(self):
        self.recorder.file_all()

    def tidy(self, days_later=0):
        while self.upkeep.step(time.time() + 86400 * days_later):
            pass

    @property
    def files(self):
        return Listing(self.upkeep.folder)

    def exported(self):
        """By channel, pairs of seconds from the start and values."""
        return by_channel(b"".join(self.recorded.export(self.recorded.channels(Selection()), -np.inf, np.inf)).decode())

    def points(self, name, first, last, count=800):
        """Between two minutes from the start."""
        return self.recorded.points([name], START + 60 * first, START + 60 * last, count)[name]


def site_in(folder, *rules, **settings):
    return closing(Site(folder, *rules, **settings))


def by_channel(text):
    rows, found = list(csv.reader(io.StringIO(text))), {}
    times = [parse_time(row[0]) for row in rows[1:]]
    assert rows[0] == ["time", "name", "value"] and times == sorted(times)
    for seconds, (_, name, value) in zip(times, rows[1:], strict=True):
        found.setdefault(name, []).append((round(seconds - START, 6), float(value) if value[-1].isdigit() else value))
    return found


def as_pairs(columns, interval=60.0):
    return {
        name: [(interval * n, value) for n, value in enumerate(np.asarray(values, float).tolist()) if value == value]
        for name, values in columns.items()
    }
