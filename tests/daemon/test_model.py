"""Whatever happens, and in whatever order, each destination comes to show what fires and is routed to it."""

import itertools
import shutil
import tempfile
import threading
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from streamd.config.errors import UserError
from streamd.config.settings import Settings
from streamd.daemon.daemon import Daemon
from streamd.store.database import FILE_NAME, back_up
from streamd.web.action import Action
from tests.pagerduty import PagerDuty
from tests.series import START
from tests.services import Alertmanager, Receiver, wait_for

SITES, FIELDS = ("north", "south"), tuple("abcdef")
PLACES = ("pagerduty", "first", "second", "alertmanager")
ROUTES = (
    {},
    {"severity": ["critical"]},
    {"labels": {"site": ["north"]}},
    {"alert": ["stale"]},
    {"labels": {"team": ["rf"]}},
)
STEP = 40  # seconds on the daemon's clock; two of them make a silent channel stale
RUNS = itertools.count()


def is_routed(route, alert):
    facts = {"severity": alert.severity, "alert": alert.alert} | alert.labels
    conditions = {name: route[name] for name in ("severity", "alert") if name in route} | route.get("labels", {})
    return all(facts.get(name) in allowed for name, allowed in conditions.items())


class Station(RuleBasedStateMachine):
    """The real daemon on a clock of the test's, with Mosquitto, Alertmanager and three HTTP receivers."""

    broker = client = alertmanager = None

    def __init__(self):
        super().__init__()
        self.running, self.root, self.now = ExitStack(), f"run{next(RUNS)}", START
        self.folder = Path(self.running.enter_context(tempfile.TemporaryDirectory()))
        self.pagerduty = self.running.enter_context(closing(PagerDuty()))
        self.hooks = {name: self.running.enter_context(closing(Receiver())) for name in ("first", "second")}
        self.answers = {name: receiver.answer for name, receiver in self.receivers.items()}
        self.values, self.silent = dict.fromkeys(itertools.product(SITES, FIELDS), 0), set()
        self.names, self.windows = {(site, name): name for site, name in self.values}, []
        self.sinks = {place: {} for place in PLACES}
        self.retired = set()  # removed while running, so owed their endings
        self.site_label, self.extra, self.backup = True, {}, None
        self.start()
        self.report()

    @property
    def receivers(self):
        return self.hooks | {"pagerduty": self.pagerduty}

    def load(self):
        addresses = {
            name: {"type": "webhook", "url": hook.url, "summary_wait": "50ms"} for name, hook in self.hooks.items()
        }
        addresses["pagerduty"] = self.pagerduty.sink | {"summary_wait": "50ms"}
        addresses["alertmanager"] = {"type": "alertmanager", "urls": [self.alertmanager.url]}
        watch = {"limits": {"high": 1}, "on_delay": 1, "off_delay": 1, "deadband": 0, "stale_after": "1m"}
        written = {
            "mqtt": {"url": self.broker.url, "client_id": self.root},
            "inputs": [{"topic": f"{self.root}/{{site}}" if self.site_label else f"{self.root}/+"}],
            "channels": [
                watch | {"disable": ["shift", "variance", "stuck", "maintenance_due"]},
                {"match": "*/north/*"} | self.extra,
            ],
            "sinks": [addresses[place] | more for place, more in self.sinks.items()],
            "http": {"listen": "127.0.0.1:0"},
            "state_dir": self.folder / "state",
        }
        return Settings.model_validate(written)

    def start(self):
        self.daemon = Daemon(self.load, lambda: self.now)
        self.thread = threading.Thread(target=self.daemon.run)
        self.thread.start()
        wait_for(lambda: self.daemon.address and self.daemon.is_watching())

    def stop(self):
        self.daemon.stop()
        self.thread.join()
        self.retired.clear()

    def reload(self):
        before = self.daemon.settings
        self.daemon.reload()
        wait_for(lambda: self.daemon.settings is not before)

    def report(self):
        sent = [
            (f"{self.root}/{site}", {"time": self.now + STEP} | fields)
            for site in SITES
            if (
                fields := {
                    self.names[site, name]: self.values[site, name]
                    for name in FIELDS
                    if (site, name) not in self.silent
                }
            )
        ]
        if sent:
            before = self.daemon.health().messages
            self.client.publish(sent)
            wait_for(lambda: self.daemon.health().messages >= before + len(sent))
        self.now += STEP

    @rule(site=st.sampled_from(SITES), fields=st.sets(st.sampled_from(FIELDS[:3]), min_size=1), faulty=st.booleans())
    def fault_or_recovery(self, site, fields, faulty):
        self.values |= {(site, name): 5 * faulty for name in fields}
        self.report()

    @rule(site=st.sampled_from(SITES), count=st.sampled_from([0, 1, 5, 6]))
    def silence(self, site, count):
        self.silent = {each for each in self.silent if each[0] != site} | {(site, name) for name in FIELDS[6 - count :]}
        for _ in range(3):
            self.report()

    @rule(place=st.sampled_from(PLACES), route=st.sampled_from(ROUTES), named=st.booleans(), summarise=st.booleans())
    def edit_or_add_a_sink(self, place, route, named, summarise):
        self.sinks[place] = {"only": route} | ({"name": f"to-{place}"} if named else {})
        self.sinks[place] |= {"summarise": summarise} if place != "alertmanager" else {}
        self.retired.discard(place)
        self.reload()

    @rule(place=st.sampled_from(PLACES))
    def remove_a_sink(self, place):
        if self.sinks.pop(place, None) is not None:
            self.retired.add(place)
        self.reload()

    @rule(
        site_label=st.booleans(),
        extra=st.sampled_from([{}, {"labels": {"team": "rf"}}, {"severity": "info"}]),
        restart=st.booleans(),
    )
    def edit_labels(self, site_label, extra, restart):
        self.site_label, self.extra = site_label, extra
        if restart:
            self.restart()
        else:
            self.reload()

    def ask(self, **fields):
        return self.daemon.request(Action.model_validate(fields), "test").result(30)

    @rule(
        action=st.sampled_from(["shelve", "shelve", "unshelve", "forget", "relearn", "acknowledge"]),
        site=st.sampled_from(SITES),
        field=st.sampled_from("abf"),
    )
    def act(self, action, site, field):
        try:
            self.ask(action=action, channel=(name := f"{self.root}/{site}/{field}"), reason="test", duration="30d")
        except (KeyError, UserError):
            assert name not in self.firing_channels()

    @rule(site=st.sampled_from(SITES))
    def acknowledge_a_site(self, site):
        with suppress(UserError):
            self.ask(action="acknowledge", match=f"*/{site}/*")

    @rule(site=st.sampled_from(SITES), steps=st.sampled_from([2, 4, 1000]))
    def plan_work(self, site, steps):
        window = self.ask(action="maintenance", match=f"*/{site}/*", duration=f"{STEP * steps}s", reason="test")
        self.windows.append(window["window"])
        self.report()
        before = self.firing_ids(site)
        self.values[site, "a"] = 5
        self.report() if steps > 2 else None
        assert self.firing_ids(site) <= before

    @precondition(lambda self: self.windows)
    @rule()
    def end_work(self):
        with suppress(UserError):  # it is over, or a restore has undone it
            self.ask(action="end_maintenance", window=self.windows.pop())
        self.report()

    @rule(
        site=st.sampled_from(SITES),
        field=st.sampled_from("abf"),
        publisher=st.sampled_from(["first", "after", "never"]),
    )
    def rename(self, site, field, publisher):
        """A publisher that never follows makes the old name anew."""
        old, new = self.names[site, field], f"{field}{next(RUNS)}"
        self.names[site, field] = old if publisher == "never" else new
        if publisher == "first":
            self.report()
        with suppress(KeyError):
            self.ask(action="rename", channel=f"{self.root}/{site}/{old}", to=f"{self.root}/{site}/{new}")
        self.report()

    def firing_ids(self, site):
        with self.daemon.reading() as engine:
            return {alert.id for alert in engine.episodes if f"/{site}/" in alert.channel}

    @rule()
    def restart(self):
        self.stop()
        self.start()

    @rule()
    def make_a_backup(self):
        self.backup = self.folder / f"backup-{next(RUNS)}.db"
        back_up(self.folder / "state", self.backup)

    @precondition(lambda self: self.backup)
    @rule()
    def restore(self):
        self.stop()
        shutil.copy(self.backup, self.folder / "state" / FILE_NAME)
        self.start()

    @rule(place=st.sampled_from(PLACES[:3]), status=st.sampled_from([503, 400, None]))
    def sink_outage(self, place, status):
        self.receivers[place].answer = (lambda _: (status, {})) if status else self.answers[place]

    def firing_channels(self):
        with self.daemon.reading() as engine:
            return set(engine.episodes.open)

    def shown_at(self, place):
        """As pairs of the channel's first name and the kind; Alertmanager's labels are checked too."""
        if place == "alertmanager":
            labels = [
                each["labels"]
                for each in self.alertmanager.alerts()
                if each["labels"]["channel"].startswith(f"{self.root}/")
            ]
            return sorted(
                (each["channel"], each["alert"], each["severity"], each.get("site"), each.get("team"))
                for each in labels
            )
        events = (each for each in list(self.receivers[place].taken) if each.get("event_action") != "acknowledge")
        latest = {each["dedup_key"]: each for each in events}.values()
        records = [each.get("payload", {}).get("custom_details", each) for each in latest]
        firing = (record for record in records if record.get("state") == "firing")
        return sorted((record["details"].get("first_channel", record["channel"]), record["alert"]) for record in firing)

    def due_at(self, place):
        with self.daemon.reading() as engine:
            awake = [alert for alert in engine.episodes if not engine.table.by_name[alert.channel].shelved_for]
        routed = [a for a in awake if place in self.sinks and is_routed(self.sinks[place].get("only", {}), a)]
        if place == "alertmanager":
            return sorted((a.channel, a.alert, a.severity, a.labels.get("site"), a.labels.get("team")) for a in routed)
        return sorted((alert.details.get("first_channel", alert.channel), alert.alert) for alert in routed)

    def acknowledgements_match(self):
        with self.daemon.reading() as engine:
            on_it = {f"streamd-{alert.key}": "acknowledged" in alert.details for alert in engine.episodes}
        return all(on_it[key] == (key in self.pagerduty.acknowledged) for key in self.pagerduty.open & on_it.keys())

    def matches(self, place):
        shown, due = self.shown_at(place), self.due_at(place)
        summaries = [each for each in shown if each[0].startswith("streamd/site")]
        if not summaries or not self.sinks.get(place, {}).get("summarise", True):
            return shown == due
        named = [each for each in shown if each not in summaries]
        folded = [each for each in due if each not in named]
        return (
            set(named) <= set(due) and len(folded) >= 5 * len(summaries) and {each[1] for each in folded} == {"stale"}
        )

    @rule()
    def settle(self):
        for place, receiver in self.receivers.items():
            receiver.answer = self.answers[place]
        for place in {*self.sinks, *self.retired}:
            wait_for(
                lambda place=place: self.matches(place),
                10,
                lambda place=place: (place, self.shown_at(place), self.due_at(place)),
            )
        if "pagerduty" in self.sinks:
            wait_for(self.acknowledgements_match, 10, lambda: (self.pagerduty.open, self.pagerduty.acknowledged))

    def teardown(self):
        try:
            self.settle()
        finally:
            self.stop()
            self.running.close()


