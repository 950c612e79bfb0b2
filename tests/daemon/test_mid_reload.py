"""The moment in a reload at which channels have their new labels, and the sinks their old routes."""

import json
import threading
from contextlib import closing

import pytest

from streamd.config.settings import Settings
from streamd.daemon import reloading
from streamd.daemon.daemon import Daemon
from streamd.engine.startup import load_kernels
from tests.services import wait_for

AT_ONCE = {"limits": {"high": 1}, "on_delay": 1, "off_delay": 1, "deadband": 0}


class Site:
    def __init__(self, broker, folder, monkeypatch):
        self.broker, self.folder, self.team, self.sinks = broker, folder, "a", {"crew": "a"}
        self.halfway, self.go_on, change_over = threading.Event(), threading.Event(), reloading.change_over

        def held(*arguments):
            yield from change_over(*arguments)
            self.halfway.set()
            while not self.go_on.wait(0.001):
                yield

        monkeypatch.setattr(reloading, "change_over", held)
        load_kernels()  # which may take longer than the wait below
        self.daemon, self.client = Daemon(self.load), broker.client()
        self.thread = threading.Thread(target=self.daemon.run, daemon=True)
        self.thread.start()
        wait_for(lambda: self.daemon.address and self.daemon.is_watching())

    def load(self):
        sinks = [
            {"type": "file", "name": name, "path": self.folder / name, "only": {"labels": {"team": team}}}
            for name, team in self.sinks.items()
        ]
        return Settings.model_validate(
            {"mqtt": {"url": self.broker.url}, "channels": [AT_ONCE | {"labels": {"team": self.team}}], "sinks": sinks}
            | {"http": {"listen": "127.0.0.1:0"}, "state_dir": self.folder / "state"}
        )

    def reload_halfway(self, team, sinks):
        self.team, self.sinks = team, sinks
        self.daemon.reload()
        wait_for(self.halfway.is_set)

    def heard(self, sink):
        lines = (self.folder / sink).read_text().splitlines() if (self.folder / sink).exists() else []
        return [(record["channel"], record["state"]) for record in map(json.loads, lines)]

    def close(self):
        self.daemon.stop()
        self.thread.join()


@pytest.fixture
def site(broker, tmp_path, monkeypatch):
    with closing(Site(broker, tmp_path, monkeypatch)) as made:
        made.client.publish([("t/open", "5")])
        wait_for(lambda: made.heard("crew"))
        yield made


def test_an_episode_meanwhile_reaches_the_sinks_whose_routes_follow_the_label(site):
    site.reload_halfway("b", {"crew": "b", "added": "b"})
    site.client.publish([("t/brief", "5"), ("t/brief", "0")])
    brief = [("t/brief", "firing"), ("t/brief", "resolved")]
    wait_for(lambda: site.heard("crew") == [("t/open", "firing"), *brief])
    site.go_on.set()
    wait_for(lambda: site.heard("added") == [*brief, ("t/open", "firing")])
    assert len(site.heard("crew")) == 3


def test_a_stop_meanwhile_gives_a_removed_sink_its_endings(site):
    site.reload_halfway("a", {})
    site.close()
    assert site.heard("crew") == [("t/open", "firing"), ("t/open", "resolved")]