def prepare(broker, alertmanager, monkeypatch):
    monkeypatch.setattr("streamd.notify.pagerduty.PagerDutySender.pause", 0)
    monkeypatch.setattr("streamd.notify.worker._FIRST_BACKOFF", 0.02)
    monkeypatch.setattr("streamd.notify.worker._LONGEST_BACKOFF", 0.1)
    monkeypatch.setattr("streamd.daemon.daemon._TICK_EVERY", 0.02)
    for name, service in (("broker", broker), ("client", broker.client()), ("alertmanager", alertmanager)):
        monkeypatch.setattr(Station, name, service)


def check(broker, alertmanager, monkeypatch, examples):
    prepare(broker, alertmanager, monkeypatch)
    chosen = settings(
        max_examples=examples, stateful_step_count=30, phases=[Phase.generate], report_multiple_bugs=False
    )
    run_state_machine_as_test(Station, settings=chosen)


def test_each_destination_comes_to_show_what_fires_and_is_routed_to_it(broker, running, tmp_path, monkeypatch, request):
    check(broker, running(Alertmanager(tmp_path / "am")).start(), monkeypatch, request.config.getoption("--examples"))


def test_a_new_severity_under_a_summary_leaves_no_page_behind(broker, running, tmp_path, monkeypatch):
    prepare(broker, running(Alertmanager(tmp_path / "am")).start(), monkeypatch)
    station = Station()
    try:
        station.silence(site="north", count=6)
        wait_for(lambda: station.pagerduty.open)
        for extra in ({"severity": "info"}, {}):
            station.edit_labels(site_label=False, extra=extra, restart=False)
            time.sleep(0.5)
        station.edit_or_add_a_sink(place="pagerduty", route=ROUTES[1], named=True, summarise=False)
        time.sleep(0.5)
    finally:
        station.teardown()
